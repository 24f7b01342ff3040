"""The corrective move: L-BFGS on the factors within a subspace, with ‖U‖²/2 + ‖V‖²/2 standing for the norm."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from tracenorm_torch.driver.solver import Goal
from tracenorm_torch.linalg.lbfgs import Tangent, descend
from tracenorm_torch.linalg.operators.factored import balance
from tracenorm_torch.matrix.risk.base import Curvature, Evaluation, Point, Risk, Within, evaluation_cost
from tracenorm_torch.matrix.solvers.base import Problem
from tracenorm_torch.matrix.solvers.block.merit import AugmentedLagrangian
from tracenorm_torch.matrix.solvers.block.preconditioner import FactorPreconditioner
from tracenorm_torch.matrix.solvers.block.sketch import LEAST_PROBES
from tracenorm_torch.matrix.solvers.block.state import BlockState, Iterate
from tracenorm_torch.matrix.solvers.subspace import Subspace
from tracenorm_torch.runtime.kernels import product, summing_dtype
from tracenorm_torch.runtime.tensor_cores import steering


class _StoppingRule(NamedTuple):
    least_iterations: int
    most_iterations: int = 60  # by then the preconditioner is stale
    least_gain: float = 0.015  # of what the run has gained: when three iterations add less, new atoms will do better

    def is_met(self, gains: list[float]) -> bool:
        return len(gains) >= self.least_iterations and sum(gains[-3:]) <= self.least_gain * sum(gains)


_LEAST_ITERATIONS = (8, 40)  # the range of the count that balances the correction's cost against the rest of a step
_FAR_GAP = 0.2  # above it the subspace is still poor, and about half as many iterations will do
_NEAR = 0.2  # of the merit: a point is near the minimum if the preconditioner expects to gain less
# On a local model, whose iterations are cheap:
_FAR_RULE = _StoppingRule(8, most_iterations=26)  # by then a long move has left the model behind
_NEAR_RULE = _StoppingRule(8, most_iterations=40, least_gain=0.005)
_FINAL_RULE = _StoppingRule(8, most_iterations=40, least_gain=0.002)  # the whole space has no new direction to wait for
_WAYPOINT = 12  # the iteration to fall back on
_LONG_MOVE = 0.02  # of the merit: after a smaller gain, mending the point is not worth a pass over the scores
_MOST_INFLATION = 1000  # bfloat16 then errs by a few percent of a move, which is less than the model does
_TRUSTED = 0.35  # of the gain that a model forecast: with less, the true risk takes over


def correct(
    problem: Problem,
    goal: Goal,
    space: Subspace,
    iterate: Iterate,
    merit: AugmentedLagrangian,
    last: BlockState,
    allows_low_precision: bool,
) -> tuple[Iterate, Curvature]:
    """The iterate after L-BFGS, which runs until it adds little, and the curvature that preconditioned it."""
    risk, point = problem.risk, iterate.point
    with steering(last.monitor.uses_tf32):
        within = (risk.in_low_precision() if last.sketch.is_low_precision else risk).within(space.rows)
        function, curvature = _FactoredMerit(risk, within, point, merit), risk.curvature(point, space.rows)
        preconditioner = FactorPreconditioner(risk, curvature, point, iterate.lam, problem.form.ridge)
        found = within(point.left, point.right, point.bias)
        first = function.tangent(function.start, found)

    def follow_local_model() -> Iterate | None:
        """Where L-BFGS on a cheap model of the risk leads, if the true risk agrees that it is better."""
        before = merit.value(iterate)
        (decrement,) = risk.processes.read(first.gradient @ function.precondition(preconditioner, first.gradient) / 2)
        is_near = decrement <= _NEAR * abs(before)
        may_round = allows_low_precision and float(preconditioner.inflation) <= _MOST_INFLATION
        if (model := risk.local_model(space.rows, point, found, curvature, is_near, may_round)) is None:
            return None
        rule = (_FINAL_RULE if space.is_whole else _NEAR_RULE) if is_near else _FAR_RULE
        sharper = preconditioner if model.hessians is None else preconditioner.with_hessians(model.hessians)
        trail = _FactoredMerit(risk, model.evaluate, point, merit).minimise(first, sharper, rule, goal)
        rounding = torch.finfo(risk.dtype).eps * abs(before)
        for end in reversed(trail):  # a run that went beyond the model's reach may have begun well
            moved, singular_values = function.point_at(space, end.position)
            (forecast,) = risk.processes.read(first.value - end.value)
            moved = model.mend(moved) if forecast > _LONG_MOVE * abs(before) else moved
            reached = function.iterate_of(moved, singular_values)
            if before - merit.value(reached) + rounding >= _TRUSTED * forecast:
                return reached
        return None

    if risk.has_local_model(space.size, point.rank) and (reached := follow_local_model()) is not None:
        return reached, curvature
    least_iterations = _least_iterations(risk, space, point.rank, last.report.estimated_gap)
    with steering(last.monitor.uses_tf32):
        end = function.minimise(first, preconditioner, _StoppingRule(least_iterations), goal)[-1]
    return function.iterate_of(*function.point_at(space, end.position)), curvature


class _FactoredMerit:
    """The merit as a smooth function of (left, right, bias), laid out as one vector."""

    def __init__(self, risk: Risk, risk_within: Within, point: Point, merit: AugmentedLagrangian) -> None:
        self.risk, self.risk_within, self.merit = risk, risk_within, merit
        self.shapes = point.left.shape, point.right.shape
        bias = point.right.new_zeros(risk.shape[1]) if point.bias is None else point.bias
        self.start = _pack(point.left, point.right, bias)

    def minimise(
        self, first: Tangent, preconditioner: FactorPreconditioner, rule: _StoppingRule, goal: Goal
    ) -> list[Tangent]:
        """The point at `_WAYPOINT`, if the run went further, and the last."""
        tangent, gains, trail = first, [], []
        precondition = partial(self.precondition, preconditioner)
        for tangent, gain in descend(first, self.evaluate, precondition, rule.most_iterations, self.risk.processes):
            gains.append(gain)
            if goal.expired() or rule.is_met(gains):
                break
            if len(gains) == _WAYPOINT:
                trail.append(tangent)
        return [*trail, tangent]

    def precondition(self, preconditioner: FactorPreconditioner, gradient: Tensor) -> Tensor:
        return _pack(*preconditioner.apply(*self.unpack(gradient)))

    def point_at(self, space: Subspace, position: Tensor) -> tuple[Point, Tensor]:
        """With balanced factors, and its singular values."""
        risk, (left, right, bias) = self.risk, self.unpack(position)
        to_left, singular_values, to_right = risk.processes.agree(balance(left, right))
        left, right = product(left, to_left.to(left)), product(right, to_right.to(right))
        return Point(left, right, bias if risk.has_intercept else None, space.rows.matmul(left)), singular_values

    def iterate_of(self, point: Point, singular_values: Tensor) -> Iterate:
        """With the true risk."""
        value = float(self.risk.value(point))
        return Iterate(point, singular_values, value, self.merit.value_and_lam(value, singular_values)[1])

    def unpack(self, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        left_shape, right_shape = self.shapes
        left, right, bias = vector.split([left_shape.numel(), right_shape.numel(), self.risk.shape[1]])
        return left.view(left_shape), right.view(right_shape), bias

    def evaluate(self, position: Tensor) -> Tangent:
        left, right, bias = self.unpack(position)
        return self.tangent(position, self.risk_within(left, right, bias if self.risk.has_intercept else None))

    def tangent(self, position: Tensor, found: Evaluation) -> Tangent:
        """From the risk's evaluation at the position."""
        (left, right, bias), (value, in_left, in_right, in_bias) = self.unpack(position), found
        wide = summing_dtype(position.device)
        if ridge := self.merit.form.ridge:
            left_gram, right_gram = product(left.T, left), product(right.T, right)
            value = value + ridge / 2 * (left_gram * right_gram).sum(dtype=wide)
            in_left = in_left + product(left, ridge * right_gram)
            in_right = in_right + product(right, ridge * left_gram)
        factors = position[: -len(bias)]
        value, in_risk, in_norm = self.merit.evaluate(value, factors.square().sum(dtype=wide) / 2)
        gradient = _pack(in_left, in_right, in_bias * self.risk.has_intercept).mul_(in_risk)
        gradient[: len(factors)].addcmul_(factors, in_norm.to(factors.dtype))
        return Tangent(position, value, gradient)


def _least_iterations(risk: Risk, space: Subspace, rank: int, gap: float | None) -> int:
    """About as many iterations as the rest of a step costs, by a count of multiply-adds a row."""
    iteration_cost = evaluation_cost(space.size, rank, risk.shape[1])
    cost_of_reading = 2 * risk.row_cost * (rank + LEAST_PROBES)
    fewest, most = _LEAST_ITERATIONS
    count = min(fewest + round(cost_of_reading / iteration_cost), most)
    return (count + fewest // 2) // 2 if gap is not None and gap > _FAR_GAP else count


def _pack(*parts: Tensor) -> Tensor:
    return torch.cat([part.flatten() for part in parts])
