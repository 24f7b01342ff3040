"""Every atomic norm, and its fits, against cvxpy."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import torch

import tracenorm_torch as tn
from tests import truth

P = tn.penalties
GROUPS, WEIGHTS = [[0, 1, 2], [2, 3, 4], [4, 5, 0], [2]], [1.0, 1.3, 0.8, 0.9]


class Maximum(P.AtomicNorm):
    """A user's norm, from its oracle alone."""

    def oracle(self, gradient):
        return -gradient.sign(), gradient.abs().sum()


def grid_variation(W):
    return cp.sum(cp.abs(W[:3] - W[3:])) + cp.sum(cp.abs(W[[0, 1, 3, 4]] - W[[1, 2, 4, 5]])), []


def latent_groups(W):
    parts = [cp.Variable((len(group), W.shape[1])) for group in GROUPS]
    total = sum(np.eye(6)[:, group] @ part for group, part in zip(GROUPS, parts, strict=True))
    return sum(weight * cp.norm(part, "fro") for weight, part in zip(WEIGHTS, parts, strict=True)), [total == W]


NORMS = {  # each with its cvxpy expression and constraints
    "trace": (P.TraceNorm(), lambda W: (cp.normNuc(W), [])),
    "l1": (P.L1(), lambda W: (cp.sum(cp.abs(W)), [])),
    "groups": (P.GroupLasso(3, [1, 2]), lambda W: (cp.norm(W[:3], "fro") + 2 * cp.norm(W[3:], "fro"), [])),
    "overlapping": (P.OverlappingGroups(GROUPS, WEIGHTS), latent_groups),
    "chain": (P.TotalVariation(), lambda W: (cp.sum(cp.abs(W[1:] - W[:-1])), [])),
    "grid": (P.TotalVariation((2, 3), isotropic=False), grid_variation),
    "non-negative": (P.NonNegative(), lambda W: (cp.sum(W), [W >= 0])),
    "semidefinite": (P.PositiveSemidefinite(), lambda W: (cp.trace(W), [W == W.T, W >> 0])),
    "user": (Maximum(), lambda W: (cp.max(cp.abs(W)), [])),
}


