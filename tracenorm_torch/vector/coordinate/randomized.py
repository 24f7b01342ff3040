"""Randomized proximal block coordinate descent on a quadratic upper bound of the loss, and its primal-dual form."""

import math

import numpy as np
from scipy import sparse

from tracenorm_torch.driver.solver import Goal
from tracenorm_torch.linalg.operators.columns import ColumnMatrix, inner, spans
from tracenorm_torch.vector.coordinate.kernels import (
    DualState,
    QuadraticModel,
    differentiate_coordinate,
    move_coordinate,
    primal_dual_sweep,
    sweep,
)
from tracenorm_torch.vector.coordinate.quadratic import ModelBuilder, step_sizes
from tracenorm_torch.vector.coordinate.state import CoordinateState, ProblemInstance
from tracenorm_torch.vector.risk.mean_loss import EPS, ScoreEvaluation
from tracenorm_torch.vector.risk.problem import ProfiledIterate
from tracenorm_torch.vector.risk.prox_penalty import ProxPenalty
from tracenorm_torch.vector.risk.splitting import Coupling

_GUESS_MARGIN = 2  # of a first guess at the bound, over the mean curvature; also its growth
_ROUNDING = 1e3 * EPS  # relative, of scores that many steps have updated

_SAFETY = 0.95  # the condition on the steps is a strict inequality
_FIRST_BALANCING = 8  # iterations; each later one waits half as long again as all before it
_MOST_REBALANCING = 4  # the factor by which one balancing may change σ, since its estimate is noisy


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
        smooth = self.instance.problem.smooth
        coef, intercept, evaluation = iterate.coef, iterate.intercept, iterate.evaluation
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


class PrimalDual(Randomized):
    """Fercoq and Bianchi's method for f(x) + g(x) + h(Ax).

    τᵢ < 1 / (βᵢ + Σⱼ mⱼ σⱼ ‖Aⱼᵢ‖²) holds at every step. The size of σ follows how far x and y have moved.
    """

    def __init__(self, instance: ProblemInstance, refresh: int | None) -> None:
        super().__init__(instance, refresh)
        assert instance.problem.coupling is not None
        self.coupling = coupling = instance.problem.coupling
        matrix, counts = _pad(coupling)
        owners, self.unit_steps = coupling.penalty.owners(), instance.residual.dual_steps
        # The sum over j, at unit steps.
        self.dual_curvatures = coupling.matrix.power(2).T @ (counts * self.unit_steps)[owners]
        self.balance = 1 / max(float((self.dual_curvatures / instance.residual.curvatures).mean()), 1.0)
        copies, image, averages = np.zeros(len(matrix.values)), np.zeros(len(owners)), np.zeros(len(owners))
        steps = self.balance * self.unit_steps
        self.duals = DualState(matrix, coupling.penalty, owners, counts, steps, image, copies, averages)
        self.iterations, self.next_balancing = 0, _FIRST_BALANCING
        self.last_balanced = instance.start.coef, averages.copy()

    def advance(self, state: CoordinateState, goal: Goal) -> CoordinateState:
        duals, before = self.duals, (self.duals.copies.copy(), self.duals.averages.copy())
        duals.image[:] = self.coupling.matrix @ state.iterate.coef
        if (iterate := self._run_epoch(state.iterate, goal)) is None:
            iterate, (duals.copies[:], duals.averages[:]) = state.iterate, before
        self.iterations += 1
        if self.iterations >= self.next_balancing:
            self._rebalance(iterate.coef)
        return self.instance.state_at(iterate, self, duals.averages.copy())

    def _sweep(self, model: QuadraticModel, order: np.ndarray, coef: np.ndarray) -> None:
        steps = _SAFETY * step_sizes(self.lipschitz + self.balance * self.dual_curvatures)
        primal_dual_sweep(model, self.penalty.as_table(), self.duals, steps, order, coef)

    def _rebalance(self, coef: np.ndarray) -> None:
        """Go halfway to the σ that makes the last moves of x and y equally long in the method's own norm."""
        primal = inner(self.dual_curvatures, (coef - self.last_balanced[0]) ** 2)
        dual = inner(1 / self.unit_steps[self.duals.owners], (self.duals.averages - self.last_balanced[1]) ** 2)
        if primal > 0 or dual > 0:
            wanted = math.sqrt(dual / primal) if primal > 0 else math.inf
            self.balance *= min(max(math.sqrt(wanted / self.balance), 1 / _MOST_REBALANCING), _MOST_REBALANCING)
            self.duals.steps[:] = self.balance * self.unit_steps
        self.last_balanced = coef, self.duals.averages.copy()
        self.next_balancing = self.iterations * 3 // 2


def _pad(coupling: Coupling) -> tuple[ColumnMatrix, np.ndarray]:
    """A with explicit zeros, so that a column holds whole blocks of rows; and the columns that touch each block."""
    entries, penalty, (height, width) = coupling.matrix.tocoo(), coupling.penalty, coupling.matrix.shape
    pairs = np.unique(penalty.owners()[entries.row] * width + entries.col)
    bounds, rows = spans(penalty.starts, pairs // width)
    where = (
        np.concatenate([entries.row, rows]),
        np.concatenate([entries.col, np.repeat(pairs % width, np.diff(bounds))]),
    )
    padded = sparse.csc_array((np.concatenate([entries.data, np.zeros(len(rows))]), where), shape=(height, width))
    padded.sum_duplicates()
    return ColumnMatrix.from_scipy(padded), np.bincount(pairs // width, minlength=penalty.blocks)
