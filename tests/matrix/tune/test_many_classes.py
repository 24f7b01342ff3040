import numpy as np
import pytest
import scipy.sparse
import torch
import torch.nn.functional as F
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import cdist
from torch.utils._python_dispatch import TorchDispatchMode

import tracenorm_torch as tn
from tests.matrix.tune.data import texts
from tracenorm_torch.driver.solver import Status
from tracenorm_torch.losses.multinomial import entropy_terms, shrunk_entropies
from tracenorm_torch.matrix.risk.examples import ExampleRisk
from tracenorm_torch.matrix.risk.shortlist import Shortlists
from tracenorm_torch.matrix.solvers import ridge_objective
from tracenorm_torch.matrix.tune import search, subset
from tracenorm_torch.matrix.tune.stage import OutOfTime, Scored, Stage
from tracenorm_torch.matrix.tune.trials import Setting, Trial
from tracenorm_torch.runtime.collectives import ALONE
from tracenorm_torch.selection.calibration import fit_temperature, match_accuracy

CLASSES = 600


def planted(each, seed):
    fixed, labels = np.random.default_rng(0), np.arange(each * CLASSES) % CLASSES
    means = 3 * fixed.normal(size=(CLASSES, 6)) @ np.linalg.qr(fixed.normal(size=(40, 6)))[0].T
    return (means[labels] + np.random.default_rng(seed).normal(size=(len(labels), 40))).astype("f"), labels


X, y = planted(5, seed=1)
X_TEST, Y_TEST = planted(2, seed=2)
NEAREST_MEAN = (cdist(X_TEST, X.reshape(5, CLASSES, -1).mean(0)).argmin(1) == Y_TEST).mean()


def take_them_for_very_many(patch):
    patch.setattr(subset, "VERY_MANY", 400)
    patch.setattr(subset, "_PART_ROWS", 400)
    patch.setattr(subset, "_PART_OUTPUTS", 160)
    patch.setattr("tracenorm_torch.matrix.risk.examples._CHEAP_WORK", 2**24)
    patch.setattr("tracenorm_torch.matrix.risk.shortlist._USUAL_ENTRIES", 21)


@pytest.fixture(autouse=True)
def these_are_very_many(monkeypatch):
    take_them_for_very_many(monkeypatch)


class Tensors(TorchDispatchMode):
    """The largest tensor made, and the scores that went through a softmax over all the classes."""

    largest = scores = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not result.is_sparse_csr:
            self.largest = max(self.largest, result.numel() * (result.ndim > 1))
            self.scores += result.numel() * ("softmax" in op.name() and result.shape[-1:] == (CLASSES,))
        return result


@pytest.mark.parametrize(("has_bfloat16", "passes"), [(False, 80), (True, 100)])  # with it, trials need no shortlists
def test_one_trial_and_few_passes_see_all_the_classes(has_bfloat16, passes, monkeypatch):
    monkeypatch.setattr("tracenorm_torch.linalg.operators.low_precision.has_fast_bfloat16", lambda device: has_bfloat16)
    with Tensors() as seen:
        tuned = tn.tune(X, y, validation=0.2, memory_budget="7MiB")
    scores = tn.evaluate(tuned.model, X_TEST, Y_TEST)
    assert tuned.best.converged and tuned.trials == [tuned.chosen] and tuned.model.rank < 32
    assert scores["accuracy"] > NEAREST_MEAN + 0.05 and scores["ece"] < 0.06
    assert seen.largest < len(X) * CLASSES / 3
    assert seen.scores < passes * len(X) * CLASSES


