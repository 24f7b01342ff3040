import shutil
from pathlib import Path

import pytest

import tracenorm_torch as tn
from tests.matrix.path.data import RATIOS, blobs

X, Y = blobs()
STORED = Path(__file__).parents[2] / "formats" / "path-checkpoint-1.safetensors"


class Crash(Exception):
    pass


@pytest.mark.parametrize("choice", [{"folds": 2}, {"validation": blobs(seed=1)}])
def test_a_crashed_path_resumes_without_redoing_finished_points(tmp_path, choice):
    options, steps, again = {"lam_ratios": RATIOS, "seed": 0, "tol": 1e-6, **choice}, [], []
    whole = tn.fit_path(X, Y, callback=steps.append, **options)

    def crash_in_the_last_step(line):
        again.append(line)
        if len(again) == len(steps):
            raise Crash

    with pytest.raises(Crash):
        tn.fit_path(X, Y, checkpoint=tmp_path / "path", callback=crash_in_the_last_step, **options)
    again.clear()
    resumed = tn.fit_path(X, Y, checkpoint=tmp_path / "path", callback=again.append, **options)
    assert resumed.resumed_points == 2 and len(again) <= whole.results[-1].iterations < len(steps)
    assert resumed.losses == pytest.approx(whole.losses, rel=1e-3) and resumed.best_index == whole.best_index
    assert [r.objective for r in resumed.results] == pytest.approx([r.objective for r in whole.results], rel=2e-6)
    assert [file.name for file in tmp_path.iterdir()] == ["path"]


def test_a_path_outlives_the_folder_of_its_checkpoint(tmp_path):
    (folder := tmp_path / "scratch").mkdir()
    options = {"lam_ratios": RATIOS, "folds": 2, "seed": 0}
    with pytest.warns(UserWarning, match="cannot be written") as said:
        path = tn.fit_path(X, Y, checkpoint=folder / "path", callback=lambda _: shutil.rmtree(folder, True), **options)
    assert path.losses == tn.fit_path(X, Y, **options).losses
    assert len(said) <= 2  # of the fit that was under way, and of the path


def test_a_foreign_file_beside_the_checkpoint_stays(tmp_path):
    (tmp_path / "path.point9-1").write_text("mine")
    tn.fit_path(X, Y, lam_ratios=[0.5], checkpoint=tmp_path / "path")
    assert (tmp_path / "path.point9-1").read_text() == "mine"


def test_a_point_that_max_iter_cut_short_is_taken_up_again(tmp_path):
    options = {"lam_ratios": [1, 0.1, 0.05], "checkpoint": tmp_path / "path"}
    with pytest.warns(tn.ConvergenceWarning):
        assert len(tn.fit_path(X, Y, max_iter=0, **options).results) == 3
    path = tn.fit_path(X, Y, **options)
    assert path.resumed_points == 1 and all(result.converged for result in path.results)


@pytest.fixture
def stored(tmp_path):
    """The first two points of RATIOS with two folds, in the first format."""
    return {"checkpoint": shutil.copy(STORED, tmp_path), "lam_ratios": RATIOS, "folds": 2}


def test_a_stored_checkpoint_is_extended(stored):
    path = tn.fit_path(X, Y, **stored)
    assert path.resumed_points == 2 and len(path.losses) == 3
    assert path.results[1].objective == pytest.approx(tn.fit(X, Y, lam_ratio=0.2).objective, rel=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": X[::-1]}, "the data differs"),
        ({"folds": 3}, "folds was 2 and is now 3"),
        ({"tol": 1e-5}, "tol was 0.001"),
        ({"lam_ratios": [0.5, 0.2]}, "do not begin this path"),
    ],
)
def test_a_checkpoint_of_another_path_is_refused_by_name(stored, change, message):
    with pytest.raises(ValueError, match=message):
        tn.fit_path(**{"X": X, "y": Y} | stored | change)
    assert Path(stored["checkpoint"]).read_bytes() == STORED.read_bytes()


def test_a_checkpoint_of_a_loss_with_other_hidden_settings_is_refused(tmp_path):
    class Tempered(tn.losses.Loss):
        heat = 1.0

        def forward(self, scores, targets):
            return tn.losses.Multinomial()(scores * self.heat, targets)

    options, loss = {"lams": [0.2, 0.1], "checkpoint": tmp_path / "path"}, Tempered()
    tn.fit_path(X, Y, loss=loss, **options)
    assert tn.fit_path(X, Y, loss=loss, **options).resumed_points == 2
    loss.heat = 2.0
    with pytest.raises(ValueError, match="its loss or penalty differs"):
        tn.fit_path(X, Y, loss=loss, **options)
