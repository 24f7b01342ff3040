"""The solution at one lam from any point, by damped proximal Newton steps. It starts a path, and rescues one."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tracenorm_torch.vector.newton.equations import Equations, solver_for

AIM = 0.1  # of the tolerance: points that others are interpolated from must be better than it
NEGLIGIBLE = AIM / 4  # a gap too small to bring a variable in
_MOST_STEPS = 200
_MOST_TRIALS = 30


@dataclass(frozen=True)
class Trial:
    """A point, with what one pass over the data says of it."""

    point: Tensor
    objective: float
    gradient: Tensor  # of the loss
    gaps: Tensor
    excess: float

    def improves_on(self, other: "Trial", promised: float) -> bool:
        """A fair share of the promised fall, or, where rounding hides the objective's, a fall in the gap."""
        change, noise = self.objective - other.objective, 1e-14 * abs(other.objective)
        return change < min(promised / 10, -noise) or (change <= 1e6 * noise and self.excess <= other.excess / 2)


def evaluate(equations: Equations, lam: float, point: Tensor) -> Trial:
    value, gradient = equations.risk.value_and_gradient(point)
    gaps = equations.gaps(lam, point, gradient)
    objective = value + lam * float(equations.penalty.penalty.value(point[:-1]))
    return Trial(point, objective, gradient, gaps, float(equations.excess(gaps)))


def settle(equations: Equations, lam: float, point: Tensor, movable: Tensor | None = None) -> Trial:
    """The optimum to within `AIM`, or as near as rounding allows. `movable` restricts the search to some entries."""
    current, damping = evaluate(equations, lam, point), 0.0
    for _ in range(_MOST_STEPS):
        if current.excess <= AIM:
            break
        working = _working_set(equations, current) if movable is None else movable
        better, damping = _damped_step(equations, lam, current, working, damping)
        if better is None:
            break
        current = better
    return current


def _working_set(equations: Equations, current: Trial) -> Tensor:
    """The free entries, and the zeros that are most wrong: few enough to keep the Hessian small when p ≫ n."""
    free = equations.free(equations.signs(current.point))
    wrong = (current.gaps.abs() / equations.tolerance).masked_fill(free, 0)
    sizes, worst = wrong.topk(min(len(free), max(10, int(free.sum()) // 2)))
    return free.index_fill(0, worst[sizes > NEGLIGIBLE], True)


def _damped_step(
    equations: Equations, lam: float, current: Trial, working: Tensor, damping: float
) -> tuple[Trial | None, float]:
    """Levenberg's method: raise the damping until a step succeeds. Unlike a line search, it copes with flat losses."""
    risk, point, kinks = equations.risk, current.point, equations.kinks
    curvatures = risk.curvatures(point)
    least_damping = 1e-6 * (float(curvatures @ risk.weights) or 1e-6)
    hessian, slope = risk.hessian(curvatures, working), current.gradient + lam * equations.pull(point)
    for _ in range(_MOST_TRIALS):
        damped = hessian + (damping * risk.spreads[working] ** 2).diag()
        model = equations.with_penalty(damped, lam, point, working)
        slack = NEGLIGIBLE * equations.tolerance[working]
        target = _minimize_model(model, slope[working], point[working], lam, kinks[working], slack)
        step = point.masked_scatter(working, target) - point
        trial = evaluate(equations, lam, equations.moved(lam, point, step, working, damped.diagonal()))
        promised = slope @ (trial.point - point) + lam * kinks @ (trial.point.abs() - point.abs())
        if trial.improves_on(current, float(promised)):
            return trial, damping / 10
        if abs(trial.objective - current.objective) <= 1e-15 * abs(current.objective):
            break
        damping = max(10 * damping, least_damping)
    return None, damping


def _minimize_model(hessian: Tensor, slope: Tensor, origin: Tensor, lam: float, kinks: Tensor, slack: Tensor) -> Tensor:
    """The minimiser of a quadratic about `origin` plus lam·Σ kinkⱼ·|xⱼ|, changing one sign at a time."""
    point, signs = origin.clone(), origin.sign() * (kinks > 0)
    for _ in range(10 * len(point)):
        free = (signs != 0) | (kinks == 0)
        step = -solver_for(hessian[free][:, free], free)(slope + hessian @ (point - origin) + lam * kinks * signs)
        reach, first = torch.where(signs * (point + step) < 0, -point / step, 1).min(0)
        point += reach * step
        if reach < 1:
            point[first] = signs[first] = 0
            continue
        slopes = slope + hessian @ (point - origin)
        violation, worst = ((slopes.abs() - lam * kinks) / slack).masked_fill(free, 0).max(0)
        if not violation > 1:
            break
        signs[worst] = -slopes[worst].sign()
    return point
