"""Preconditioned L-BFGS on a flat vector."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from tracenorm_torch.runtime.collectives import Processes
from tracenorm_torch.runtime.tensor_cores import is_steering

MEMORY = 12  # pairs; each keeps three vectors
_TRIES = 25  # of a line search
_STEERING_NOISE = 3e-5  # relative, in a mean over some thousands of rows whose scores come from TF32


@dataclass(frozen=True)
class Tangent:
    """A function's value (a scalar tensor) and gradient at a position."""

    position: Tensor
    value: Tensor
    gradient: Tensor


def descend(
    tangent: Tangent,
    evaluate: Callable[[Tensor], Tangent],
    precondition: Callable[[Tensor], Tensor],
    steps: int,
    processes: Processes,
    memory: int = MEMORY,
) -> Iterator[tuple[Tangent, float]]:
    """Ever better points and what each gained, for `steps` or while rounding allows. Each evaluation syncs once."""
    pairs: deque[tuple[Tensor, Tensor, Tensor, Tensor]] = deque(maxlen=memory)  # s, y, P y and 1 / sᵀy
    scaled, scale = precondition(tangent.gradient), tangent.gradient.new_ones(())
    for _ in range(steps):
        direction = _direction(tangent.gradient, scaled, pairs, scale)
        if (searched := _search(tangent, direction, evaluate, processes)) is None:
            return
        found, gain = searched
        new_scaled = precondition(found.gradient)
        move, change, scaled_change = (
            found.position - tangent.position,
            found.gradient - tangent.gradient,
            new_scaled - scaled,
        )
        curvature, size = move @ change, change @ scaled_change
        is_convex = (curvature > 0) & (size > 0)  # else the pair is left without effect
        pairs.append((move, change, scaled_change, torch.where(is_convex, 1 / curvature, 0)))
        scale = torch.where(is_convex, curvature / size, scale)
        tangent, scaled = found, new_scaled
        yield tangent, gain


def _direction(
    gradient: Tensor, scaled: Tensor, pairs: deque[tuple[Tensor, Tensor, Tensor, Tensor]], scale: Tensor
) -> Tensor:
    """The two-loop recursion. The preconditioner is linear, so it is never applied here."""
    gradient, direction, shares = gradient.clone(), scaled.clone(), []
    for move, change, scaled_change, inverse in reversed(pairs):
        shares.append(inverse * (move @ gradient))
        gradient.addcmul_(change, shares[-1], value=-1)
        direction.addcmul_(scaled_change, shares[-1], value=-1)
    direction *= scale
    for (move, change, _, inverse), share in zip(pairs, reversed(shares), strict=True):
        direction.addcmul_(move, share - inverse * (change @ direction))
    return direction.neg_()


def _search(
    start: Tangent, direction: Tensor, evaluate: Callable[[Tensor], Tangent], processes: Processes
) -> tuple[Tangent, float] | None:
    """Backtrack from a full step. Where rounding hides the change in value, the slope decides (Hager and Zhang)."""
    length, first_slope = 1.0, start.gradient @ direction
    for _ in range(_TRIES):
        tangent = evaluate(start.position.add(direction, alpha=length))
        before, slope, after, new_slope = processes.read(
            start.value, first_slope, tangent.value, tangent.gradient @ direction
        )
        if not slope < 0:
            return None
        noise = (_STEERING_NOISE if is_steering() else 4 * torch.finfo(direction.dtype).eps) * abs(before)
        if -slope * length > noise:
            if after <= before + 1e-4 * length * slope and math.isfinite(new_slope):
                return tangent, before - after
            shorter = -slope * length / (2 * (after - before - slope * length))
        else:
            if after <= before + noise and new_slope <= -0.9 * slope:
                return tangent, -length * (slope + new_slope) / 2
            shorter = slope / (slope - new_slope) if new_slope > 0 else 0.1
        length *= min(max(shorter, 0.02), 0.6) if math.isfinite(shorter) else 0.02
    return None
