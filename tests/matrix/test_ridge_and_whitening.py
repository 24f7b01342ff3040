"""`ridge=`, `penalty=L2()`, `whiten=` and `class_weight=`, against cvxpy, scikit-learn and dense formulas."""

import itertools
import shutil
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn.linear_model import LogisticRegression, Ridge

import tracenorm_torch as tn
from tests import truth
from tracenorm_torch.matrix.data import feature_map

L2 = tn.penalties.L2()
FORMATS = Path(__file__).parents[1] / "formats"
X, y = (part.numpy() for part in truth.blobs(60, 6, 4))
X = X @ np.triu(np.ones((6, 6))) * [1, 1, 5, 1, 0.2, 1]
WEIGHTS = np.arange(60) % 3 + (np.arange(60) < 4)
WIDE_X, WIDE_Y = truth.blobs(700, 330, 270, signal=2, dtype=torch.float32)


def optimum(features, lam, ridge):
    W, b = cp.Variable((6, 4)), cp.Variable((1, 4))
    S = features @ W + np.ones((60, 1)) @ b
    risk = cp.sum(cp.log_sum_exp(S, axis=1) - cp.sum(cp.multiply(np.eye(4)[y], S), axis=1)) / 60
    objective = risk + lam * cp.normNuc(W) + ridge / 2 * cp.sum_squares(W)
    return cp.Problem(cp.Minimize(objective), [cp.sum(b) == 0]).solve(solver="CLARABEL")


def dense_whitening(features, labels, whiten):
    means = np.stack([features[labels == label].mean(0) for label in range(labels.max() + 1)])
    values, vectors = np.linalg.eigh(np.cov((features - means[labels]).T, bias=True))
    return vectors * (1 + whiten * values / values.mean()) ** -0.5 @ vectors.T


def objective(result, features, labels, lam, ridge):
    weights = torch.as_tensor(truth.dense_weights(result.model))
    if result.whitening is not None:
        weights = torch.linalg.solve(result.whitening.to_dense().double(), weights)
    values = torch.linalg.svdvals(weights)
    return truth.risk(result.model, features, labels) + float(lam * values.sum() + ridge / 2 * values.square().sum())


@pytest.mark.parametrize(("lam", "ridge", "whiten"), [(0.1, 0.05, 0), (0.05, 0, 1.0), (0.03, 1e-3, 0.1), (0, 0.1, 1.0)])
def test_it_matches_cvxpy(lam, ridge, whiten):
    result = tn.fit(X, y, lam=lam, ridge=ridge, whiten=whiten, tol=1e-7, seed=0)
    best = optimum(X @ dense_whitening(X, y, whiten), lam, ridge)
    assert result.converged
    assert result.lower_bound <= best * (1 + 1e-7)
    assert result.objective == pytest.approx(best, rel=1e-6)
    assert result.objective == pytest.approx(objective(result, X, y, lam, ridge), rel=1e-9)
    assert result.ridge == ridge
    assert (result.whitening is None) == (whiten == 0)


@pytest.mark.parametrize("intercept", [True, False])
def test_l2_is_scikit_learns_logistic_regression(intercept):
    result = tn.fit(X, y, penalty=L2, lam=0.02, intercept=intercept, sample_weight=WEIGHTS, tol=1e-11)
    peer = LogisticRegression(C=1 / (0.02 * WEIGHTS.sum()), fit_intercept=intercept, tol=1e-10, solver="newton-cg")
    np.testing.assert_allclose(result.model.predict_proba(X), peer.fit(X, y, WEIGHTS).predict_proba(X), atol=1e-5)
    assert (result.lam, result.ridge, result.model.rank) == (0.02, 0, 3)


def test_l2_with_the_squared_loss_is_ridge_regression():
    result = tn.fit(X[:, :4], X[:, 4:], penalty=L2, lam=0.5, tol=1e-12)
    np.testing.assert_allclose(
        result.model.predict(X[:, :4]), Ridge(30).fit(X[:, :4], X[:, 4:]).predict(X[:, :4]), atol=1e-5
    )


