"""What `tune` chooses, what it keeps from the held-out rows, and how it stops and resumes."""

import shutil
import weakref
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn.metrics import log_loss

import tracenorm_torch as tn
from tests import truth
from tests.workers import started
from tracenorm_torch.matrix.fitter import Fitter
from tracenorm_torch.matrix.tune import screening, search
from tracenorm_torch.selection.splits import Splitter


def nuisance(rows, seed=0, features=12, classes=6):
    """Class means of rank 2, under noise that is several times as large in three directions."""
    fixed, random = np.random.default_rng(0), np.random.default_rng(seed + 1)
    means, noisy = fixed.normal(size=(classes, 2)) @ fixed.normal(size=(2, features)), fixed.normal(size=(3, features))
    labels = np.arange(rows) % classes
    noise = random.normal(size=(rows, features)) + random.normal(size=(rows, 3)) @ noisy
    return means[labels] + noise, labels


X, y = nuisance(150)
TEST = nuisance(3000, seed=1)
SMALL = nuisance(150, features=4, classes=3)  # every iteration costs processes an exchange
QUICK = {"validation": 0.3}


@pytest.fixture(scope="module")
def tuned():
    return tn.tune(X, y, **QUICK)


def same_settings(one, other):
    assert one.keys() == other.keys()
    assert all(one[name] == pytest.approx(other[name], rel=1e-6) for name in one if name != "penalty")


def test_it_beats_every_plain_l2_model_where_whitening_and_low_rank_suit():
    tuned = tn.tune(X, y, validation=nuisance(1200, seed=2))  # a few dozen rows would choose by chance
    plain = tn.fit_path(X, y, penalty=tn.penalties.L2(), validation=TEST)
    assert tn.evaluate(tuned.model, *TEST)["log_loss"] < min(plain.losses)
    assert tuned.model.rank < 5


def test_its_settings_are_the_problem_that_it_proved(tuned):
    again = tn.fit(X, y, tol=1e-6, **tuned.settings)
    assert tuned.best.converged
    assert tuned.best.lower_bound <= again.objective <= tuned.best.objective * (1 + 1e-6)


def test_the_table_marks_the_choice_and_plain_l2(tuned):
    lines = str(tuned).splitlines()
    assert sum(line.endswith("chosen") for line in lines) == 1
    assert sum("plain L2" in line for line in lines) == 1
    assert "45 held-out rows" in lines[0]


def test_the_temperature_is_the_best_on_the_held_out_rows_and_is_saved(tmp_path):
    tuned = tn.tune(X, y, validation=TEST)
    tuned.model.save(tmp_path / "model")
    model = tn.load(tmp_path / "model")
    scores = model(TEST[0]).detach()
    losses = [log_loss(TEST[1], (factor * scores).softmax(1)) for factor in (1, 0.9, 1.1)]
    assert losses[0] < min(losses[1:])
    assert tuned.chosen.loss == pytest.approx(losses[0], rel=0.01)


def test_held_out_rows_reach_neither_the_whitening_nor_a_selection_fit(monkeypatch):
    fit, seen = Fitter.fit, []

    def record(self, *arguments, needs_proof=True, **options):
        found = fit(self, *arguments, needs_proof=needs_proof, **options)
        if not needs_proof:
            seen.append(found[0].model.weight.detach())
        return found

    def fixed_search(experiment, screening):  # the real one would follow the held-out scores, which will differ
        experiment.run_path(search.Geometry(True, 1.0), [(0.01, 0.3), (0.01, 0.1)], lambda trials: False)

    monkeypatch.setattr(Fitter, "fit", record)
    monkeypatch.setattr("tracenorm_torch.matrix.tune.fit.search", fixed_search)
    held = Splitter(torch.ones(len(y)), torch.tensor(y), seed=0).share(0.3).numpy()
    for features in (X, np.where(held[:, None], 50 * X[::-1] + 7, X)):
        tn.tune(features, y, **QUICK)
    assert len(seen) == 4
    torch.testing.assert_close(seen[:2], seen[2:], atol=1e-7, rtol=0)


