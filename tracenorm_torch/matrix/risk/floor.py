"""What stands in for the minimum of a function that declares none, and may have none."""

import math
from collections.abc import Callable
from itertools import chain

import torch
from torch import Tensor

from tracenorm_torch.linalg.lbfgs import Probe, descend
from tracenorm_torch.linalg.operators.rows import Dense
from tracenorm_torch.matrix.risk.function import FunctionRisk
from tracenorm_torch.penalties.atomic import AtomicNorm

_MOST_STEPS = 2000


def floor_at_optimum(
    risk: FunctionRisk, norm: AtomicNorm, lam: float, generator: torch.Generator, expired: Callable[[], bool]
) -> float:
    """A lower bound on f at the minimiser W of f + lam·‖·‖, which is all that a certificate asks of a minimum.

    It descends f until it has a tangent plane a + ⟨G, ·⟩ whose slope σ, in the dual norm, is below lam. Then
    f(W) ≥ a − σ‖W‖, and f(W) + lam‖W‖ ≤ f(0) gives ‖W‖ ≤ (f(0) − a) / (lam − σ). It is −∞ if none is found.
    """

    def evaluate(position: Tensor) -> Probe:
        value, gradient = risk.value_and_gradient(position.detach().view(risk.shape))
        return Probe(position, value, gradient.flatten())

    def bound_from(probe: Probe) -> tuple[float, float]:
        slope = norm.dual_norm(Dense(probe.gradient.view(risk.shape)), generator, 1e-2, risk.budget, None).upper
        offset = risk.tangent_at_zero(probe.position, probe.value, probe.gradient)
        return (offset - slope * (float(zero.value) - offset) / (lam - slope) if slope < lam else -math.inf), slope

    zero = flattest = evaluate(torch.zeros(math.prod(risk.shape), dtype=risk.dtype, device=risk.device))
    steps, next_check = descend(zero, evaluate, torch.clone, _MOST_STEPS, risk.ranks), 0
    for step, (probe, _) in enumerate(chain([(zero, 0.0)], steps)):
        flattest = probe if probe.gradient.norm() < flattest.gradient.norm() else flattest
        if expired():
            break
        if step >= next_check:  # the dual norm may cost much more than a step
            (floor, slope), next_check = bound_from(flattest), 1 + step * 3 // 2
            if slope <= lam / 2:
                return floor
    return bound_from(flattest)[0]
