"""The two forms that proximal gradient keeps its variables in. Both add, and scale by a number."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from tracenorm_torch.linalg.decompositions.thresholding import exact_threshold, threshold
from tracenorm_torch.linalg.operators.base import LinearOperator, Sum
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.linalg.operators.rows import Dense
from tracenorm_torch.linalg.small import on_host
from tracenorm_torch.matrix.risk.base import Evaluation, Point
from tracenorm_torch.matrix.risk.dense import dense_gradient, dense_point, held_gradient
from tracenorm_torch.matrix.solvers.base import Problem


class ThinVariables:
    """Factors, for the trace norm, whose prox is singular value thresholding."""

    scales = None

    def __init__(self, problem: Problem, exact: bool) -> None:
        self.risk, self.generator, self.exact = problem.risk, problem.generator, exact

    def of(self, point: Point) -> Factored:
        return point.weights

    def point(self, variables: Factored, bias: Tensor | None) -> Point:
        return self.risk.point(variables, bias)

    def beyond(self, point: Point, last: Point, momentum: float) -> Point:
        return point.beyond(last, momentum)

    def gradient(self, point: Point, found: Evaluation) -> LinearOperator:
        return Dense(self.risk.gradient(point).to_dense()) if self.exact else held_gradient(self.risk, point)

    def prox(
        self, variables: Factored, gradient: LinearOperator, step: float, near: Factored, accuracy: float
    ) -> Callable[[float], tuple[Factored, float]]:
        """The proximal step and its norm, for any lam. One decomposition serves every lam above its own."""
        least, found, singular_values = math.inf, near, torch.zeros(0)

        def at(lam: float) -> tuple[Factored, float]:
            nonlocal least, found, singular_values
            if lam < least:
                if self.exact:
                    found = exact_threshold(Dense(variables.to_dense() - step * gradient.to_dense()), step * lam)
                else:
                    moved = Sum((1.0, variables), (-step, gradient))
                    found = threshold(moved, step * lam, self.generator, found.right, accuracy)
                least, singular_values = lam, self.risk.processes.agree(on_host(found.left.square().sum(0)))
            lowered = singular_values - step * (lam - least)
            rank = int((lowered > 0).sum())
            roots = (lowered[:rank] / singular_values[:rank]).sqrt().to(found.left)
            return Factored(found.left[:, :rank] * roots, found.right[:, :rank] * roots), float(lowered[:rank].sum())

        return at

    def pairing(self, gradient: LinearOperator, variables: Factored) -> Tensor:
        return (gradient.matmul(variables.right) * variables.left).sum(dtype=torch.float64)

    def inner(self, one: Factored, other: Factored) -> Tensor:
        # In float64, as differences cancel most digits.
        return ((one.left.double().T @ other.left.double()) * (one.right.double().T @ other.right.double())).sum()


class DenseVariables:
    """A dense matrix, for any other norm with a prox. Each row has its own step if the norm allows it.

    For a norm with a latent form the rows are copies of features, and the weights are their sums.
    """

    def __init__(self, problem: Problem) -> None:
        self.risk, self.given = problem.risk, problem.norm
        self.norm, features = problem.norm.lifted(self.risk.shape[0])
        self.features = None if features is None else features.to(self.risk.device)
        self.scales, self._prox = None, self.norm.repeated_prox()
        if (squares := self.risk.column_squares) is not None:
            squares = torch.where(squares > 0, squares, squares.max()).clamp(min=torch.finfo(squares.dtype).tiny)
            scales = self.norm.row_scales(self._copied(squares))
            self.scales = None if scales is None else scales[:, None]

    def of(self, point: Point) -> Tensor:
        return self.given.latent(point.weights.to_dense())

    def point(self, variables: Tensor, bias: Tensor | None) -> Point:
        if self.features is not None:
            variables = variables.new_zeros(self.risk.shape).index_add_(0, self.features, variables)
        return dense_point(self.risk, variables, bias)

    def beyond(self, point: Point, last: Point, momentum: float) -> Point:
        left, right = point.left.lerp(last.left, -momentum), point.right.lerp(last.right, -momentum)
        return Point(left, right, None, point.embedded.lerp(last.embedded, -momentum))

    def gradient(self, point: Point, found: Evaluation) -> Tensor:
        return self._copied(dense_gradient(self.risk, found))

    def prox(
        self, variables: Tensor, gradient: Tensor, step: float, near: Tensor, accuracy: float
    ) -> Callable[[float], tuple[Tensor, float]]:
        steps = step if self.scales is None else step / self.scales
        moved = variables - steps * gradient

        def at(lam: float) -> tuple[Tensor, float]:
            found = self._prox(moved, steps * lam, accuracy)
            return found, self.risk.processes.read(self.norm.value(found))[0]

        return at

    def pairing(self, gradient: Tensor, variables: Tensor) -> Tensor:
        return (gradient * variables).sum()

    def inner(self, one: Tensor, other: Tensor) -> Tensor:
        return (one * other if self.scales is None else one * self.scales * other).sum()

    def _copied(self, rows: Tensor) -> Tensor:
        return rows if self.features is None else rows[self.features]
