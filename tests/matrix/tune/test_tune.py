"""What `tune` chooses, and which problem it proves."""

import weakref

import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import RidgeCV
from sklearn.metrics import log_loss, r2_score

import tracenorm_torch as tn
from tests import truth
from tests.matrix.tune.data import QUICK, TEST, X, clouds, nuisance, texts, y
from tests.matrix.tune.on_processes import tune_share
from tracenorm_torch.matrix.fitter import Fitter
from tracenorm_torch.matrix.risk.examples import ExampleRisk
from tracenorm_torch.matrix.tune import subset
from tracenorm_torch.matrix.tune.rough import RoughFitter
from tracenorm_torch.matrix.tune.stage import Stage
from tracenorm_torch.matrix.tune.trials import Setting


@pytest.fixture(scope="module")
def tuned():
    return tn.tune(X, y, **QUICK)


@pytest.fixture(scope="module")
def tuned_on_test_rows():
    return tn.tune(X, y, validation=TEST)


def accuracy(model, features, labels):
    return tn.evaluate(model, features, labels)["accuracy"]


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


def test_the_temperature_is_the_best_on_the_held_out_rows_and_is_saved(tuned_on_test_rows, tmp_path):
    tuned = tuned_on_test_rows
    tuned.model.save(tmp_path / "model")
    model = tn.load(tmp_path / "model")
    scores = model(TEST[0]).detach()
    losses = [log_loss(TEST[1], (factor * scores).softmax(1)) for factor in (1, 0.9, 1.1)]
    assert losses[0] < min(losses[1:])
    assert tuned.chosen.loss == pytest.approx(losses[0], rel=0.01)


def test_a_raw_table_is_standardised():
    scales = np.geomspace(1e-3, 1e3, 12)
    tuned = tn.tune(scipy.sparse.csr_array(X * scales), y, **QUICK)
    assert tuned.settings["standardize"]
    assert tn.evaluate(tuned.model, TEST[0] * scales, TEST[1])["accuracy"] > 0.5


@pytest.mark.parametrize(("classes", "each", "features"), [(40, 15, 40), (80, 10, 64)])
def test_a_few_loud_directions_are_whitened_away_as_by_discriminant_analysis(classes, each, features):
    def draw(rows, seed):
        labels, axes = np.arange(rows) % classes, np.random.default_rng(7).normal(size=(4, features))
        loud = 5 * np.random.default_rng(seed + 9).normal(size=(rows, 4)) @ axes
        return clouds(labels, seed, features, signal=0.6) + loud, labels

    training, test = draw(classes * each, 0), draw(3000, 1)
    tuned = tn.tune(*training, validation=0.2)
    assert accuracy(tuned.model, *test) > LinearDiscriminantAnalysis().fit(*training).score(*test) - 0.02


def test_a_trial_far_stronger_than_the_best_so_far_scores_as_it_does_alone(monkeypatch):
    def last_loss(*ridges):
        def explore(stage, *_):
            for ridge in ridges:
                stage.evaluate(Setting(relative_ridge=ridge))

        monkeypatch.setattr("tracenorm_torch.matrix.tune.search._explore", explore)
        labels = np.arange(400) % 80
        return tn.tune(clouds(labels, features=64, signal=0.6), labels, tol=1.0, **QUICK).trials[-1].loss

    assert last_loss(1e-6, 3.2) == pytest.approx(last_loss(3.2), rel=0.005)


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


def test_a_regression_of_a_planted_low_rank_beats_l2():
    def targets(features):
        return features[:, :1] * np.arange(1, 9) + np.random.default_rng(1).normal(size=(len(features), 8))

    tuned = tn.tune(X, targets(X), metric="rmse", validation=(TEST[0][:600], targets(TEST[0][:600])))
    assert tuned.model.rank <= 5 and tuned.model.temperature == 1
    assert tuned.chosen.loss < 0.97 * min(trial.loss for trial in tuned.trials if not trial.lam_ratio)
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


