import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn.linear_model import LogisticRegression, PoissonRegressor, lars_path

import tracenorm_torch as tn
from tests.vector.newton.problems import SLOPES, problem, true_gaps
from tracenorm_torch.losses import Logistic
from tracenorm_torch.penalties import L1, L2, ElasticNet, Lq

PENALTIES = [
    (L1(), 1.0, lambda b: 0.0),
    (L2(), 0.0, lambda b: b),
    (ElasticNet(0.3), 0.3, lambda b: 0.7 * b),
    (Lq(1.2), 0.0, lambda b: 1.2 * np.sign(b) * np.abs(b) ** 0.2),
    (Lq(3), 0.0, lambda b: 3 * b * np.abs(b)),
]


@pytest.mark.parametrize(
    ("loss", "case"), [(loss, PENALTIES[0]) for loss in SLOPES] + [("Logistic", case) for case in PENALTIES[1:]]
)
def test_recorded_gaps_are_true_and_small(loss, case):
    (penalty, kink, smooth), (X, y) = case, problem(loss)
    track = tn.newton_path(X, y, loss=getattr(tn.losses, loss)(), penalty=penalty, start=0, stop=0.2, step=1e-3)
    gaps, intercept_gaps = true_gaps(track, X, y, loss, kink, smooth)
    np.testing.assert_allclose(track.lams, np.linspace(0, 0.2, 201), atol=1e-15)
    np.testing.assert_allclose(track.optimality, gaps, atol=1e-13)
    assert track.converged and max(np.abs(gaps).max(), np.abs(intercept_gaps).max()) < 3e-8


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_logistic_path_agrees_with_scikit_learn(l1_ratio):
    X, y = problem()
    track = tn.newton_path(
        X, y, loss=Logistic(), penalty=ElasticNet(l1_ratio), start=0.1, stop=0.01, step=0.03, intercept=False
    )
    for lam, coef in zip(track.lams.tolist(), track.coefs, strict=True):
        peer = LogisticRegression(C=1 / (lam * len(y)), l1_ratio=l1_ratio, solver="liblinear", tol=1e-9)
        peer.set_params(fit_intercept=False, random_state=0).fit(X, y)
        np.testing.assert_allclose(coef, peer.coef_[0], atol=1e-5)
        assert coef.abs().max() > 0.05


def test_a_lam_between_points_agrees_with_scikit_learn():
    X, y = problem("Poisson")
    track = tn.newton_path(X, y, loss=tn.losses.Poisson(), penalty=L2(), start=0, stop=1, step=0.5)
    coef, intercept = track.at(0.123)
    peer = PoissonRegressor(alpha=0.123, solver="newton-cholesky", tol=1e-12).fit(X, y)
    np.testing.assert_allclose([*coef, intercept], [*peer.coef_, peer.intercept_], atol=1e-7)
    with pytest.raises(ValueError, match="lam must be at most 1"):
        track.at(1.5)


@pytest.mark.parametrize("shape", [(40, 12), (15, 40)])
def test_events_are_the_knots_of_lars(shape):
    X, y = problem("Squared", *shape, seed=3)
    knots, _, coefs = lars_path(X, y, method="lasso")
    track = tn.newton_path(X, y, stop=0, intercept=False)
    np.testing.assert_allclose([event.lam for event in track.events], knots[:-1], rtol=1e-6)
    assert {event.lam for event in track.events} <= set(track.lams.tolist())
    assert shape[0] > shape[1] or not all(event.enters for event in track.events)
    np.testing.assert_allclose(track.coefs[-1], coefs[:, -1], atol=1e-6)


def test_both_directions_give_one_path_and_mirrored_events():
    X, y = problem()
    up, down = (tn.newton_path(X, y, loss=Logistic(), start=start, stop=0.3 - start, step=0.01) for start in (0.0, 0.3))
    torch.testing.assert_close(up.coefs, down.coefs.flip(0), atol=1e-6, rtol=0)
    assert [(j, not enters) for _, j, enters in up.events] == [(j, enters) for _, j, enters in down.events[::-1]]
    for lam, feature, _ in down.events:
        assert down.at(lam * 1.0001)[0][feature] == 0 != down.at(lam * 0.9999)[0][feature]


def test_the_step_adapts_to_the_gap_asked_for():
    X, y = problem()
    loose, tight = (
        tn.newton_path(X, y, loss=Logistic(), penalty=L2(), start=0, stop=0.1, tol=t) for t in (1e-4, 1e-10)
    )
    for track, tol in ((loose, 1e-4), (tight, 1e-10)):
        assert np.abs(true_gaps(track, X, y, kink=0, smooth=lambda b: b)[0]).max() <= tol
        assert track.lams[0] == 0 and track.lams[-1] == 0.1 and (track.lams.diff() > 0).all()
    assert len(tight.lams) > 4 * len(loose.lams)


def test_the_default_range_starts_where_the_first_variable_enters():
    track = tn.newton_path(*problem(), loss=Logistic())
    assert not track.coefs[0].any() and track.coefs[1].any() and track.coefs[-1].all()


