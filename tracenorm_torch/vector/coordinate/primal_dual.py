"""Fercoq and Bianchi's primal-dual coordinate descent for f(x) + g(x) + h(Ax)."""

import math

import numpy as np
from scipy import sparse

from tracenorm_torch.driver.solver import Goal
from tracenorm_torch.linalg.operators.columns import Columns, inner, spans
from tracenorm_torch.penalties.splitting import Coupling
from tracenorm_torch.vector.coordinate.kernels import Duals, Model, primal_dual_sweep
from tracenorm_torch.vector.coordinate.quadratic import step_sizes
from tracenorm_torch.vector.coordinate.randomized import Randomized
from tracenorm_torch.vector.coordinate.task import State, Task

_SAFETY = 0.95  # the condition on the steps is a strict inequality
_FIRST_BALANCING = 8  # iterations; each later one waits half as long again as all before it


class PrimalDual(Randomized):
    """τᵢ < 1 / (βᵢ + Σⱼ mⱼ σⱼ ‖Aⱼᵢ‖²) holds at every step. The size of σ follows how far x and y have moved."""

    def __init__(self, task: Task, refresh: int | None) -> None:
        super().__init__(task, refresh)
        assert task.problem.coupling is not None
        self.coupling = coupling = task.problem.coupling
        matrix, counts = _padded(coupling)
        owners, self.unit_steps = coupling.terms.owners(), task.residual.dual_steps
        self.loads = coupling.matrix.power(2).T @ (counts * self.unit_steps)[owners]  # the sum over j, at unit steps
        self.balance = 1 / max(float((self.loads / task.residual.curvatures).mean()), 1.0)
        copies, image, averages = np.zeros(len(matrix.values)), np.zeros(len(owners)), np.zeros(len(owners))
        steps = self.balance * self.unit_steps
        self.duals = Duals(matrix, coupling.terms, owners, counts, steps, image, copies, averages)
        self.iterations, self.next_balancing, self.mark = 0, _FIRST_BALANCING, (task.start.coef, averages.copy())

    def advance(self, state: State, goal: Goal) -> State:
        duals, before = self.duals, (self.duals.copies.copy(), self.duals.averages.copy())
        duals.image[:] = self.coupling.matrix @ state.position.coef
        if (position := self._epoch(state.position, goal)) is None:
            position, (duals.copies[:], duals.averages[:]) = state.position, before
        self.iterations += 1
        if self.iterations >= self.next_balancing:
            self._rebalance(position.coef)
        return self.task.state_at(position, self, duals.averages.copy())

    def _sweep(self, model: Model, order: np.ndarray, coef: np.ndarray) -> None:
        steps = _SAFETY * step_sizes(self.lipschitz + self.balance * self.loads)
        primal_dual_sweep(model, self.terms, self.duals, steps, order, coef)

    def _rebalance(self, coef: np.ndarray) -> None:
        """Go halfway to the σ that makes the last moves of x and y equally long in the method's own norm."""
        primal = inner(self.loads, (coef - self.mark[0]) ** 2)
        dual = inner(1 / self.unit_steps[self.duals.owners], (self.duals.averages - self.mark[1]) ** 2)
        if primal > 0 or dual > 0:
            wanted = math.sqrt(dual / primal) if primal > 0 else math.inf
            self.balance *= min(max(math.sqrt(wanted / self.balance), 0.25), 4)
            self.duals.steps[:] = self.balance * self.unit_steps
        self.mark, self.next_balancing = (coef, self.duals.averages.copy()), self.iterations * 3 // 2


def _padded(coupling: Coupling) -> tuple[Columns, np.ndarray]:
    """A with explicit zeros, so that a column holds whole blocks of rows; and the columns that touch each block."""
    entries, terms, (height, width) = coupling.matrix.tocoo(), coupling.terms, coupling.matrix.shape
    pairs = np.unique(terms.owners()[entries.row] * width + entries.col)
    bounds, rows = spans(terms.starts, pairs // width)
    where = (
        np.concatenate([entries.row, rows]),
        np.concatenate([entries.col, np.repeat(pairs % width, np.diff(bounds))]),
    )
    padded = sparse.csc_array((np.concatenate([entries.data, np.zeros(len(rows))]), where), shape=(height, width))
    padded.sum_duplicates()
    return Columns.from_scipy(padded), np.bincount(pairs // width, minlength=terms.blocks)
