"""Fercoq and Bianchi's primal-dual coordinate descent for f(x) + g(x) + h(Ax)."""

import math

import numpy as np
from scipy import sparse

from tracenorm_torch.driver.solver import Goal
from tracenorm_torch.linalg.operators.columns import ColumnMatrix, inner, spans
from tracenorm_torch.vector.coordinate.kernels import DualState, QuadraticModel, primal_dual_sweep
from tracenorm_torch.vector.coordinate.quadratic import step_sizes
from tracenorm_torch.vector.coordinate.randomized import Randomized
from tracenorm_torch.vector.coordinate.state import CoordinateState, ProblemInstance
from tracenorm_torch.vector.risk.splitting import Coupling

_SAFETY = 0.95  # the condition on the steps is a strict inequality
_FIRST_BALANCING = 8  # iterations; each later one waits half as long again as all before it
_MOST_REBALANCING = 4  # the factor by which one balancing may change σ, since its estimate is noisy


class PrimalDual(Randomized):
    """τᵢ < 1 / (βᵢ + Σⱼ mⱼ σⱼ ‖Aⱼᵢ‖²) holds at every step. The size of σ follows how far x and y have moved."""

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