@pytest.mark.parametrize(
    ("options", "form"),
    [({}, np.asarray), ({"max_rank": 5}, scipy.sparse.csr_array), ({"intercept": False}, np.asarray)],
)
def test_the_class_means_give_a_calibrated_model_before_any_trial(options, form):
    with pytest.warns(tn.ConvergenceWarning):
        tuned = tn.tune(form(X), y, max_seconds=0, **options)
    scores = tn.evaluate(tuned.model, X_TEST, Y_TEST)
    assert "class means" in tuned.note and tuned.model.rank <= options.get("max_rank", 40)
    assert scores["accuracy"] > (0.15 if options else NEAREST_MEAN + 0.05) and scores["ece"] < 0.07


@pytest.mark.parametrize(("whiten", "lag", "tried"), [(0.0, 0.005, 1), (0.0, 0.05, 0), (1.0, 0.005, 10)])
def test_whitening_that_narrowly_loses_the_screening_gets_the_one_trial(monkeypatch, whiten, lag, tried):
    def explore(stage, *_):
        less, finished = Setting(whiten=whiten, relative_ridge=100.0), stage.results.finished
        more = search._more_whitening(less)
        stage.evaluate(less), stage.evaluate(more)
        finished[more] = finished[more]._replace(cost=finished[less].cost + lag)

    monkeypatch.setattr(search, "_explore", explore)
    assert [trial.whiten for trial in tn.tune(X[:1800], y[:1800], validation=0.33).trials] == [tried]


@pytest.mark.parametrize(
    ("found", "max_rank", "rows_a_class"),
    [(Setting(), 4, 30), (Setting(lam_ratio=0.022), None, 30), (Setting(lam_ratio=0.022), None, 1)],
    ids=["no low rank", "a poor low rank", "on a sample of the rows"],
)
def test_a_screening_cut_short_keeps_the_class_means_if_they_are_better(monkeypatch, found, max_rank, rows_a_class):
    def explore(stage, *_):
        stage.evaluate(found)
        raise OutOfTime(Status.MAX_SECONDS)

    monkeypatch.setattr(search, "_explore", explore)
    monkeypatch.setattr(subset, "_MOST_ROWS", 0)
    monkeypatch.setattr(subset, "_ROWS_AN_OUTPUT", rows_a_class)
    with pytest.warns(tn.ConvergenceWarning):
        tuned = tn.tune(X, y, validation=0.2, max_rank=max_rank)
    assert "class means" in tuned.note and bool(tuned.sampled_rows) == (rows_a_class == 1)


def test_class_means_that_are_chosen_with_time_to_spare_see_the_held_out_rows_too(monkeypatch):
    def explore(*_):
        raise OutOfTime(Status.MAX_SECONDS)

    monkeypatch.setattr(search, "_explore", explore)
    with pytest.warns(tn.ConvergenceWarning):
        models = [tn.tune(X[:1800], y[:1800], max_seconds=limit).model for limit in (0, 1000)]
    hurried, whole = (tn.evaluate(model, X_TEST, Y_TEST) for model in models)
    assert whole["accuracy"] > hurried["accuracy"] + 0.03 and whole["ece"] < 0.07


def screening_without_fits(monkeypatch, rows, labels, loss_of):
    """The screening once it has been explored, where a setting's held-out loss is `loss_of(setting)`."""

    def run(stage, setting, start):
        facts = {"standardize": setting.standardize, "whiten": setting.whiten, "lam_ratio": setting.lam_ratio}
        facts["ridge"] = setting.relative_ridge
        trial = Trial(**facts, rank=50, size=1, scores={"log_loss": loss_of(setting)}, temperature=1.0)
        stage.results.finished[setting] = Scored(setting, trial, stage._cost_of(setting, trial, 0.0), [])

    def confirm(stage, screening, whitening):
        raise StopIteration(screening)

    monkeypatch.setattr(Stage, "_run", run)
    monkeypatch.setattr(search, "_confirm", confirm)
    with pytest.raises(StopIteration) as stop:
        tn.tune(rows, labels, validation=0.2)
    return stop.value.value


