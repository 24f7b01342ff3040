"""The best intercept for given weights. A dual point is feasible only there, where its columns sum to zero."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from tracenorm_torch.linalg.lbfgs import ValueAndGradient, descend
from tracenorm_torch.linalg.small import cholesky, placed
from tracenorm_torch.losses.base import Loss
from tracenorm_torch.losses.multinomial import class_probabilities
from tracenorm_torch.runtime.collectives import Processes
from tracenorm_torch.runtime.deadline import is_overdue
from tracenorm_torch.runtime.summation import RowSum

_ROUNDS = 30  # the curvature is measured anew in each
_STEPS = 20  # in a round
_HURRIED_STEPS = 8  # once time is up; from the end of a solver's step it seldom takes more
_DAMPING = 3e-3  # of the Hessian's diagonal
_SWEEPS = 20  # even, so that the sum of the series is positive definite
_LEAST_MEAN = 1e-12  # of a class that no row has
LISTED = 8  # classes of a row, whose terms stand for the Hessian where passes are long. They halve their number

Scores = Iterator[tuple[slice, Tensor]]  # in chunks of rows


class ListedHessian(NamedTuple):
    """A softmax's Hessian in the intercept. Off the diagonal it has only the terms of each row's likeliest classes."""

    diagonal: Tensor  # (k,)
    classes: Tensor  # (n, m)
    roots: Tensor  # (n, m), their probabilities times the root of the row's weight

    def solver(self, inverse_diagonal: Tensor, processes: Processes) -> Callable[[Tensor], Tensor]:
        """Its inverse with this diagonal instead, damped, by Jacobi's method."""

        def from_others(step: Tensor) -> Tensor:
            terms = self.roots * step[self.classes]
            # The sum less a term's own would lose the small ones.
            others = terms @ (1 - torch.eye(terms.shape[1], out=terms.new_empty(0)))
            sums = torch.zeros_like(step).index_add_(0, self.classes.flatten(), others.mul_(self.roots).flatten())
            return processes.sum(sums)

        # Near a probability of 1 the diagonal may have rounded to less than its row's other terms.
        inverse = inverse_diagonal.minimum(1 / from_others(torch.ones_like(self.diagonal))) / (1 + _DAMPING)

        def solve(gradient: Tensor) -> Tensor:
            step = inverse * gradient
            for _ in range(_SWEEPS):
                step = inverse * (gradient + from_others(step))
            return step

        return solve


def softmax_hessian(scores: Scores, weights: Tensor, outputs: int, processes: Processes) -> Tensor:
    """In the intercept, (k, k)."""
    overlaps = RowSum(weights, outputs, outputs)
    least = torch.finfo(weights.dtype).tiny ** (1 / 3)  # products of smaller ones would be denormal
    for rows, chunk in scores:
        probabilities = class_probabilities(chunk).clamp_(min=least)
        overlaps.add_product((probabilities * weights[rows, None]).T, probabilities)
    others = processes.sum(overlaps.total()).fill_diagonal_(0)
    return others.sum(1).diag() - others  # its rows sum to 0, and p − p² would lose a small curvature


def listed_hessian(
    scores: Scores, loss: Loss, codes: Tensor, weights: Tensor, outputs: int, processes: Processes
) -> ListedHessian:
    diagonal, roots = weights.new_zeros(outputs), weights.new_empty(len(weights), LISTED)
    classes = torch.empty_like(roots, dtype=torch.long)
    for rows, chunk in scores:
        roots[rows], classes[rows] = class_probabilities(chunk).topk(LISTED, sorted=False)
        diagonal += weights[rows] @ loss.curvature(chunk, codes[rows])
    return ListedHessian(processes.sum(diagonal), classes, roots.mul_(weights[:, None].sqrt()))


def best_intercept(
    evaluate: Callable[[Tensor, bool], tuple[Tensor, Tensor, Tensor | None]],
    hessian: Callable[[Tensor], Tensor | ListedHessian],
    bias: Tensor,
    processes: Processes,
) -> tuple[Tensor, float]:
    """The intercept, and an allowance for what is left of its gradient: infinite if that is more than rounding.

    `evaluate` gives the risk, its gradient and, if asked, the sum of the absolute values of each entry's terms.
    `hessian` gives a matrix (k, k), its largest terms, or just its diagonal.
    """
    eps, least_error, steps = torch.finfo(bias.dtype).eps, math.inf, 0

    def value_and_gradient(position: Tensor) -> ValueAndGradient:
        return ValueAndGradient(position, *evaluate(position, False)[:2])

    def with_allowance(current: ValueAndGradient) -> tuple[Tensor, float]:
        return current.position, 2 * processes.read(current.gradient.abs() @ (1 + current.position.abs()))[0]

    for _ in range(_ROUNDS):
        value, gradient, term_sizes = evaluate(bias, True)
        assert term_sizes is not None
        current = ValueAndGradient(bias, value, gradient)
        error, noise = processes.read(gradient.abs().sum(), 2 * eps * term_sizes.sum())
        if error <= 2 * noise:
            return with_allowance(current)
        curvature = hessian(bias)
        diagonal = curvature.diagonal if isinstance(curvature, ListedHessian) else curvature
        diagonal = diagonal if diagonal.ndim == 1 else diagonal.diagonal()
        # A score that no row asks for has its best intercept at minus infinity: leave it once it is far enough.
        is_flat = (diagonal <= eps * diagonal.max()) & (current.gradient.abs() <= eps * term_sizes.max() / len(bias))
        # Without curvature (a linear stretch of the loss), try a step the size of the intercept.
        diagonal = torch.maximum(diagonal, current.gradient.abs() / (4 * (1 + bias.abs())))
        diagonal = diagonal.clamp(min=eps**2 * term_sizes.max() + 1e-30)
        inverse = diagonal.reciprocal().masked_fill_(is_flat, 0)
        rounding = 2 * eps * (term_sizes + diagonal * bias.abs()).sum()  # of the terms, and of the intercept itself
        (noise,) = processes.read(rounding)
        if error > 2 * noise:
            precondition = _newton_step(curvature, inverse, processes)
            for current, _ in descend(current, value_and_gradient, precondition, _STEPS, processes):  # noqa: B020
                (error,) = processes.read(current.gradient.abs().sum())
                if error <= 2 * noise:
                    break
                steps += 1
                if steps >= _HURRIED_STEPS and is_overdue(processes):
                    return current.position, math.inf
        bias = current.position
        has_levelled_off = least_error / 2 < error <= max(256, 1e-9 / eps) * noise
        if error <= 2 * noise or has_levelled_off:
            return with_allowance(current)
        least_error = min(least_error, error)
    return bias, math.inf


def _newton_step(
    hessian: Tensor | ListedHessian, inverse_diagonal: Tensor, processes: Processes
) -> Callable[[Tensor], Tensor]:
    """The inverse of the Hessian with this diagonal instead, which is no smaller. It is damped, as it is singular."""
    if isinstance(hessian, ListedHessian):
        return hessian.solver(inverse_diagonal, processes)
    if hessian.ndim == 1:
        return inverse_diagonal.mul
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
