"""Users' losses, in both solvers."""

import math

import numpy as np
import pytest
import torch
from sklearn.linear_model import QuantileRegressor

import tracenorm_torch as tn
from tests.vector.problems import l1_optimum, problem

X, y = problem(rows=40, width=4)


class LogCosh(tn.losses.Loss):
    """Far out, autograd's second derivative is zero or NaN."""

    def forward(self, scores, targets):
        return torch.logaddexp(scores - targets, targets - scores) - math.log(2)


class Unbounded(LogCosh):
    minimum = -math.inf


@pytest.mark.parametrize("loss", [LogCosh(), Unbounded()], ids=repr)
@pytest.mark.parametrize("shift", [100, 1e4])
def test_shifted_targets_move_only_the_intercept(loss, shift):
    fit = tn.fit_linear(X, y + shift, loss=loss, lam=0.05)
    path = tn.newton_path(X, y + shift, loss=loss, start=0.05, stop=0.05)
    assert fit.converged
    assert fit.objective == pytest.approx(l1_optimum(loss, X, y, 0.05), rel=1e-6)
    assert path.converged
    np.testing.assert_allclose([*path.coefs[0], path.intercepts[0]], [*fit.coef, fit.intercept], atol=1e-3)


def test_scaled_targets_give_nearly_the_least_absolute_deviations():
    expected = QuantileRegressor(alpha=0.025).fit(X, y).coef_
    fit = tn.fit_linear(X, 1e4 * y, loss=LogCosh(), lam=0.05)
    path = tn.newton_path(X, 1e4 * y, loss=LogCosh(), start=0.05, stop=0.05)
    assert fit.converged
    assert path.converged
    np.testing.assert_allclose(fit.coef / 1e4, expected, atol=2e-3)
    np.testing.assert_allclose(path.coefs[0] / 1e4, expected, atol=2e-3)


@pytest.mark.parametrize("solve", [tn.fit_linear, tn.newton_path, tn.solve_composite])
def test_a_wrong_conjugate_is_refused(solve):
    class Wrong(tn.losses.Squared):
        def conjugate(self, duals, targets):
            return super().conjugate(duals, targets) - 10

    with pytest.raises(ValueError, match="Wrong.conjugate"):
        solve(X, y, loss=Wrong())


def test_a_bound_above_the_objective_is_an_error_even_if_the_sample_missed_its_cause():
    class Wrong(tn.losses.Squared):
        def check_closed_forms(self, scores, targets):
            pass

        def conjugate(self, duals, targets):
            return super().conjugate(duals, targets) - 10

    with pytest.raises(ValueError, match="lower bound .* is above the objective"):
        tn.fit_linear(X, y, loss=Wrong())
