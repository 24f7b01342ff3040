"""The best intercept for given weights. A dual point is feasible only there, where its columns sum to zero."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from tracenorm_torch.linalg.lbfgs import Probe, descend
from tracenorm_torch.runtime.collectives import Ranks

_ROUNDS, _STEPS = 30, 20  # the curvature is measured anew in each round


def best_intercept(
    evaluate: Callable[[Tensor], tuple[Tensor, Tensor]],
    sizes: Callable[[Tensor], tuple[Tensor, Tensor]],
    bias: Tensor,
    ranks: Ranks,
) -> tuple[Tensor, float]:
    """The intercept, and an allowance for what is left of its gradient: infinite if that is more than rounding.

    `evaluate` gives the risk and its gradient. `sizes` gives, for each score, the curvature and the sum of the
    absolute values of the gradient's terms.
    """
    eps, best = torch.finfo(bias.dtype).eps, math.inf
    for _ in range(_ROUNDS):
        mass, flow = sizes(bias)
        probe = Probe(bias, *evaluate(bias))
        # A score that no row asks for has its best intercept at minus infinity: leave it once it is far enough.
        is_spent = (mass <= eps * mass.max()) & (probe.gradient.abs() <= eps * flow.max() / len(bias))
        # Without curvature (a linear stretch of the loss), try a step the size of the intercept.
        mass = torch.maximum(mass, probe.gradient.abs() / (4 * (1 + bias.abs()))).clamp(min=eps**2 * flow.max() + 1e-30)
        steps = mass.reciprocal().masked_fill_(is_spent, 0)
        rounding = 2 * eps * (flow + mass * bias.abs()).sum()  # of the terms, and of the intercept itself
        left, noise = ranks.read(probe.gradient.abs().sum(), rounding)
        if left > 2 * noise:
            for probe, _ in descend(probe, lambda b: Probe(b, *evaluate(b)), steps.mul, _STEPS, ranks):  # noqa: B020
                if (left := ranks.read(probe.gradient.abs().sum())[0]) <= 2 * noise:
                    break
        bias = probe.position
        if left <= 2 * noise or (left <= max(256, 1e-9 / eps) * noise and left > best / 2):
            return bias, 2 * ranks.read(probe.gradient.abs() @ (1 + bias.abs()))[0]
        best = min(best, left)
    return bias, math.inf
