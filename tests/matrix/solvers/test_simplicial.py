"""The paper's claims about its method."""

from functools import cache

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import tracenorm_torch as tn
from tests import truth
from tracenorm_torch.linalg.operators.rows import Dense
from tracenorm_torch.matrix.solvers.simplicial.simplex import Sample, Simplex, ellipsoid_search, projected_search

generator = torch.Generator().manual_seed(0)
X, signal, noise = (torch.randn(shape, generator=generator).double() for shape in ((80, 8), (8, 6), (80, 6)))
Y = X @ (signal * torch.tensor([3, 1, 0.5, 0.3, 0, 0])) + noise
LAM = 0.6
LIPSCHITZ = float(torch.linalg.matrix_norm(X, 2) ** 2 / len(X))  # of the gradient, from the trace norm to its dual


def fit(tol=1e-3, max_iter=None, radius=None, **settings):
    strength = {"lam": LAM} if radius is None else {"radius": radius}
    solver = tn.ConditionalGradient(**settings)
    return tn.fit(X, Y, solver=solver, intercept=False, tol=tol, max_iter=max_iter, seed=0, **strength)


def objectives(steps, **settings):
    with pytest.warns(tn.ConvergenceWarning):
        return np.array([line.objective for line in fit(tol=0, max_iter=steps, **settings).history])


@cache
def solution():
    result = tn.fit(X, Y, lam=LAM, intercept=False, tol=1e-9, seed=0)
    return result.lower_bound, truth.trace_norm(result.model)


def test_on_a_ball_the_excess_is_within_2L_over_t_plus_1():
    optimum, norm = solution()
    excess = objectives(100, radius=norm, memory=0) - (optimum - LAM * norm)
    bounds = 2 * LIPSCHITZ * (2 * norm) ** 2 / (np.arange(1, 101) + 1)  # L is taken over the ball's diameter
    assert (excess <= bounds).all() and excess[0] > bounds[-1] / 10 and excess[-1] < excess[0] / 100


def test_under_a_penalty_the_excess_is_within_8LD2_over_t_plus_1():
    optimum, norm = solution()  # every valid D is at least this norm
    excess = objectives(100, memory=0) - optimum
    bounds = 8 * LIPSCHITZ * norm**2 / (np.arange(1, 101) + 1)
    assert (excess <= bounds).all() and (np.diff(excess) <= 1e-12).all() and excess[-1] < excess[0] / 100


def test_without_memory_on_a_ball_it_is_frank_wolfe_with_line_search():
    radius, W, expected = 5.0, torch.zeros(8, 6).double(), []
    for _ in range(6):
        U, _, Vh = torch.linalg.svd(X.T @ (X @ W - Y))
        move = -radius * torch.outer(U[:, 0], Vh[0]) - W
        W = W + move * (((Y - X @ W) * (X @ move)).sum() / (X @ move).square().sum()).clamp(0, 1)
        on_sphere = W * radius / torch.linalg.svdvals(W).sum()
        expected.append(min(float((X @ V - Y).square().sum() / 160) for V in (W, on_sphere)))
    assert objectives(6, radius=radius, memory=0) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("memory", [0, 5])
def test_a_bound_1000_times_looser_barely_changes_the_iterations(memory):
    bound = float(Y.square().sum(1).mean() / 2 / LAM)  # the one chosen by default
    tight, loose = (fit(tol=1e-2, memory=memory, norm_bound=factor * bound) for factor in (1, 1000))
    assert tight.iterations >= 8 and loose.iterations == pytest.approx(tight.iterations, rel=0.25)


def test_a_bound_that_is_too_small_is_raised():
    assert fit(tol=1e-2, norm_bound=solution()[1] / 100).objective == pytest.approx(solution()[0], rel=1e-2)


def test_memory_saves_iterations():
    assert fit(tol=1e-2, memory=0).iterations >= 1.5 * fit(tol=1e-2, memory=5).iterations


@pytest.mark.parametrize("settings", [{"memory": 0}, {"memory": 2}, {"memory": 0, "radius": 5.0}], ids=str)
def test_the_ellipsoid_search_takes_the_same_steps(settings):
    assert objectives(4, search="ellipsoid", **settings) == pytest.approx(objectives(4, **settings), rel=0.02)


def test_a_search_never_touches_x(monkeypatch):
    passes, counts, multiply = [], [], Dense.matmul

    def counted(self, block):
        passes.extend([1] * (self.shape == X.shape))
        return multiply(self, block)

    monkeypatch.setattr(Dense, "matmul", counted)
    with pytest.warns(tn.ConvergenceWarning):
        solver = tn.ConditionalGradient(memory=1, search="ellipsoid")
        tn.fit(X, Y, lam=LAM, solver=solver, max_iter=4, callback=lambda line: counts.append(len(passes)))
    assert np.diff(counts).tolist() == [2, 2, 2]  # the new atom's scores, and the oracle's pass


def test_factors_stay_as_narrow_as_the_remembered_points(monkeypatch):
    from tracenorm_torch.matrix.risk.examples import ExampleRisk

    widths, evaluate = [], ExampleRisk.evaluate
    monkeypatch.setattr(ExampleRisk, "evaluate", lambda self, point: widths.append(point.rank) or evaluate(self, point))
    features, labels = truth.blobs(90, 200, 3)
    with pytest.warns(tn.ConvergenceWarning):
        solver = tn.ConditionalGradient(memory=0)
        result = tn.fit(features, labels, solver=solver, intercept=False, tol=0, max_iter=40, seed=0)
    assert result.iterations == 40 and max(widths) <= 14 and result.model.rank <= 3


@pytest.mark.parametrize("has_origin", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_both_searches_agree_with_slsqp(has_origin, seed):
    random = np.random.default_rng(seed)
    A, centre, loads = random.normal(size=(9, 4)), random.normal(size=4), random.uniform(0.2, 2, 4)

    def sample(weights):
        scores = A @ (weights - centre)
        return Sample(weights, np.logaddexp(scores, -scores).sum(), A.T @ np.tanh(scores))

    simplex, start = Simplex(sample, loads, has_origin, 2e-16, lambda: False), sample(0.25 / loads)
    limit = {"type": "ineq" if has_origin else "eq", "fun": lambda weights: 1 - loads @ weights}
    best = minimize(lambda s: sample(s)[1:], start.weights, jac=True, bounds=[(0, None)] * 4, constraints=limit).fun
    for weights in (projected_search(simplex, start, A.T @ A, 20)[0], ellipsoid_search(simplex, start)):
        assert (weights >= 0).all() and (1 - 1e-9) * (not has_origin) <= loads @ weights <= 1 + 1e-9
        assert sample(weights).value - best <= 0.05 * (start.value - best)
