import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score

import tracenorm_torch as tn
from tests.matrix.path.data import blobs
from tests.pictures import cut_short, write_class_folders
from tracenorm_torch.matrix.tune.scoring import Scorer

X, Y = blobs()
NAMES = np.array(["a,b", "=1", "007", "d", "e", "f"])[Y]


@pytest.fixture(autouse=True)
def files(tmp_path):
    pd.DataFrame(X, columns=list("uvwxyz")).assign(label=NAMES).to_csv(tmp_path / "t.csv", index=False)


def test_tune_saves_a_calibrated_model_and_settings_that_train_can_repeat(tracenorm):
    report = tracenorm("tune t.csv --hold-out 0.3 --class-weight =1=3 --label-smoothing 0.1 --test t.csv --json").json
    model = tn.load("model.safetensors")
    (chosen,) = [trial for trial in report["trials"] if trial["chosen"]]
    assert model.temperature == report["temperature"] == chosen["temperature"]
    assert report["accuracy"] == (model.predict(X) == NAMES).mean()
    assert Path("model.png").read_bytes().startswith(b"\x89PNG")

    Path("c.toml").write_text("".join(f"{name} = {json.dumps(value)}\n" for name, value in report["settings"].items()))
    assert tracenorm("train t.csv --config c.toml --json").json["objective"] == pytest.approx(report["objective"], 1e-3)


def test_tune_prints_its_table_and_resumes(tracenorm, undrawn):
    line = "tune t.csv --validation t.csv --metric balanced-accuracy --checkpoint c"
    first, second = tracenorm(line).out, tracenorm(line).out
    table = first.partition("Refitted")[0]
    assert "plain L2" in table
    assert "balanced accuracy" in table
    assert second.startswith(table)
    assert f"after {table.split()[0]} trials" in second

    facts = {row.split()[0]: row.split(maxsplit=1)[1] for row in first.rpartition("\n\n")[2].splitlines()}
    again = tracenorm(f"train t.csv --class-weight balanced --json {facts['settings']}").json
    assert again["objective"] == pytest.approx(float(facts["objective"]), rel=1e-3)


def test_tune_keeps_thresholds_for_label_sets(tracenorm, undrawn):
    sets = (X[:, :3] > 0.5).astype(int)
    dump_svmlight_file(X, sets, "sets.svm", multilabel=True)
    report = tracenorm("tune sets.svm --hold-out 0.3 --test sets.svm --json").json
    model = tn.load("model.safetensors")
    predicted = model.predict_proba(X) >= np.array(model.thresholds)
    assert report["settings"]["loss"] == "logistic"
    assert report["micro_f1"] == pytest.approx(f1_score(sets, predicted, average="micro"))


def test_ctrl_c_saves_the_best_model_so_far(tracenorm, undrawn, monkeypatch):
    calls, measure = itertools.count(), Scorer.measure

    def interrupt_the_fifth(*arguments):
        if next(calls) == 4:
            raise KeyboardInterrupt
        return measure(*arguments)

    monkeypatch.setattr(Scorer, "measure", interrupt_the_fifth)
    outcome = tracenorm("tune t.csv --hold-out 0.3 --json")
    assert outcome.code == 130
    assert json.loads(outcome.out)["tune_status"] == "interrupted"
    assert tn.load("model.safetensors").classes == sorted(set(NAMES))


@pytest.mark.parametrize(
    ("flag", "weights"), [("balanced", "balanced"), ("a,b=2,=1=0.5 007=3", {"a,b": 2, "=1": 0.5, "007": 3})]
)
def test_l2_with_class_weights_is_scikit_learns_logistic_regression(tracenorm, flag, weights):
    assert tracenorm(f"train t.csv --penalty l2 --lam 0.05 --tol 1e-8 --class-weight {flag}").code == 0
    total = len(X) if weights == "balanced" else sum(weights.get(name, 1) for name in NAMES)
    by_code = weights if weights == "balanced" else {c: weights.get(n, 1) for c, n in enumerate(np.unique(NAMES))}
    peer = LogisticRegression(C=1 / (0.05 * total), class_weight=by_code, tol=1e-10)
    peer.fit(X, np.unique(NAMES, return_inverse=True)[1])
    np.testing.assert_allclose(tn.load("model.safetensors").predict_proba(X), peer.predict_proba(X), atol=1e-3)


