"""The solution at one lam from any point, by damped proximal Newton steps. It starts a path, and rescues one."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tracenorm_torch.vector.newton.equations import Equations, factorize

AIM = 0.1  # of the tolerance: points that others are interpolated from must be better than it
NEGLIGIBLE = AIM / 4  # a gap too small to bring a variable in
_MOST_STEPS = 200
_MOST_TRIALS = 30
_SUFFICIENT_DECREASE = 0.1  # Armijo's share of the predicted fall
_NOISE = 1e-14  # relative: the objective's rounding
_HIDDEN_RISE = 1e-8  # relative: a smaller rise of the objective may be rounding in the scores, so the gap decides
_LEAST_DAMPING = 1e-6  # of the typical curvature, once an undamped step has failed
_DAMPING_FACTOR = 10
_LEAST_ENTERING = 10  # zeros that may join the working set at once
_SIGN_CHANGES = 10  # for each variable; it only ends a cycle that rounding may cause


@dataclass(frozen=True)
class TrialPoint:
    """A point, with what one pass over the data says of it."""

    point: Tensor
    objective: float
    gradient: Tensor  # of the loss
    gaps: Tensor
    scaled_gap: float  # the largest of the gaps, in tolerances

    def improves_on(self, other: "TrialPoint", predicted: float) -> bool:
        """A fair share of the predicted fall, or, where rounding hides the objective's, a fall in the gap."""
        change, size = self.objective - other.objective, abs(other.objective)
        if change < min(_SUFFICIENT_DECREASE * predicted, -_NOISE * size):
            return True
        return change <= _HIDDEN_RISE * size and self.scaled_gap <= other.scaled_gap / 2


def evaluate(equations: Equations, lam: float, point: Tensor) -> TrialPoint:
    value, gradient = equations.risk.value_and_gradient(point)
    gaps = equations.gaps(lam, point, gradient)
    objective = value + lam * float(equations.penalty.penalty.value(point[:-1]))
    return TrialPoint(point, objective, gradient, gaps, float(equations.scaled_gap(gaps)))


def solve_damped(equations: Equations, lam: float, point: Tensor, movable: Tensor | None = None) -> TrialPoint:
    """The optimum to within `AIM`, or as near as rounding allows. `movable` restricts the search to some entries."""
    current, damping = evaluate(equations, lam, point), 0.0
    for _ in range(_MOST_STEPS):
        if current.scaled_gap <= AIM:
            break
        working = _choose_working_set(equations, current) if movable is None else movable
        better, damping = _take_damped_step(equations, lam, current, working, damping)
        if better is None:
            break
        current = better
    return current


def _choose_working_set(equations: Equations, current: TrialPoint) -> Tensor:
    """The free entries, and the zeros that are most wrong: few enough to keep the Hessian small when p ≫ n."""
    free = equations.free(equations.signs(current.point))
    wrong = (current.gaps.abs() / equations.tolerance).masked_fill(free, 0)
    sizes, worst = wrong.topk(min(len(free), max(_LEAST_ENTERING, int(free.sum()) // 2)))
    return free.index_fill(0, worst[sizes > NEGLIGIBLE], True)


def _take_damped_step(
    equations: Equations, lam: float, current: TrialPoint, working: Tensor, damping: float
) -> tuple[TrialPoint | None, float]:
    """Levenberg's method: raise the damping until a step succeeds. Unlike a line search, it copes with flat losses."""
    risk, point, kinks = equations.risk, current.point, equations.kinks
    curvatures = risk.curvatures(point)
    hessian, gradient = risk.hessian(curvatures, working), current.gradient + lam * equations.penalty_gradient(point)
    least = 0.0  # found only if a step fails
    for _ in range(_MOST_TRIALS):
        damped = hessian + (damping * risk.spreads[working] ** 2).diag()
        model = equations.with_penalty(damped, lam, point, working)
        slack = NEGLIGIBLE * equations.tolerance[working]
        target = _minimize_model(model, gradient[working], point[working], lam, kinks[working], slack)
        step = point.masked_scatter(working, target) - point
        trial = evaluate(equations, lam, equations.move(lam, point, step, working, damped.diagonal()))
        predicted = gradient @ (trial.point - point) + lam * kinks @ (trial.point.abs() - point.abs())
        if trial.improves_on(current, float(predicted)):
            return trial, damping / _DAMPING_FACTOR
        if abs(trial.objective - current.objective) <= _NOISE / 10 * abs(current.objective):
            break
        least = least or _LEAST_DAMPING * risk.typical_curvature(point, curvatures)
        damping = max(_DAMPING_FACTOR * damping, least)
    return None, damping


def _minimize_model(
    hessian: Tensor, gradient: Tensor, origin: Tensor, lam: float, kinks: Tensor, slack: Tensor
) -> Tensor:
    """The minimiser of a quadratic about `origin` plus lam·Σ kinkⱼ·|xⱼ|, changing one sign at a time."""
    point, signs = origin.clone(), origin.sign() * (kinks > 0)
    for _ in range(_SIGN_CHANGES * len(point)):
        free = (signs != 0) | (kinks == 0)
        step = -factorize(hessian[free][:, free], free)(gradient + hessian @ (point - origin) + lam * kinks * signs)
        fraction, first = torch.where(signs * (point + step) < 0, -point / step, 1).min(0)
        point += fraction * step
        if fraction < 1:
            point[first] = signs[first] = 0
            continue
        model_gradient = gradient + hessian @ (point - origin)
        violation, worst = ((model_gradient.abs() - lam * kinks) / slack).masked_fill(free, 0).max(0)
        if not violation > 1:
            break
        signs[worst] = -model_gradient[worst].sign()
    return point
