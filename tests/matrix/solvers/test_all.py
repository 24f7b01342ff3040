"""What the paper's solvers all promise, checked against cvxpy and the block solver."""

from functools import cache

import pytest
import torch

import tracenorm_torch as tn
from tests import truth

X, y = truth.blobs(60, 6, 4)
LAM = 0.1
SOLVERS = {
    "memory": tn.ConditionalGradient(),
    "all-atoms": tn.ConditionalGradient(memory=None),
    "stochastic": tn.StochasticConditionalGradient(batch_size=20, steps=3),
    "randomized": tn.ProximalGradient(),
    "exact": tn.ProximalGradient(svd="exact"),
}
every_solver = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
each_kind = pytest.mark.parametrize(
    "solver", [SOLVERS[name] for name in ("memory", "stochastic", "randomized")], ids=type
)


@cache
def solution():
    """The optimum, and the norm, risk and weights there."""
    model = tn.fit(X, y, lam=LAM, tol=1e-8, seed=0).model
    return truth.optimum(X, y, LAM), truth.trace_norm(model), truth.risk(model, X, y), truth.dense_weights(model)


@every_solver
def test_three_formulations_give_one_solution(solver):
    optimum, norm, risk, weights = solution()
    penalised, on_ball, least = (
        tn.fit(X, y, solver=solver, tol=3e-3, seed=0, **strength)
        for strength in ({"lam": LAM}, {"radius": norm}, {"target_risk": risk})
    )
    assert penalised.objective == pytest.approx(truth.objective(penalised, X, y), rel=1e-9)
    assert truth.trace_norm(on_ball.model) <= norm and truth.risk(least.model, X, y) <= risk
    assert on_ball.objective == pytest.approx(truth.risk(on_ball.model, X, y), rel=1e-9)
    assert least.objective == pytest.approx(truth.trace_norm(least.model), rel=1e-9)
    for result, best in ((penalised, optimum), (on_ball, risk), (least, norm)):
        assert result.converged and result.lower_bound <= best + 1e-7 <= result.objective + 2e-7
        assert result.lam == pytest.approx(LAM, rel=0.05)
        assert (truth.dense_weights(result.model) - weights).norm() <= 0.12 * weights.norm()


@each_kind
def test_a_run_cut_short_resumes_from_its_checkpoint(solver, tmp_path):
    options = {"lam": LAM, "solver": solver, "checkpoint": tmp_path / "run", "tol": 3e-3, "seed": 0}
    with pytest.warns(tn.ConvergenceWarning, match="max_iter"):
        early = tn.fit(X, y, max_iter=2, **options)
    assert 0 < early.lower_bound <= solution()[0] <= early.objective
    resumed = tn.fit(X, y, **options)
    assert resumed.resumed_from == 2 and resumed.converged and resumed.history[2].objective <= early.objective


@pytest.fixture(scope="module")
def start():
    return tn.fit(X, y, lam=LAM, tol=1e-6, seed=0)


@each_kind
def test_a_start_at_the_solution_takes_no_step(solver, start):
    assert tn.fit(X, y, lam=LAM, solver=solver, init=start).iterations == 0


@each_kind
@pytest.mark.parametrize("strength", [{"lam_ratio": 1.0}, {"radius": 0.0}, {"target_risk": 2.0}], ids=str)
def test_zero_is_found_at_once(solver, strength):
    result = tn.fit(X, y, solver=solver, **strength)
    assert (result.model.rank, result.iterations, result.converged) == (0, 0, True)


@each_kind
def test_max_rank_holds_and_the_gap_stays_true(solver):
    with pytest.warns(tn.ConvergenceWarning, match="max_rank"):
        result = tn.fit(X, y, lam=LAM, solver=solver, max_rank=1, seed=0)
    assert result.model.rank == 1 and result.lower_bound <= solution()[0]
    assert result.objective == pytest.approx(truth.objective(result, X, y))


TARGETS = X @ torch.arange(12.0).double().sin().view(6, 2) + torch.arange(120.0).double().cos().view(60, 2) ** 3
LEAST_SQUARES = torch.linalg.lstsq(X, TARGETS).solution
LEAST_RISK = float((X @ LEAST_SQUARES - TARGETS).square().sum(1).mean() / 2)


@each_kind
def test_a_target_out_of_reach_is_refused_with_the_least_risk(solver):
    with pytest.raises(ValueError, match=f"no model reaches.*about {str(LEAST_RISK)[:5]}"):
        tn.fit(X, TARGETS, target_risk=LEAST_RISK / 2, solver=solver, intercept=False, seed=0)


@each_kind
@pytest.mark.parametrize("strength", [{"lam": 0.0}, {"radius": 100.0}], ids=str)
def test_without_restraint_it_finds_least_squares(solver, strength):
    result = tn.fit(X, TARGETS, solver=solver, intercept=False, tol=1e-4, seed=0, **strength)
    assert result.converged and result.lam < 1e-3
    assert torch.allclose(truth.dense_weights(result.model), LEAST_SQUARES, atol=2e-3)


@pytest.mark.parametrize(
    ("solver", "syncs"), [(SOLVERS["memory"], 70), (SOLVERS["stochastic"], 140), (SOLVERS["randomized"], 40)], ids=str
)
def test_on_a_gpu_the_data_stays_put_and_syncs_are_few(gpu, solver, syncs):
    features, labels = truth.blobs(300, 50, 40, dtype=torch.float32)
    counts = []
    with pytest.warns(tn.ConvergenceWarning):
        result = tn.fit(
            features.cuda(),
            labels.cuda(),
            lam_ratio=0.3,
            solver=solver,
            max_iter=4,
            seed=0,
            callback=lambda line: counts.append((gpu.syncs, gpu.upload_bytes)),
        )
    assert result.model.left.is_cuda
    assert result.objective == pytest.approx(truth.objective(result, features, labels), rel=1e-5)
    assert counts[3][0] - counts[0][0] <= 3 * syncs and counts[3][1] - counts[0][1] <= 3 * features.nbytes


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tn.ConditionalGradient(memory=-1), "memory"),
        (lambda: tn.ConditionalGradient(norm_bound=0), "norm_bound"),
        (lambda: tn.ConditionalGradient(search="ellipsoid", memory=None), "small memory"),
        (lambda: tn.fit(X, y, lam=0, solver=tn.ConditionalGradient(search="ellipsoid")), "set norm_bound"),
        (lambda: tn.ProximalGradient(svd="fast"), "svd"),
        (lambda: tn.StochasticConditionalGradient(batch_size=0), "batch_size"),
        (lambda: tn.fit(X, y, solver=SOLVERS["stochastic"], memory_budget=50), "dense gradient"),
    ],
)
def test_bad_settings_are_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()
