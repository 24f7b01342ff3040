"""Newton's method along one face of the penalty, as far as a given lam or the first variable that enters or leaves."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tracenorm_torch.vector.newton.damped import AIM, NEGLIGIBLE, TrialPoint, evaluate
from tracenorm_torch.vector.newton.equations import Equations, factorize

_MOST_CORRECTIONS = 7


@dataclass(frozen=True)
class Linearization:
    """A point's Newton step on a face, and the path's tangent there."""

    lam: float
    at: TrialPoint
    signs: Tensor
    step: Tensor
    tangent: Tensor  # dθ / dlam
    solve: Callable[[Tensor], Tensor]
    curvatures: Tensor
    diagonal: Tensor


@dataclass(frozen=True)
class StepEnd:
    """Where a step ends. At an event, `feature` takes the sign `sign`, which is 0 if it leaves."""

    lam: float
    feature: int | None = None
    sign: float = 0.0

    def apply_to(self, signs: Tensor) -> Tensor:
        changed = signs.clone()
        if self.feature is not None:
            changed[self.feature] = self.sign
        return changed


def linearize(equations: Equations, lam: float, at: TrialPoint, signs: Tensor) -> Linearization:
    free, curvatures = equations.free(signs), equations.risk.curvatures(at.point)
    hessian = equations.risk.hessian(curvatures, free)
    solve = factorize(equations.with_penalty(hessian, lam, at.point, free), free)
    penalty_gradient = equations.penalty_gradient(at.point, signs)
    step, tangent = -solve(torch.stack([at.gradient + lam * penalty_gradient, penalty_gradient]))
    return Linearization(lam, at, signs, step, tangent, solve, curvatures, hessian.diagonal())


def advance(equations: Equations, origin: Linearization, target: float) -> tuple[Linearization, StepEnd] | None:
    """The path's point at `target`, or at the first event before it. None if Newton's method does not converge.

    Each correction aims anew at the event, so its lam converges as fast as the point does.
    """
    here, signs, free = origin, origin.signs, equations.free(origin.signs)
    aim = AIM * max(1.0, origin.at.scaled_gap)  # more than AIM only where rounding is in the way
    for _ in range(_MOST_CORRECTIONS):
        stop = _find_step_end(equations, here, origin.lam, target)
        step = here.step + (stop.lam - here.lam) * here.tangent
        point = equations.move(stop.lam, here.at.point, step, free, here.diagonal)
        if stop.feature is not None:
            point[stop.feature] = 0
        trial = evaluate(equations, stop.lam, point)
        if not math.isfinite(trial.objective + trial.scaled_gap):
            return None
        # At an event, the equations of both faces hold.
        both = signs if stop.sign == 0 else stop.apply_to(signs)
        residual = (trial.gradient + stop.lam * equations.penalty_gradient(point, both)) * equations.free(both)
        if max(trial.scaled_gap, float(equations.scaled_gap(residual))) <= aim:
            unmoved = stop.lam == origin.lam
            return replace(origin, at=trial) if unmoved else linearize(equations, stop.lam, trial, signs), stop
        here = linearize(equations, stop.lam, trial, signs)
    return None


def _find_step_end(equations: Equations, here: Linearization, origin: float, target: float) -> StepEnd:
    """The first event between two lams, if the path were as straight as it looks from here."""
    kinks, signs, span = equations.kinks, here.signs, target - origin
    if not kinks.any():
        return StepEnd(target)
    lams = kinks.new_tensor([[origin], [target]])
    moves = here.step + (lams - here.lam) * here.tangent
    points = here.at.point + moves
    gradients = (
        here.at.gradient
        + equations.risk.hessian_products(here.curvatures, moves)
        + lams * equations.penalty_gradient(points)
    )
    entry_signs, active = -gradients[1].sign(), signs != 0
    # How far each variable is from changing sides, at both ends.
    before, after = torch.where(active, signs * points, lams * kinks + entry_signs * gradients)
    changes = (kinks > 0) & (after < before) & (after < torch.where(active, 0, -NEGLIGIBLE * equations.tolerance))
    if not changes.any():
        return StepEnd(target)
    fraction, feature = torch.where(changes, (before / (before - after)).clamp(min=0), math.inf).min(0)
    lam = min(max(origin + float(fraction) * span, min(origin, target)), max(origin, target))
    return StepEnd(lam, int(feature), 0.0 if active[feature] else float(entry_signs[feature]))
