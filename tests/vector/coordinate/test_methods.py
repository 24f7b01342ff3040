import warnings

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.optimize import nnls
from sklearn.linear_model import ElasticNet as ReferenceNet

import tracenorm_torch as tn
from tests.vector.problems import SOLVERS, SmoothAbsolute, l1_optimum, problem, risk
from tracenorm_torch.losses import Exponential, Huber, Logistic, Poisson, Squared, SquaredHinge
from tracenorm_torch.penalties import L1, L2, Box, ElasticNet, GroupLasso, Lq, TotalVariation

LOSSES = [Squared(), Logistic(), SquaredHinge(), Huber(0.5), Poisson(), Exponential(), SmoothAbsolute()]
PRIMAL_DUAL = tn.PrimalDualCoordinateDescent()


def cut_short(*arguments, function=tn.fit_linear, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tn.ConvergenceWarning)
        return function(*arguments, **options)


@pytest.mark.parametrize("loss", LOSSES, ids=repr)
def test_bounds_enclose_the_optimum_with_weights_offsets_and_free_features(loss):
    X, y = problem(loss)
    random = np.random.default_rng(1)
    weights, offset, factors = random.random(60), random.normal(size=60) / 4, np.r_[0, 2, np.ones(9), 0]
    optimum = l1_optimum(loss, X, y, 0.03 * factors, weights, offset)
    options = {"loss": loss, "lam": 0.03, "sample_weight": weights, "offset": offset, "penalty_factor": factors}
    for solver in SOLVERS[:3]:
        early = cut_short(X, y, solver=solver, max_iter=1, **options)
        fit = tn.fit_linear(X, y, solver=solver, tol=1e-5, **options)
        assert not early.converged and fit.converged and fit.coef.count_nonzero() > 2
        assert fit.objective == pytest.approx(optimum, rel=1e-5)
        for result in (early, fit):
            penalty = 0.03 * factors @ result.coef.abs().numpy()
            value = risk(loss, X, y, result.coef, result.intercept, weights, offset) + penalty
            assert 0 < result.lower_bound <= optimum + 1e-13 and result.objective == pytest.approx(value, rel=1e-12)


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_sparse_elastic_net_matches_scikit_learn(solver):
    X, y = problem()
    X = np.where(X > 1.5, X, 0)
    reference = ReferenceNet(0.1, l1_ratio=0.7, tol=1e-12).fit(X, y)
    fit = tn.fit_linear(sparse.csr_array(X), y, penalty=ElasticNet(0.7), lam=0.1, solver=solver, tol=1e-11)
    assert reference.coef_.any() and fit.coef.numpy() == pytest.approx(reference.coef_, abs=1e-4)
    assert fit.intercept == pytest.approx(reference.intercept_, abs=1e-4)


@pytest.mark.parametrize(
    "penalty",
    [L2(), Lq(1.3), Lq(3), Box(-0.3, 0.5), GroupLasso([0, 1, 2] * 4, weights=[1, 2, 9]), [L1(), Box()], [Lq(), L2()]],
    ids=repr,
)
def test_each_separable_penalty_ends_at_a_fixed_point_of_its_prox(penalty):
    X, y = problem()
    for solver in SOLVERS[:3]:
        fit = tn.fit_linear(X, y, penalty=penalty, lam=0.1, solver=solver, tol=1e-10)
        moved = fit.coef - torch.from_numpy(X.T @ (X @ fit.coef.numpy() + fit.intercept - y) / 60)
        if penalty == [Lq(), L2()]:
            expected = Lq().prox(moved - 0.1 * fit.coef, 0.1)
        else:
            expected = Box().prox(L1().prox(moved, 0.1), 1) if isinstance(penalty, list) else penalty.prox(moved, 0.1)
        assert fit.gap <= 1e-10 and fit.coef.any() and torch.allclose(fit.coef, expected, atol=1e-4)


@pytest.mark.parametrize(
    "penalty", [TotalVariation(), *(TotalVariation((3, 4), kind) for kind in (True, False))], ids=repr
)
def test_total_variation_denoises_as_its_prox_does_with_a_true_bound(penalty):
    signal = torch.from_numpy(problem()[1][:12])
    best = penalty.prox(signal, 0.3)
    optimum = float((best - signal).square().mean() / 2 + 0.025 * penalty(best))
    options = {"penalty": penalty, "lam": 0.025, "intercept": False, "solver": PRIMAL_DUAL}
    fit, early = tn.fit_linear(np.eye(12), signal, **options), cut_short(np.eye(12), signal, max_iter=5, **options)
    assert fit.objective == pytest.approx(optimum, rel=1e-6) and 0 < early.lower_bound <= fit.lower_bound <= optimum