def test_few_rows_get_folds_and_a_single_example_stays_in_training():
    labels = np.r_[y[:23] % 2, 9]
    tuned = tn.tune(X[:24, :3], labels)
    assert tuned.held_out == "23 rows in 5 folds"
    assert tuned.model.classes == [0, 1, 9]


def test_one_example_a_class_gets_usual_settings_and_a_note():
    tuned = tn.tune(X[:6], y[:6])
    assert tuned.trials == []
    assert "no rows can be held out" in str(tuned)
    assert tuned.best.converged


def test_a_raw_table_is_standardised():
    scales = np.geomspace(1e-3, 1e3, 12)
    tuned = tn.tune(scipy.sparse.csr_array(X * scales), y, **QUICK)
    assert tuned.settings["standardize"]
    assert tn.evaluate(tuned.model, TEST[0] * scales, TEST[1])["accuracy"] > 0.5


def test_only_a_long_tail_of_classes_brings_in_the_balanced_accuracy(monkeypatch):
    def fixed_search(experiment, screening):
        (trial,) = experiment.run_path(search.Geometry(False, 0.0), [(0.01, 0.0)], lambda trials: False)
        if "balanced_accuracy" in trial.scores:  # a point more of it outweighs 1% of the loss, and not 3%
            gained = trial.scores | {"balanced_accuracy": trial.scores["balanced_accuracy"] + 0.01}
            rivals = [replace(trial, scores=gained | {"log_loss": factor * trial.loss}) for factor in (1.01, 1.03)]
            assert experiment.cost(rivals[0]) < experiment.cost(trial) < experiment.cost(rivals[1])

    monkeypatch.setattr("tracenorm_torch.matrix.tune.fit.search", fixed_search)
    features, labels = nuisance(800, classes=20)
    tail = np.arange(800) // 20 < 40 * 0.85**labels + 1
    assert "balanced_accuracy" in tn.tune(features[tail], labels[tail], **QUICK).chosen.scores
    assert "balanced_accuracy" not in tn.tune(features, labels, **QUICK).chosen.scores


def test_where_trials_are_dear_a_side_of_the_whitening_is_left_out(monkeypatch):
    data, validation = nuisance(150, features=20), nuisance(1200, seed=2, features=20)  # whitening clearly helps
    thorough = tn.tune(*data, validation=validation)
    monkeypatch.setattr("tracenorm_torch.matrix.risk.examples._CHEAP_WORK", 0)
    brief = tn.tune(*data, validation=validation)
    assert {trial.whiten for trial in brief.trials} < {trial.whiten for trial in thorough.trials}
    assert brief.chosen.loss == pytest.approx(thorough.chosen.loss, rel=0.01)


@pytest.mark.parametrize("max_rank", [1, 2])
def test_max_rank_gives_a_converged_fit_within_it(max_rank):
    tuned = tn.tune(X, y, max_rank=max_rank, **QUICK)
    assert tuned.best.converged
    assert tuned.model.rank == max_rank
    assert tn.fit(X, y, **tuned.settings).objective == pytest.approx(tuned.best.objective, rel=1e-3)


def test_a_metric_chooses_the_trial_that_is_best_by_it():
    tuned = tn.tune(X, y, metric="balanced_accuracy", **QUICK)
    best = max(trial.scores["balanced_accuracy"] for trial in tuned.trials)
    assert tuned.chosen.scores["balanced_accuracy"] >= best - 0.01
    assert tuned.settings["class_weight"] == "balanced"


def test_many_labels_a_row_get_the_logistic_loss_and_thresholds():
    labels = scipy.sparse.csr_array(X[:, :4] + X[:, 4:8] > 3)
    tuned = tn.tune(X, labels, metric="micro_f1", **QUICK)
    assert isinstance(tuned.settings["loss"], tn.losses.Logistic)
    assert len(tuned.model.thresholds) == 4
    assert tn.evaluate(tuned.model, TEST[0], TEST[0][:, :4] + TEST[0][:, 4:8] > 3)["micro_f1"] > 0.9


