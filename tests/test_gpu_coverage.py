"""Nothing public that computes may lack a test on a GPU, or on the model of one, with a budget."""

import ast
import dataclasses
import functools
import json
import os
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import tracenorm_torch as tn
from tests import truth
from tests.pictures import write_class_folders
from tests.pretend_cuda import DefaultGpu, pretend_cuda
from tracenorm_torch.matrix.room import state_bytes
from tracenorm_torch.runtime.collectives import ALONE

TESTS = Path(__file__).parent
BENCHMARKS = TESTS.parent / "scripts" / "benchmarks"
SAME_AS = {"BlockConditionalGradient": "fit", "lambda_max": "fit"}  # every default fit runs these
NO_WORK = {"ConvergenceWarning", "FeatureFolder", "LinearModel", "LowRankLinear", "Status", "load", "load_encoder"}
NO_WORK |= {"MetricReport", "TableEncoder"}  # the second works on the host


def computes(name, thing):
    is_result = dataclasses.is_dataclass(thing) and not hasattr(thing, "step") and not hasattr(thing, "fit")
    return callable(thing) and not is_result and name not in NO_WORK


def words_in(node):
    return {getattr(part, "id", None) or getattr(part, "attr", None) for part in ast.walk(node)} - {None}


@functools.cache
def definitions_in(path):
    """A file's functions and constants, and those of the test helpers that it imports from."""
    defined = {}
    for node in ast.parse(path.read_text(encoding="utf-8")).body:
        if isinstance(node, ast.FunctionDef):
            defined[node.name] = node
        elif isinstance(node, ast.Assign):
            defined |= dict.fromkeys(words_in(node.targets[0]), node)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("tests."):
            helper = TESTS.parent.joinpath(*node.module.split(".")).with_suffix(".py")
            defined |= definitions_in(helper) if helper.exists() else {}
    return defined


def budgeted():
    """The names that are used by tests that read both counters, and by the helpers and constants that they name."""
    found = set()
    for path in (path for path in TESTS.rglob("test_*.py") if b"upload_bytes" in path.read_bytes()):
        defined = definitions_in(path)
        for words in (words_in(node) for name, node in defined.items() if name.startswith("test_")):
            if {"gpu", "syncs", "upload_bytes"} <= words:
                found |= words.union(*(words_in(defined[word]) for word in words & defined.keys()))
    return found


def test_every_public_solver_and_encoder_has_a_budget_of_syncs_and_uploads():
    public = {name for module in (tn, tn.features) for name in module.__all__ if computes(name, getattr(module, name))}
    assert {"CoordinateDescent", "FisherEncoder", "ProximalGradient", "robust_pca"} <= public
    assert {SAME_AS.get(name, name) for name in public} - budgeted() == set()


RUNS = {  # on features X and labels y; then the syncs and uploaded bytes that an iteration may take
    "fit_path": (lambda X, y, **more: tn.fit_path(X, y, lam_ratios=[0.3, 0.1], seed=0, **more), 120, 12000),
    "fit_linear_path": (
        lambda X, y, **more: tn.fit_linear_path(X, y % 2, lam_ratios=[0.3, 0.1], folds=2, **more),
        10,
        4000,
    ),
    "complete_matrix": (
        lambda X, y, **more: tn.complete_matrix(X.where(X < 1.5, torch.nan), seed=0, **more),
        70,
        50000,
    ),
    "density_path": (
        lambda X, y, **more: tn.density_path(X[:100, :3], X[:, :3], 0.1, start=0.01, stop=0.02, step=0.002, **more),
        45,
        5000,
    ),
    "solve_composite": (
        lambda X, y, **more: tn.solve_composite(X, X[:, 0] + y, penalty={tn.penalties.L1(): 0.2}, tol=1e-3, **more),
        10,
        8000,
    ),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_run_on_a_gpu_keeps_its_budget_for_each_iteration(gpu, name):
    (run, syncs, uploaded), (X, y), lines = RUNS[name], truth.blobs(200, 12, 4), []
    X, y = X.cuda(), y.cuda()
    gpu.syncs = gpu.upload_bytes = 0
    run(X, y, callback=lines.append)
    assert gpu.syncs / len(lines) <= syncs and gpu.upload_bytes / len(lines) <= uploaded


def test_descriptors_on_a_gpu_stay_there(gpu):
    sets = torch.randn(30, 50, 4, generator=torch.Generator().manual_seed(0)).cuda()
    mixture = tn.features.GaussianMixture.fit(sets.flatten(0, 1), 3)
    gpu.syncs = gpu.upload_bytes = 0
    assert tn.features.fisher_vectors(sets, mixture).is_cuda
    assert gpu.syncs <= 2 and gpu.upload_bytes <= 16 * len(sets)


def test_encoders_work_where_new_tensors_go_to_a_gpu_by_default():
    images = np.random.default_rng(0).integers(256, size=(4, 32, 32, 3), dtype="u1")
    sets = [images[0, :, :, 0].astype("u2"), images[1, :0, :, 0], images[2, :, :, 0]]

    def encoded(device):
        of_images = tn.features.FisherEncoder.fit(images, components=2, descriptor_dim=4, device=device)
        of_sets = tn.features.DescriptorEncoder.fit(sets, components=2, descriptor_dim=4, device=device)
        return of_images.encode(images).cpu(), of_sets.encode(sets).cpu()

    expected = encoded("cpu")
    with pretend_cuda(), DefaultGpu():
        found = encoded("cuda")
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)