def drawn(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def data(name, outputs=2):
    X = drawn(40, 6) + 0.5
    weights = drawn(6, 6 if name == "semidefinite" else outputs, seed=1)
    return X, X @ weights + drawn(40, weights.shape[1], seed=2) + 1


@cache
def solution(name, lam, outputs=2):
    """The optimum, and the norm and risk there."""
    X, Y = (part.numpy() for part in data(name, outputs))
    W = cp.Variable((6, Y.shape[1]))
    risk, (norm, constraints) = cp.sum_squares((X - X.mean(0)) @ W - (Y - Y.mean(0))) / 80, NORMS[name][1](W)
    return cp.Problem(cp.Minimize(risk + lam * norm), constraints).solve("CLARABEL"), norm.value, risk.value


def risk_of(result, X, Y):
    return float((truth.scores(result.model, X) - Y.cpu()).square().sum(1).mean() / 2)


@pytest.mark.parametrize("name", NORMS)
def test_the_oracle_solves_the_linear_problem_on_the_ball(name):
    gradient = drawn(6, 6, seed=3)
    gradient -= gradient.mean(0)  # else total variation's constant part would make it unbounded
    W = cp.Variable((6, 6))
    norm, constraints = NORMS[name][1](W)
    linear = cp.Problem(cp.Minimize(cp.sum(cp.multiply(gradient.numpy(), W))), [norm <= 1, *constraints])
    least, (atom, bound) = linear.solve("CLARABEL"), NORMS[name][0].oracle(gradient)
    assert [float((gradient * atom).sum()), -float(bound)] == pytest.approx([least, least], rel=1e-6)
    assert name == "user" or float(NORMS[name][0](atom)) == pytest.approx(1)
    assert float(NORMS[name][0].oracle(0 * gradient)[1]) == 0


@pytest.mark.parametrize("solver", [None, tn.ConditionalGradient(memory=None)], ids=["default", "conditional"])
@pytest.mark.parametrize("name", list(NORMS)[1:])
def test_each_norm_matches_cvxpy_in_all_formulations(name, solver):
    (X, Y), penalty, (optimum, norm, risk) = data(name), NORMS[name][0], solution(name, 0.3)
    assert norm > 0.5
    for strength, best in (({"lam": 0.3}, optimum), ({"radius": norm}, risk), ({"target_risk": risk}, norm)):
        result = tn.fit(X, Y, penalty=penalty, solver=solver, seed=0, **strength)
        assert result.converged and result.lower_bound - 1e-6 <= best <= result.objective + 1e-6
        assert result.lam == pytest.approx(0.3, rel=0.1) and result.model.rank <= min(6, Y.shape[1])
        weights = truth.dense_weights(result.model)
        size = float(weights.abs().max() if name == "user" else penalty(weights))
        assert size <= strength.get("radius", np.inf) and risk_of(result, X, Y) <= strength.get("target_risk", np.inf)
        if "lam" in strength:
            assert result.objective == pytest.approx(
                risk_of(result, X, Y) + 0.3 * size, rel=1e-3 * (name == "user") + 1e-9
            )


@pytest.mark.parametrize(
    "solver", [None, tn.ConditionalGradient(), tn.StochasticConditionalGradient(steps=3)], ids=type
)
@pytest.mark.parametrize(("name", "outputs"), [("groups", 2), ("non-negative", 8), ("chain", 8)])
def test_other_shapes_and_solvers_match_too(name, outputs, solver):
    result = tn.fit(*data(name, outputs), lam=1.0, penalty=NORMS[name][0], solver=solver, tol=1e-2, seed=0)
    assert result.lower_bound - 1e-6 <= solution(name, 1.0, outputs)[0] <= result.objective + 1e-6


@pytest.mark.parametrize("name", list(NORMS)[1:])
def test_each_norm_runs_on_a_gpu(gpu, name):
    X, Y = (part.float().cuda() for part in data(name))
    result = tn.fit(X, Y, lam=0.3, penalty=NORMS[name][0], tol=0.05, seed=0)
    assert result.model.left.is_cuda and result.lower_bound <= solution(name, 0.3)[0] <= result.objective + 1e-5
    assert gpu.syncs <= 150 + 60 * result.iterations


@pytest.mark.parametrize("name", ["l1", "overlapping", "chain", "semidefinite"])
def test_a_start_at_the_solution_takes_no_step(name):
    options = {"lam": 0.3, "penalty": NORMS[name][0]}
    assert tn.fit(*data(name), init=tn.fit(*data(name), tol=1e-5, **options), **options).iterations == 0


def test_sparse_weights_have_exact_zeros_whatever_the_scales_of_columns():
    X, y = truth.blobs(200, 12, 3, signal=0.4, dtype=torch.float32)
    result = tn.fit(X * torch.logspace(-3, 3, 12), y, lam=0.02, penalty=P.L1())
    assert result.iterations < 500 and not truth.dense_weights(result.model)[:3].any()


def test_total_variation_leaves_its_constant_part_free():
    X, Y = data("chain")
    result = tn.fit(X, Y, lam_ratio=2, penalty=P.TotalVariation())
    expected = torch.linalg.lstsq(torch.stack([X.sum(1), torch.ones(40)], 1), Y).solution[0]
    assert result.converged and torch.allclose(truth.dense_weights(result.model), expected.expand(6, -1))
    assert tn.fit(X - X.mean(1, keepdim=True), Y, penalty=P.TotalVariation()).model.left.abs().max() < 10


@pytest.mark.parametrize("shape", [(9, 7), (3, 4, 5), (1, 6, 2)])
def test_the_flow_bound_is_tight_on_any_grid(shape):
    penalty, gradient = P.TotalVariation(shape, isotropic=False), drawn(int(np.prod(shape)), 3).cumsum(0) * 1e-9
    atom, bound = penalty.oracle(gradient)
    assert float(penalty(atom)) == pytest.approx(1) and 1 <= bound / -(gradient * atom).sum() <= 1 + 1e-6


@pytest.mark.parametrize("name", ["overlapping", "non-negative", "semidefinite"])
@pytest.mark.parametrize("step", [0.3, 2.5])
def test_prox_and_value_match_cvxpy(name, step):
    point, W, penalty = (
        drawn(6, 6, seed=4) * torch.tensor([1, 1, 0, 1, 2, 1])[:, None],
        cp.Variable((6, 6)),
        NORMS[name][0],
    )
    norm, constraints = NORMS[name][1](W)
    least = cp.Problem(cp.Minimize(cp.sum_squares(W - point.numpy()) / 2 + step * norm), constraints).solve("CLARABEL")
    found = penalty.prox(point, step)
    assert float((found - point).square().sum() / 2 + step * penalty(found)) == pytest.approx(least, rel=1e-7)


def norm_from(oracle):
    return type("Mine", (P.AtomicNorm,), {"oracle": staticmethod(oracle)})()


NEGATIVE = tn.LowRankLinear(-torch.ones(6, 1), torch.ones(2, 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": P.TotalVariation((2, 3))}, "isotropic=False"),
        ({"penalty": P.PositiveSemidefinite()}, "square.*TraceNorm"),
        ({"penalty": P.OverlappingGroups([[0, 1], [1, 2]])}, "3 features, but there are 6"),
        ({"penalty": P.L1(), "solver": tn.BlockConditionalGradient()}, "use ConditionalGradient"),
        ({"penalty": P.L1(), "max_rank": 1}, "max_rank goes with"),
        ({"penalty": P.NonNegative(), "init": NEGATIVE}, "outside the cone"),
        ({"penalty": Maximum(), "solver": tn.ProximalGradient()}, "use ConditionalGradient"),
        ({"penalty": Maximum(), "init": NEGATIVE}, "define Maximum.value"),
        ({"penalty": norm_from(lambda g: -g.sign())}, "must return a pair"),
        ({"penalty": norm_from(lambda g: (g.sign(), g.abs().sum()))}, "sign"),
        ({"penalty": norm_from(lambda g: (-g.sign(), g.abs().max()))}, "its own atom reaches"),
    ],
)
def test_a_pairing_that_cannot_work_says_what_to_use(options, message):
    with pytest.raises(ValueError, match=message):
        tn.fit(*data("l1"), **options)


@pytest.mark.parametrize("base", [P.L1, P.TraceNorm])
def test_a_subclass_that_changes_only_the_value_of_a_built_in_norm_is_refused(base):
    class Tenth(base):
        def value(self, weights):
            return super().value(weights) / 10

    with pytest.raises(ValueError, match="subclass AtomicNorm instead"):
        tn.fit(*truth.blobs(), penalty=Tenth())