def test_a_low_rank_pays_for_the_precision_that_it_loses(monkeypatch):
    def fixed_search(experiment, screening):
        (l2,) = experiment.run_path(search.Geometry(False, 0.0), [(0.01, 0.0)], lambda trials: False)
        for lost, is_better in [(0.0, True), (0.01, False)]:
            scores = {"log_loss": 0.99 * l2.loss, "precision_at_1": l2.scores["precision_at_1"] - lost}
            assert (experiment.cost(replace(l2, lam_ratio=0.1, scores=scores)) < experiment.cost(l2)) == is_better

    monkeypatch.setattr("tracenorm_torch.matrix.tune.fit.search", fixed_search)
    assert len(tn.tune(X, (X[:, :4] > 0).astype(float), **QUICK).trials) == 1


def test_a_regression_finds_a_planted_rank():
    def targets(features):
        return features[:, :1] * np.arange(1, 9) + np.random.default_rng(1).normal(size=(len(features), 8))

    tuned = tn.tune(X, targets(X), metric="rmse", **QUICK)
    assert tuned.model.rank <= 4
    assert tuned.model.temperature == 1
    assert tn.evaluate(tuned.model, TEST[0], targets(TEST[0]))["rmse"] < 1.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "acuracy"}, "Did you mean accuracy"),
        ({"metric": "map"}, "'map' does not suit one label a row"),
        ({"validation": 0.2, "folds": 3}, "not both"),
        ({"solver": tn.ProximalGradient()}, "ProximalGradient does not take a ridge"),
    ],
)
def test_a_bad_option_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        tn.tune(X, y, **options)


def stop_after(iterations, how=lambda: True):
    count = iter(range(1, 10**6))
    return lambda line: next(count) >= iterations and how()


def interrupt():
    raise KeyboardInterrupt


def test_an_interrupted_run_gives_its_best_and_resumes_to_the_same_choice(tuned, tmp_path):
    options = QUICK | {"checkpoint": tmp_path / "run"}
    with pytest.warns(tn.ConvergenceWarning, match="interrupted"):
        cut = tn.tune(X, y, callback=stop_after(18, interrupt), **options)
    assert cut.status == "interrupted"
    assert cut.best.lower_bound <= tn.fit(X, y, **cut.settings).objective <= cut.best.objective
    resumed = tn.tune(X, y, **options)
    assert 0 < resumed.resumed_trials <= len(cut.trials) < len(resumed.trials)
    assert resumed.trials == tuned.trials
    same_settings(resumed.settings, tuned.settings)
    assert tn.tune(X, y, **options).resumed_trials == len(tuned.trials)


def test_a_checkpoint_refuses_another_validation_set(tmp_path):
    with pytest.warns(tn.ConvergenceWarning, match="interrupted"):
        tn.tune(X, y, validation=nuisance(60, seed=2), checkpoint=tmp_path / "run", callback=stop_after(18, interrupt))
    with pytest.raises(ValueError, match="validation set or its loss differs"):
        tn.tune(X, y, validation=nuisance(60, seed=3), checkpoint=tmp_path / "run")


@pytest.mark.parametrize(
    ("name", "is_replayed"), [("tuning-checkpoint-2", False), ("tuning-checkpoint-2-search-2", True)]
)
def test_a_stored_checkpoint_leads_to_the_choice_of_an_unbroken_run(name, is_replayed, tmp_path):
    """If this fails after a change to the search, raise `_SEARCH`, and store a new file beside these."""
    file = shutil.copy(Path(__file__).parents[2] / "formats" / f"{name}.safetensors", tmp_path)
    resumed, unbroken = (tn.tune(X, y, validation=nuisance(60, seed=2), checkpoint=path) for path in (file, None))
    assert resumed.resumed_trials == len(resumed.trials) * is_replayed

    def starts_of_lines(trials):  # where a line turns may hang on a solver's last digits
        lines = groupby(trials, lambda trial: (trial.whiten, trial.lam_ratio and trial.ridge))
        return [(first.whiten, first.ridge, first.lam_ratio) for _, (first, *_) in lines]

    assert starts_of_lines(resumed.trials) == starts_of_lines(unbroken.trials)
    same_settings(resumed.settings, unbroken.settings)


