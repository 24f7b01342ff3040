"""The default method: solve the problem on the blocks most likely to matter, then look at all blocks again."""

import numpy as np

from tracenorm_torch.driver.solver import Goal, Report
from tracenorm_torch.vector.coordinate.newton import ProximalNewton
from tracenorm_torch.vector.coordinate.task import State, Task
from tracenorm_torch.vector.risk.certificate import lower_bound
from tracenorm_torch.vector.risk.problem import Point, Position

_MOST_STEPS = 8  # on one working set, before all blocks are checked again
_NEAR = 0.7  # a zero block whose slope is below this share of its threshold stays out


class WorkingSetNewton:
    """An iteration is a Newton step. All of X is read only when the working set is solved well enough."""

    def __init__(self, task: Task, least: int) -> None:
        self.task, self.least = task, least
        self.blocks, self.features = np.empty(0, np.int64), np.empty(0, np.int64)
        self.newton: ProximalNewton | None = None
        self.target, self.error, self.steps = 0.0, 0.0, 0

    def advance(self, state: State, goal: Goal) -> State:
        point = state.point if state.features is not None else self._focus(state, goal)
        assert self.newton is not None
        problem, self.steps = self.newton.problem, self.steps + 1
        point = self.newton.step(point, min(max(0.3 * self.target / self.error, 1e-10), 0.3), goal.expired)
        objective = problem.objective(point)
        # The error that a step leaves is about its own length times the model's drift. Only a small one is measured.
        is_due = self.newton.drift * goal.gap(state.report.objective, objective) ** 0.5 <= 10 * self.target
        is_done = self.steps >= _MOST_STEPS or not self.task.problem.has_bound
        if is_due and not is_done and problem is not self.task.problem:
            point = problem.locate(point.coef, point.intercept, point.scored)
            objective = problem.objective(point)
            self.error = goal.gap(objective, lower_bound(problem, point, None))
            is_due = self.error <= self.target
        state = State(Report(objective, rank=int(np.count_nonzero(point.coef))), point, self, features=self.features)
        return self.task.completed(state) if is_due or is_done else state

    def _focus(self, state: State, goal: Goal) -> Point:
        """Choose the working set and how well to solve it. Returns the point within it."""
        problem, position = self.task.problem, state.position
        blocks, is_complete = self._choose(position)
        is_whole = len(blocks) == problem.terms.blocks
        if self.newton is None or not np.array_equal(blocks, self.blocks):
            part, self.features = (problem, np.arange(len(position.coef))) if is_whole else problem.take(blocks)
            self.blocks, self.newton = blocks, ProximalNewton(part, self.task.random, self.newton)
        self.error, self.steps = min(max(state.error(goal), 1e-16), 1.0), 0
        self.target = max(goal.tol / 2, self.error * (0 if is_whole else 1e-3 if is_complete else 0.1), 1e-13)
        return Point(position.coef[self.features], position.intercept, position.scored, position.quadratic)

    def _choose(self, position: Position) -> tuple[np.ndarray, bool]:
        """The non-zero blocks and the most urgent others, and whether every block that wants to move is among them."""
        terms = self.task.problem.terms
        if terms.blocks <= self.least:
            return np.arange(terms.blocks), True
        urgency = terms.urgency(position.coef, self.task.problem.smooth.with_linear(position.gradient))
        blocks = np.flatnonzero(urgency > _NEAR)
        urgency = urgency[blocks]
        needed, wanting = np.count_nonzero(np.isinf(urgency)), np.count_nonzero(urgency > 1)
        if wanting == needed and self.newton is not None and np.isin(blocks[urgency > 1], self.blocks).all():
            return self.blocks, True
        growth = 4 if needed > 0.6 * len(self.blocks) else 2
        size = min(max(growth * needed, needed + self.least), 2 * wanting + self.least)
        if size < len(blocks):
            blocks = np.sort(blocks[np.argpartition(-urgency, size)[:size]])
        return blocks if len(blocks) else np.zeros(1, np.int64), bool(wanting <= size)
