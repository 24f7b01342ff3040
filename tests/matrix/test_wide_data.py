"""Sparse data with many columns, and a fit within a subspace."""

import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

import tracenorm_torch as tn
from tests import truth
from tests.matrix.tune.data import nuisance, texts
from tests.matrix.tune.on_processes import fit_texts
from tracenorm_torch.linalg.operators import factored
from tracenorm_torch.matrix.risk.examples import ExampleRisk


@pytest.mark.parametrize("settings", [{"lam_ratio": 0.1}, {"lam_ratio": 0.03, "ridge": 1e-3}])
def test_a_wide_sparse_fit_agrees_with_a_dense_one(settings):
    X, y = texts(300)
    exact, result = tn.fit(X.toarray().astype("d"), y, tol=1e-5, **settings), tn.fit(X, y, **settings)
    assert result.converged and result.lower_bound <= exact.objective <= result.objective * (1 + 2e-5)


@pytest.fixture
def alone():
    """Named before `gpu`, it is fitted outside the model of CUDA, which slows every operator."""
    return tn.fit(*texts(300), lam_ratio=0.03, device="cpu")


def test_on_a_gpu_and_over_processes_it_reaches_the_same_optimum(alone, gpu, processes):
    on_gpu = tn.fit(*texts(300), lam_ratio=0.03, device="cuda")
    for objective, bound in [(on_gpu.objective, on_gpu.lower_bound), *processes.run(fit_texts)]:
        assert bound <= alone.objective and objective == pytest.approx(alone.objective, rel=1e-3)


def test_large_dense_weights_get_no_svd_and_keep_their_certificate(monkeypatch, reloaded):
    X, y = texts(300)
    options, dense = {"penalty": tn.penalties.L2(), "lam": 1e-3}, torch.from_numpy(X.toarray()).double()
    theirs = LogisticRegression(C=1 / 0.3, tol=1e-8).fit(dense, y)
    optimum = log_loss(y, theirs.predict_proba(dense)) + 1e-3 / 2 * (theirs.coef_**2).sum()
    limits, gram_root = {"ridge": 1e-3, "max_rank": 5, "max_seconds": 1000}, factored._gram_root
    monkeypatch.setattr(factored, "_LARGE", 12)
    monkeypatch.setattr(factored, "_gram_root", None)
    result = tn.fit(X, y, **options)
    monkeypatch.setattr(ExampleRisk, "pass_seconds", lambda risk, rank: 1e6 * (rank != 0))
    with pytest.warns(tn.ConvergenceWarning):
        late = tn.fit(X, y, init=result.model, max_seconds=1000, **options)
    monkeypatch.setattr(factored, "_gram_root", gram_root)
    with pytest.warns(tn.ConvergenceWarning):
        cut = tn.fit(X, y, init=result.model, penalty=tn.penalties.TraceNorm(), lam=0, **limits)
    assert cut.model.rank == 5 and cut.model.weight.abs().sum(1).min() > 0
    assert result.converged and result.lower_bound <= optimum <= result.objective * (1 + 1e-6) and not late.iterations
    for one in (result, late):
        model = reloaded(one.model)
        own = truth.risk(model, dense, torch.from_numpy(y)) + 1e-3 / 2 * truth.dense_weights(model).square().sum()
        assert one.objective == pytest.approx(float(own), rel=1e-5)
        assert (model.predict(X) == theirs.predict(dense)).mean() > 0.99
        assert tn.evaluate(model, X, y)["log_loss"] == pytest.approx(log_loss(y, model.predict_proba(X)), rel=1e-4)


def test_the_embedding_of_a_large_sparse_x_can_be_changed_in_place(monkeypatch):
    monkeypatch.setattr("tracenorm_torch.runtime.memory._UNRECYCLED", 2000)
    monkeypatch.setattr("tracenorm_torch.linalg.operators.sparse.rows_per_chunk", lambda *_: 10)
    X = scipy.sparse.csr_array(np.r_[np.ones((1, 600)), np.eye(50, 600)].astype("f"))
    model = tn.LowRankLinear.from_sizes(600, 30, 20)
    model.embed(X).relu_().sum().backward()
    np.testing.assert_allclose(model.left.grad, X.T @ (X @ model.left.detach().numpy() > 0), atol=1e-5)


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
