"""The corrective move: L-BFGS on the factors within a subspace, with ‖U‖²/2 + ‖V‖²/2 standing for the norm."""

import torch
from torch import Tensor

from tracenorm_torch.driver.solver import Goal
from tracenorm_torch.linalg.lbfgs import Tangent, descend
from tracenorm_torch.matrix.risk.base import Curvature, Point, Risk
from tracenorm_torch.matrix.solvers.base import Problem
from tracenorm_torch.matrix.solvers.block.merit import AugmentedLagrangian
from tracenorm_torch.matrix.solvers.block.preconditioner import FactorPreconditioner
from tracenorm_torch.matrix.solvers.block.sketch import LEAST_PROBES
from tracenorm_torch.matrix.solvers.block.state import BlockState, Iterate
from tracenorm_torch.matrix.solvers.subspace import Subspace
from tracenorm_torch.runtime.kernels import product, summing_dtype
from tracenorm_torch.runtime.tensor_cores import steering

_MOST_ITERATIONS = 60  # by then the preconditioner is stale
_LEAST_GAIN = 0.015  # of what the correction has gained: when three iterations add less, new atoms will do better
_LEAST_ITERATIONS = (8, 40)  # the range of the count that balances the correction's cost against the rest of a step
_LOSS_COST = 64  # multiply-adds that a loss's derivative costs for each score
_FAR_GAP = 0.2  # above it the subspace is still poor, and about half as many iterations will do


def correct(
    problem: Problem, goal: Goal, space: Subspace, iterate: Iterate, merit: AugmentedLagrangian, last: BlockState
) -> tuple[Iterate, Curvature]:
    """The iterate after L-BFGS, which runs until it adds little, and the curvature that preconditioned it."""
    risk = problem.risk
    with steering(last.monitor.uses_tf32):
        function = _FactoredMerit(
            risk.in_low_precision() if last.sketch.is_low_precision else risk, space, iterate, merit
        )
        curvature = risk.curvature(iterate.point, space.rows)
        preconditioner = FactorPreconditioner(risk, curvature, iterate.point, iterate.lam, problem.form.ridge)
        least_iterations = _least_iterations(risk, space, iterate.point.rank, last.report.estimated_gap)

        def precondition(gradient: Tensor) -> Tensor:
            return _pack(*preconditioner.apply(*function.unpack(gradient)))

        first = function.evaluate(function.start)
        position, gains = first.position, []
        for tangent, gain in descend(first, function.evaluate, precondition, _MOST_ITERATIONS, risk.processes):
            position = tangent.position
            gains.append(gain)
            if goal.expired() or (len(gains) >= least_iterations and sum(gains[-3:]) <= _LEAST_GAIN * sum(gains)):
                break

    left, right, bias = function.unpack(position)
    point = Point(left, right, bias if risk.has_intercept else None, product(space.rows, left))
    point, singular_values = point.recompress(risk.processes)
    value = float(risk.value(point))
    _, lam = merit.value_and_lam(value, singular_values)
    return Iterate(point, singular_values, value, lam), curvature


class _FactoredMerit:
    """The merit as a smooth function of (left, right, bias), laid out as one vector."""

    def __init__(self, risk: Risk, space: Subspace, iterate: Iterate, merit: AugmentedLagrangian) -> None:
        point = iterate.point
        self.risk, self.merit = risk, merit
        self.risk_within = risk.within(space.rows)
        self.shapes = point.left.shape, point.right.shape
        bias = point.right.new_zeros(risk.shape[1]) if point.bias is None else point.bias
        self.start = _pack(point.left, point.right, bias)

    def unpack(self, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        left_shape, right_shape = self.shapes
        left, right, bias = vector.split([left_shape.numel(), right_shape.numel(), self.risk.shape[1]])
        return left.view(left_shape), right.view(right_shape), bias

    def evaluate(self, position: Tensor) -> Tangent:
        left, right, bias = self.unpack(position)
        wide = summing_dtype(position.device)
        value, in_left, in_right, in_bias = self.risk_within(left, right, bias if self.risk.has_intercept else None)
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
    size, outputs = space.size, risk.shape[1]
    iteration_cost = min(2 * size * outputs, 2 * size * rank + 3 * rank * outputs) + _LOSS_COST * outputs
    cost_of_reading = 2 * risk.row_cost * (rank + LEAST_PROBES)
    fewest, most = _LEAST_ITERATIONS
    count = min(fewest + round(cost_of_reading / iteration_cost), most)
    return (count + fewest // 2) // 2 if gap is not None and gap > _FAR_GAP else count


def _pack(*parts: Tensor) -> Tensor:
    return torch.cat([part.flatten() for part in parts])
