"""Sparse data with many columns, and a fit within a subspace."""

import numpy as np
import pytest
import scipy.sparse
import torch

import tracenorm_torch as tn
from tests.matrix.tune.data import nuisance, texts


@pytest.mark.parametrize("settings", [{"lam_ratio": 0.1}, {"lam_ratio": 0.03, "ridge": 1e-3}])
def test_a_wide_sparse_fit_agrees_with_a_dense_one(settings):
    X, y = texts(300)
    exact, result = tn.fit(X.toarray().astype("d"), y, tol=1e-5, **settings), tn.fit(X, y, **settings)
    assert result.converged and result.lower_bound <= exact.objective <= result.objective * (1 + 2e-5)


def test_empty_columns_change_nothing_and_get_no_weight():
    X, y = texts(200, width=100)
    wide = scipy.sparse.csr_array((X.data, X.indices * 1000, X.indptr), (200, 100_000))
    narrow, result = (tn.fit(features, y, lam_ratio=0.1, seed=0) for features in (X, wide))
    assert result.objective == pytest.approx(narrow.objective, rel=1e-3)
    assert result.model.in_features == 100_000 and not result.model.left[np.arange(100_000) % 1000 > 0].any()


def test_a_projection_gives_the_fit_of_the_projected_rows():
    (X, y), P = nuisance(200), np.random.default_rng(0).normal(size=(12, 3))
    within, of_product = tn.fit(X, y, projection=P, lam=0.01, tol=1e-7), tn.fit(X @ P, y, lam=0.01, tol=1e-7)
    assert within.objective == pytest.approx(of_product.objective, rel=1e-6)
    torch.testing.assert_close(within.model(X), of_product.model(X @ P), atol=0.02, rtol=0)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"projection": np.ones((5, 2))}, "projection has 5 rows, but X has 12"),
        ({"projection": np.full((12, 2), np.nan)}, "projection.*NaN"),
        ({"projection": np.ones((12, 2)), "whiten": 1}, "takes the place of standardize and whiten"),
    ],
)
def test_a_bad_projection_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tn.fit(*nuisance(50), **options)


def test_a_path_with_no_strengths_standardises_if_one_column_would_dominate():
    X, y = nuisance(60, features=5, classes=3)
    X[:, 0] *= 1e4
    path, scaled = (tn.fit_path(X, y, validation=0.3, patience=1, standardize=choice) for choice in (None, True))
    assert "standardised" in path.best.note and path.best.objective == pytest.approx(scaled.best.objective, rel=1e-3)
    assert not tn.fit_path(X, y, lam_ratios=[0.5]).results[0].model.fit_info["standardize"]
