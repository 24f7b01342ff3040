"""The solver for a ridge alone: preconditioned L-BFGS on dense weights."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from tracenorm_torch.driver.solver import Goal, Status
from tracenorm_torch.linalg.decompositions.spectrum import Spectrum
from tracenorm_torch.linalg.lbfgs import MEMORY, Tangent, descend
from tracenorm_torch.linalg.operators.base import Sum
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.linalg.operators.scatter import Scatter
from tracenorm_torch.matrix.risk.base import Point, positive_diagonal
from tracenorm_torch.matrix.risk.dense import dense_point
from tracenorm_torch.matrix.risk.examples import ExampleRisk
from tracenorm_torch.matrix.solvers.base import MatrixSolver, Problem
from tracenorm_torch.matrix.solvers.monitor import DualCandidate, GapMonitor, MonitoredState
from tracenorm_torch.runtime.kernels import product, summing_dtype
from tracenorm_torch.runtime.memory import empty_matrix
from tracenorm_torch.runtime.tensor_cores import steering

_ITERATIONS = 25  # of L-BFGS in a step; then the preconditioner is measured again
_MARGIN = 0.8  # of tol: a step ends at this estimated gap, which leaves the proof some room
_MOST_FAILED_PROOFS = 5  # the estimate misses no direction here, so by then it is rounding that the proof has met
_LEAST_AXES = 64  # of the covariance, where there are too many features to take them all
_MOST_AXES = 512
_AXES_AN_OUTPUT = 2  # so that finding them costs about four gradients
_DENSE_AXES = 4  # up to this many times as many features, one product with dense rows gives all axes as cheaply
_LONGEST_SECANT = 2.0  # in steps of log ridge as long as the last


@dataclass(frozen=True)
class _Covariance:
    """The rows' covariance about each output's centre: its leading axes, and a diagonal for the rest."""

    spectrum: Spectrum
    rest: Tensor | None  # (d,), or None if the axes span all features


@dataclass(frozen=True)
class QuasiNewtonState(MonitoredState):
    tangent: Tangent  # the objective and its gradient at [W; b], flattened
    ridge: float
    covariance: _Covariance | None  # kept along a path; None if it is to be measured


@dataclass(frozen=True)
class QuasiNewton(MatrixSolver[QuasiNewtonState]):
    """L-BFGS (Liu and Nocedal, 1989) with a Kronecker-factored preconditioner. `tn.fit` uses it for `L2()`."""

    default_max_iter: ClassVar[int] = 400
    patience: ClassVar[int] = 3
    takes_ridge: ClassVar[bool] = True
    has_balanced_answer: ClassVar[bool] = False

    def start(self, problem: Problem, goal: Goal) -> QuasiNewtonState:
        objective, point = _Objective(problem), problem.start
        earlier = [state for state in problem.earlier_states if isinstance(state, QuasiNewtonState)]
        bias = point.right.new_zeros(1, len(point.right)) if point.bias is None else point.bias[None]
        position = torch.cat([point.weights.to_dense(), bias]).flatten()
        if len(earlier) == 2 and 0 < objective.ridge < earlier[1].ridge < earlier[0].ridge:
            length = math.log(objective.ridge / earlier[1].ridge) / math.log(earlier[1].ridge / earlier[0].ridge)
            position = earlier[0].tangent.position.lerp(position, 1 + min(length, _LONGEST_SECANT))
        tangent = objective.evaluate(position)
        if not problem.risk.processes.agree(bool(tangent.value.isfinite())):
            return self.start(replace(problem, start=problem.origin.point, earlier_states=()), goal)
        monitor = GapMonitor.at(problem, norm=0.0).allow_tf32(problem)
        return _make_state(objective, goal, monitor, tangent, earlier[-1].covariance if earlier else None)

    def step(self, problem: Problem, state: QuasiNewtonState, goal: Goal) -> QuasiNewtonState:
        """Measure the curvature, descend until the gap looks small enough, and estimate it."""
        objective, tangent, processes = _Objective(problem), state.tangent, problem.risk.processes
        with steering(state.monitor.uses_tf32):
            preconditioner = _Preconditioner(objective, state.answer, state.covariance)
            wanted = _MARGIN * min(goal.tol, state.monitor.proof_threshold(goal))
            memory = max(2, min(MEMORY, problem.risk.budget // (8 * tangent.position.nbytes)))
            covariance = None  # a step that runs to its end needs a better one
            for tangent, _ in descend(
                state.tangent, objective.evaluate, preconditioner.apply, _ITERATIONS, processes, memory
            ):
                value, excess = processes.read(tangent.value, preconditioner.estimate_excess(tangent.gradient))
                if problem.gap(goal, value, value - excess) <= wanted or goal.expired():
                    covariance = preconditioner.covariance
                    break
        if state.monitor.uses_tf32:  # what is reported must be in true float32
            tangent = objective.evaluate(tangent.position)
        return _make_state(objective, goal, state.monitor, tangent, covariance, preconditioner)

    def finish(self, problem: Problem, state: QuasiNewtonState, goal: Goal) -> QuasiNewtonState:
        return state.with_last_proof(problem, goal)


class _Objective:
    """risk + ridge · ‖W‖²_F / 2 as a function of [W; b], (d + 1, k), flattened."""

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.risk, ExampleRisk)
        self.problem, self.risk, self.ridge = problem, problem.risk, problem.form.ridge

    def unpack(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        matrix = vector.view(-1, self.risk.shape[1])
        return matrix[:-1], matrix[-1]

    def evaluate(self, position: Tensor) -> Tangent:
        weights, bias = self.unpack(position)
        value, in_weights, in_bias = self.risk.evaluate_dense(weights, bias)
        gradient = torch.cat([in_weights.add(weights, alpha=self.ridge), in_bias[None] * self.risk.has_intercept])
        return Tangent(position, value + self.ridge / 2 * _sum_of_squares(weights), gradient.flatten())


class _Preconditioner:
    """Each output's Hessian, taken as its own curvature times one covariance, plus the ridge.

    Each intercept follows its output's weights, so that the scores at that output's centre stay put.
    """

    def __init__(self, objective: _Objective, point: Point, covariance: _Covariance | None) -> None:
        self.objective, risk = objective, objective.risk
        hessian = empty_matrix(point.right, len(risk.weights), risk.shape[1])  # the weighted diagonal of each row's
        for rows, scores in risk.scores(point):
            curvature = risk.loss.curvature(scores, risk.targets[rows]).clamp(min=0)
            torch.mul(curvature, risk.weights[rows, None], out=hessian[rows])
        self.diagonal = positive_diagonal(risk.processes.sum(hessian.sum(0)))
        self.centres = risk.pull_back(hessian) / self.diagonal if risk.has_intercept else hessian.new_zeros(risk.shape)
        self.covariance = covariance or self._measure_covariance(hessian.sum(1) / self.diagonal.sum())

        variances = self.covariance.spectrum.values.to(hessian)
        self.damping = max(objective.ridge, torch.finfo(risk.dtype).tiny ** 0.5)
        least = torch.finfo(risk.dtype).eps * variances[0]
        self.axis_scale = 1 / (variances.clamp(min=least)[:, None] * self.diagonal + self.damping)

    def apply(self, gradient: Tensor) -> Tensor:
        in_weights, in_bias = self.objective.unpack(gradient)
        axes, rest = self.covariance.spectrum.vectors, self.covariance.rest
        in_weights = in_weights - self.centres * in_bias
        along = product(axes.T, in_weights)
        if rest is None:
            step = product(axes, along * self.axis_scale)
        else:
            step = in_weights.sub_(product(axes, along)).div_(rest[:, None] * self.diagonal + self.damping)
            step += product(axes, along * self.axis_scale - product(axes.T, step))
        return torch.cat([step, (in_bias / self.diagonal - (self.centres * step).sum(0))[None]]).flatten()

    def estimate_excess(self, gradient: Tensor) -> Tensor:
        """The duality gap that is to be expected once the intercept is optimised."""
        in_weights, in_bias = self.objective.unpack(gradient)
        in_weights = in_weights - self.centres * in_bias
        return (_sum_of_squares(in_weights) / self.damping + in_bias @ (in_bias / self.diagonal)) / 2

    def _measure_covariance(self, row_shares: Tensor) -> _Covariance:
        risk = self.objective.risk
        between = self.centres * (self.diagonal / self.diagonal.sum()).sqrt()
        operator = Sum((1.0, Scatter(risk.features, row_shares, None, risk.budget)), (-1.0, Factored(between, between)))
        operator.peers = risk.processes
        count = min(max(_AXES_AN_OUTPUT * risk.shape[1], _LEAST_AXES), _MOST_AXES)
        if risk.shape[0] <= min(_DENSE_AXES * count, 2 * _MOST_AXES) and risk.row_cost >= risk.shape[0]:
            count = risk.shape[0]
        spectrum = Spectrum.of(operator, count)
        if len(spectrum.values) == risk.shape[0]:
            return _Covariance(spectrum, None)
        assert risk.column_squares is not None
        values = spectrum.values.to(between)
        total = risk.column_squares * (spectrum.mean / risk.column_squares.mean().clamp(min=1e-30))
        rest = total - spectrum.vectors.square() @ values
        return _Covariance(spectrum, torch.maximum(rest, total / 8).clamp(max=values[-1]))


def _make_state(
    objective: _Objective,
    goal: Goal,
    monitor: GapMonitor,
    tangent: Tangent,
    covariance: _Covariance | None,
    preconditioner: _Preconditioner | None = None,
) -> QuasiNewtonState:
    """The state at a tangent, with its gap estimated, and proved if that looks worth the cost."""
    problem, risk, ridge = objective.problem, objective.risk, objective.ridge
    weights, bias = objective.unpack(tangent.position)
    in_weights, in_bias = objective.unpack(tangent.gradient)
    gradient = in_weights - ridge * weights  # the risk's
    if preconditioner is not None:
        gradient -= preconditioner.centres * in_bias
    pairing = (gradient * weights).sum(dtype=summing_dtype(risk.device))
    value, pairing_read, *squares = risk.processes.read(
        tangent.value, pairing, _sum_of_squares(weights), _sum_of_squares(gradient)
    )
    # Under a ridge alone only Frobenius norms count, so each stands for its matrix's singular values.
    size, gradient_size = torch.tensor(squares, dtype=torch.float64, device="cpu").sqrt().split(1)
    value -= ridge * squares[0] / 2

    point = dense_point(risk, weights, bias) if squares[0] else replace(problem.origin.point, bias=_kept(risk, bias))
    monitor = monitor.move(problem, point, value, size)
    monitor = monitor.estimate(problem, goal, DualCandidate(point, value, pairing_read, gradient_size, None))
    monitor = monitor.review_tf32()
    if risk.is_cheap or monitor.is_proof_due(goal):
        monitor = monitor.prove(problem, goal)
    if (certificate := monitor.certificate) is not None:  # it has the best intercept
        monitor = monitor.move(problem, certificate.point, float(risk.value(certificate.point)), size)
    if monitor.failed_proofs >= _MOST_FAILED_PROOFS:
        monitor = replace(monitor, report=replace(monitor.report, halt=Status.STALLED))
    return QuasiNewtonState(monitor, tangent, ridge, covariance)


def _kept(risk: ExampleRisk, bias: Tensor) -> Tensor | None:
    return bias if risk.has_intercept else None


def _sum_of_squares(matrix: Tensor) -> Tensor:
    return matrix.square().sum(dtype=summing_dtype(matrix.device))
