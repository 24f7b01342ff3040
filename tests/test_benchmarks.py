"""The benchmarks run, read their sources as published, and give their rivals a fair fit."""

import importlib
import io
import json
import sys
import tarfile
import zipfile
from contextlib import chdir
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from PIL import Image
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC

import tracenorm_torch as tn

BENCHMARKS = Path(__file__).parents[1] / "scripts" / "benchmarks"


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    return importlib.import_module


@pytest.fixture
def run(script, monkeypatch, capsys):
    """Runs a command and returns what it printed. Its jobs stay in this process, which saves their imports."""
    isolation = script("isolation")

    def run_here(job, *arguments, limit=None):
        messages = []
        with chdir("."):
            job(isolation.Clock(SimpleNamespace(send=messages.append)), *arguments)
        return isolation.Outcome("done", [content for kind, content in messages if kind == "facts"])

    def run(*words):
        assert not script("run").main(list(map(str, words)))
        return capsys.readouterr().out

    for name in ("headline", "classes", "peers"):
        monkeypatch.setattr(script(name), "run_alone", run_here)
    monkeypatch.setattr(sys, "argv", sys.argv)
    return run


@pytest.fixture
def one_split(monkeypatch):
    """`tn.tune` holds out a fifth, as at the benchmarks' real sizes. So few rows would get five folds."""
    monkeypatch.setattr(tn, "tune", partial(tn.tune, validation=0.2))


def blobs(classes, rows=150, spread=1.0):
    random, y = np.random.default_rng(0), np.arange(rows) % classes
    return (spread * random.normal(size=(classes, 6))[y] + random.normal(size=(rows, 6)) + 1).astype(np.float32), y


def cells(output):
    """A printed table's rows, by column."""
    columns, _, *rows = [line[2:-2].split(" | ") for line in output.splitlines() if line.startswith("|")]
    return [dict(zip(columns, row, strict=True)) for row in rows]


@pytest.fixture
def task(script, tmp_path):
    X, y = blobs(3, spread=5)
    script("tasks").save(tmp_path / "blobs", [X[:90], y[:90], X[90:], y[90:]])
    return tmp_path / "blobs"


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("rival", ["probe", "probe in bfloat16", "scikit-learn"])
def test_a_logistic_rival_ends_with_the_optimum_on_all_rows(script, rival, classes):
    X, y = blobs(classes)
    if rival == "probe in bfloat16":
        choice = script("probe").tune(torch.from_numpy(X), torch.from_numpy(y), torch.bfloat16)
    else:
        *_, choice = script("rivals").RIVALS[rival](X, y)
    C = choice.C * (2 if classes == 2 and "probe" in rival else 1)  # the probe keeps two opposite columns
    expected = LogisticRegression(C=C, tol=1e-8).fit(X.astype(float), y).predict_proba(X)
    np.testing.assert_allclose(choice.model(X).softmax(1), expected, atol=0.02)


def test_liblinear_by_class_is_its_own_one_against_the_rest(script):
    X, y = blobs(4)
    *_, choice = script("rivals").liblinear(scipy.sparse.csr_array(X), y)
    np.testing.assert_allclose(choice.model(X), LinearSVC(C=choice.C).fit(X, y).decision_function(X), atol=0.1)


@pytest.mark.parametrize("best", [0.01, 1, 100])
def test_a_sweep_finds_a_strength_on_either_side_of_its_first(script, best):
    def fit(C, start, on_all_rows):
        wrong = torch.arange(20) < round(4 * abs(np.log10(C / best)))
        return lambda X: torch.eye(2)[wrong.long()]

    sweep = script("sweep")
    *_, choice = sweep.sweep(fit, sweep.rising_from(1.0), None, torch.zeros(20, dtype=int), watch_loss=False)
    assert pytest.approx(best) == choice.C


def test_the_rows_that_are_fitted_have_every_class(script):
    y = np.concatenate([np.arange(50), np.full(100, 50)])
    fitted, held = script("sweep").split(y)
    assert set(y[fitted]) == set(y) and len(held) == 10 and sorted([*fitted, *held]) == list(range(150))


