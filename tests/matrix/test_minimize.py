import numpy as np
import pytest
import torch
from torch.testing import assert_close

import tracenorm_torch as tn

SHAPE, DOUBLE = (9, 6), {"dtype": torch.float64, "seed": 0}


def random(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


TARGET = random(*SHAPE)
VALUES = torch.linalg.svdvals(TARGET)
LAM = float(VALUES[2] + VALUES[3]) / 2
NORM = float((VALUES - LAM).clamp(min=0).sum())
DISTANCE = float(VALUES.clamp(max=LAM).square().sum() / 2)


def distance(W):
    return (W - TARGET.to(W)).square().sum() / 2


def thresholded():
    U, S, Vh = torch.linalg.svd(TARGET, full_matrices=False)
    return (U * (S - LAM).clamp(min=0)) @ Vh


@pytest.mark.parametrize(
    ("strength", "optimum"),
    [({"lam": LAM}, DISTANCE + LAM * NORM), ({"radius": NORM}, DISTANCE), ({"target_risk": DISTANCE}, NORM)],
)
def test_each_formulation_of_a_distance_thresholds_the_singular_values(strength, optimum):
    result = tn.minimize(distance, SHAPE, tol=1e-8, **strength, **DOUBLE)
    assert result.converged and torch.linalg.matrix_rank(result.to_dense(), atol=1e-3) == 3
    assert result.lower_bound <= optimum * (1 + 1e-12) and result.objective == pytest.approx(optimum, rel=1e-7)
    assert_close(result.to_dense(), thresholded(), atol=1e-3, rtol=0)


@pytest.mark.parametrize("shift", [-1e3, -DISTANCE - LAM * NORM - 0.5])
def test_the_bound_holds_for_a_negative_function_even_before_any_step(shift):
    optimum = shift + DISTANCE + LAM * NORM
    with pytest.warns(tn.ConvergenceWarning):
        early = tn.minimize(lambda W: distance(W) + shift, SHAPE, lam=LAM, max_iter=0, **DOUBLE)
    late = tn.minimize(lambda W: distance(W) + shift, SHAPE, lam=LAM, tol=1e-6, **DOUBLE)
    assert -np.inf < early.lower_bound <= late.lower_bound <= optimum + 1e-9 and late.converged


def test_a_function_with_no_minimum_is_certified_if_the_penalty_outgrows_it():
    def tilted(W):
        return distance(torch.cat([W[:, :3], TARGET[:, 3:]], 1)) + 0.05 * W[0, 5]

    result = tn.minimize(tilted, SHAPE, lam=1.0, tol=1e-6, **DOUBLE)
    pull = -torch.func.grad(tilted)(result.to_dense())
    assert result.converged and torch.linalg.matrix_norm(pull, 2) == pytest.approx(1, abs=1e-3)
    assert (pull * result.to_dense()).sum() == pytest.approx(
        float(torch.linalg.matrix_norm(result.to_dense(), "nuc")), 1e-3
    )


def test_a_linear_function_has_an_answer_on_a_ball_but_none_under_a_weak_penalty():
    result = tn.minimize(lambda W: (W * TARGET).sum(), SHAPE, radius=2.0, **DOUBLE)
    assert result.lower_bound <= -2 * VALUES[0] and result.objective == pytest.approx(-2 * float(VALUES[0]), rel=1e-3)
    with pytest.raises(ValueError, match="may have no minimum"):
        tn.minimize(lambda W: (W * TARGET).sum(), SHAPE, lam_ratio=0.5, max_iter=3, **DOUBLE)


@pytest.mark.parametrize("minimum", [None, 0.0])
def test_cross_entropy_as_a_callable_agrees_with_fit(minimum):
    X = random(80, 9) @ (random(9, 9, seed=1) * torch.logspace(-1, 1, 9)).T
    y = (X @ TARGET + 10 * random(80, 6, seed=2)).argmax(1)
    known = tn.fit(X, y, intercept=False, tol=1e-6, seed=0)
    result = tn.minimize(
        lambda W: torch.nn.functional.cross_entropy(X @ W, y), SHAPE, minimum=minimum, tol=1e-5, **DOUBLE
    )
    assert result.converged and result.lower_bound <= known.objective and known.lower_bound <= result.objective
    assert result.lam == pytest.approx(known.lam) and result.model.rank == known.model.rank > 0


def test_a_function_with_a_gradient_of_its_own_needs_no_second_derivative():
    class InNumPy(torch.autograd.Function):
        @staticmethod
        def forward(context, W):
            context.errors = W.numpy() - TARGET.numpy()
            return torch.tensor(np.sum(context.errors**2) / 2)

        @staticmethod
        def backward(context, upstream):
            return upstream * torch.from_numpy(context.errors)

    result = tn.minimize(InNumPy.apply, SHAPE, lam=LAM, tol=1e-6, **DOUBLE)
    assert result.objective == pytest.approx(DISTANCE + LAM * NORM, rel=1e-6)


@pytest.mark.parametrize(
    ("penalty", "options"),
    [
        (tn.penalties.TraceNorm(), {"solver": tn.ConditionalGradient(), "tol": 1e-2}),
        (tn.penalties.TraceNorm(), {"solver": tn.ProximalGradient()}),
        (tn.penalties.L1(), {}),
        (tn.penalties.TotalVariation(), {"minimum": 0}),
    ],
)
def test_other_norms_and_solvers_find_the_prox(penalty, options):
    best = penalty.prox(TARGET, 1.5)
    result = tn.minimize(distance, SHAPE, lam=1.5, penalty=penalty, **options, **DOUBLE)
    assert result.converged and result.lower_bound <= distance(best) + 1.5 * penalty(best) <= result.objective + 1e-9


def test_a_start_at_the_answer_needs_no_step_and_touches_no_gradient():
    scale = torch.ones((), requires_grad=True)
    result = tn.minimize(lambda W: scale * distance(W), SHAPE, lam=LAM, init=thresholded(), **DOUBLE)
    assert result.converged and result.iterations == 0 and scale.grad is None


def test_it_runs_on_a_gpu_in_float32(gpu):
    target = TARGET.float().to("cuda")
    result = tn.minimize(lambda W: (W - target).square().sum() / 2, SHAPE, lam=LAM, device="cuda", seed=0)
    assert result.to_dense().is_cuda and result.objective == pytest.approx(DISTANCE + LAM * NORM, rel=1e-3)
    assert gpu.syncs <= 200 * (1 + result.iterations) and gpu.upload_bytes <= 2**15 * (1 + result.iterations)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (None, {}, "must be callable"),
        (distance, {"shape": (9,)}, "shape must be"),
        (distance, {"dtype": torch.float16}, "dtype must be"),
        (distance, {"init": torch.ones(6, 9)}, "init maps 6 features"),
        (distance, {"minimum": 1e3}, "below minimum=1000"),
        (lambda W: W.square(), {}, "one real number"),
        (lambda W: 1.0, {}, "one real number"),
        (lambda W: distance(W.detach()), {}, "has a gradient"),
        (lambda W: -W.log().sum(), {}, "not finite at the zero matrix"),
    ],
)
def test_bad_arguments_are_refused_with_their_cause(function, options, message):
    with pytest.raises(ValueError, match=message):
        tn.minimize(function, **{"shape": SHAPE, "lam": LAM} | options)