def test_with_no_time_at_all_it_still_gives_a_model_and_says_so():
    with pytest.warns(tn.ConvergenceWarning, match="max_seconds"):
        tuned = tn.tune(X, y, max_seconds=0)
    assert tuned.status == "max_seconds"
    assert "cut short" in tuned.note


def tune_share(group):
    rows = slice(40) if torch.distributed.get_rank(group) == 0 else slice(40, None)
    tuned = tn.tune(SMALL[0][rows], SMALL[1][rows], process_group=group, **QUICK)
    return tuned.settings, tuned.model.temperature


def test_processes_choose_as_one_does(tmp_path):
    tuned = tn.tune(*SMALL, **QUICK)
    with started(2, tmp_path) as processes:
        for settings, temperature in processes.run(tune_share):
            same_settings(settings, tuned.settings)
            assert temperature == pytest.approx(tuned.model.temperature, rel=1e-3)


def test_on_a_gpu_a_trial_syncs_and_uploads_little(gpu):
    features, labels = (part.cuda() for part in truth.blobs(2000, 20, 4, dtype=torch.float32))
    uploaded = gpu.upload_bytes
    tuned = tn.tune(features, labels, **QUICK)
    assert tuned.model.left.is_cuda
    assert tuned.best.converged
    assert gpu.syncs <= 250 * len(tuned.trials)
    assert gpu.upload_bytes - uploaded <= features.nbytes / 2 * len(tuned.trials)


@pytest.mark.parametrize("validation", [0.3, nuisance(48, seed=2, classes=16)], ids=["share", "set"])
def test_many_classes_are_screened_on_a_part_and_lam_is_chosen_on_all(validation, monkeypatch, tmp_path):
    monkeypatch.setattr(screening, "_MOST_OUTPUTS", 8)
    features, labels = nuisance(240, classes=16)
    options = {"validation": validation, "checkpoint": tmp_path / "run"}
    tuned = tn.tune(features, labels, **options)
    assert "on 4 of the 16 classes" in str(tuned)
    assert any(trial.is_plain_l2 for trial in tuned.screening)
    assert len({(trial.whiten, trial.ridge) for trial in tuned.trials}) == 1
    assert tuned.model.out_features == 16
    assert tn.tune(features, labels, **options).resumed_trials == len(tuned.screening) + len(tuned.trials)


def test_the_screenings_copy_of_its_rows_is_freed_before_the_trials_on_all(monkeypatch):
    copies, alive, restrict = [], [], screening.restrict_examples

    def watched(*arguments):
        part, rows = restrict(*arguments)
        copies.append(weakref.ref(part.matrix.tensor))
        return part, rows

    monkeypatch.setattr(screening, "_MOST_OUTPUTS", 8)
    monkeypatch.setattr("tracenorm_torch.matrix.tune.fit.restrict_examples", watched)
    tn.tune(*nuisance(240, classes=16), callback=lambda _: alive.append(copies[0]() is not None), **QUICK)
    assert alive[0] and alive[-3:] == [False] * 3


def test_trials_that_max_iter_cut_short_are_not_kept(tuned, tmp_path):
    options = QUICK | {"checkpoint": tmp_path / "run"}
    with pytest.warns(tn.ConvergenceWarning, match="max_iter"):
        tn.tune(X, y, max_iter=0, **options)
    assert tn.tune(X, y, **options).trials == tuned.trials
