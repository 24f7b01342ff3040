"""Proximal Newton steps. The loss module supplies the derivatives, and coordinate descent minimises the model."""

import math
from collections.abc import Callable

import numpy as np

from tracenorm_torch.linalg.operators.columns import inner
from tracenorm_torch.vector.coordinate.inner import InnerSolver
from tracenorm_torch.vector.coordinate.kernels import Model
from tracenorm_torch.vector.coordinate.quadratic import Expansion
from tracenorm_torch.vector.risk.problem import Point, Problem

_LEAST_DAMPING = 1e-8
_NOISE = 1e-11  # relative changes of the risk below this may be rounding


class ProximalNewton:
    """Steps on one problem. Rows with little curvature are damped for as long as full steps fail."""

    def __init__(self, problem: Problem, random: np.random.Generator, previous: "ProximalNewton | None") -> None:
        self.problem, self.random, self.expansion = problem, random, Expansion(problem.smooth)
        self.damping: float = _LEAST_DAMPING if previous is None else previous.damping
        self.last: tuple[Model, InnerSolver] | None = None
        self.drift = math.inf  # of the curvatures from the last model's, relatively: 0 for a quadratic loss
        self.curvatures: np.ndarray | None = None

    def step(self, point: Point, accuracy: float, expired: Callable[[], bool]) -> Point:
        """`accuracy` is the factor by which the error should fall, if the model is good enough for that."""
        if self.curvatures is None:
            self.curvatures = self.problem.smooth.risk.curvatures(point.scored.scores, self.damping)
        model, solver = self._model(self.curvatures)
        anchored = self.expansion.anchored(model, point.coef, point.scored)
        target = solver.minimize(anchored, point.coef, max(accuracy, min(self.drift / 10, 0.03)), expired)
        point = self._search(point, target, model)
        self.curvatures = self.problem.smooth.risk.curvatures(point.scored.scores, self.damping)
        self.drift = float(np.abs(self.curvatures - model.curvatures).sum()) / (model.mass or 1.0)
        return point

    def _model(self, curvatures: np.ndarray) -> tuple[Model, InnerSolver]:
        if self.last is None or self.drift > 0:
            model, terms = self.expansion.with_curvatures(curvatures), self.problem.terms
            self.last = model, InnerSolver(model, terms, self.expansion.lipschitz(model, terms), self.random)
        return self.last

    def _search(self, point: Point, target: np.ndarray, model: Model) -> Point:
        """Backtrack from the model's minimiser, or go beyond it if the risk bends less than the model does."""
        line = _Line(
            self.problem, point, target, self.expansion.intercept_move(model, point.scored, target - point.coef)
        )
        noise = _NOISE * (abs(point.scored.risk) + point.quadratic)
        for share in (3.0**-turn for turn in range(50)):
            found, change = line.at(share)
            if change <= 1e-4 * share * line.promised + noise:
                break
        else:
            return point
        self._adapt_damping(share == 1)
        expected, seen = inner(model.curvatures, line.shift**2) / 2, found.scored.risk - point.scored.risk - line.slope
        if share == 1 and noise < seen < 0.95 * expected:
            further = self.problem.terms.held_back(target, target + min(3 * (1 - seen / expected), 1) * line.move)
            shift = self.expansion.intercept_move(model, point.scored, further - point.coef)
            beyond, other = _Line(self.problem, point, further, shift).at(1)
            return beyond if other < change else found
        return found

    def _adapt_damping(self, was_full: bool) -> None:
        self.damping = max(self.damping / 10, _LEAST_DAMPING) if was_full else min(max(self.damping * 10, 1e-3), 1.0)


class _Line:
    """The objective between a point and a target."""

    def __init__(self, problem: Problem, start: Point, target: np.ndarray, intercept_move: float) -> None:
        self.problem, self.start, self.target, self.intercept_move = problem, start, target, intercept_move
        smooth, self.move = problem.smooth, target - start.coef
        self.shift = smooth.design.times(self.move) + intercept_move  # of the scores
        self.slope = inner(smooth.risk.weights * start.scored.slopes, self.shift)  # of the risk
        pushed = np.zeros(len(target)) if smooth.quadratic is None else smooth.quadratic.times(self.move)
        self.rise, self.bend = inner(pushed, start.coef), inner(pushed, self.move) / 2  # of the quadratic term
        self.tilt = 0.0 if smooth.linear is None else inner(smooth.linear, self.move)
        self.promised = self.slope + self.rise + self.tilt + problem.terms.value(target, start.coef)

    def at(self, share: float) -> tuple[Point, float]:
        """The point at this share of the way, and the objective's change."""
        start, terms = self.start, self.problem.terms
        coef = self.target if share == 1 else terms.clip(start.coef + share * self.move)
        scored = self.problem.smooth.risk.at(start.scored.scores + share * self.shift)
        rise = share * (self.rise + share * self.bend)
        change = scored.risk - start.scored.risk + rise + share * self.tilt + terms.value(coef, start.coef)
        return Point(coef, start.intercept + share * self.intercept_move, scored, start.quadratic + rise), change