def test_a_screening_that_chooses_alone_returns_to_the_whitening_once_the_ridge_has_moved(monkeypatch):
    def loss_of(setting):  # each pays only after a step of the other
        losses = {(0, 100): 2.5, (1, 100): 2, (1, 32): 1.5, (10, 10): 1}
        return 4 if setting.lam_ratio else losses.get((setting.whiten, setting.relative_ridge), 3)

    screening = screening_without_fits(monkeypatch, X, y, loss_of)
    assert screening.choice().setting == Setting(whiten=10.0, relative_ridge=10.0)


@pytest.mark.parametrize(("best", "chosen"), [(0.29, 0.32), (0.35, 0.46), (1e-5, 0.0022)])
def test_a_screening_that_chooses_alone_takes_finer_steps_only_to_a_stronger_lam(monkeypatch, best, chosen):
    def loss_of(setting):
        return 1 + abs(np.log(setting.lam_ratio / best)) / 8 if setting.lam_ratio else 3

    screening = screening_without_fits(monkeypatch, X, y, loss_of)
    setting = screening.choice().setting
    assert setting.lam_ratio == chosen and search._more_whitening(setting) in screening.results.finished


def test_on_wide_text_slight_gains_do_not_lead_to_penalties_too_weak_to_fit(monkeypatch):
    def loss_of(setting):
        return 2 * setting.relative_ridge**0.01 * (2 * setting.lam_ratio**0.05 if setting.lam_ratio else 1)

    screening = screening_without_fits(monkeypatch, *texts(9000, classes=CLASSES, width=100_000), loss_of)
    assert screening.choice().setting == Setting(relative_ridge=32.0)
    assert min(setting.lam_ratio or 1 for setting in screening.results.finished) == 0.0022


def test_no_pass_is_begun_that_would_outlast_the_limit(monkeypatch):
    monkeypatch.setattr(ExampleRisk, "pass_seconds", lambda risk, rank: 1e6 * (risk.shape[1] == CLASSES))
    with pytest.warns(tn.ConvergenceWarning), Tensors() as seen:
        tuned = tn.tune(X, y, validation=0.2, max_seconds=1000)
    assert tuned.best.iterations == 0 and seen.scores < 10 * len(X) * CLASSES
    assert tuned.status == "max_seconds" and tuned.best.objective == tuned.best.gap == np.inf
    assert tn.evaluate(tuned.model, X_TEST, Y_TEST)["accuracy"] > NEAREST_MEAN


def tune_share(group):
    rows = slice(470) if torch.distributed.get_rank(group) == 0 else slice(470, 1800)
    with pytest.MonkeyPatch.context() as patch:
        take_them_for_very_many(patch)
        return tn.tune(X[rows], y[rows], process_group=group, validation=0.33)


def test_processes_that_lack_classes_agree_on_a_good_model(processes):
    first, second = processes.run(tune_share, size=2)
    assert first.best.converged and first.trials == second.trials == [first.chosen]
    assert tn.evaluate(first.model, X_TEST, Y_TEST)["accuracy"] > NEAREST_MEAN


def test_l2_on_shortlists_reaches_the_optimum_that_it_claims(monkeypatch):
    drawn, draw = [], Shortlists.draw
    monkeypatch.setattr(Shortlists, "draw", lambda *args: drawn.append(draw(*args)) or drawn[-1])
    monkeypatch.setattr(ridge_objective, "dense_shortlist_room", lambda *shape: 300)
    result = tn.fit(X, y, penalty=tn.penalties.L2(), lam=1e-3)
    weights, bias = (part.detach().double().requires_grad_() for part in (result.model.weight, result.model.bias))
    risk = F.cross_entropy(torch.tensor(X).double() @ weights.T + bias, torch.tensor(y))
    objective = risk + 1e-3 / 2 * weights.square().sum()
    most_excess = torch.autograd.grad(objective, weights)[0].square().sum() / 2e-3  # by strong convexity
    assert any(drawn) and result.converged and result.objective == pytest.approx(objective.item(), rel=1e-5)
    assert most_excess < 2e-3 * result.objective