def test_the_calibration_error_is_the_mean_distance_of_confidence_from_accuracy(script):
    probabilities = np.array([[0.9, 0.1], [0.9, 0.1], [0.3, 0.7], [1.0, 0.0]])
    facts = script("headline").measure(lambda rows: rows, probabilities, np.array([0, 1, 1, 0]))
    assert facts == pytest.approx({"accuracy": 0.75, "calibration_error": (2 * 0.4 + 0.3) / 4})


def test_the_headline_table_resumes_and_stays_on_one_machine(run, task, one_split, tmp_path):
    out = tmp_path / "results.jsonl"
    run("headline", f"{task}:probe=60", "--out", out)
    first = out.read_text()
    rows = cells(run("headline", task, "--out", out))
    assert [(row["method"], row["accuracy"]) for row in rows] == [
        (name, "100.0%") for name in ("tune", "probe", "scikit-learn")
    ]
    assert out.read_text().startswith(first) and len(out.read_text().splitlines()) == 3

    out.write_text(json.dumps(json.loads(first) | {"status": "stopped"}) + "\n")
    assert cells(run("headline", f"{task}:probe=60", "--out", out))[0]["time"] == "stopped at 60 s"
    assert "stopped" not in run("headline", f"{task}:probe=61", "--out", out)

    out.write_text(json.dumps(json.loads(first) | {"machine": "another"}) + "\n")
    with pytest.raises(SystemExit, match="one machine"):
        run("headline", task, "--out", out)
    with pytest.raises(SystemExit, match="svm is not one of the contenders"):
        run("headline", f"{task}:svm", "--out", out)


@pytest.mark.parametrize(
    "ending, limit, status",
    [("time.sleep(60)", 0.2, "stopped"), ("os._exit(3)", 60, "failed: its process died with exit code 3")],
)
def test_a_job_that_hangs_or_dies_keeps_its_reports(script, monkeypatch, tmp_path, ending, limit, status):
    lines = ["clock.start()", "clock.report(lambda: time.sleep(0.3) or {'rank': 7})", ending]  # reports are not timed
    (tmp_path / "failing_job.py").write_text(f"import os, time\ndef job(clock): {'; '.join(lines)}")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "failing_job", raising=False)
    outcome = script("isolation").run_alone(script("failing_job").job, limit=limit)
    assert (outcome.status, [facts["rank"] for facts in outcome.reports]) == (status, [7])


def test_a_peer_reaches_the_objective_of_fit(run, task):
    _, peer = cells(run("peers", task, "--peers", "proximal", "--cap", 600))
    assert abs(float(peer["objective above ours"].removesuffix("%"))) <= 0.1


def test_well_separated_planted_classes_are_all_found(run, one_split):
    (row,) = cells(run("classes", "--classes", 3, "--features", 4, "--rank", 2, "--spread", 30))
    assert row["accuracy"] == row["nearest class mean"] == "100.0%"


def test_a_served_model_accepts_most_test_rows(run, task, one_split):
    (row,) = cells(run("serving", task, "--repeats", 1))
    assert float(row["accepted"].removesuffix("%")) > 80 and row["one row"].endswith("µs")


def test_the_sparse_square_converges(run):
    assert "converged: rank" in run("sparse_square", "--size", 200, "--topics", 2)


def test_a_table_is_read_by_both_readers(run, tmp_path):
    pd.DataFrame({"x": np.arange(5000) / 7, "label": np.arange(5000) % 2}).to_csv(tmp_path / "a.csv", index=False)
    assert "read_data" in run("tables", "read", tmp_path / "a.csv")


