"""The recipes of scripts/examples/recipes.py against other libraries, and the rest of `solve_composite`."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from sklearn.linear_model import Lasso
from sklearn.svm import SVC

import tracenorm_torch as tn
from tests.vector.problems import SOLVERS
from tracenorm_torch.penalties import L1, Box


@pytest.fixture(scope="module")
def recipes():
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "examples" / "recipes.py")))


def assert_solves(result, found, x, objective):
    optimum = cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL")
    assert (
        result.converged and result.lower_bound <= optimum + 1e-7 and result.objective == pytest.approx(optimum, 2e-6)
    )
    assert np.abs(x.value).max() > 0.1 and found.numpy() == pytest.approx(x.value, abs=3e-3)


def test_lasso(recipes):
    expected = Lasso(0.1, fit_intercept=False, tol=1e-12).fit(recipes.X, recipes.b).coef_
    assert 0 < np.count_nonzero(expected) < 16 and recipes.lasso.coef.numpy() == pytest.approx(expected, abs=1e-5)


def test_squared_hinge_svm(recipes):
    x, bias = cp.Variable(16), cp.Variable()
    hinges = cp.sum_squares(cp.pos(1 - cp.multiply(recipes.y, recipes.X @ x + bias)))
    assert_solves(recipes.svm, recipes.svm.coef, x, (recipes.C * hinges + cp.sum_squares(x) / 2) / (recipes.C * 60))


def test_kernel_svm_with_bias(recipes):
    expected = SVC(C=recipes.C, kernel="precomputed", tol=1e-9).fit(recipes.K, recipes.y).decision_function(recipes.K)
    assert recipes.decisions == pytest.approx(expected, abs=1e-4) and recipes.dual.x.max() == recipes.C
    assert recipes.dual.violation == pytest.approx(abs(recipes.y @ recipes.dual.x.numpy()), abs=1e-14)
    assert recipes.dual.violation <= 1e-6


def test_lq_logistic_regression(recipes):
    x = cp.Variable(16)
    risk = cp.sum(cp.logistic(-cp.multiply(recipes.y, recipes.X @ x))) / 60
    assert_solves(recipes.logistic, recipes.logistic.coef, x, risk + 0.02 * cp.sum(cp.abs(x) ** 1.5))


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_semi_supervised_tikhonov_by_every_method(recipes, solver):
    matrix, known = np.diag(recipes.labelled) + 0.1 * recipes.laplacian.toarray(), recipes.labelled * recipes.y
    expected = np.linalg.lstsq(matrix, known, rcond=None)[0]
    for result in (recipes.spread, tn.solve_composite(quadratic=matrix, linear=-known, solver=solver)):
        assert np.abs(expected[15:]).max() > 0.05 and result.x.numpy() == pytest.approx(expected, abs=1e-3)


def test_relaxed_linear_programme(recipes):
    x = cp.Variable(16, nonneg=True)
    assert_solves(recipes.relaxed, recipes.relaxed.x, x, recipes.c @ x + 10 * cp.sum_squares(recipes.A @ x - recipes.d))


def test_the_linear_programme_itself(recipes):
    result = tn.solve_composite(linear=recipes.c, penalty=Box(), A=recipes.A, h=Box(recipes.d, recipes.d), tol=1e-5)
    assert result.objective == pytest.approx(linprog(recipes.c, A_eq=recipes.A, b_eq=recipes.d).fun, rel=1e-3)


def test_total_variation_with_l1(recipes):
    x = cp.Variable(16)
    step = np.eye(4, k=1) - np.diag([1, 1, 1, 0])
    variation = cp.sum(cp.norm(cp.vstack([np.kron(step, np.eye(4)) @ x, np.kron(np.eye(4), step) @ x]), axis=0))
    objective = cp.sum_squares(recipes.X @ x - recipes.b) / 120 + 0.03 * cp.norm1(x) + 0.07 * variation
    assert_solves(recipes.image, recipes.image.coef, x, objective)


def test_a_bound_holds_with_every_term_at_once_on_a_gpu(recipes, gpu):
    x, Q, c = cp.Variable(16), recipes.A.T @ recipes.A / 20, recipes.c / 20
    smooth = cp.sum_squares(recipes.X @ x - recipes.b) / 120 + cp.sum_squares(recipes.A @ x) / 40 + c @ x
    terms = {"quadratic": Q, "linear": c, "penalty": {L1(): 0.2}, "A": recipes.X[5:8], "h": {L1(): 0.05}}
    result = tn.solve_composite(torch.from_numpy(recipes.X).cuda(), recipes.b, **terms)
    assert result.x.device.type == "cuda" and result.gap <= 1e-6
    assert_solves(result, result.x.cpu(), x, smooth + 0.2 * cp.norm1(x) + 0.05 * cp.norm1(recipes.X[5:8] @ x))


def test_an_infeasible_problem_reports_its_violation():
    with pytest.warns(tn.ConvergenceWarning):
        result = tn.solve_composite(quadratic=np.eye(2), penalty=Box(0, 1), A=[[1, 1]], h=Box(3, 3), max_iter=50)
    assert not result.converged and result.violation >= 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "at least one"),
        ({"quadratic": [[1, 1], [0, 1]]}, "symmetric"),
        ({"quadratic": [[1, 2], [2, 1]]}, "semidefinite"),
        ({"quadratic": np.eye(2), "linear": [1, 2, 3]}, "linear"),
        ({"quadratic": np.eye(2), "A": np.eye(2)}, "both A and h"),
        ({"quadratic": np.eye(2), "A": np.eye(3), "h": L1()}, "2 columns"),
        ({"A": np.eye(2), "h": L1(), "solver": tn.CoordinateDescent()}, "PrimalDual"),
    ],
)
def test_bad_composite_problems_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        tn.solve_composite(**options)
