"""Large float64 data is solved in float32, and its certificate is that of the data as given."""

import math
import warnings
from functools import cache

import pytest
import scipy.sparse
import torch

import tracenorm_torch as tn
from tests import truth
from tests.gpu_counters import Work
from tracenorm_torch.matrix.data import precision

X, y = truth.blobs(400, 20, 6)


@pytest.fixture(autouse=True)
def large_enough(monkeypatch):
    monkeypatch.setattr(precision, "_SMALL", 0)
    monkeypatch.setattr(precision, "_SMALL_ON_GPU", 0)
    monkeypatch.setattr("tracenorm_torch.matrix.risk.examples._CHEAP_WORK", 0)


def with_column(values):
    return torch.cat([X, values[:, None]], 1)


@pytest.mark.parametrize(("device", "place"), [("cpu", "cpu"), ("cuda", "cpu"), ("cuda", "cuda")])
def test_steps_are_in_float32_and_the_certificate_in_float64(gpu, device, place):
    with Work() as work:
        result = tn.fit(X.to(place), y, lam_ratio=0.03, device=device, seed=0)
    assert result.converged
    assert result.model.left.dtype == torch.float64
    assert work.over_rows(len(X), torch.float64) < 0.1 * work.over_rows(len(X), torch.float32)
    assert result.objective == pytest.approx(truth.objective(result, X, y), rel=1e-12)
    assert result.lower_bound <= truth.proven_bound(result.model, X, y, result.lam)


def test_trials_and_their_scores_are_in_float32():
    with Work() as work:
        tuned = tn.tune(X, y, validation=0.25)
    assert work.over_rows(len(X) // 5, torch.float64) < 0.05 * work.over_rows(len(X) // 5, torch.float32)
    exact = tn.fit(X, y, **tuned.settings | {"tol": 1e-7})
    assert tuned.best.converged
    assert tuned.model.left.dtype == torch.float64
    assert tuned.best.lower_bound <= exact.objective <= tuned.best.objective * (1 + 1e-6)


def test_a_wide_sparse_matrix_keeps_its_digits_when_its_empty_columns_go():
    rows = torch.cat([X * (X > 1), X.new_zeros(len(X), 2000)], 1)
    result = tn.fit(scipy.sparse.csr_array(rows.numpy()), y, lam_ratio=0.1, seed=0)
    assert result.converged
    assert result.objective == pytest.approx(truth.objective(result, rows, y), rel=1e-12)


def test_a_tight_tolerance_is_met_on_a_gpu(gpu):
    result = tn.fit(X, y, lam_ratio=0.3, tol=1e-9, device="cuda", seed=0)
    assert result.converged
    assert truth.objective(result, X, y) - truth.proven_bound(result.model, X, y, result.lam) < 2e-9


@cache
def with_labels_as_a_column():
    return tn.fit(with_column(y.double()), y, lam=0.01, standardize=True, tol=1e-7)


@pytest.mark.parametrize(
    "column", [1e9 + y.double(), 1 + 1e-10 * y.double(), 1e-50 * y.double(), 1e50 * y.double()], ids=range(4)
)
def test_a_column_that_float32_would_lose_still_counts(column):
    result = tn.fit(with_column(column), y, lam=0.01, standardize=True, seed=0)
    exact = with_labels_as_a_column()
    assert result.converged
    assert result.lower_bound <= exact.objective * (1 + 1e-5)
    assert result.objective == pytest.approx(exact.objective, rel=1e-3)


TWINS = torch.cat([X, 2.0**26 * X[:, :1].sign(), 2.0**26 * X[:, :1].sign() + y[:, None] / 4], 1)  # equal in float32


def test_a_projection_sees_a_difference_that_float32_would_lose():
    difference = torch.zeros(22, 1, dtype=torch.float64)
    difference[-2:, 0] = torch.tensor([-1, 1])
    result = tn.fit(TWINS, y, lam=0.01, projection=difference, seed=0)
    exact = tn.fit(y[:, None].double() / 4, y, lam=0.01, tol=1e-7)
    assert result.converged
    assert result.lower_bound <= exact.objective <= result.objective * (1 + 1e-7)


def test_no_bound_overlooks_a_difference_that_float32_would_lose():
    """Rounded, these columns say nothing at all, and W = 0 would be optimal."""
    labels, signs = torch.arange(400) % 2, (torch.arange(400) // 2 % 2 * 2 - 1).double()
    rows = torch.stack([2.0**26 * signs, 2.0**26 * signs + labels], 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tn.ConvergenceWarning)
        result = tn.fit(rows, labels, lam=0.01, max_iter=8, seed=0)
    at_a_difference = math.log1p(math.exp(-3)) + 0.01 * 6  # W = 3 (-1, 1)ᵀ (-1, 1)
    assert all(line.lower_bound <= at_a_difference for line in (*result.history, result))


def test_a_radius_holds_for_the_float64_model():
    for radius in (0.5, 1.0):
        model = tn.fit(X, y, radius=radius, seed=0).model
        assert torch.linalg.matrix_norm(model.left @ model.right.T, "nuc") <= radius


def test_a_row_of_no_weight_may_be_beyond_float32():
    rows, weights = X.clone(), (torch.arange(len(X)) > 0).double()
    rows[0] = 1e100
    result = tn.fit(rows, y, sample_weight=weights, lam=0.05, seed=0)
    assert result.objective == pytest.approx(truth.objective(result, X[1:], y[1:]), rel=1e-9)


@pytest.mark.parametrize("scale", [1, 1e-30, 1e30])
def test_a_tiny_objective_is_that_of_the_targets_as_given(scale):
    targets, lam = scale * (X[:, :3] + 1e-4 * X.flip(0)[:, :3]), 1e-9
    result = tn.fit(X, targets, penalty=tn.penalties.L2(), lam=lam, intercept=False)
    best = torch.linalg.solve(X.T @ X / len(X) + lam * torch.eye(20).double(), X.T @ targets / len(X))
    optimum = float((X @ best - targets).square().sum() / len(X) + lam * best.square().sum()) / 2
    assert result.converged
    assert result.lower_bound <= optimum * (1 + 1e-9) <= result.objective * (1 + 2e-9)
