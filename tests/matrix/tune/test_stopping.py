"""`tune` when it is stopped, and when it is resumed."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import tracenorm_torch as tn
from tests.matrix.tune.data import QUICK, TEST, X, clouds, nuisance, y
from tracenorm_torch.linalg import lbfgs
from tracenorm_torch.matrix.tune import subset


@pytest.fixture(scope="module")
def unbroken():
    return tn.tune(X, y, **QUICK)


@pytest.fixture(scope="module")
def validated():
    return tn.tune(X, y, validation=nuisance(60, seed=2))


@pytest.fixture
def ticks(monkeypatch):
    """A clock that moves a second with each iteration of L-BFGS, so that limits on time are exact."""
    now, search = [0.0], lbfgs._search

    def counted(*arguments):
        now[0] += 1
        return search(*arguments)

    monkeypatch.setattr("tracenorm_torch.linalg.lbfgs._search", counted)
    monkeypatch.setattr("time.perf_counter", lambda: now[0])
    return now


def stop_after(iterations, how=lambda: True):
    count = iter(range(1, 10**6))
    return lambda line: next(count) >= iterations and how()


def interrupt():
    raise KeyboardInterrupt


def loss_of(tuned):
    return tn.evaluate(tuned.model, *TEST)["log_loss"]


def test_an_interrupted_run_gives_its_best_and_resumes_to_as_good_a_model(unbroken, tmp_path):
    options = QUICK | {"checkpoint": tmp_path / "run"}
    (foreign := tmp_path / "run.refit").write_text("mine")
    with pytest.warns(tn.ConvergenceWarning, match="interrupted"):
        cut = tn.tune(X, y, callback=stop_after(18, interrupt), **options)
    assert cut.status == "interrupted"
    assert cut.best.lower_bound <= tn.fit(X, y, **cut.settings).objective <= cut.best.objective
    resumed = tn.tune(X, y, **options)
    assert 0 < resumed.resumed_trials <= len(cut.trials) < len(resumed.trials)
    assert resumed.trials[: resumed.resumed_trials] == unbroken.trials[: resumed.resumed_trials]
    assert loss_of(resumed) == pytest.approx(loss_of(unbroken), rel=0.01)
    again = tn.tune(X, y, **options)
    assert again.resumed_trials == len(resumed.trials) and again.best.iterations == 0
    assert foreign.read_text() == "mine" and len(list(tmp_path.iterdir())) == 2


@pytest.mark.filterwarnings("ignore::tracenorm_torch.ConvergenceWarning")
def test_runs_too_short_for_one_trial_still_come_to_the_end(unbroken, ticks, tmp_path):
    for _ in range(60):
        tuned = tn.tune(X, y, max_seconds=12, checkpoint=tmp_path / "run", **QUICK)
        if tuned.status == "complete" and tuned.best.converged:
            break
        assert tuned.model.rank > 0
    assert tuned.status == "complete" and tuned.resumed_trials > 0
    assert tuned.chosen.loss == pytest.approx(unbroken.chosen.loss, rel=0.02)
    assert loss_of(tuned) < 1.05 * loss_of(unbroken)  # its temperature comes from a trial that was often cut short


@pytest.mark.filterwarnings("ignore::tracenorm_torch.ConvergenceWarning")
@pytest.mark.parametrize(
    "limit", [{"max_seconds": 25}, {"max_seconds": 90}, {"callback": 3}, {"callback": 15}], ids=str
)
def test_whenever_it_is_stopped_the_model_has_all_classes_and_is_good(limit, ticks, monkeypatch):
    monkeypatch.setattr(subset, "_MOST_OUTPUTS", 20)
    labels = np.arange(1500) % 60
    features, new = clouds(labels, features=16), clouds(labels, seed=1, features=16)
    limit = {"callback": stop_after(limit["callback"])} if "callback" in limit else limit
    tuned = tn.tune(features, labels, **limit, **QUICK)
    centres = np.stack([features[labels == label].mean(0) for label in range(60)])
    by_nearest_mean = (np.square(new[:, None] - centres).sum(2).argmin(1) == labels).mean()
    report = tn.evaluate(tuned.model, new, labels)
    assert tuned.status == next(iter(limit)) and "cut short" in tuned.note
    assert report["accuracy"] > by_nearest_mean - 0.06 and report["ece"] < 0.08


def test_a_checkpoint_refuses_another_validation_set_and_other_groups(tmp_path):
    for first, second, message in [
        ({"validation": nuisance(60, seed=2)}, {"validation": nuisance(60, seed=3)}, "its validation set"),
        (QUICK | {"groups": np.arange(150) // 2}, QUICK | {"groups": np.arange(150) // 3}, "groups"),
    ]:
        with pytest.warns(tn.ConvergenceWarning, match="interrupted"):
            tn.tune(X, y, checkpoint=tmp_path / message, callback=stop_after(18, interrupt), **first)
        with pytest.raises(ValueError, match=f"another fit .*{message}"):
            tn.tune(X, y, checkpoint=tmp_path / message, **second)


@pytest.mark.parametrize("version", ["2", "2-search-2", "3"])
def test_a_stored_checkpoint_leads_to_as_good_a_model_as_an_unbroken_run(version, validated, tmp_path):
    file = shutil.copy(Path(__file__).parents[2] / "formats" / f"tuning-checkpoint-{version}.safetensors", tmp_path)
    resumed = tn.tune(X, y, validation=nuisance(60, seed=2), checkpoint=file)
    assert bool(resumed.resumed_trials) == (version == "3")
    assert loss_of(resumed) == pytest.approx(loss_of(validated), rel=0.02)


def test_with_no_time_at_all_it_still_gives_a_model_and_says_so():
    with pytest.warns(tn.ConvergenceWarning, match="max_seconds"):
        tuned = tn.tune(X, y, max_seconds=0)
    assert tuned.status == "max_seconds"
    assert "cut short" in tuned.note


def test_the_progress_bar_runs_once_from_start_to_end(capsys):
    tn.tune(X, y, progress=True, **QUICK)
    shares = [int(line.split()[1].rstrip("%")) for line in capsys.readouterr().err.split("\r") if line.strip()]
    assert shares == sorted(shares) and shares[-1] == 100 and len(set(shares)) > 8


@pytest.mark.filterwarnings("ignore::tracenorm_torch.ConvergenceWarning")
def test_a_trial_that_stops_between_folds_is_scored_on_those_fitted_and_goes_on_from_there(tmp_path):
    labels, resumed = np.arange(300) % 6, []
    for _ in range(6):
        tuned = tn.tune(clouds(labels), labels, checkpoint=tmp_path / "file", callback=stop_after(8))
        assert tuned.chosen.scores["accuracy"] > 0.9
        resumed.append(tuned.resumed_trials)
    assert resumed[-1] > 0


def test_the_clock_runs_while_text_is_encoded(ticks, monkeypatch):
    def slowly(X, y, validation, processes):
        ticks[0] += 1000
        return X, validation

    monkeypatch.setattr("tracenorm_torch.matrix.tune.fit.encode_data", slowly)
    assert tn.tune(X, y, **QUICK).seconds > 1000


def test_no_time_under_max_rank_is_not_called_converged():
    with pytest.warns(tn.ConvergenceWarning):
        assert not tn.tune(X, y, max_rank=2, max_seconds=0).best.converged


def test_a_first_model_heeds_mixed_units_and_has_no_projection():
    labels, units = np.arange(1600) % 400, np.logspace(0, 4, 70)
    train, test = (clouds(labels, seed, features=70) * units for seed in (0, 1))
    with pytest.warns(tn.ConvergenceWarning):
        tuned = tn.tune(train, labels, validation=0.25, callback=stop_after(6))
    assert "projection" not in tuned.settings and (tuned.model.predict(test) == labels).mean() > 0.9