def test_on_a_gpu_a_trial_syncs_and_uploads_little(gpu):
    features, labels = (part.cuda() for part in truth.blobs(2000, 20, 4, dtype=torch.float32))
    uploaded = gpu.upload_bytes
    tuned = tn.tune(features, labels, **QUICK)
    assert tuned.model.left.is_cuda
    assert tuned.best.converged
    assert gpu.syncs <= 250 * len(tuned.trials)
    assert gpu.upload_bytes - uploaded <= features.nbytes / 2 * len(tuned.trials)


def test_no_setting_is_tried_twice(tuned):
    settings = [(trial.standardize, trial.whiten, trial.ridge, trial.lam_ratio) for trial in tuned.trials]
    assert len(set(settings)) == len(settings)


def test_a_trial_scores_about_as_the_optimum_of_its_problem_does(tuned_on_test_rows):
    tuned = tuned_on_test_rows
    for trial in (tuned.trials[0], tuned.chosen):
        penalty = {"lam_ratio": trial.lam_ratio, "ridge": trial.ridge}
        penalty = penalty if trial.lam_ratio else {"penalty": tn.penalties.L2(), "lam": trial.ridge}
        exact = tn.fit(X, y, standardize=trial.standardize, whiten=trial.whiten, tol=1e-6, **penalty).model
        exact.temperature = trial.temperature
        assert trial.loss == pytest.approx(tn.evaluate(exact, *TEST)["log_loss"], rel=0.02)


def test_where_a_low_rank_loses_it_is_given_up_early_for_l2(monkeypatch):
    monkeypatch.setattr(subset, "_MOST_OUTPUTS", 30)
    labels = np.arange(1800) % 90
    tuned = tn.tune(clouds(labels, features=12), labels, **QUICK)
    assert isinstance(tuned.settings["penalty"], tn.penalties.L2)
    assert [bool(trial.lam_ratio) for trial in tuned.trials[1:]] == [False] * (len(tuned.trials) - 1)


def test_under_max_rank_the_model_beats_an_untuned_one_and_the_certificate_is_of_a_projection():
    labels = np.arange(2400) % 24
    features = clouds(labels)
    train, test = (features[:600], labels[:600]), (features[600:], labels[600:])
    tuned = tn.tune(*train, max_rank=4, **QUICK)
    with pytest.warns(tn.ConvergenceWarning, match="max_rank"):
        untuned = tn.fit(*train, max_rank=4)
    assert tuned.model.rank == 4 and tuned.best.converged and "projection" in tuned.note
    assert accuracy(tuned.model, *test) > accuracy(untuned.model, *test) - 0.02

    projected = train[0] @ tuned.settings["projection"].numpy()
    optimum = tn.fit(projected, train[1], penalty=tn.penalties.L2(), lam=tuned.settings["lam"], tol=1e-8).objective
    assert tuned.best.lower_bound <= optimum <= tuned.best.objective
    assert tn.fit(*train, tol=1e-8, **tuned.settings).objective == pytest.approx(optimum, rel=1e-6)


def test_a_max_rank_that_does_not_bind_leaves_the_usual_problem():
    tuned = tn.tune(X, y, max_rank=4, validation=nuisance(1200, seed=2))
    assert tuned.model.rank <= 4 and "projection" not in tuned.settings


def test_max_rank_need_not_bind_where_nothing_can_be_tried():
    rows = np.outer(np.arange(12.0), np.ones(6)) + 1e-3 * np.random.default_rng(0).normal(size=(12, 6))
    tuned = tn.tune(rows, np.arange(12), max_rank=3)
    assert tuned.chosen is None and tuned.best.converged and tuned.model.rank == 1
    assert "projection" not in tuned.settings and "at its limit" not in tuned.note


