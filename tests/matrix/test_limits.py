"""Where a fit meets the limits of float32, of its time, or of what a loss declares, it goes on or says so."""

import math
import time
from functools import cache

import numpy as np
import pytest
import torch
from sklearn.datasets import load_breast_cancer

import tracenorm_torch as tn
from tests import truth
from tracenorm_torch.matrix.data import precision

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(80, 5))
Y = X @ RANDOM.normal(size=(5, 3)) + RANDOM.normal(size=(80, 3))


@pytest.fixture
def no_free_float64(monkeypatch):
    """Small problems go the way of large ones."""
    monkeypatch.setattr(precision, "_SMALL", 0)


class Unbounded(tn.losses.Loss):
    """The squared loss less each row's constant."""

    minimum = -math.inf

    def forward(self, scores, targets):
        return (scores * (scores / 2 - targets)).sum(1)


@cache
def least_squared_objective(**strength):
    return tn.fit(X, Y, tol=1e-10, **strength).objective


@pytest.mark.parametrize("solver", [None, tn.ProximalGradient()])
@pytest.mark.parametrize("strength", [{"lam": 0.3}, {"radius": 1.0}])
def test_a_loss_without_a_minimum_converges(strength, solver):
    found = tn.fit(X, Y, loss=Unbounded(), solver=solver, seed=0, **strength)
    optimum = least_squared_objective(**strength) - (Y**2).sum(1).mean() / 2
    assert found.converged
    assert found.lower_bound <= optimum <= found.objective + 1e-9


@pytest.mark.parametrize("strength", [{"lam": 2.0}, {"radius": 3.0}, {"target_risk": -20.0}])
def test_a_function_that_is_zero_at_zero_converges(strength):
    T = torch.as_tensor(Y[:20])
    found = tn.minimize(lambda W: (W * (W / 2 - T)).sum(), T.shape, dtype=T.dtype, seed=0, **strength)
    assert found.converged
    assert found.model.rank > 0


def test_a_function_that_shows_itself_not_to_be_convex_is_an_error():
    with pytest.raises(ValueError, match="above the objective of a real model.*not convex"):
        tn.minimize(lambda W: -(W - 0.1).square().sum(), (3, 3), radius=5.0, dtype=torch.float64, seed=0)


def test_a_target_that_float32_cannot_reach_is_reached_in_float64(no_free_float64):
    features, labels = load_breast_cancer(return_X_y=True)
    found = tn.fit(features.astype("f4"), labels, target_risk=0.05, seed=0)
    assert found.converged
    assert found.model.left.dtype == torch.float32
    assert truth.risk(found.model, features.astype("f4"), labels) <= 0.05


@pytest.mark.parametrize("solver", [None, tn.ProximalGradient()])
def test_a_target_is_refused_with_the_norm_up_to_which_that_is_proven(solver, no_free_float64):
    with pytest.raises(ValueError, match=r"no model reaches target_risk=0.1 with a norm under \d"):
        tn.fit(X.astype("f4"), Y, target_risk=0.1, solver=solver, seed=0)


def test_a_target_that_a_tiny_column_can_reach_is_never_called_unreachable():
    features = np.c_[1e7 * X[:, 0], 1e-7 * X[:, 1]]
    with pytest.warns(tn.ConvergenceWarning, match="stalled"):
        found = tn.fit(features, X[:, :2] @ np.ones((2, 1)), target_risk=0.01, seed=0)
    assert found.objective == math.inf


def test_huber_far_out_converges_on_float32_data(no_free_float64):
    assert tn.fit(X[:30, :3].astype("f4"), 1e4 * Y[:30, :2], loss=tn.losses.Huber(), seed=0).converged


def test_a_model_that_float32_cannot_hold_says_so(no_free_float64):
    far = (X + 4e6).astype("f4")
    with pytest.warns(tn.ConvergenceWarning, match="rounding the model to float32"):
        found = tn.fit(far, Y, seed=0, tol=1e-4)
    assert found.lower_bound <= tn.fit(far - 4e6, Y, lam=found.lam).objective * (1 + 1e-6)