def test_ridge_and_whiten_reach_the_fit(tracenorm):
    report = tracenorm("train t.csv --lam 0.02 --ridge 0.1 --whiten 1 --json").json
    assert report["ridge"] == 0.1
    assert report["objective"] == pytest.approx(tn.fit(X, Y, lam=0.02, ridge=0.1, whiten=1).objective, rel=1e-3)


def test_train_tunes_when_no_setting_is_given_and_resumes_as_tuning(tracenorm):
    line = "train t.csv --hold-out 0.3 --checkpoint c --json"
    first, again = tracenorm(line).json, tracenorm(line).json
    assert first["objective"] == pytest.approx(tn.tune(X, NAMES, validation=0.3).best.objective, rel=1e-3)
    assert again["resumed_trials"] > 0
    assert not list(Path().glob("*.png"))


@pytest.fixture
def groups_given(monkeypatch):
    """What reaches `groups=` of the library, with each row's features."""

    def record(X, y, **options):
        given.update(X=X, groups=list(options["groups"]))
        raise SystemExit(0)

    given = {}
    monkeypatch.setattr(tn, "tune", record)
    monkeypatch.setattr(tn, "fit_path", record)
    return given


PATIENTS = np.arange(len(X)) // 3


@pytest.mark.parametrize(
    "line",
    [
        "tune p.csv --group-by patient",
        "train p.csv --group-by patient --test t.csv",
        "path t.csv --group-by p.csv:patient",
        "tune p.npz --group-by patient",
    ],
)
def test_groups_stay_with_their_rows_and_are_no_feature(tracenorm, groups_given, line):
    pd.read_csv("t.csv", dtype=str).assign(patient=PATIENTS).to_csv("p.csv", index=False)
    np.savez("p.npz", X=X, y=NAMES, patient=PATIENTS)
    Path("keep.txt").write_text("=1\n007\n")
    assert tracenorm(f"{line} --classes keep.txt").code == 0
    is_kept = np.isin(NAMES, ["=1", "007"])
    assert list(map(int, groups_given["groups"])) == PATIENTS[is_kept].tolist()
    np.testing.assert_allclose(groups_given["X"], X[is_kept])


def test_images_take_their_groups_by_name(tracenorm, groups_given):
    write_class_folders(Path("photos"), 2)
    files = sorted(Path("photos").glob("*/*.png"))
    cut_short(files[1])
    Path("objects.csv").write_text("".join(f"{file},{at}\n" for at, file in reversed(list(enumerate(files)))))
    assert tracenorm("tune photos --group-by objects.csv --skip-unreadable --components 2 --descriptor-dim 4").code == 0
    assert groups_given["groups"] == [0, 2, 3, 4, 5]


@pytest.mark.parametrize(("groups", "message"), [(["a", " "] * 30, "empty cell"), (["a"] * 59, "has 60 rows but")])
def test_every_row_needs_a_group(tracenorm, groups, message):
    np.save("groups.npy", groups)
    assert message in tracenorm("tune t.csv --group-by groups.npy").mistake


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("tune t.csv --metric acuracy", "accuracy"),
        ("tune t.csv --group-by patient", "neither a file nor a column"),
        ("tune t.csv --group-by u --validation t.csv --check-only", "beside --validation nothing is split"),
        ("tune t.csv --lam 0.1", "chooses --lam itself"),
        ("tune t.csv --standardize", "chooses --standardize itself"),
        ("tune t.csv --hold-out 0.9", "at most 0.5"),
        ("tune t.csv --class-weight 7=2", "not among the classes"),
        ("tune t.csv --class-weight 007=0", "above 0"),
        ("tune t.csv --class-weight 007=2 007=3", "twice"),
        ("tune t.csv --class-weight balanced 007=2", "balanced alone"),
        ("train t.csv --targets u --ignore label --class-weight balanced", "one label a row"),
        ("train t.csv --loss squared --label-smoothing 0.1", "goes with --loss multinomial"),
        ("train missing.csv --penalty l2 --ridge 0.1", "lam is the ridge"),
        ("train missing.csv --ridge 0.1 --radius 1", "does not go with a ridge"),
        ("path missing.csv --whiten -1", "at least 0"),
    ],
)
def test_a_mistake_gets_one_message(tracenorm, line, message):
    assert message in tracenorm(line).mistake
