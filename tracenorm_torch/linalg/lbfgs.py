"""Preconditioned L-BFGS on a flat vector."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from tracenorm_torch.runtime.collectives import Processes
from tracenorm_torch.runtime.memory import empty_like, empty_matrix
from tracenorm_torch.runtime.tensor_cores import is_precision_reduced

MEMORY = 12  # pairs; each keeps three vectors
_MOST_BYTES, _LEAST_MEMORY = 2**27, 4  # beyond this size, reading more pairs takes longer than they save
_TRIES = 25  # of a line search
_TF32_NOISE = 3e-5  # relative, in a mean over some thousands of rows whose scores come from TF32


@dataclass(frozen=True)
class ValueAndGradient:
    """A function's value (a scalar tensor) and gradient at a position."""

    position: Tensor
    value: Tensor
    gradient: Tensor


def descend(
    current: ValueAndGradient,
    evaluate: Callable[[Tensor], ValueAndGradient],
    precondition: Callable[[Tensor], Tensor],
    steps: int,
    processes: Processes,
    memory: int = MEMORY,
) -> Iterator[tuple[ValueAndGradient, float]]:
    """Ever better points and what each gained, for `steps` or while rounding allows. Each evaluation syncs once."""
    inverse = _InverseHessian(
        current.gradient, min(memory, steps, max(_LEAST_MEMORY, _MOST_BYTES // (3 * current.gradient.nbytes + 1)))
    )
    scaled = precondition(current.gradient)
    for _ in range(steps):
        if (searched := _search(current, inverse.descent(current.gradient, scaled), evaluate, processes)) is None:
            return
        found, gain = searched
        new_scaled = precondition(found.gradient)
        inverse.update((current.position, current.gradient, scaled), (found.position, found.gradient, new_scaled))
        current, scaled = found, new_scaled
        yield current, gain


class _InverseHessian:
    """In the compact form of Byrd, Nocedal and Schnabel (1994): a few products in place of two loops over the pairs.

    The preconditioner P is linear, so it is never applied here.
    """

    def __init__(self, like: Tensor, memory: int) -> None:
        # s, y and P y; the oldest row is reused
        self.pairs, self.count = empty_matrix(like, 3 * memory, len(like)).view(3, memory, len(like)), 0
        self.curvatures, self.scale = like.new_zeros(memory), like.new_ones(())  # each sᵀy, and what multiplies P
        self.mixing = like.new_zeros(memory, memory)  # the inverse of the matrix of sᵢᵀyⱼ for i no later than j

    def descent(self, gradient: Tensor, scaled: Tensor) -> Tensor:
        """The quasi-Newton step, from a gradient and P times it."""
        if not self.count:
            return torch.neg(scaled, out=empty_like(scaled))
        kept = slice(self.count)
        (moves, changes, scaled_changes), mixing = self.pairs[:, kept], self.mixing[kept, kept]
        shares = mixing @ (moves @ gradient)
        step = torch.addmv(scaled, scaled_changes.T, shares, beta=-1, out=empty_like(scaled)).mul_(self.scale)
        return step.addmv_(moves.T, torch.addmv(self.curvatures[kept] * shares, changes, step) @ mixing, alpha=-1)

    def update(self, old: tuple[Tensor, Tensor, Tensor], new: tuple[Tensor, Tensor, Tensor]) -> None:
        """From the position, the gradient and P times it, before and after a step."""
        row, kept = self.count % len(self.curvatures), slice(self.count + 1)
        self.count += 1
        _, change, scaled_change = (
            torch.sub(after, before, out=out) for before, after, out in zip(old, new, self.pairs[:, row], strict=True)
        )
        overlaps, size = self.pairs[0, kept] @ change, change @ scaled_change
        curvature = overlaps[row]
        is_convex = (curvature > 0) & (size > 0)  # else the pair is left without effect
        reciprocal = torch.where(is_convex, 1 / curvature, 0)
        self.scale = torch.where(is_convex, curvature / size, self.scale)
        self.mixing[row].zero_()  # the oldest pair's column has no other entry
        self.mixing[kept, row] = self.mixing[kept, kept] @ overlaps * -reciprocal
        self.mixing[row, row], self.curvatures[row] = reciprocal, curvature


def _search(
    start: ValueAndGradient, direction: Tensor, evaluate: Callable[[Tensor], ValueAndGradient], processes: Processes
) -> tuple[ValueAndGradient, float] | None:
    """Backtrack from a full step. Where rounding hides the change in value, the slope decides (Hager and Zhang)."""
    length, first_slope = 1.0, start.gradient @ direction
    for _ in range(_TRIES):
        trial = evaluate(torch.add(start.position, direction, alpha=length, out=empty_like(direction)))
        before, slope, after, new_slope = processes.read(
            start.value, first_slope, trial.value, trial.gradient @ direction
        )
        if not slope < 0:
            return None
        noise = (_TF32_NOISE if is_precision_reduced() else 4 * torch.finfo(direction.dtype).eps) * abs(before)
        if -slope * length > noise:
            if after <= before + 1e-4 * length * slope and math.isfinite(new_slope):
                return trial, before - after
            shorter = _least_of_power_law(slope * length, new_slope * length, after - before)
        else:
            if after <= before + noise and new_slope <= -0.9 * slope:
                return trial, -length * (slope + new_slope) / 2
            shorter = slope / (slope - new_slope) if new_slope > 0 else 0.1
        length *= min(max(shorter, 0.02), 0.6) if math.isfinite(shorter) else 0.02
    return None


def _least_of_power_law(slope: float, new_slope: float, rise: float) -> float:
    """Where slope · t + c · tᵖ is least, from the rise and the slope at t = 1. For a softmax p may be far above 2."""
    excess = rise - slope
    power = (new_slope - slope) / excess
    power = power if 2 < power < math.inf else 2.0
    return (-slope / (power * excess)) ** (1 / (power - 1))