def test_writing_features_on_a_gpu_uploads_only_pixels(gpu, tmp_path):
    photos = write_class_folders(tmp_path / "photos", 4)
    encoder = tn.features.FisherEncoder.fit(photos, components=2, descriptor_dim=6, device="cuda")
    gpu.syncs = gpu.upload_bytes = 0
    images = len(tn.features.write_features(photos, tmp_path / "out", encoder).names)
    assert (
        gpu.syncs <= 40 and gpu.upload_bytes <= 8 * encoder.settings.image_size**2 * images
    )  # 3 bytes a pixel, and tables


@pytest.fixture
def run_benchmark(monkeypatch, capsys, tmp_path):
    def run(rows, *parts):
        file = tmp_path / "report.json"
        options = [f"--rows={rows}", "--features=4", "--classes=3", "--in-process", f"--out={file}", "--parts", *parts]
        monkeypatch.syspath_prepend(BENCHMARKS)
        monkeypatch.setattr(sys, "argv", ["gpu.py", *options])
        exit_code = runpy.run_path(str(BENCHMARKS / "gpu.py"))["main"]()
        report = json.loads(capsys.readouterr().out)
        assert exit_code == 0, report
        assert report == json.loads(file.read_text())
        return report

    return run


def test_the_benchmark_for_gpu_owners_runs_and_checks_its_objectives(gpu, run_benchmark):
    report = run_benchmark(200, "machine", "fit", "float64", "streamed_float16")
    for name in ("fit", "float64", "streamed_float16"):
        assert report[name]["status"] == "converged" and report[name]["objective_error"] == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(("kind", "rows"), [("", 5000), ("sparse_", 20_000)])  # enough for one split, not five folds
def test_the_benchmark_tunes_beside_a_probe(run_benchmark, kind, rows):
    report = run_benchmark(rows, f"{kind}probe", f"{kind}tune")
    ours, theirs = (report[kind + name]["test_accuracy"] for name in ("tune", "probe"))
    assert ours == pytest.approx(theirs, abs=0.03)
    assert theirs > 0.45  # chance is a third


@pytest.mark.parametrize("gib", [4, 15, 80])
def test_the_benchmark_sizes_its_job_to_the_card(monkeypatch, gib):
    monkeypatch.syspath_prepend(BENCHMARKS)
    with pretend_cuda(memory=gib * 2**30):
        sizes = runpy.run_path(str(BENCHMARKS / "gpu.py"))["Parts"](ALONE).sizes
    rows, shape = sizes["rows"], (sizes["features"], sizes["classes"])
    assert 4 * rows * shape[0] + state_bytes(rows, shape, 500, torch.float32) <= 7 / 8 * gib * 2**30
    assert rows == 1_281_167 or 4 * rows * shape[0] >= gib * 2**30 / 4


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
@pytest.mark.parametrize(
    "ending, seconds, expected",
    [
        ("time.sleep(600)", 0.01, {"outcome": "out of time", "rank": 7}),
        ("sys.exit(3)", 600, {"outcome": "crashed with exit code 3", "rank": 7}),
    ],
)
def test_a_part_of_the_benchmark_that_hangs_or_crashes_keeps_what_it_had_found(
    monkeypatch, tmp_path, ending, seconds, expected
):
    monkeypatch.syspath_prepend(BENCHMARKS)
    script, own_report = runpy.run_path(str(BENCHMARKS / "gpu.py")), tmp_path / "fit.json"
    own_report.write_text(json.dumps({"fit": {"rank": 7}}))
    report = script["Report"](tmp_path / "report.json")
    script["supervise"](report, "fit", [sys.executable, "-c", f"import sys, time; {ending}"], own_report, seconds)
    assert json.loads(report.path.read_text())["fit"].items() >= expected.items()