def test_a_text_task_is_built_without_repeats_ambiguous_texts_or_small_classes(run, script, tmp_path):
    titles = [("11-1011.00", f"chief number{i}") for i in range(10)] + [("35-1011.00", f'"cook {i}') for i in range(5)]
    titles += [("11-1011.00", "Chief Number0"), ("11-1011.00", "boss"), ("35-1011.00", "Boss"), ("53-2011.00", "pilot")]
    file, folder = tmp_path / "Alternate Titles.txt", tmp_path / "onet"
    rows = [("O*NET-SOC Code", "Alternate Title", "Short Title", "Source(s)"), *((*row, "n/a", "08") for row in titles)]
    file.write_text("".join("\t".join(row) + "\r\n" for row in rows))
    run("tasks", "onet_tfidf", folder, file)
    X, y, X_test, y_test = script("tasks").load(folder)
    assert np.bincount(y).tolist() == [8, 4] and np.bincount(y_test).tolist() == [2, 1]
    assert X.shape == (12, 10) and X_test.nnz == 3  # no word comes from a test row
    with pytest.raises(SystemExit):
        run("tasks", "onet_tfidf", folder, file)


def test_naics_leaves_out_the_cross_references(script, monkeypatch):
    sheet = pd.DataFrame([(code, f"{code} {i}") for code in ("111110", "******") for i in range(5)])
    monkeypatch.setattr(pd, "read_excel", lambda *_, **__: sheet)
    assert script("sources").naics("index.xls")[1].tolist() == ["111110"] * 5


def test_wordnet_labels_a_noun_and_its_definition_by_its_one_parent(script, tmp_path):
    lines = [
        f'0000000{i} 05 n 02 cat_{i} 0 puss 0 001 @ 00000099 n 0000 | a pet; small; "a cat sat"  ' for i in range(5)
    ]
    lines += ["00000006 05 n 01 mule 0 002 @ 00000099 n 0000 @ 00000098 n 0000 | a hybrid  ", "  1 A licence"]
    (tmp_path / "data.noun").write_text("\n".join(lines))
    texts, labels, _ = script("sources").wordnet(tmp_path / "data.noun")
    assert sorted(texts) == [f"cat {i}: a pet; small" for i in range(5)] and set(labels) == {"00000099"}


def test_banking77_keeps_its_published_split(script, tmp_path):
    (tmp_path / "train.csv").write_text('text,category\n"Lost, I think",lost\nNone,other\n')
    (tmp_path / "test.csv").write_text("text,category\nGone,lost\n")
    parts = script("sources").banking77(tmp_path / "train.csv", tmp_path / "test.csv")
    assert list(zip(*parts, strict=True)) == [
        ("Lost, I think", "lost", False),
        ("None", "other", False),
        ("Gone", "lost", True),
    ]


def test_cifar_keeps_the_first_photos_of_each_fine_class(script, tmp_path):
    records = np.zeros((130, 3074), np.uint8)
    records[:, 1], records[:, 2 + 1024 + 32] = 7, np.arange(130)  # green, in the second row's first pixel
    with tarfile.open(tmp_path / "cifar.tar.gz", "w:gz") as archive:
        for name in ("train.bin", "test.bin"):
            records.tofile(tmp_path / name)
            archive.add(tmp_path / name, f"cifar-100-binary/{name}")
    images, labels, is_test = script("sources").cifar(tmp_path / "cifar.tar.gz")
    assert images[:, 1, 0, 1].tolist() == [*range(120), *range(30)] and set(labels) == {7}
    assert is_test.tolist() == [False] * 120 + [True] * 30


def test_omniglot_tests_on_the_last_five_drawers(script, tmp_path):
    Image.new("1", (105, 105), 1).save(drawing := io.BytesIO(), "PNG")
    for part, alphabet in {"background": "Greek", "evaluation": "Tibetan"}.items():
        with zipfile.ZipFile(tmp_path / part, "w") as archive:
            for name in ("0394_15.png", "0394_16.png", "._0394_16.png"):
                archive.writestr(f"images_{part}/{alphabet}/character01/{name}", drawing.getvalue())
    images, labels, is_test = script("sources").omniglot(tmp_path / "background", tmp_path / "evaluation")
    assert images.shape == (4, 105, 105) and images.min() == 255 and is_test.tolist() == [False, True] * 2
    assert labels.tolist() == ["Greek-character01"] * 2 + ["Tibetan-character01"] * 2
