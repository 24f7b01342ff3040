"""Sums over rows, against float64 arithmetic on columns whose mean was never added."""

import math

import numpy as np
import pytest
import torch
from scipy import sparse
from sklearn.linear_model import Lasso

import tracenorm_torch as tn
from tests.vector.problems import SOLVERS
from tracenorm_torch.linalg.operators.columns import inner

LEVELS = {np.float32: [2000, 2**23, 0], np.float64: [2000, 1.7e12, 0]}  # years, timestamps and plain numbers
LAM = 0.01


def sorted_problem(rows, dtype):
    """Whole numbers, which their levels leave exact, in the order of their targets: the worst for a running sum."""
    random = np.random.default_rng(0)
    plain = np.round(random.normal(size=(rows, 3)) * [5, 3, 2])
    y = (plain @ [0.1, -0.2, 0.3] + random.normal(size=rows) > 0).astype(float)
    order = np.argsort(y, kind="stable")
    return plain[order], (plain[order] + LEVELS[dtype]).astype(dtype), y[order]


def objective(plain, y, coef, intercept):
    return np.mean((plain @ coef + intercept - y) ** 2) / 2 + LAM * np.abs(coef * plain.std(0)).sum()


def check(fit, plain, y, dtype):
    scaled = (plain - plain.mean(0)) / plain.std(0)
    best = Lasso(LAM, tol=1e-12, precompute=True).fit(scaled, y)
    optimum = np.mean((best.predict(scaled) - y) ** 2) / 2 + LAM * np.abs(best.coef_).sum()
    coef = fit.coef.double().cpu().numpy()
    intercept = math.fsum([fit.intercept, *(coef * LEVELS[dtype])])
    assert fit.status == "converged"
    assert fit.lambda_max == pytest.approx(np.abs(scaled.T @ (y - y.mean())).max() / len(y), rel=1e-11)
    assert optimum * (1 - 2e-6) <= fit.lower_bound <= optimum * (1 + 1e-12)
    assert fit.objective == pytest.approx(objective(plain, y, coef, intercept), rel=1e-8)


def as_memory_map(X, folder):
    np.save(folder / "X.npy", X)
    return np.load(folder / "X.npy", mmap_mode="r")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray, sparse.csr_array, as_memory_map])
def test_the_certificate_is_true_beside_years_and_timestamps(layout, dtype, tmp_path):
    plain, X, y = sorted_problem(50_000, dtype)
    X = layout(X, tmp_path) if layout is as_memory_map else layout(X)
    check(tn.fit_linear(X, y, lam=LAM, standardize=True), plain, y, dtype)


@pytest.mark.parametrize("layout", [torch.Tensor.to_dense, torch.Tensor.to_sparse])
@pytest.mark.parametrize("solver", SOLVERS[:3], ids=repr)
def test_every_method_centres_timestamps_on_a_gpu(solver, layout, gpu):
    plain, X, y = sorted_problem(200, np.float64)
    fit = tn.fit_linear(layout(torch.from_numpy(X)).cuda(), y, lam=LAM, standardize=True, solver=solver)
    check(fit, plain, y, np.float64)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_a_newton_path_ignores_years_and_timestamps(layout):
    plain, _, y = sorted_problem(20_000, np.float64)
    options = {"start": 0.1, "stop": 0.05, "step": 0.05}
    far = tn.newton_path(layout(plain + [2000, 1.7e9, 0]), y, **options)
    expected = [Lasso(lam, tol=1e-12, precompute=True).fit(plain, y).coef_ for lam in (0.1, 0.05)]
    np.testing.assert_allclose(far.coefs, expected, atol=1e-7)


def test_a_column_of_rounding_noise_is_not_fitted():
    plain, _, y = sorted_problem(100, np.float64)
    noise = 0.1 + np.spacing(0.1) * y
    fit = tn.fit_linear(np.c_[plain, noise], y, lam=1e-3, penalty=tn.penalties.L2(), standardize=True)
    assert fit.coef[-1] == 0


def test_a_long_sum_of_equal_terms_does_not_drift():
    terms = np.full(2**21, 0.1)
    assert inner(terms, terms) == pytest.approx(len(terms) * (0.1 * 0.1), rel=5e-14, abs=0)