def test_many_labels_a_row_are_scored_in_blocks():
    labels = scipy.sparse.csr_array((np.ones(len(y), "f"), (np.arange(len(y)), y % 300)))
    options = {"validation": 0.5, "memory_budget": "2MiB", "callback": lambda _: True}
    with pytest.warns(tn.ConvergenceWarning), Tensors() as seen:
        tuned = tn.tune(X[:, :4], labels, loss=tn.losses.Logistic(), metric="map", **options)
    assert len(tuned.model.thresholds) == 300 and seen.largest < 0.25 * len(y) * 300


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_lambda_max_in_closed_form_is_the_dense_gradients_norm(intercept, form):
    weights, rows = np.random.default_rng(0).uniform(size=1500), X[:1500].astype(float) + 1
    weights, indicators = weights / weights.sum(), np.eye(CLASSES)[y[:1500]]
    residual = (weights @ indicators if intercept else 1 / CLASSES) - indicators
    result = tn.fit(form(rows), y[:1500], lam_ratio=1.0, sample_weight=weights, intercept=intercept, tol=1e-8)
    assert result.lambda_max == pytest.approx(np.linalg.norm(rows.T @ (weights[:, None] * residual), 2), rel=1e-9)
    shares = weights @ indicators
    assert result.objective == pytest.approx(-shares @ np.log(shares) if intercept else np.log(CLASSES), rel=1e-9)


@pytest.mark.parametrize("scale", [0.01, 1.0, 300.0])
def test_a_histogram_of_the_scores_gives_their_temperature(scale):
    generator = torch.Generator().manual_seed(0)
    logits = 4 * torch.randn(300, 2000, generator=generator)
    codes = torch.multinomial(logits.softmax(1), 1, generator=generator)[:, 0]
    best = minimize_scalar(lambda t: float(F.cross_entropy(logits.double() / t, codes)), bounds=(0.5, 2))
    block = scale / 4 * logits, codes, torch.ones(300).double()
    temperature, loss = fit_temperature(lambda: [block], "softmax", 10**6, ALONE, is_binned=True)
    assert temperature == pytest.approx(scale / 4 * best.x, rel=0.02) and loss == pytest.approx(best.fun, abs=2e-3)


@pytest.mark.parametrize("is_binned", [False, True])
@pytest.mark.parametrize("error", [0.88, 1.0, 1.12])
def test_confidence_is_brought_to_the_accuracy_only_if_they_differ_beyond_noise(error, is_binned):
    generator = torch.Generator().manual_seed(0)
    logits = 4 * torch.randn(4000, 100, generator=generator)
    codes = torch.multinomial(logits.softmax(1), 1, generator=generator)[:, 0]
    temperature = match_accuracy(lambda: [(logits, codes, torch.ones(4000).double())], error, ALONE, is_binned)
    confidence, predicted = (logits / temperature).softmax(1).max(1)
    assert abs(confidence.mean() - (predicted == codes).float().mean()) < 0.016
    assert temperature == 1 if error == 1 else abs(temperature - 1) < 0.07


@pytest.mark.parametrize("shrink", [0.0, 0.3, 1 - 1e-9, 1.0])
def test_dual_values_from_one_pass_are_the_conjugates(shrink):
    scores = (
        torch.randn(40, 7, generator=torch.Generator().manual_seed(0)).double() * torch.logspace(-2, 1, 40)[:, None]
    )
    codes = torch.where(torch.arange(40) % 2 == 0, scores.argmax(1), scores.argmin(1))
    mixed = shrink * scores.softmax(1) + (1 - shrink) * F.one_hot(codes, 7).double()
    found = shrunk_entropies(entropy_terms(scores, codes), shrink)
    torch.testing.assert_close(found, torch.special.entr(mixed).sum(1), rtol=1e-9, atol=1e-13)
