"""Randomized proximal block coordinate descent, on a quadratic upper bound of the loss."""

import math

import numpy as np

from tracenorm_torch.driver.solver import Goal
from tracenorm_torch.linalg.operators.columns import inner
from tracenorm_torch.vector.coordinate.kernels import Model, sweep
from tracenorm_torch.vector.coordinate.quadratic import Expansion, step_sizes
from tracenorm_torch.vector.coordinate.task import State, Task
from tracenorm_torch.vector.risk.problem import Position
from tracenorm_torch.vector.risk.scores import EPS, Scored, ScoreRisk


class CurvatureBound:
    """The loss's bound on its second derivative. If it declares none, a guess that doubles when a move breaks it."""

    def __init__(self, task: Task) -> None:
        self.risk: ScoreRisk = task.problem.smooth.risk
        self.value = self.risk.loss.curvature_bound or 2 * task.residual.loss_curvature

    def holds(self, before: Scored, after: Scored) -> bool:
        if self.risk.loss.curvature_bound:
            return True
        weights, move = self.risk.weights, after.scores - before.scores
        if math.isfinite(after.risk):
            rounding = (1e3 * EPS) ** 2 * inner(weights, before.scores**2 + (before.slopes / self.value) ** 2)
            if inner(weights * move, after.slopes - before.slopes) <= self.value * (inner(weights, move**2) + rounding):
                return True
        self.value *= 2
        return False


class Randomized:
    """An iteration is as many steps as there are blocks."""

    def __init__(self, task: Task, refresh: int | None, theta: float = 0.0) -> None:
        self.task, self.terms, self.theta = task, task.problem.terms, theta
        self.refresh = refresh or self.terms.blocks
        self.expansion, self.bound = Expansion(task.problem.smooth), CurvatureBound(task)
        self._prepare()

    def advance(self, state: State, goal: Goal) -> State:
        return self.task.state_at(self._epoch(state.position, goal) or state.position, self)

    def _prepare(self) -> None:
        self.model = self.expansion.with_curvatures(self.bound.value * self.task.problem.smooth.risk.weights)
        self.lipschitz = self.expansion.lipschitz(self.model, self.terms)
        self.steps = step_sizes(self.lipschitz)
        logs = self.theta * np.log(np.where(self.lipschitz > 0, self.lipschitz, self.lipschitz.mean() or 1.0))
        self.cumulative = np.exp(logs - logs.max()).cumsum()

    def _epoch(self, position: Position, goal: Goal) -> Position | None:
        """None if the bound on the curvature proved too small, and has been raised."""
        smooth, coef, intercept, scored = self.task.problem.smooth, position.coef, position.intercept, position.scored
        order = np.searchsorted(self.cumulative, self.cumulative[-1] * self.task.random.random(self.terms.blocks))
        for first in range(0, len(order), self.refresh):
            model, moved = self.expansion.anchored(self.model, coef, scored), coef.copy()
            self._sweep(model, order[first : first + self.refresh], moved)
            shift = self.expansion.intercept_move(model, scored, moved - coef)
            after = smooth.risk.at(scored.scores + (model.columns.times(moved - coef) + shift))
            if not self.bound.holds(scored, after):
                self._prepare()
                return None
            coef, intercept, scored = moved, intercept + shift, after
            if goal.expired():
                break
        return self.task.problem.locate(coef, intercept)

    def _sweep(self, model: Model, order: np.ndarray, coef: np.ndarray) -> None:
        sweep(model, self.terms, self.steps, order, coef, 1, 0.0)