@pytest.mark.parametrize("name", sorted(set(tn.losses.__all__) - {"Loss"}))
def test_every_loss_takes_a_ridge_and_both_solvers_agree(name):
    options = {"loss": getattr(tn.losses, name)(), "whiten": 1.0, "tol": 1e-6, "seed": 0}
    dense, factored = tn.fit(X, y, penalty=L2, lam=0.1, **options), tn.fit(X, y, lam=1e-9, ridge=0.1, **options)
    assert dense.converged
    assert factored.converged
    assert dense.objective == pytest.approx(factored.objective, rel=3e-6)


@pytest.mark.filterwarnings("ignore::tracenorm_torch.ConvergenceWarning")
def test_a_bound_holds_when_the_run_is_cut_short():
    options = {"lam_ratio": 0.5, "ridge": 0.3, "seed": 0}
    best = tn.fit(WIDE_X, WIDE_Y, tol=1e-4, **options)
    reached = objective(best, WIDE_X, WIDE_Y, best.lam, 0.3)
    for budget, max_iter in itertools.product((None, "1500kB"), (0, 1)):
        short = tn.fit(WIDE_X, WIDE_Y, max_iter=max_iter, tol=1e-4, memory_budget=budget, **options)
        assert short.probabilistic == (budget is not None)
        assert 0 < short.lower_bound <= reached
        assert short.objective == pytest.approx(objective(short, WIDE_X, WIDE_Y, best.lam, 0.3), rel=1e-5)


@pytest.mark.filterwarnings("ignore::tracenorm_torch.ConvergenceWarning")
@pytest.mark.parametrize("max_iter", [0, 1])
def test_an_l2_bound_holds_when_the_run_is_cut_short(max_iter):
    short = tn.fit(X, y, penalty=L2, lam=1e-3, max_iter=max_iter, tol=1e-14)
    assert short.lower_bound <= optimum(X, 0, 1e-3) * (1 + 1e-7) <= short.objective * (1 + 2e-7)


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_the_whitening_is_the_formula_and_includes_the_scaling(layout):
    result = tn.fit(layout(X), y, whiten=2.0, standardize=True)
    expected = dense_whitening(X / X.std(0), y, 2.0) / X.std(0)[:, None]
    np.testing.assert_allclose(result.whitening.to_dense(), expected, atol=1e-10)
    np.testing.assert_allclose(X @ result.whitening, X @ expected, atol=1e-9)
    assert tn.lambda_max(X, y, whiten=2.0, standardize=True) == pytest.approx(tn.lambda_max(X @ expected, y))


def test_targets_are_whitened_by_the_total_covariance():
    found = tn.fit(X, X[:, :2] ** 2, whiten=1.0).whitening
    np.testing.assert_allclose(found.to_dense(), dense_whitening(X, 0 * y, 1.0), atol=1e-10)


def test_a_sketched_whitening_is_near_the_formula_whatever_the_seed_and_the_order(monkeypatch):
    monkeypatch.setattr(feature_map, "_EIGENPAIRS", 16)
    features, labels = (part.numpy() for part in truth.blobs(3000, 100, 5))
    features = features * np.r_[np.geomspace(30, 3, 10), np.ones(90)]
    first = tn.fit(features, labels, whiten=1.0, lam_ratio=1, seed=0).whitening.to_dense()
    second = tn.fit(features[::-1], labels[::-1], whiten=1.0, lam_ratio=1, seed=1).whitening.to_dense()
    np.testing.assert_allclose(first, second, atol=1e-9)
    np.testing.assert_allclose(first, dense_whitening(features, labels, 1.0), atol=0.02)


def test_whole_weights_whiten_as_repeated_rows():
    weighted = tn.fit(X, y, whiten=1.0, sample_weight=WEIGHTS)
    repeated = tn.fit(X.repeat(WEIGHTS, 0), y.repeat(WEIGHTS), whiten=1.0)
    np.testing.assert_allclose(weighted.whitening.to_dense(), repeated.whitening.to_dense(), atol=1e-10)


