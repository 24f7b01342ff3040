"""The recipes of docs/recipes.md against other libraries, and the rest of `solve_composite`."""

import re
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
def page():
    names, text = {}, (Path(__file__).parents[2] / "docs" / "recipes.md").read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    return SimpleNamespace(**names)


def assert_solves(result, found, x, objective):
    optimum = cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL")
    assert (
        result.converged and result.lower_bound <= optimum + 1e-7 and result.objective == pytest.approx(optimum, 2e-6)
    )
    assert np.abs(x.value).max() > 0.1 and found.numpy() == pytest.approx(x.value, abs=3e-3)


def test_lasso(page):
    expected = Lasso(0.1, fit_intercept=False, tol=1e-12).fit(page.X, page.b).coef_
    assert 0 < np.count_nonzero(expected) < 16 and page.lasso.coef.numpy() == pytest.approx(expected, abs=1e-5)


def test_squared_hinge_svm(page):
    x, bias = cp.Variable(16), cp.Variable()
    hinges = cp.sum_squares(cp.pos(1 - cp.multiply(page.y, page.X @ x + bias)))
    assert_solves(page.svm, page.svm.coef, x, (page.C * hinges + cp.sum_squares(x) / 2) / (page.C * 60))


def test_kernel_svm_with_bias(page):
    expected = SVC(C=page.C, kernel="precomputed", tol=1e-9).fit(page.K, page.y).decision_function(page.K)
    assert page.decisions == pytest.approx(expected, abs=1e-4) and page.dual.x.max() == page.C
    assert page.dual.violation == pytest.approx(abs(page.y @ page.dual.x.numpy()), abs=1e-14)
    assert page.dual.violation <= 1e-6


def test_lq_logistic_regression(page):
    x = cp.Variable(16)
    risk = cp.sum(cp.logistic(-cp.multiply(page.y, page.X @ x))) / 60
    assert_solves(page.logistic, page.logistic.coef, x, risk + 0.02 * cp.sum(cp.abs(x) ** 1.5))


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_semi_supervised_tikhonov_by_every_method(page, solver):
    matrix, known = np.diag(page.labelled) + 0.1 * page.laplacian.toarray(), page.labelled * page.y
    expected = np.linalg.lstsq(matrix, known, rcond=None)[0]
    for result in (page.spread, tn.solve_composite(quadratic=matrix, linear=-known, solver=solver)):
        assert np.abs(expected[15:]).max() > 0.05 and result.x.numpy() == pytest.approx(expected, abs=1e-3)


def test_relaxed_linear_programme(page):
    x = cp.Variable(16, nonneg=True)
    assert_solves(page.relaxed, page.relaxed.x, x, page.c @ x + 10 * cp.sum_squares(page.A @ x - page.d))


def test_the_linear_programme_itself(page):
    result = tn.solve_composite(linear=page.c, penalty=Box(), A=page.A, h=Box(page.d, page.d), tol=1e-5)
    assert result.objective == pytest.approx(linprog(page.c, A_eq=page.A, b_eq=page.d).fun, rel=1e-3)


def test_total_variation_with_l1(page):
    x = cp.Variable(16)
    step = np.eye(4, k=1) - np.diag([1, 1, 1, 0])
    variation = cp.sum(cp.norm(cp.vstack([np.kron(step, np.eye(4)) @ x, np.kron(np.eye(4), step) @ x]), axis=0))
    objective = cp.sum_squares(page.X @ x - page.b) / 120 + 0.03 * cp.norm1(x) + 0.07 * variation
    assert_solves(page.image, page.image.coef, x, objective)


def test_a_bound_holds_with_every_term_at_once_on_a_gpu(page, gpu):
    x, Q, c = cp.Variable(16), page.A.T @ page.A / 20, page.c / 20
    smooth = cp.sum_squares(page.X @ x - page.b) / 120 + cp.sum_squares(page.A @ x) / 40 + c @ x
    terms = {"quadratic": Q, "linear": c, "penalty": {L1(): 0.2}, "A": page.X[5:8], "h": {L1(): 0.05}}
    result = tn.solve_composite(torch.from_numpy(page.X).cuda(), page.b, **terms)
    assert result.x.device.type == "cuda" and result.gap <= 1e-6
    assert_solves(result, result.x.cpu(), x, smooth + 0.2 * cp.norm1(x) + 0.05 * cp.norm1(page.X[5:8] @ x))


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
