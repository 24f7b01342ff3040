"""The merit as a smooth function of the factors, with ‖U‖²/2 + ‖V‖²/2 standing for the norm."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from tracenorm_torch.driver.solver import Goal
from tracenorm_torch.linalg.lbfgs import ValueAndGradient, descend
from tracenorm_torch.linalg.operators.factored import balance
from tracenorm_torch.linalg.operators.rows import RowMatrix
from tracenorm_torch.matrix.risk.base import Evaluation, Point, Risk, Within
from tracenorm_torch.matrix.solvers.block.merit import AugmentedLagrangian
from tracenorm_torch.matrix.solvers.block.preconditioner import FactorPreconditioner
from tracenorm_torch.matrix.solvers.block.state import Iterate
from tracenorm_torch.runtime.kernels import product, sum_of_squares

_WAYPOINT = 12  # the iteration to fall back on


class FactoredMerit:
    """The merit as a smooth function of (left, right, bias), laid out as one vector."""

    def __init__(self, risk: Risk, risk_within: Within, point: Point, merit: AugmentedLagrangian) -> None:
        self.risk, self.risk_within, self.merit = risk, risk_within, merit
        self.shapes = point.left.shape, point.right.shape
        bias = point.right.new_zeros(risk.shape[1]) if point.bias is None else point.bias
        self.start = _pack(point.left, point.right, bias)

    def minimise(
        self,
        first: ValueAndGradient,
        preconditioner: FactorPreconditioner,
        most_iterations: int,
        is_done: Callable[[list[float]], bool],
        goal: Goal,
    ) -> list[ValueAndGradient]:
        """L-BFGS, until its gains say that it `is_done`: the point at `_WAYPOINT` if it went further, and the last."""
        current, gains, trail = first, [], []
        precondition = partial(self.precondition, preconditioner)
        for current, gain in descend(first, self.evaluate, precondition, most_iterations, self.risk.processes):
            gains.append(gain)
            if goal.expired() or is_done(gains):
                break
            if len(gains) == _WAYPOINT:
                trail.append(current)
        return [*trail, current]

    def precondition(self, preconditioner: FactorPreconditioner, gradient: Tensor) -> Tensor:
        return _pack(*preconditioner.apply(*self.unpack(gradient)))

    def point_at(self, rows: RowMatrix, position: Tensor) -> tuple[Point, Tensor]:
        """With balanced factors, and its singular values."""
        risk, (left, right, bias) = self.risk, self.unpack(position)
        to_left, singular_values, to_right = risk.processes.agree(balance(left, right))
        left, right = product(left, to_left.to(left)), product(right, to_right.to(right))
        return Point(left, right, bias if risk.has_intercept else None, rows.matmul(left)), singular_values

    def iterate_of(self, point: Point, singular_values: Tensor) -> Iterate:
        """With the true risk."""
        value = float(self.risk.value(point))
        return Iterate(point, singular_values, value, self.merit.value_and_lam(value, singular_values)[1])

    def unpack(self, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        left_shape, right_shape = self.shapes
        left, right, bias = vector.split([left_shape.numel(), right_shape.numel(), self.risk.shape[1]])
        return left.view(left_shape), right.view(right_shape), bias

    def evaluate(self, position: Tensor) -> ValueAndGradient:
        left, right, bias = self.unpack(position)
        return self.value_and_gradient(
            position, self.risk_within(left, right, bias if self.risk.has_intercept else None)
        )

    def value_and_gradient(self, position: Tensor, found: Evaluation) -> ValueAndGradient:
        """From the risk's evaluation at the position."""
        (left, right, bias), (value, in_left, in_right, in_bias) = self.unpack(position), found
        if ridge := self.merit.form.ridge:
            left_gram, right_gram = product(left.T, left), product(right.T, right)
            value = value + ridge / 2 * (left_gram * right_gram).sum(dtype=torch.float64)
            in_left = product(left, ridge * right_gram).add_(in_left)
            in_right = product(right, ridge * left_gram).add_(in_right)
        factors = position[: -len(bias)]
        value, in_risk, in_norm = self.merit.evaluate(value, (sum_of_squares(left) + sum_of_squares(right)) / 2)
        gradient = _pack(in_left, in_right, in_bias * self.risk.has_intercept).mul_(in_risk)
        gradient[: len(factors)].addcmul_(factors, in_norm.to(factors.dtype))
        return ValueAndGradient(position, value, gradient)


def _pack(*parts: Tensor) -> Tensor:
    return torch.cat([part.flatten() for part in parts])
