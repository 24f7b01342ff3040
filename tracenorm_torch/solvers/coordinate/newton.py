"""Proximal Newton steps. The loss module supplies the derivatives, and coordinate descent minimises the model."""

import math
from collections.abc import Callable

import numpy as np

from tracenorm_torch.linalg.columns import inner
from tracenorm_torch.risk.linear import Point, Problem
from tracenorm_torch.solvers.coordinate.inner import InnerSolver
from tracenorm_torch.solvers.coordinate.kernels import Model
from tracenorm_torch.solvers.coordinate.quadratic import Expansion

_LEAST_DAMPING = 1e-8
_NOISE = 1e-11  # relative changes of the risk below this may be rounding


class ProximalNewton:
    """Steps on one problem. Rows with little curvature are damped for as long as full steps fail."""

    def __init__(self, problem: Problem, random: np.random.Generator, previous: "ProximalNewton | None") -> None:
        self.problem, self.random, self.expansion = problem, random, Expansion(problem.smooth)
        self.damping: float = _LEAST_DAMPING if previous is None else previous.damping
        self.last: tuple[Model, InnerSolver] | None = None
        self.drift = math.inf  # how far the last step moved the curvatures, relatively: 0 for a quadratic loss
        self.curvatures: np.ndarray | None = None

    def step(self, point: Point, accuracy: float, expired: Callable[[], bool]) -> Point:
        """`accuracy` is the factor by which the error should fall, if the model is good enough for that."""
        if self.curvatures is None:
            self.curvatures = self.problem.smooth.risk.curvatures(point.scored.scores, self.damping)
        model, solver = self._model(self.curvatures)
        anchored = self.expansion.anchored(model, point.coef, point.scored)
        target = solver.minimize(anchored, point.coef, max(accuracy, min(self.drift / 10, 0.03)), expired)
        point = self._search(point, target, self.expansion.intercept_move(model, point.scored, target - point.coef))
        self.curvatures = self.problem.smooth.risk.curvatures(point.scored.scores, self.damping)
        self.drift = float(np.abs(self.curvatures - model.curvatures).sum()) / (model.mass or 1.0)
        return point

    def _model(self, curvatures: np.ndarray) -> tuple[Model, InnerSolver]:
        if self.last is None or self.drift > 0:
            model, terms = self.expansion.with_curvatures(curvatures), self.problem.terms
            self.last = model, InnerSolver(model, terms, self.expansion.lipschitz(model, terms), self.random)
        return self.last

    def _search(self, point: Point, target: np.ndarray, intercept_move: float) -> Point:
        """Backtrack from the model's minimiser until the objective falls by a share of what the model promised."""
        smooth, terms, start, before = self.problem.smooth, self.problem.terms, point.coef, point.scored
        move = target - start
        shift = smooth.design.times(move) + intercept_move
        pushed = np.zeros(len(move)) if smooth.quadratic is None else smooth.quadratic.times(move)
        slope, bend = inner(pushed, start), inner(pushed, move) / 2  # of the quadratic term
        tilt = 0.0 if smooth.linear is None else inner(smooth.linear, move)
        promised = inner(smooth.risk.weights * before.slopes, shift) + slope + tilt + terms.value(target, start)
        for share in (3.0**-turn for turn in range(50)):
            coef = target if share == 1 else terms.clip(start + share * move)
            scored, rise = smooth.risk.at(before.scores + share * shift), share * (slope + share * bend)
            change = scored.risk - before.risk + rise + share * tilt + terms.value(coef, start)
            if change <= 1e-4 * share * promised + _NOISE * (abs(before.risk) + point.quadratic):
                self._adapt_damping(share == 1)
                return Point(coef, point.intercept + share * intercept_move, scored, point.quadratic + rise)
        return point

    def _adapt_damping(self, was_full: bool) -> None:
        self.damping = max(self.damping / 10, _LEAST_DAMPING) if was_full else min(max(self.damping * 10, 1e-3), 1.0)
