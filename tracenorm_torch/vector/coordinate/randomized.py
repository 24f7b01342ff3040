"""Randomized proximal block coordinate descent, on a quadratic upper bound of the loss."""

import math

import numpy as np

from tracenorm_torch.driver.solver import Goal
from tracenorm_torch.linalg.operators.columns import inner
from tracenorm_torch.vector.coordinate.kernels import QuadraticModel, differentiate_coordinate, move_coordinate, sweep
from tracenorm_torch.vector.coordinate.quadratic import ModelBuilder, step_sizes
from tracenorm_torch.vector.coordinate.state import CoordinateState, ProblemInstance
from tracenorm_torch.vector.risk.mean_loss import EPS, ScoreEvaluation
from tracenorm_torch.vector.risk.problem import ProfiledIterate
from tracenorm_torch.vector.risk.prox_penalty import ProxPenalty

_GUESS_MARGIN = 2  # of a first guess at the bound, over the mean curvature; also its growth
_ROUNDING = 1e3 * EPS  # relative, of scores that many steps have updated


class CurvatureBound:
    """The loss's bound on its second derivative. If it declares none, a guess that doubles when a move breaks it."""

    def __init__(self, instance: ProblemInstance) -> None:
        self.loss = instance.problem.smooth.loss
        self.value = self.loss.function.curvature_bound or _GUESS_MARGIN * instance.residual.loss_curvature

    def holds(self, before: ScoreEvaluation, after: ScoreEvaluation) -> bool:
        if self.loss.function.curvature_bound:
            return True
        weights, move = self.loss.host_weights, after.scores - before.scores
        if math.isfinite(after.risk):
            rounding = _ROUNDING**2 * inner(weights, before.scores**2 + (before.derivatives / self.value) ** 2)
            bend = inner(weights * move, after.derivatives - before.derivatives)
            if bend <= self.value * (inner(weights, move**2) + rounding):
                return True
        self.value *= _GUESS_MARGIN
        return False


class Randomized:
    """An iteration is as many steps as there are blocks."""

    def __init__(self, instance: ProblemInstance, refresh: int | None, theta: float = 0.0) -> None:
        self.instance, self.penalty, self.theta = instance, instance.problem.penalty, theta
        self.refresh = refresh or self.penalty.blocks
        self.builder, self.bound = ModelBuilder(instance.problem.smooth), CurvatureBound(instance)
        self._prepare()

    def advance(self, state: CoordinateState, goal: Goal) -> CoordinateState:
        return self.instance.state_at(self._run_epoch(state.iterate, goal) or state.iterate, self)

    def _prepare(self) -> None:
        self.model = self.builder.with_curvatures(self.bound.value * self.instance.problem.smooth.weights)
        self.lipschitz = self.builder.lipschitz(self.model, self.penalty)
        self.steps = step_sizes(self.lipschitz)
        logs = self.theta * np.log(np.where(self.lipschitz > 0, self.lipschitz, self.lipschitz.mean() or 1.0))
        self.cumulative = np.exp(logs - logs.max()).cumsum()

    def _run_epoch(self, iterate: ProfiledIterate, goal: Goal) -> ProfiledIterate | None:
        """None if the bound on the curvature proved too small, and has been raised."""
        smooth, coef, intercept, evaluation = (
            self.instance.problem.smooth,
            iterate.coef,
            iterate.intercept,
            iterate.evaluation,
        )
        order = np.searchsorted(self.cumulative, self.cumulative[-1] * self.instance.random.random(self.penalty.blocks))
        for first in range(0, len(order), self.refresh):
            model, moved = self.builder.expand_at(self.model, coef, evaluation), coef.copy()
            self._sweep(model, order[first : first + self.refresh], moved)
            shift = self.builder.intercept_move(model, evaluation, moved - coef)
            after = smooth.loss.evaluate(evaluation.scores + (model.columns.times(moved - coef) + shift))
            if not self.bound.holds(evaluation, after):
                self._prepare()
                return None
            coef, intercept, evaluation = moved, intercept + shift, after
            if goal.expired():
                break
        return self.instance.problem.profile(coef, intercept)

    def _sweep(self, model: QuadraticModel, order: np.ndarray, coef: np.ndarray) -> None:
        if not isinstance(self.penalty, ProxPenalty):
            sweep(model, self.penalty, self.steps, order, coef, 1, 0.0)
            return
        for j in order.tolist():
            old = coef[j]
            coef[j] -= self.steps[j] * differentiate_coordinate(model, j)
            coef[j] = self.penalty.prox_of_one(j, coef, self.steps[j])
            move_coordinate(model, j, coef[j] - old)
