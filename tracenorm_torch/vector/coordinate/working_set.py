"""The default method: solve the problem on the blocks most likely to matter, then look at all blocks again."""

import numpy as np

from tracenorm_torch.driver.solver import Goal, Report
from tracenorm_torch.vector.coordinate.prox_newton import LEAST_DAMPING, ProximalNewton
from tracenorm_torch.vector.coordinate.state import CoordinateState, ProblemInstance
from tracenorm_torch.vector.risk.certificate import lower_bound
from tracenorm_torch.vector.risk.data import count_copyable_columns
from tracenorm_torch.vector.risk.problem import LinearIterate, ProfiledIterate
from tracenorm_torch.vector.risk.table import TabulatedPenalty

_MOST_STEPS = 8  # on one working set, before all blocks are checked again
_NEAR = 0.7  # a zero block whose gradient is below this share of its threshold stays out
_STEP_GAIN = 0.3  # a step aims at this share of the target error, and at no more than this share of the present one
_FINEST_ACCURACY = 1e-10  # of a step: sweeps cannot gain more before rounding stops them
_MEASURING_MARGIN = 10  # the error is measured once its estimate is within this factor of the target
_COMPLETE_GAIN, _PARTIAL_GAIN = 1e-3, 0.1  # the fall in error to ask of a set that holds every violator, and of others
_LEAST_ERROR, _LEAST_TARGET = 1e-16, 1e-13  # float64's rounding of one number, and of a duality gap
_CROWDED = 0.6  # if over this share of the last set is non-zero, the support is still growing fast
_GROWTH, _FAST_GROWTH = 2, 4  # the set's size, in non-zero blocks


class WorkingSetNewton:
    """An iteration is a Newton step. All of X is read only when the working set is solved well enough."""

    def __init__(self, instance: ProblemInstance, least: int) -> None:
        self.instance, self.least = instance, least
        self.blocks, self.features = np.empty(0, np.int64), np.empty(0, np.int64)
        self.newton: ProximalNewton | None = None
        self.target, self.error, self.steps = 0.0, 0.0, 0
        design = instance.problem.smooth.design
        self.most = count_copyable_columns(design.matrix) * instance.problem.penalty.blocks // design.width

    def advance(self, state: CoordinateState, goal: Goal) -> CoordinateState:
        point = state.point if state.features is not None else self._restrict(state, goal)
        assert self.newton is not None
        problem = self.newton.problem
        accuracy = min(max(_STEP_GAIN * self.target / self.error, _FINEST_ACCURACY), _STEP_GAIN)
        point = self.newton.step(point, accuracy, goal.expired)
        objective = problem.objective(point)
        self.steps += 1
        # The error that a step leaves is about its own length times the model's drift. Only a small one is measured.
        estimated_error = self.newton.drift * goal.gap(state.report.objective, objective) ** 0.5
        is_due = estimated_error <= _MEASURING_MARGIN * self.target
        is_done = self.steps >= _MOST_STEPS or not self.instance.problem.has_bound
        if is_due and not is_done and problem is not self.instance.problem:
            point = problem.profile(point.coef, point.intercept, point.evaluation)
            objective = problem.objective(point)
            self.error = goal.gap(objective, lower_bound(problem, point, None))
            is_due = self.error <= self.target
        report = Report(objective, rank=int(np.count_nonzero(point.coef)))
        state = CoordinateState(report, point, self, features=self.features)
        return self.instance.complete(state) if is_due or is_done else state

    def _restrict(self, state: CoordinateState, goal: Goal) -> LinearIterate:
        """Choose the working set and how well to solve it. Returns the point within it."""
        problem, iterate = self.instance.problem, state.iterate
        blocks, is_complete = self._choose_blocks(iterate)
        is_whole = len(blocks) == problem.penalty.blocks
        if self.newton is None or not np.array_equal(blocks, self.blocks):
            damping = LEAST_DAMPING if self.newton is None else self.newton.damping
            self.newton = None  # frees the last set's columns before the next are copied
            part, self.features = (problem, np.arange(len(iterate.coef))) if is_whole else problem.take(blocks)
            self.blocks, self.newton = blocks, ProximalNewton(part, self.instance.random, damping)
        self.steps = 0
        self.error = min(max(state.error(goal), _LEAST_ERROR), 1.0)
        gain = 0 if is_whole else _COMPLETE_GAIN if is_complete else _PARTIAL_GAIN
        self.target = max(goal.tol / 2, gain * self.error, _LEAST_TARGET)
        return LinearIterate(iterate.coef[self.features], iterate.intercept, iterate.evaluation, iterate.quadratic)

    def _choose_blocks(self, iterate: ProfiledIterate) -> tuple[np.ndarray, bool]:
        """The non-zero blocks and the others of highest priority, and whether every violator is among them."""
        penalty, smooth = self.instance.problem.penalty, self.instance.problem.smooth
        if penalty.blocks <= self.least or not isinstance(penalty, TabulatedPenalty):
            return np.arange(penalty.blocks), True
        priorities = penalty.priorities(iterate.coef, smooth.with_linear(iterate.gradient))
        blocks = np.flatnonzero(priorities > _NEAR)
        priorities = priorities[blocks]
        needed, wanted = int(np.count_nonzero(np.isinf(priorities))), int(np.count_nonzero(priorities > 1))
        if wanted == needed and self.newton is not None and np.isin(blocks[priorities > 1], self.blocks).all():
            return self.blocks, True
        growth = _FAST_GROWTH if needed > _CROWDED * len(self.blocks) else _GROWTH
        size = min(max(growth * needed, needed + self.least), _GROWTH * wanted + self.least, max(self.most, needed + 1))
        if size < len(blocks):
            blocks = np.sort(blocks[np.argpartition(-priorities, size)[:size]])
        return blocks if len(blocks) else np.zeros(1, np.int64), bool(wanted <= size)
