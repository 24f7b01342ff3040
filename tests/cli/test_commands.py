import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors.numpy
from sklearn.datasets import dump_svmlight_file
from sklearn.metrics import top_k_accuracy_score

import tracenorm_torch as tn
from tests.workers import torchrun
from tracenorm_torch.cli import main
from tracenorm_torch.cli.commands.demo import handwritten_numbers
from tracenorm_torch.storage import Format, Record

RANDOM = np.random.default_rng(0)
Y = np.arange(140) % 7
X = RANDOM.normal(size=(7, 5))[Y] + RANDOM.normal(size=(140, 5))
NAMES = np.array(["=1+1", 'a,"b"', "-5", "Cat", "cat", "007", "é"])
FRAME = pd.DataFrame(X, columns=list("abcde")).assign(kind=NAMES[Y])
ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(tn.__file__).parents[1])}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    np.save(folder / "X.npy", X)
    np.save(folder / "y.npy", Y)
    FRAME.to_csv(folder / "t.csv", index=False)
    assert main(["train", str(folder / "t.csv"), "--lam-ratio", "0.05", "--out", str(folder / "m")]) == 0
    return folder


@pytest.fixture(autouse=True)
def copies(files, tmp_path):
    shutil.copytree(files, tmp_path, dirs_exist_ok=True)


def test_train_reports_the_library_result_and_true_accuracies(tracenorm):
    report = tracenorm("train X.npy --labels y.npy --test X.npy --test-labels y.npy --lam-ratio 0.3 --json").json
    result, model = tn.fit(X, Y, lam_ratio=0.3), tn.load("model.safetensors")
    assert report["objective"] == pytest.approx(result.objective, rel=1e-3)
    assert report["lam"] == pytest.approx(result.lam, rel=1e-3)
    assert report["gap"] == pytest.approx(1 - report["lower_bound"] / report["objective"])
    assert (report["converged"], report["rank"], report["resumed_from"]) == (True, model.rank, 0)
    assert report["accuracy"] == (model.predict(X) == Y).mean()
    assert report["top5"] == top_k_accuracy_score(Y, model.predict_proba(X), k=5)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--lam 0.05 --no-intercept --dtype float32", {"lam": 0.05, "intercept": False}),
        ("--radius 2 --memory-budget 64MiB", {"radius": 2.0}),
        ("--target-risk 1.4", {"target_risk": 1.4}),
        ("--standardize --loss squared-hinge", {"standardize": True, "loss": tn.losses.SquaredHinge()}),
        ("--sample-weight y.npy --no-standardize", {"sample_weight": Y}),
    ],
)
def test_flags_are_the_keywords_of_fit(tracenorm, flags, options):
    report = tracenorm(f"train X.npy --labels y.npy --json {flags}").json
    assert report["objective"] == pytest.approx(tn.fit(X, Y, **options).objective, rel=2e-3)


def test_svmlight_gives_the_model_of_its_dense_copy(tracenorm):
    dump_svmlight_file(X, Y, "d.svm", zero_based=False)
    sparse, dense = tracenorm("train d.svm --lam-ratio 0.05 --json").json, tn.fit(X, Y)
    assert sparse["objective"] == pytest.approx(dense.objective, rel=1e-3)
    Path("narrow.svm").write_text("0 2:9\n")
    (expected,) = dense.model.predict(np.array([[0, 9.0, 0, 0, 0]]))
    assert tracenorm("predict model.safetensors narrow.svm").rows == [{"label": str(expected)}]


def test_a_run_cut_short_warns_and_its_checkpoint_resumes_as_one_fit(tracenorm):
    first = tracenorm("train t.csv --lam-ratio 0.05 --checkpoint c --tol 1e-6 --max-iter 1 --json")
    assert not first.json["converged"]
    assert "warning: stopped after 1 iterations" in first.err
    second = tracenorm("train t.csv --checkpoint c --tol 1e-6 --json").json
    assert (second["converged"], second["resumed_from"]) == (True, 1)


@pytest.mark.parametrize("line", ["train t.csv --lam 0.1 --max-iter 0", "tune t.csv", "path t.csv"])
def test_a_run_that_reached_no_model_leaves_the_old_one(tracenorm, line):
    earlier, names = Path("m").read_bytes(), set(os.listdir())
    outcome = tracenorm(f"{line} --out m" + " --max-seconds 0" * ("train" not in line))
    assert (outcome.code, outcome.out) == (5, "")
    assert "no model was reached" in outcome.err
    assert (Path("m").read_bytes(), set(os.listdir())) == (earlier, names)


