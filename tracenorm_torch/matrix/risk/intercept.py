"""The best intercept for given weights. A dual point is feasible only there, where its columns sum to zero."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from tracenorm_torch.linalg.lbfgs import ValueAndGradient, descend
from tracenorm_torch.linalg.small import cholesky, placed
from tracenorm_torch.runtime.collectives import Processes
from tracenorm_torch.runtime.deadline import is_overdue

_ROUNDS = 30  # the curvature is measured anew in each
_STEPS = 20  # in a round
_HURRIED_STEPS = 8  # once time is up; from the end of a solver's step it seldom takes more
_DAMPING = 3e-3  # of the Hessian's diagonal
_LEAST_MEAN = 1e-12  # of a class that no row has


def best_intercept(
    evaluate: Callable[[Tensor, bool], tuple[Tensor, Tensor, Tensor | None]],
    hessian: Callable[[Tensor], Tensor],
    bias: Tensor,
    processes: Processes,
) -> tuple[Tensor, float]:
    """The intercept, and an allowance for what is left of its gradient: infinite if that is more than rounding.

    `evaluate` gives the risk, its gradient and, if asked, the sum of the absolute values of each entry's terms.
    `hessian` gives a matrix (k, k), or just its diagonal.
    """
    eps, least_error, steps = torch.finfo(bias.dtype).eps, math.inf, 0

    def tangent_at(position: Tensor) -> ValueAndGradient:
        return ValueAndGradient(position, *evaluate(position, False)[:2])

    def with_allowance(tangent: ValueAndGradient) -> tuple[Tensor, float]:
        return tangent.position, 2 * processes.read(tangent.gradient.abs() @ (1 + tangent.position.abs()))[0]

    for _ in range(_ROUNDS):
        value, gradient, term_sizes = evaluate(bias, True)
        assert term_sizes is not None
        tangent = ValueAndGradient(bias, value, gradient)
        error, noise = processes.read(gradient.abs().sum(), 2 * eps * term_sizes.sum())
        if error <= 2 * noise:
            return with_allowance(tangent)
        curvature = hessian(bias)
        diagonal = curvature if curvature.ndim == 1 else curvature.diagonal()
        # A score that no row asks for has its best intercept at minus infinity: leave it once it is far enough.
        is_spent = (diagonal <= eps * diagonal.max()) & (tangent.gradient.abs() <= eps * term_sizes.max() / len(bias))
        # Without curvature (a linear stretch of the loss), try a step the size of the intercept.
        diagonal = torch.maximum(diagonal, tangent.gradient.abs() / (4 * (1 + bias.abs())))
        diagonal = diagonal.clamp(min=eps**2 * term_sizes.max() + 1e-30)
        inverse = diagonal.reciprocal().masked_fill_(is_spent, 0)
        rounding = 2 * eps * (term_sizes + diagonal * bias.abs()).sum()  # of the terms, and of the intercept itself
        (noise,) = processes.read(rounding)
        if error > 2 * noise:
            precondition = inverse.mul if curvature.ndim == 1 else _newton_step(curvature, inverse, processes)
            for tangent, _ in descend(tangent, tangent_at, precondition, _STEPS, processes):  # noqa: B020
                (error,) = processes.read(tangent.gradient.abs().sum())
                if error <= 2 * noise:
                    break
                steps += 1
                if steps >= _HURRIED_STEPS and is_overdue(processes):
                    return tangent.position, math.inf
        bias = tangent.position
        has_levelled_off = least_error / 2 < error <= max(256, 1e-9 / eps) * noise
        if error <= 2 * noise or has_levelled_off:
            return with_allowance(tangent)
        least_error = min(least_error, error)
    return bias, math.inf


def _newton_step(hessian: Tensor, inverse_diagonal: Tensor, processes: Processes) -> Callable[[Tensor], Tensor]:
    """The inverse of the Hessian with this diagonal instead, which is no smaller. It is damped, as it is singular."""
    roots = placed(inverse_diagonal).sqrt()
    scaled = (placed(hessian + hessian.T) / 2 * roots * roots[:, None]).fill_diagonal_(1 + _DAMPING)
    factor = cholesky(scaled)
    inverse = inverse_diagonal.diag() if factor is None else torch.cholesky_inverse(factor) * roots * roots[:, None]
    return processes.agree(inverse).to(hessian).mv


def invert_link(link: str | None, means: Tensor) -> Tensor:
    """The scores that predict these mean targets, as a first guess at the intercept. Zeros for an unknown link."""
    if link == "exp":
        return means.clamp(min=_LEAST_MEAN).log()
    if link == "softmax":
        logs = means.clamp(min=_LEAST_MEAN).log()
        return logs - (logs * (means > 0)).sum() / (means > 0).sum().clamp(min=1)
    if link in ("sigmoid", "sigmoid2"):
        return means.logit(_LEAST_MEAN) / (2 if link == "sigmoid2" else 1)
    return means if link == "identity" else torch.zeros_like(means)