def test_a_budget_does_not_change_the_answer():
    free, tight = (tn.fit(X.astype("f4"), Y, seed=0, memory_budget=budget) for budget in (None, "20kB"))
    assert tight.objective == pytest.approx(free.objective, rel=1e-12)


def test_time_that_runs_out_in_the_set_up_ends_the_fit_within_a_few_passes(monkeypatch):
    features, labels = truth.blobs(400, 300, 280)
    passes, now = [], time.perf_counter

    class Counted(tn.losses.Multinomial):
        is_built_in = True

        def value_and_gradient(self, scores, targets):
            passes.append(len(scores) / len(labels))
            return super().value_and_gradient(scores, targets)

    monkeypatch.setattr(time, "perf_counter", lambda: now() + 100 * sum(passes))  # a pass takes 100 s
    with pytest.warns(tn.ConvergenceWarning, match="during the set-up"):
        found = tn.fit(features, labels, loss=Counted(), max_seconds=50)
    assert sum(passes) <= 4
    assert found.status == "max_seconds"
    assert found.objective == pytest.approx(truth.objective(found, features, labels))


def test_a_row_of_no_weight_may_overflow_the_loss():
    features, counts, weights = X.copy(), np.exp(Y / 3).round(), np.r_[0, np.ones(79)]
    features[0] = 9999
    masked = tn.fit(features, counts, loss=tn.losses.Poisson(), sample_weight=weights, seed=0)
    assert masked.objective == pytest.approx(tn.fit(X[1:], counts[1:], loss=tn.losses.Poisson()).objective, rel=1e-3)


def test_a_convex_loss_that_cancels_digits_is_solved_in_float64(no_free_float64):
    class Expanded(tn.losses.Loss):
        def forward(self, scores, targets):
            return scores**2 / 2 - scores * targets + targets**2 / 2

    features, targets = X.astype("f4"), (Y + 1000 * X[:, :1]).astype("f4")
    found = tn.fit(features, targets, loss=Expanded(), lam=0.01, seed=0)
    assert found.converged
    assert found.lower_bound <= tn.fit(features, targets, lam=0.01, tol=1e-6).objective


class CrossEntropy(tn.losses.Loss):
    def forward(self, scores, targets):
        return torch.nn.functional.cross_entropy(scores, targets, reduction="none")


@pytest.mark.parametrize("lam", [1e-6, 1e-8])
def test_a_tiny_objective_on_separable_data_has_a_true_bound(lam, no_free_float64):
    random, labels = np.random.default_rng(1), np.arange(60) % 3
    features = (3 * random.normal(size=(3, 8))[labels] + random.normal(size=(60, 8))).astype("f4")
    options = {"lam": lam, "penalty": tn.penalties.L2(), "seed": 0}

    def objective(fit):
        return truth.risk(fit.model, features, labels) + lam / 2 * float(truth.dense_weights(fit.model).square().sum())

    best, built_in = objective(tn.fit(features.astype("f8"), labels, tol=1e-6, **options)), tn.losses.Multinomial()
    for targets, loss in [(labels, built_in), (np.eye(3, dtype="f4")[labels], built_in), (labels, CrossEntropy())]:
        found = tn.fit(features, targets, loss=loss, **options)
        assert found.converged
        assert found.objective == pytest.approx(objective(found), rel=1e-6)
        assert found.lower_bound <= best


def test_an_objective_that_float32_rounds_to_zero_is_found_in_float64(no_free_float64):
    features, weights = X.astype("f4"), np.random.default_rng(1).normal(size=(5, 3)) / 10
    means = np.exp(features @ weights).astype("f4")
    found = tn.fit(features, means, loss=tn.losses.Poisson(), lam=1e-9, intercept=False, seed=0)
    assert found.converged
    assert found.objective == pytest.approx(1e-9 * np.linalg.norm(weights, "nuc"), rel=2e-3)