def test_a_refit_that_tightens_its_gap_counts_all_its_steps_against_max_iter(monkeypatch):
    steps, fit = [], Fitter.fit

    def counted(*args, **options):
        result, start = fit(*args, **options)
        steps.append(result.iterations)
        return result, start

    monkeypatch.setattr(Fitter, "fit", counted)
    monkeypatch.setattr("tracenorm_torch.matrix.tune.refit._SHARE_OF_GAIN", 1e-7)
    tight = tn.tune(X.astype("d"), y, tol=1e-3, **QUICK).best
    assert len(steps) == 2 and min(steps) > 0 and tight.iterations == sum(steps)
    assert tight.gap < 1e-7 and [line.iteration for line in tight.history] == [*range(1, tight.iterations + 1)]
    assert tn.tune(X.astype("d"), y, tol=1e-3, max_iter=tight.iterations - 1, **QUICK).best.gap > tight.gap
    assert sum(steps[2:]) == tight.iterations - 1


def test_targets_in_different_units_are_each_predicted_well():
    random = np.random.default_rng(0)
    features = random.normal(size=(1200, 15))
    targets = (features @ random.normal(size=(15, 3)) + 3 * random.normal(size=(1200, 3))) * [0.1, 4, 20]
    tuned, peer = tn.tune(features[:200], targets[:200], **QUICK), RidgeCV().fit(features[:200], targets[:200])
    ours, theirs = (
        r2_score(targets[200:], m.predict(features[200:]), multioutput="raw_values") for m in (tuned.model, peer)
    )
    assert (ours > theirs - 0.05).all()
    assert tuned.chosen.scores["r2"] == pytest.approx(ours.mean(), abs=0.15)


def test_a_users_loss_gets_trials_too():
    class LogCosh(tn.losses.Loss):
        def forward(self, scores, targets):
            return torch.logaddexp(scores - targets, targets - scores) - np.log(2)

    tuned = tn.tune(X[:, :4], X[:, :2] + 0.1 * X[:, 4:6], loss=LogCosh(), **QUICK)
    assert tuned.best.converged and tuned.chosen.scores["r2"] > 0.9


@pytest.mark.parametrize("validation", [0.3, nuisance(120, seed=2, classes=15)], ids=["share", "set"])
def test_many_classes_are_screened_on_a_part_that_is_marked_and_then_freed(validation, monkeypatch):
    copies, alive, gathered = [], [], subset.gathered

    def watched(*arguments):
        copies.append(weakref.ref((part := gathered(*arguments)).matrix.tensor))
        return part

    monkeypatch.setattr(subset, "_MOST_OUTPUTS", 8)
    monkeypatch.setattr(subset, "gathered", watched)
    features, labels = nuisance(300, classes=15)
    options = {"tol": 1e-6, "callback": lambda _: alive.append(copies[0]() is not None)}
    tuned = tn.tune(features, labels, validation=validation, **options)
    part, _, whole = str(tuned).partition(f"{len(tuned.trials)} trials on")
    assert "on 5 of the 15 classes" in part and "plain L2" in part and "accuracy in part" in part
    assert "chosen" in whole and "in part" not in whole
    assert tuned.model.out_features == 15 and len(tuned.trials) < len(tuned.screening)
    assert alive[0] and not alive[-1]


def test_with_very_many_rows_only_the_last_trial_reads_them_all(monkeypatch, tmp_path):
    fit, rows = RoughFitter.fit, []
    monkeypatch.setattr(RoughFitter, "fit", lambda self, *given: rows.append(self.risk.row_count) or fit(self, *given))
    monkeypatch.setattr(subset, "_MOST_ROWS", 400)
    features, labels = nuisance(5000)
    np.save(tmp_path / "X.npy", features)
    tuned = tn.tune(np.load(tmp_path / "X.npy", mmap_mode="r"), labels)
    assert max(rows[:-1]) == tuned.sampled_rows < 500 and rows[-1] == 5000
    assert tuned.chosen is tuned.trials[-1] and tuned.held_out == "1,000 held-out rows"
    assert tn.evaluate(tuned.model, *TEST)["log_loss"] == pytest.approx(tuned.chosen.loss, rel=0.08)


