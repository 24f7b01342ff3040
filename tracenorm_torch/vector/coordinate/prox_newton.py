"""Proximal Newton steps (Lee, Sun and Saunders, 2014). The loss gives a quadratic model, which sweeps minimise."""

import math
from collections.abc import Callable

import numpy as np

from tracenorm_torch.linalg.operators.columns import ColumnMatrix, inner
from tracenorm_torch.vector.coordinate.kernels import QuadraticModel
from tracenorm_torch.vector.coordinate.quadratic import ModelBuilder
from tracenorm_torch.vector.coordinate.subproblem import CoordinateSubproblem, ProximalGradientSubproblem
from tracenorm_torch.vector.risk.problem import CompositeProblem, LinearIterate
from tracenorm_torch.vector.risk.table import TabulatedPenalty

LEAST_DAMPING = 1e-8  # of the typical curvature: it keeps every model bounded, and slows no convergence
_FIRST_DAMPING, _MOST_DAMPING = 1e-3, 1.0  # after a full step has failed
_DAMPING_FACTOR = 10
_NOISE = 1e-11  # relative changes of the risk below this may be rounding
_DRIFT_ACCURACY, _LOOSEST_ACCURACY = 0.1, 0.03  # a model is not worth solving much better than it fits
_SUFFICIENT_DECREASE = 1e-4  # Armijo's share of the predicted fall
_BACKTRACKING_FACTOR, _MOST_BACKTRACKS = 3.0, 50
_FLATTER = 0.95  # a risk that bends less than this share of the model's bend is worth a longer step
_EXTENSION = 3  # of the step, for each share of the bend that is missing

Subproblem = CoordinateSubproblem | ProximalGradientSubproblem


class ProximalNewton:
    """Steps on one problem. Rows with little curvature are damped for as long as full steps fail."""

    def __init__(self, problem: CompositeProblem, random: np.random.Generator, damping: float) -> None:
        self.problem, self.random, self.damping = problem, random, damping
        self.builder = ModelBuilder(problem.smooth)
        self.last: tuple[QuadraticModel, Subproblem] | None = None
        self.drift = math.inf  # of the curvatures from the last model's, relatively: 0 for a quadratic loss
        self.curvatures: np.ndarray | None = None

    def step(self, point: LinearIterate, accuracy: float, expired: Callable[[], bool]) -> LinearIterate:
        """`accuracy` is the factor by which the error should fall, if the model is good enough for that."""
        loss = self.problem.smooth.loss
        if self.curvatures is None:
            self.curvatures = loss.hessian_diagonal(point.evaluation.scores, self.damping)
        model, subproblem = self._build_model(self.curvatures)
        accuracy = max(accuracy, min(_DRIFT_ACCURACY * self.drift, _LOOSEST_ACCURACY))
        expanded = self.builder.expand_at(model, point.coef, point.evaluation)
        point = self._search_line(point, subproblem.minimize(expanded, point.coef, accuracy, expired), model)
        self.curvatures = loss.hessian_diagonal(point.evaluation.scores, self.damping)
        self.drift = float(np.abs(self.curvatures - model.curvatures).sum()) / (model.total_curvature or 1.0)
        return point

    def _build_model(self, curvatures: np.ndarray) -> tuple[QuadraticModel, Subproblem]:
        if self.last is None or self.drift > 0:
            model, penalty = self.builder.with_curvatures(curvatures), self.problem.penalty
            lipschitz = self.builder.lipschitz(model, penalty)
            if isinstance(penalty, TabulatedPenalty):
                self.last = model, CoordinateSubproblem(model, penalty, lipschitz, self.random)
            else:
                self.last = model, ProximalGradientSubproblem(model, penalty, lipschitz)
        return self.last

    def _search_line(self, point: LinearIterate, target: np.ndarray, model: QuadraticModel) -> LinearIterate:
        """Backtrack from the model's minimiser, or go beyond it if the risk bends less than the model does."""
        line = self._make_line(point, target, model)
        noise = _NOISE * (abs(point.evaluation.risk) + point.quadratic)
        for fraction in (_BACKTRACKING_FACTOR**-turn for turn in range(_MOST_BACKTRACKS)):
            found, change = line.evaluate(fraction)
            if change <= _SUFFICIENT_DECREASE * fraction * line.predicted + noise:
                break
        else:
            self._adapt_damping(was_full=False)
            return point
        self._adapt_damping(was_full=fraction == 1)
        expected_bend = inner(model.curvatures, line.score_move**2) / 2
        bend = found.evaluation.risk - point.evaluation.risk - line.risk_slope
        if fraction == 1 and noise < bend < _FLATTER * expected_bend:
            further = target + min(_EXTENSION * (1 - bend / expected_bend), 1) * line.move
            further = self.problem.penalty.stop_at_kinks(target, further)
            beyond, change_beyond = self._make_line(point, further, model).evaluate(1)
            return beyond if change_beyond < change else found
        return found

    def _make_line(self, point: LinearIterate, target: np.ndarray, model: QuadraticModel) -> "_Line":
        intercept_move = self.builder.intercept_move(model, point.evaluation, target - point.coef)
        return _Line(self.problem, self.builder.columns, point, target, intercept_move)

    def _adapt_damping(self, was_full: bool) -> None:
        if was_full:
            self.damping = max(self.damping / _DAMPING_FACTOR, LEAST_DAMPING)
        else:
            self.damping = min(max(self.damping * _DAMPING_FACTOR, _FIRST_DAMPING), _MOST_DAMPING)


class _Line:
    """The objective between a point and a target."""

    def __init__(
        self,
        problem: CompositeProblem,
        columns: ColumnMatrix,
        start: LinearIterate,
        target: np.ndarray,
        intercept_move: float,
    ) -> None:
        self.problem, self.start, self.target, self.intercept_move = problem, start, target, intercept_move
        smooth = problem.smooth
        self.move = target - start.coef
        self.score_move = columns.times(self.move) + intercept_move
        self.risk_slope = inner(smooth.weights * start.evaluation.derivatives, self.score_move)
        product = np.zeros(len(target)) if smooth.quadratic is None else smooth.quadratic.times(self.move)
        self.quadratic_slope = inner(product, start.coef)
        self.quadratic_bend = inner(product, self.move) / 2
        self.linear_slope = 0.0 if smooth.linear is None else inner(smooth.linear, self.move)
        slope = self.risk_slope + self.quadratic_slope + self.linear_slope
        self.predicted = slope + problem.penalty.value(target, start.coef)

    def evaluate(self, fraction: float) -> tuple[LinearIterate, float]:
        """The point at this fraction of the way, and the objective's change."""
        start, penalty = self.start, self.problem.penalty
        coef = self.target if fraction == 1 else penalty.clip(start.coef + fraction * self.move)
        evaluation = self.problem.smooth.loss.evaluate(start.evaluation.scores + fraction * self.score_move)
        quadratic_change = fraction * (self.quadratic_slope + fraction * self.quadratic_bend)
        change = evaluation.risk - start.evaluation.risk + quadratic_change + fraction * self.linear_slope
        intercept = start.intercept + fraction * self.intercept_move
        point = LinearIterate(coef, intercept, evaluation, start.quadratic + quadratic_change)
        return point, change + penalty.value(coef, start.coef)