@pytest.mark.parametrize(
    ("line", "name"),
    [("train t.csv", "model.safetensors"), ("demo", "demo.safetensors"), ("newton t.csv", "newton-path.csv")],
)
def test_a_default_name_does_not_replace_another_programs_file(tracenorm, line, name):
    safetensors.numpy.save_file({"weight": X}, name)
    assert f"{name} is there already" in tracenorm(line).mistake


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["1", "2", "NA", "1"] * 35, "'NA' is taken for a class"),
        (["1", "2", "?", "1"] * 35, "'?' is taken for a class"),
        (["1", "1.0"] * 70, "1 and 1.0 are different classes"),
        (["dog", "cat"] * 69 + ["DOG.", "cat"], "'DOG.' is taken for another class than 'dog'"),
    ],
)
def test_untidy_labels_get_a_warning(tracenorm, labels, message):
    Path("y.txt").write_text("\n".join(labels))
    assert message in tracenorm("train X.npy --labels y.txt --lam-ratio 1").err


def test_a_full_disk_leaves_the_earlier_model(tracenorm, monkeypatch):
    def fail(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    earlier, names = Path("m").read_bytes(), set(os.listdir())
    monkeypatch.setattr(os, "fsync", fail)
    assert "m: No space left" in tracenorm("train t.csv --lam-ratio 0.5 --out m --quiet").mistake
    assert (Path("m").read_bytes(), set(os.listdir())) == (earlier, names)


def test_a_model_that_is_cut_short_or_newer_is_refused(tracenorm):
    Path("short").write_bytes(Path("m").read_bytes()[:-9])
    Format("model", version=99).write("newer", Record())
    assert "cut short" in tracenorm("predict short t.csv").mistake
    assert "newer than this release" in tracenorm("evaluate newer t.csv").mistake


def test_init_starts_from_the_given_model(tracenorm):
    cold, warm = (tracenorm(f"train t.csv --json {flags}").json["iterations"] for flags in ("--ridge 0", "--init m"))
    assert warm < cold


def test_ctrl_c_saves_the_best_model(tracenorm, monkeypatch):
    monkeypatch.setattr(tn, "fit", partial(tn.fit, callback=lambda line: signal.raise_signal(signal.SIGINT)))
    outcome = tracenorm("train t.csv --lam-ratio 0.05 --tol 1e-9")
    assert outcome.code == 130
    assert "interrupted after 1 iteration," in outcome.out
    assert tn.load("model.safetensors").rank > 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("t.csv --out nowhere/m", "no folder nowhere"),
        ("t.csv --out .", "a folder"),
        ("t.csv --out ./t.csv", "would overwrite an input"),
        ("t.csv --out c --checkpoint c", "would overwrite the file of --checkpoint"),
        ("t.csv --test X.npy", "give --test-labels"),
        ("t.csv --test nan.npy --test-labels y.npy", "nan.npy has NaN or infinity in row 3"),
        ("t.csv --test narrow.npy --test-labels y.npy", "4 features, but the training data has 5"),
        ("t.csv --test X.npy --test-labels X.npy", "5 targets for each row"),
        ("t.csv --labels a --ignore kind", "not classes"),
        ("t.csv --init X.npy", "not a model file"),
        ("t.csv --lam 1 --folds 3", "--folds is for tuning, but --lam asks for one fit"),
        ("X.npy", "give --labels"),
        ("X.npy y.npy", "give labels with --labels"),
        ("X.npy --labels why.npy", "no file 'why.npy'"),
    ],
)
def test_mistakes_are_found_before_training(tracenorm, monkeypatch, flags, message):
    for name in ("fit", "tune"):
        monkeypatch.setattr(tn, name, lambda *data, **options: pytest.fail("training began"))
    np.save("nan.npy", np.where(np.arange(140)[:, None] == 3, np.nan, X))
    np.save("narrow.npy", X[:, :4])
    assert message in tracenorm(f"train {flags}").mistake


def test_predictions_match_columns_by_name_and_stay_text(tracenorm):
    FRAME[list("edcba")].rename(columns=str.upper).to_csv("new.csv", index=False, sep=";", decimal=",")
    expected = tn.load("m").predict(X).tolist()
    assert set(expected) == set(NAMES)
    assert [row["label"] for row in tracenorm("predict m new.csv --raw-labels").rows] == expected
    safe = ["'=1+1" if label == "=1+1" else label for label in expected]
    assert [row["label"] for row in tracenorm("predict m new.csv").rows] == safe


