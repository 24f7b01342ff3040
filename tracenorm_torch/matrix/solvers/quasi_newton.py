"""The solver for a ridge alone: preconditioned L-BFGS on dense weights."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from tracenorm_torch.driver.solver import Goal, Status
from tracenorm_torch.linalg.lbfgs import MEMORY, ValueAndGradient
from tracenorm_torch.linalg.operators.low_precision import has_low_precision
from tracenorm_torch.matrix.risk.dense import dense_point
from tracenorm_torch.matrix.risk.examples import ExampleRisk
from tracenorm_torch.matrix.solvers.base import MatrixSolver, Problem
from tracenorm_torch.matrix.solvers.dense_preconditioner import DensePreconditioner
from tracenorm_torch.matrix.solvers.monitor import DualCandidate, GapMonitor, MonitoredState
from tracenorm_torch.matrix.solvers.ridge_objective import RidgeObjective
from tracenorm_torch.matrix.solvers.row_covariance import RowCovariance
from tracenorm_torch.matrix.solvers.tf32 import TF32Switch
from tracenorm_torch.runtime.kernels import sum_of_squares
from tracenorm_torch.runtime.tensor_cores import reduced_precision

_ITERATIONS = 25  # of L-BFGS in a step; then the preconditioner is measured again
_MARGIN = 0.8  # of tol: a step ends at this estimated gap, which leaves the proof some room
_MOST_FAILED_PROOFS = 5  # the estimate misses no direction here, so by then it is rounding that the proof has met
_SLOW_ITERATIONS = 15  # after a step that took this many, hard rows repay their cost
_ROUGH_GAP, _ROUGH_GAIN = 0.1, 3e-4  # bfloat16 is used from above this gap, until an iteration gains only this share
_LONGEST_SECANT = 2.0  # in steps of log ridge as long as the last


@dataclass(frozen=True)
class QuasiNewtonState(MonitoredState):
    current: ValueAndGradient  # the objective and its gradient at [W; b], flattened
    ridge: float
    tf32: TF32Switch
    covariance: RowCovariance | None = None  # kept along a path; None if it is to be measured
    is_slow: bool = False  # whether a step has taken many iterations, here or earlier on the path


@dataclass(frozen=True)
class QuasiNewton(MatrixSolver[QuasiNewtonState]):
    """L-BFGS (Liu and Nocedal, 1989) with a Kronecker-factored preconditioner. `tn.fit` uses it for `L2()`."""

    default_max_iter: ClassVar[int] = 400
    patience: ClassVar[int] = 3
    takes_ridge: ClassVar[bool] = True
    has_dense_weights: ClassVar[bool] = True

    def start(self, problem: Problem, goal: Goal) -> QuasiNewtonState:
        objective, point = _objective_of(problem), problem.start
        earlier = [state for state in problem.earlier_states if isinstance(state, QuasiNewtonState)]
        position = objective.position_of(point.weights, point.bias)
        if len(earlier) == 2 and 0 < objective.ridge < earlier[1].ridge < earlier[0].ridge:
            length = math.log(objective.ridge / earlier[1].ridge) / math.log(earlier[1].ridge / earlier[0].ridge)
            position = earlier[0].current.position.lerp(position, 1 + min(length, _LONGEST_SECANT))
        current = objective.evaluate(position)
        if not problem.risk.processes.agree(bool(current.value.isfinite())):
            return self.start(replace(problem, start=problem.null.point, earlier_states=()), goal)
        monitor = GapMonitor.at(problem, norm=0.0)
        state = QuasiNewtonState(monitor, current, objective.ridge, TF32Switch.first(problem.risk))
        if earlier:
            state = replace(state, covariance=earlier[-1].covariance, is_slow=earlier[-1].is_slow)
        return _with_gap(problem, goal, state)

    def step(self, problem: Problem, state: QuasiNewtonState, goal: Goal) -> QuasiNewtonState:
        """Measure the curvature, descend until the gap looks small enough, and estimate it."""
        objective, current, processes = _objective_of(problem), state.current, problem.risk.processes
        wanted = _MARGIN * min(goal.tol, state.monitor.proof_threshold(goal))
        with reduced_precision(state.tf32.is_on):
            inverse = objective.preconditioner(current.position, state.covariance, state.is_slow)
        start = _after_rough_start(objective, state, inverse, goal)

        def is_done(reached: ValueAndGradient, gains: list[float]) -> bool:
            excess = inverse.estimate_excess(*objective.unpack(reached.gradient))
            value, excess_read = processes.read(reached.value, excess)
            return goal.gap(value, value - excess_read) <= wanted or goal.expired()

        with reduced_precision(state.tf32.is_on):
            current, gains = objective.minimise(start, inverse, _ITERATIONS, MEMORY, is_done)
        if state.tf32.is_on:  # what is reported must be in true float32
            current = objective.evaluate(current.position)
        is_slow = state.is_slow or (len(gains) >= _SLOW_ITERATIONS and not problem.risk.is_cheap)
        covariance = inverse.covariance if len(gains) < _ITERATIONS else None  # after a whole step it is stale
        state = replace(state, current=current, covariance=covariance, is_slow=is_slow)
        return _with_gap(problem, goal, state, inverse)

    def finish(self, problem: Problem, state: QuasiNewtonState, goal: Goal) -> QuasiNewtonState:
        is_hopeless = state.monitor.estimated_bound <= state.report.lower_bound  # a proof would add nothing
        return state if is_hopeless else state.with_last_proof(problem, goal)


def _after_rough_start(
    objective: RidgeObjective, state: QuasiNewtonState, inverse: DensePreconditioner, goal: Goal
) -> ValueAndGradient:
    """Far from the optimum, where iterations in bfloat16 lead, if the true objective agrees that it is better."""
    risk, start = objective.risk, state.current
    is_far = (state.report.estimated_gap or 0.0) > _ROUGH_GAP and not risk.is_cheap
    if not is_far or risk.processes.any(not has_low_precision(risk.dtype, risk.device)) or risk.is_wide_and_sparse:
        return start
    (before,) = risk.processes.read(start.value)

    def is_done(_: object, gains: list[float]) -> bool:
        return gains[-1] < _ROUGH_GAIN * abs(before - sum(gains)) or goal.expired()

    with reduced_precision(False, in_bfloat16=True):
        end, _ = objective.descend(objective.evaluate, start, inverse, _ITERATIONS, MEMORY, is_done)
    reached = objective.evaluate(end.position)
    (after,) = risk.processes.read(reached.value)
    return reached if after < before else start


def _objective_of(problem: Problem) -> RidgeObjective:
    assert isinstance(problem.risk, ExampleRisk)
    return RidgeObjective(problem.risk, problem.form.ridge)


def _with_gap(
    problem: Problem, goal: Goal, state: QuasiNewtonState, inverse: DensePreconditioner | None = None
) -> QuasiNewtonState:
    """With the gap at its present weights estimated, and proved if that looks worth the cost."""
    objective, current = _objective_of(problem), state.current
    risk, ridge = objective.risk, objective.ridge
    weights, bias = objective.unpack(current.position)
    in_weights, in_bias = objective.unpack(current.gradient)
    gradient = in_weights - ridge * weights  # the risk's
    spill: Tensor | float = 0.0
    if inverse is not None:  # as it will be once the intercept is optimised
        gradient -= inverse.centres * in_bias
        spill = inverse.spill(in_bias)
    pairing = (gradient * weights).sum(dtype=torch.float64)
    value, pairing_read, *squares = risk.processes.read(
        current.value, pairing, sum_of_squares(weights), sum_of_squares(gradient) + spill
    )
    # Under a ridge alone only Frobenius norms count, so each stands for its matrix's singular values.
    size, gradient_size = torch.tensor(squares, dtype=torch.float64, device="cpu").sqrt().split(1)
    value -= ridge * squares[0] / 2

    if squares[0]:
        point = dense_point(risk, weights, bias)
    else:
        point = replace(problem.null.point, bias=bias if risk.has_intercept else None)
    monitor = state.monitor.move(problem, point, value, size)
    monitor = monitor.estimate(problem, goal, DualCandidate(point, value, pairing_read, gradient_size, None))
    tf32 = state.tf32.after(monitor.report)
    if risk.is_cheap or monitor.is_proof_due(goal):
        monitor = monitor.prove(problem, goal)
    if (certificate := monitor.certificate) is not None:  # it has the best intercept
        monitor = monitor.move(problem, certificate.point, float(risk.value(certificate.point)), size)
    if monitor.failed_proofs >= _MOST_FAILED_PROOFS:
        monitor = monitor.halted(Status.STALLED)
    return replace(state, monitor=monitor, tf32=tf32)
