import errno
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import tracenorm_torch as tn
from tests.matrix.path.data import blobs

X, Y = blobs()


@pytest.fixture(autouse=True)
def files(tmp_path):
    table = pd.DataFrame(X, columns=["=a", *"bcdef"])
    table.assign(label=Y).to_csv(tmp_path / "t.csv", index=False)
    table.assign(label=np.where(Y == 1, "yes", "no")).to_csv(tmp_path / "two.csv", index=False)
    table.assign(label=[*Y[:-1], "new"]).iloc[:, ::-1].to_csv(tmp_path / "text.csv", index=False)


def test_path_saves_the_best_model_and_draws(tracenorm):
    report = tracenorm("path t.csv --lam-ratios 0.9 0.1 --validation text.csv --test t.csv --out m.st --json").json
    best, model = max(report["path"], key=lambda point: point["held_out_accuracy"]), tn.load("m.st")
    assert report["lam"] == best["lam"] == model.fit_info["lam"] and report["gap"] <= 1e-3
    assert report["accuracy"] == (model.predict(X) == Y).mean()
    assert best["held_out_accuracy"] == pytest.approx((model.predict(X) == Y)[:-1].sum() / 60)
    assert "1 validation rows count as wrong" in report["note"]
    assert Path("m.png").read_bytes().startswith(b"\x89PNG")


def test_path_holds_out_rows_by_default_and_prints_a_table(tracenorm):
    lines = tracenorm("path t.csv --lam-ratios 0.5 0.2 --plot p.svg").out.splitlines()
    expected = tn.fit_path(X, Y, lam_ratios=[0.5, 0.2], validation=0.2, seed=0)
    assert [line.split()[5] for line in lines[1:3]] == [f"{accuracy:.2%}" for accuracy in expected.accuracies]
    assert lines[1 + expected.best_index].endswith("best") and "<svg" in Path("p.svg").read_text()


def test_a_plot_replaces_an_earlier_one_but_no_picture_of_the_users(tracenorm, monkeypatch):
    monkeypatch.setattr(tn.plot, "coefficients", lambda track: Figure(figsize=(1, 1)))
    Figure(figsize=(1, 1)).savefig("newton-path.png")
    picture = Path("newton-path.png").read_bytes()
    for _ in range(2):
        assert "and newton-path-2.png" in tracenorm("newton two.csv --start 0.1 --stop 0.09").out
    assert Path("newton-path.png").read_bytes() == picture


def test_a_plot_that_cannot_be_written_costs_neither_model_nor_report(tracenorm, monkeypatch):
    def fail(path):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("tracenorm_torch.cli.commands.path._draw", fail)
    outcome = tracenorm("path t.csv --lam-ratios 0.5 --json")
    assert (outcome.json["plot"], outcome.json["rank"]) == (None, tn.load("model.safetensors").rank)
    assert "model.png was not written: No space" in outcome.err


def test_newton_writes_the_librarys_path(tracenorm):
    assert (
        "positive scores mean 'yes'"
        in tracenorm("newton two.csv --standardize --start 0.1 --stop 0.02 --step 0.04").out
    )
    scaled = (X - X.mean(0)) / X.std(0)
    track = tn.newton_path(scaled, Y == 1, loss=tn.losses.Logistic(), start=0.1, stop=0.02, step=0.04)
    table = pd.read_csv("newton-path.csv")
    assert list(table.columns[:4]) == ["lam", "gap", "intercept", "'=a"] and Path("newton-path.png").exists()
    np.testing.assert_allclose(table.iloc[:, 3:], track.coefs, atol=1e-6)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("path t.csv --folds 1", "folds must be"),
        ("path t.csv --folds 3 --hold-out 0.1", "not allowed with"),
        ("path t.csv --lam-ratios -1", "at least 0"),
        ("path t.csv --plot p.txt", "must end in .png"),
        ("path t.csv --plot missing/p.png", "no folder"),
        ("path t.csv --validation text.csv --out text.csv", "would overwrite an input"),
        ("path t.csv --validation-labels y", "goes with --validation"),
        ("newton t.csv", "takes two classes"),
        ("newton two.csv --out two.csv", "would overwrite an input"),
    ],
)
def test_a_mistake_gets_one_message(tracenorm, line, message):
    assert message in tracenorm(line).mistake