@pytest.mark.parametrize("solver", [None, *SOLVERS[:3]], ids=repr)
def test_a_penalty_that_is_not_separable_is_refused_with_a_pointer(solver):
    with pytest.raises(ValueError, match="TotalVariation is not separable.*PrimalDualCoordinateDescent"):
        tn.fit_linear(*problem(), penalty=TotalVariation(), lam=0.1, solver=solver)


@pytest.mark.parametrize("solver", [*SOLVERS[:3], tn.RandomCoordinateDescent(theta=1, refresh=5)], ids=repr)
def test_without_a_bound_the_run_stops_on_a_residual_and_says_so(solver):
    X, y = problem()
    fit = tn.fit_linear(X, y, penalty=Box(), intercept=False, solver=solver, tol=1e-7)
    assert fit.status == "stationary" and fit.residual <= 1e-7 and fit.lower_bound == -np.inf and "residual" in fit.note
    assert fit.coef.any() and fit.coef.numpy() == pytest.approx(nnls(X, y)[0], abs=1e-5)


def test_theta_draws_coordinates_by_their_lipschitz_constants():
    X = np.diag([1.0] * 200 + [3.0] * 200)  # a coordinate is non-zero once it has been drawn
    for theta, chances in ((0, (0.5, 0.5)), (1, (0.1, 0.9))):
        fit = cut_short(
            X, np.ones(400), lam=0, intercept=False, max_iter=1, solver=tn.RandomCoordinateDescent(theta=theta)
        )
        drawn = (fit.coef != 0).view(2, 200).double().mean(1)
        assert drawn.tolist() == pytest.approx([1 - np.exp(-2 * chance) for chance in chances], abs=0.09)


def mean_excess(solver, iterations):
    """For a lasso with 12 coordinates: its Hessian, its solution, and the mean excess objective at each iteration."""
    X, y = problem()
    options = {"lam": 0.05, "intercept": False}
    best = tn.fit_linear(X, y, tol=1e-12, **options)
    runs = [cut_short(X, y, solver=solver, seed=seed, tol=0, max_iter=iterations, **options) for seed in range(4)]
    objectives = np.mean([[y @ y / 120] + [line.objective for line in run.history] for run in runs], 0)
    return X.T @ X / 60, best.coef.numpy(), objectives - best.objective


def test_random_descent_has_the_linear_rate_under_strong_convexity():
    hessian, _, excess = mean_excess(tn.RandomCoordinateDescent(), 60)
    rate = 1 - np.linalg.eigvalsh(hessian)[0] / (12 * hessian.diagonal().max())
    assert (excess <= rate ** (12 * np.arange(61)) * excess[0] * (1 + 1e-12)).all() and excess[-1] < 1e-4 * excess[0]


@pytest.mark.parametrize("tau", [1, 4])
def test_approx_meets_its_bound_of_one_over_k_squared(tau):
    hessian, best, excess = mean_excess(tn.AcceleratedCoordinateDescent(tau=tau, restart=False), 40)
    diagonal = hessian.diagonal()
    spread = np.linalg.eigvalsh(hessian / np.sqrt(np.outer(diagonal, diagonal)))[-1]
    sigma, steps = diagonal * (1 + (tau - 1) / 11 * (spread - 1)), np.arange(1, 41) * 12 / tau
    constant = (1 - tau / 12) * excess[0] + sigma @ best**2 / 2
    assert (excess[1:] <= 4 * 12**2 / ((steps - 1) * tau + 24) ** 2 * constant).all()


def test_a_lasso_whose_support_fills_the_rows_converges_in_few_steps():
    X, y = problem(rows=25, width=150)
    fit = tn.fit_linear(X, y, lam_ratio=1e-5)
    assert fit.coef.count_nonzero() == 24 and fit.iterations < 40


@pytest.mark.parametrize("layout", [torch.Tensor.to_dense, torch.Tensor.to_sparse])
@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_every_method_takes_cuda_input(solver, layout, gpu):
    X, y = (torch.from_numpy(part) for part in problem(Logistic()))
    options = {"loss": Logistic(), "lam": 0.05, "tol": 1e-2, "standardize": True}
    expected, counts = tn.fit_linear(X, y, **options), []

    def count(line):
        counts.append((gpu.syncs, gpu.upload_bytes))

    fit = tn.fit_linear(layout(X).cuda(), y.cuda(), solver=solver, callback=count, **options)
    assert fit.coef.device.type == "cuda" and fit.objective == pytest.approx(expected.objective, rel=1e-2)
    syncs, uploads = np.diff(counts, axis=0).max(0)
    assert syncs <= (8 if isinstance(solver, tn.CoordinateDescent) else 3) and uploads <= 32 * (60 + 12)