def test_tied_variables_enter_together():
    track = tn.newton_path(np.eye(4), [4.0, -4.0, 4.0, 2.0], start=2, stop=0, step=0.25, intercept=False)
    expected = torch.tensor([1.0, -1, 1, 1]) * (torch.tensor([4.0, 4, 4, 2]) - 4 * track.lams[:, None]).clamp(min=0)
    torch.testing.assert_close(track.coefs, expected)


def test_a_users_loss_and_penalty_match_the_built_in_ones():
    class Softplus(tn.losses.Loss):
        def forward(self, scores, targets):
            return torch.nn.functional.softplus(scores) - targets * scores

    class Net(tn.penalties.Penalty):
        def value(self, weights):
            return (0.5 * weights.abs() + 0.25 * weights**2).sum()

    X, y = problem()
    ours, theirs = (
        tn.newton_path(X, y, loss=loss, penalty=penalty, start=0.3, stop=0.01, step=0.05)
        for loss, penalty in ((Logistic(), ElasticNet(0.5)), (Softplus(), Net()))
    )
    torch.testing.assert_close(theirs.coefs, ours.coefs, atol=1e-6, rtol=0)
    assert torch.equal(theirs.coefs == 0, ours.coefs == 0)


def test_weights_equal_repeated_rows_and_sparse_equals_dense():
    X, y = problem()
    X, counts = np.where(X > 0.3, X, 0), np.arange(len(y)) % 3
    options = {"loss": Logistic(), "start": 0.1, "stop": 0.0, "step": 0.02}
    repeated = tn.newton_path(X.repeat(counts, 0), y.repeat(counts), **options)
    weighted = tn.newton_path(scipy.sparse.csr_array(X), np.where(y, "yes", "no"), sample_weight=counts, **options)
    torch.testing.assert_close(weighted.coefs, repeated.coefs, atol=1e-6, rtol=0)
    torch.testing.assert_close(weighted.intercepts, repeated.intercepts, atol=1e-6, rtol=0)
    assert weighted.classes == ["no", "yes"]


def test_an_offset_is_added_to_the_scores():
    X, y = problem("Squared")
    shifted = tn.newton_path(X, y - X[:, 0] ** 2, start=0, stop=0.5, step=0.1)
    torch.testing.assert_close(
        tn.newton_path(X, y, offset=X[:, 0] ** 2, start=0, stop=0.5, step=0.1).coefs, shifted.coefs
    )


@pytest.mark.parametrize("case", PENALTIES[:2])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda X: np.c_[X, X[:, :2], X[:, 0] + X[:, 1], np.zeros(len(X)), np.full(len(X), 0.1)],
        lambda X: X * np.logspace(-6, 6, X.shape[1]),
        lambda X: X + 1000,
    ],
    ids=["collinear", "scaled", "shifted"],
)
def test_awkward_columns_keep_the_gap(spoil, case):
    (penalty, kink, smooth), (X, y) = case, problem()
    X = spoil(X)
    track = tn.newton_path(X, y, loss=Logistic(), penalty=penalty, start=0, stop=0.1, step=0.005)
    assert track.converged
    assert (
        np.abs(true_gaps(track, X, y, "Logistic", kink, smooth)[0]) <= 2e-8 * np.where(X.std(0) > 1e-9, X.std(0), 1)
    ).all()


def test_with_more_features_than_rows_ridge_starts_at_the_least_norm_fit():
    X, y = problem("Squared", 15, 40)
    track = tn.newton_path(X, y, penalty=L2(), start=0, stop=1, step=0.5, intercept=False)
    np.testing.assert_allclose(track.coefs[0], np.linalg.pinv(X) @ y, atol=1e-5)
    np.testing.assert_allclose(track.coefs[2], np.linalg.solve(X.T @ X + 15 * np.eye(40), X.T @ y), atol=1e-7)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_kernel_path_is_kernel_ridge_regression(dtype):
    X, y = problem("Squared", 60)
    K = np.exp(-((X[:, :1] - X[:, 0]) ** 2) / 2)  # numerically singular
    given = K.astype(dtype)
    track = tn.newton_path(
        given, y, penalty=tn.penalties.QuadraticForm(given), start=0.1, stop=1e-3, step=0.033, intercept=False
    )
    for lam, alpha in zip(track.lams.tolist(), track.coefs.numpy(), strict=True):
        np.testing.assert_allclose(K @ alpha, K @ np.linalg.solve(K + 2 * 60 * lam * np.eye(60), y), atol=1e-4)


@pytest.mark.parametrize("method", ["corrected", "plain"])
def test_on_a_gpu_only_vectors_travel(gpu, method):
    X, y = problem()
    options = {"loss": Logistic(), "start": 0.05, "stop": 0.1, "step": 1e-4 if method == "corrected" else 0.01}
    expected = tn.newton_path(X, y, method=method, **options)
    on_device, steps = torch.tensor(X, device="cuda"), []
    gpu.syncs = gpu.upload_bytes = 0
    track = tn.newton_path(on_device, y, method=method, callback=steps.append, **options)
    assert gpu.syncs <= 60 + 25 * len(steps)
    assert gpu.upload_bytes <= 20_000 + 2_000 * len(steps) + 5 * 8 * track.coefs.numel()
    assert track.coefs.is_cuda and track.at(0.07)[0].is_cuda
    torch.testing.assert_close(track.coefs.cpu(), expected.coefs, atol=1e-6, rtol=0)
