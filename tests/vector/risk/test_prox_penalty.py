import math

import numpy as np
import pytest
import torch
from scipy.optimize import nnls
from sklearn.linear_model import Lasso

import tracenorm_torch as tn
from tests.vector.problems import SOLVERS, l1_optimum, problem
from tracenorm_torch.penalties import L1, L2, Penalty

X, y = problem(width=6)
WEIGHTS = torch.linspace(0.5, 3, 6, dtype=torch.float64)


class Weighted(Penalty):
    def value(self, weights):
        return WEIGHTS @ weights.abs()

    def prox(self, point, step):
        return point.sign() * (point.abs() - step * WEIGHTS).clamp(min=0)


class Certified(Weighted):
    def conjugate(self, duals):
        return 0.0 if (duals.abs() <= WEIGHTS).all() else math.inf


class OneStep(Certified):
    def prox(self, point, step):
        return super().prox(point, float(step))


@pytest.mark.parametrize("solver", SOLVERS[:3], ids=repr)
@pytest.mark.parametrize("penalty", [Weighted(), OneStep()], ids=["no conjugate", "conjugate"])
def test_a_weighted_lasso_matches_scikit_learn_with_an_honest_status(penalty, solver):
    best = Lasso(0.1, tol=1e-12).fit(X / WEIGHTS.numpy(), y)
    optimum = np.mean((best.predict(X / WEIGHTS.numpy()) - y) ** 2) / 2 + 0.1 * np.abs(best.coef_).sum()
    fit = tn.fit_linear(X, y, penalty=penalty, lam=0.1, solver=solver)
    assert fit.objective == pytest.approx(optimum, rel=1e-6)
    assert (fit.coef != 0).tolist() == (best.coef_ != 0).tolist()
    assert fit.status == ("converged" if hasattr(penalty, "conjugate") else "stationary")
    assert fit.lower_bound <= optimum + 1e-13


def test_lambda_max_is_found_from_the_prox():
    expected = np.abs((X - X.mean(0)).T @ y / len(y) / WEIGHTS.numpy()).max()
    fit = tn.fit_linear(X, y, penalty=Weighted(), lam_ratio=1)
    assert fit.lambda_max == pytest.approx(expected, rel=1e-12)
    assert not fit.coef.any()


@pytest.mark.parametrize("penalty", [Certified(), OneStep()], ids=["step vector", "one step"])
def test_factors_scaling_and_a_curved_loss_keep_the_bound(penalty):
    loss, factors = tn.losses.Logistic(), np.array([0, 2, 1, 1, 0.3, 1])
    labels, units = problem(loss, width=6)[1], np.logspace(-3, 3, 6)
    optimum = l1_optimum(loss, X / X.std(0), labels, 0.02 * factors * WEIGHTS.numpy())
    options = {"loss": loss, "lam": 0.01, "penalty_factor": factors, "standardize": True}
    fit = tn.fit_linear(X * units, labels, penalty={penalty: 2}, **options)
    assert fit.status == "converged"
    assert optimum * (1 - 2e-6) <= fit.lower_bound <= optimum + 1e-13


def test_a_constraint_is_kept_and_gets_no_bound():
    class Positive(Penalty):
        def value(self, weights):
            return torch.where((weights < 0).any(), math.inf, 0.0)

        def prox(self, point, step):
            return point.clamp(min=0)

        def conjugate(self, duals):
            return torch.where((duals > 0).any(), math.inf, 0.0)

    fit = tn.fit_linear(X, y, penalty=Positive(), intercept=False)
    assert fit.status == "stationary"
    assert fit.coef.numpy() == pytest.approx(nnls(X, y)[0], abs=1e-5)


def test_a_penalty_that_goes_below_zero_keeps_a_true_bound():
    class Tilted(Penalty):
        def value(self, weights):
            return (weights**2 / 2 - 5 * weights).sum()

        def prox(self, point, step):
            return (point + 5 * step) / (1 + step)

        def conjugate(self, duals):
            return ((duals + 5) ** 2).sum() / 2

    fit = tn.fit_linear(X, y, penalty=Tilted(), lam=20, intercept=False, tol=1e-10)
    assert fit.lower_bound <= fit.objective < 0
    assert fit.coef.numpy() == pytest.approx(np.linalg.solve(X.T @ X / 60 + 20 * np.eye(6), X.T @ y / 60 + 100), 1e-4)


class Doubled(L1):
    def value(self, weights):
        return 2 * weights.abs().sum()


class DoubledWithProx(Doubled):
    def prox(self, point, step):
        return torch.nn.functional.softshrink(point, 2 * step)


def test_a_subclass_with_another_value_gets_none_of_its_parents_closed_forms():
    expected = Lasso(0.2, tol=1e-12).fit(X, y).coef_
    assert tn.fit_linear(X, y, penalty=DoubledWithProx(), lam=0.1).coef.numpy() == pytest.approx(expected, abs=1e-5)
    assert tn.newton_path(X, y, penalty=Doubled(), start=0.1, stop=0.1).coefs[0].numpy() == pytest.approx(expected)


class WrongProx(Weighted):
    def prox(self, point, step):
        return super().prox(point, 2 * step)


class WrongConjugate(Weighted):
    def conjugate(self, duals):
        return -1.0


class Euclidean(Penalty):
    def value(self, weights):
        return weights.norm()

    def prox(self, point, step):
        return point * (1 - step / point.norm()).clamp(min=0)


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (Doubled(), "define prox.*another value"),
        (WrongProx(), "prox does not match"),
        (WrongConjugate(), "conjugate does not match"),
        (Euclidean(), "couples"),
        ([Weighted(), L2()], "stand alone"),
    ],
)
def test_a_penalty_that_cannot_be_trusted_is_refused(penalty, message):
    with pytest.raises(ValueError, match=message):
        tn.fit_linear(X, y, penalty=penalty)