def test_the_l2_path_has_its_own_grid_and_each_point_is_the_cold_fit():
    path = tn.fit_path(X, y, penalty=L2, whiten=1.0, folds=3)
    assert 0 < path.best_index < len(path.lams) - 1
    assert path.lams[0] / path.lams[2] == pytest.approx(10)
    for result in path.results[::3]:
        assert result.objective == pytest.approx(
            tn.fit(X, y, penalty=L2, lam=result.lam, whiten=1.0).objective, rel=1e-3
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ridge": 0.1, "radius": 1.0}, "radius does not go with a ridge"),
        ({"penalty": L2, "target_risk": 1.0}, r"target_risk does not go with L2\(\)"),
        ({"penalty": L2, "ridge": 0.1}, "lam is the ridge"),
        ({"penalty": L2, "max_rank": 2}, "max_rank goes with"),
        ({"penalty": tn.penalties.L1(), "ridge": 0.1}, "ridge goes with TraceNorm.., not L1"),
        ({"solver": tn.ConditionalGradient(), "ridge": 0.1}, "ConditionalGradient does not take a ridge"),
        ({"ridge": -1}, "ridge must be at least 0"),
        ({"whiten": True}, "whiten must be a finite number"),
        ({"class_weight": {"cat": 2}}, "'cat', which is not among the classes"),
        ({"class_weight": {0: -1}}, r"class_weight\[0\] must be above 0"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        tn.fit(X, y, **options)


@pytest.mark.parametrize("class_weight", ["balanced", {0: 3.0, 2: 0.5}])
def test_class_weights_are_scikit_learns(class_weight):
    features, labels = X[:45], np.minimum(y[:45], 2)
    result = tn.fit(features, labels, penalty=L2, lam=0.05, class_weight=class_weight, tol=1e-11)
    total = 45 if class_weight == "balanced" else np.array([3, 1, 0.5])[labels].sum()
    peer = LogisticRegression(C=1 / (0.05 * total), class_weight=class_weight, tol=1e-10, solver="newton-cg")
    np.testing.assert_allclose(result.model.predict_proba(X), peer.fit(features, labels).predict_proba(X), atol=1e-5)


def test_init_matches_classes_by_label():
    names = np.array(["b", "d", "c", "a"])[y]
    old = tn.fit(X[y < 3], names[y < 3]).model
    with pytest.warns(tn.ConvergenceWarning):
        start = tn.fit(X, names, init=old, max_iter=0).model
    torch.testing.assert_close(start.weight[1:], old.weight)
    assert tn.fit(X, names, init=old).converged


def test_a_stored_checkpoint_keeps_its_whitening_and_refuses_another(tmp_path):
    options = {"lam": 0.05, "ridge": 0.01, "whiten": 1.0}
    file = shutil.copy(FORMATS / "checkpoint-2.safetensors", tmp_path)
    for change in ({"whiten": 0.1}, {"ridge": 0.0}):
        with pytest.raises(ValueError, match=f"{next(iter(change))} was"):
            tn.fit(X, y, checkpoint=file, **options | change)
    resumed = tn.fit(X, y, checkpoint=file, **options)
    assert resumed.resumed_from == 1
    assert resumed.objective == pytest.approx(tn.fit(X, y, **options).objective, rel=1e-3)


def test_a_stored_path_checkpoint_gives_back_its_whitening(tmp_path):
    file = shutil.copy(FORMATS / "path-checkpoint-2.safetensors", tmp_path)
    path = tn.fit_path(X, y, lam_ratios=[0.5, 0.2], ridge=0.01, whiten=1.0, checkpoint=file)
    assert path.resumed_points == 1
    np.testing.assert_allclose(path.results[0].whitening.to_dense(), dense_whitening(X, y, 1.0), atol=1e-10)


@pytest.fixture
def on_cpu(options):
    """Named before `gpu`, it is fitted outside the model of CUDA, which slows every operator."""
    features, labels = truth.blobs(400, 150, 20, dtype=torch.float32)
    return features, labels, tn.fit(features, labels, whiten=1.0, **options)


@pytest.mark.parametrize("options", [{"penalty": L2, "lam": 0.1}, {"lam_ratio": 0.5, "ridge": 0.1}])
def test_on_a_gpu_it_gives_the_same_fit(options, on_cpu, gpu):
    features, labels, expected = on_cpu
    result = tn.fit(features.cuda(), labels.cuda(), whiten=1.0, seed=0, **options)
    assert result.model.left.is_cuda
    assert gpu.syncs <= 150 * (result.iterations + 1)
    assert result.objective == pytest.approx(expected.objective, rel=1e-3)