def test_top_k_gives_the_highest_probabilities_in_order(tracenorm):
    assert tracenorm("predict m t.csv --top 99 --out p.csv").code == 0
    table, model = pd.read_csv("p.csv", dtype={"label_2": str}), tn.load("m")
    probabilities = model.predict_proba(X)
    np.testing.assert_allclose(table.filter(like="probability"), -np.sort(-probabilities), rtol=1e-5)
    assert table["label_2"].str.lstrip("'").tolist() == [model.classes[c] for c in probabilities.argsort()[:, -2]]


def test_new_classes_count_as_wrong_and_the_user_is_told(tracenorm):
    test = FRAME.replace("Cat", "dog")
    test.to_csv("test.csv", index=False)
    outcome = tracenorm("evaluate m test.csv --json")
    assert outcome.json["accuracy"] == (tn.load("m").predict(X) == test["kind"]).mean()
    assert "20 examples count as wrong: the model has no class 'dog'" in outcome.err
    assert "no example of 1 of the model's classes: 'Cat'" in outcome.err


def test_columns_of_targets_make_a_regression(tracenorm):
    report = tracenorm("train t.csv --lam-ratio 0.05 --targets d e --ignore kind --test t.csv --json").json
    predicted = pd.DataFrame(tracenorm("predict model.safetensors t.csv").rows).astype(float)
    assert report["rmse"] == pytest.approx(np.sqrt(((predicted - FRAME[["d", "e"]]) ** 2).to_numpy().mean()))
    assert report["rmse"] < X[:, 3:].std()


def test_a_gpu_is_used_when_there_is_one(tracenorm, gpu):
    outcome = tracenorm("train t.csv --lam-ratio 0.05 --test t.csv --json")
    assert "on cuda" in outcome.err
    assert (
        outcome.json["accuracy"] == tracenorm("evaluate model.safetensors t.csv --device cpu --json").json["accuracy"]
    )
    assert len(tracenorm("predict m t.csv --top 2").rows) == len(X)


def test_the_demo_learns_and_its_next_steps_work(tracenorm, undrawn):
    outcome = tracenorm("demo --digits 1 --json")
    assert any(trial["plain_l2"] for trial in outcome.json["trials"])
    assert outcome.json["converged"]
    assert outcome.json["accuracy"] > 0.7
    steps = [line.split("tracenorm ")[1] for line in outcome.err.splitlines() if "demo.safetensors" in line]
    assert [tracenorm(step).code for step in steps] == [0, 0]


def test_the_demo_fits_once_at_a_given_lam_and_replaces_only_its_own_files(tracenorm):
    np.savez("demo-test.npz", mine=[1])
    for _ in range(2):
        assert tracenorm("demo --digits 1 --lam-ratio 1 --json").json["rank"] == 0
    assert sorted(map(str, Path().glob("demo*"))) == ["demo-test-2.npz", "demo-test.npz", "demo.safetensors"]
    with np.load("demo-test.npz") as archive:
        assert archive.files == ["mine"]


def test_the_demo_tests_on_other_handwriting():
    train, test = ({digit.tobytes() for digit in data.X.reshape(-1, 64)} for data in handwritten_numbers(2, seed=0))
    assert not train & test


def test_a_closed_pipe_ends_the_command_in_silence(tracenorm):
    command = [sys.executable, "-m", "tracenorm_torch", "predict", "m", "t.csv"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, env=ENVIRONMENT) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)


def test_two_ranks_print_one_report_of_all_rows(tracenorm):
    FRAME.sort_values("kind").to_csv("sorted.csv", index=False)  # each process lacks some classes
    line = "train sorted.csv --lam-ratio 0.05 --test t.csv --device cpu --json"
    launch = "--nproc-per-node 2 --standalone --local-addr 127.0.0.1 -m tracenorm_torch"
    done = torchrun(f"{launch} {line}".split(), ENVIRONMENT)
    assert done.returncode == 0, done.stderr
    spread = json.loads(done.stdout)
    assert spread["accuracy"] == (tn.load("model.safetensors").predict(X) == NAMES[Y]).mean()
    assert spread["objective"] == pytest.approx(tracenorm(line).json["objective"], rel=1e-3)
    assert done.stderr.count("140 examples") == 1