def test_empty_columns_cost_nothing_and_change_nothing(monkeypatch):
    narrow, labels = texts(600)
    wide = scipy.sparse.csr_array((narrow.data, 97 * narrow.indices, narrow.indptr), (600, 2**18))
    widths, embed = set(), ExampleRisk.embed
    monkeypatch.setattr(ExampleRisk, "embed", lambda risk, left: widths.add(len(left)) or embed(risk, left))
    tuned = tn.tune(wide, labels, **QUICK)
    again = tn.fit(wide, labels, init=tuned.model, tol=1e-4, **tuned.settings)
    assert widths == {len(np.unique(narrow.indices))}
    assert tuned.model.in_features == 2**18 and tuned.model.fit_info["converged"]
    assert tuned.best.lower_bound <= tn.fit(narrow.toarray(), labels, tol=1e-4, **tuned.settings).objective
    assert again.lower_bound <= tuned.best.objective <= again.objective * 1.001
    assert accuracy(tuned.model, wide, labels) > 0.7


def test_processes_give_as_good_a_model_as_one_does(processes):
    cases = [(nuisance(150, features=4, classes=3), nuisance(900, 1, 4, 3)), (texts(150, classes=2), texts(900, 1, 2))]
    for train, test in cases:
        alone = tn.tune(*train, groups=np.arange(len(train[1])) // 2, **QUICK)
        first, second = processes.run(tune_share, *train, size=2)
        assert first.best.converged and first.trials == second.trials and first.held_out == alone.held_out
        losses = [tn.evaluate(tuned.model, *test)["log_loss"] for tuned in (first, second, alone)]
        assert losses == pytest.approx([losses[2]] * 3, rel=0.01)


def test_without_an_intercept_a_large_mean_does_not_hide_the_signal():
    labels = np.arange(300) % 3
    tuned = tn.tune(clouds(labels, features=8) + 1000, labels, intercept=False, **QUICK)
    assert (tuned.model.predict(clouds(labels, 1, features=8) + 1000) == labels).mean() > 0.6


@pytest.mark.parametrize(("margin", "is_low_rank"), [(0.02, True), (0.1, False)])
def test_a_trace_norm_that_narrowly_loses_a_screening_is_tried_on_all_classes(margin, is_low_rank, monkeypatch):
    def explore(stage, *_):
        l2, low_rank, finished = (
            Setting(relative_ridge=10.0),
            Setting(relative_ridge=1.0, lam_ratio=0.1),
            stage.results.finished,
        )
        stage.evaluate(low_rank)
        finished[low_rank] = finished[low_rank]._replace(cost=stage.evaluate(l2) + margin)

    monkeypatch.setattr(subset, "_MOST_OUTPUTS", 20)
    monkeypatch.setattr("tracenorm_torch.matrix.tune.search._explore", explore)
    labels, noise = np.arange(600) % 60, np.random.default_rng(0).normal(size=(600, 40))
    tuned = tn.tune(np.c_[3 * clouds(labels, features=3, spread=0.2), noise], labels, **QUICK)
    assert tuned.screening and (tuned.model.rank < 20) == is_low_rank


def test_a_screening_passes_over_l2_if_dense_weights_would_not_fit(monkeypatch):
    monkeypatch.setattr(subset, "_MOST_OUTPUTS", 20)
    cost = Stage._cost_of  # the two are level on these rows, so L2 is given a clear lead
    monkeypatch.setattr(Stage, "_cost_of", lambda *given: cost(*given) + bool(given[1].lam_ratio))
    labels = np.arange(1200) % 30
    rows = clouds(labels, features=4, spread=0.3)
    assert "penalty" in tn.tune(rows, labels, **QUICK).settings
    monkeypatch.setattr("tracenorm_torch.matrix.room.free_bytes", lambda device: 5 * 4 * 30 * 8)
    tuned = tn.tune(rows, labels, **QUICK)
    assert tuned.best.converged and all(trial.lam_ratio for trial in tuned.trials)


@pytest.mark.parametrize(("gains", "has_settled"), [([1, 2e-5, 1e-5], True), ([1, 1e-5, 2e-5], False)])
def test_a_trial_goes_on_while_its_gains_rise(gains, has_settled, monkeypatch):
    monkeypatch.setattr(RoughFitter, "_stake", lambda *_: 1.0)
    assert RoughFitter._has_settled(object.__new__(RoughFitter), 2.0, gains) == has_settled
