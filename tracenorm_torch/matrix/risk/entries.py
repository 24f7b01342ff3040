"""The mean of a loss over the observed entries of a matrix. All work is in proportion to their number."""

from dataclasses import replace

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.linalg.operators.rows import RowMatrix
from tracenorm_torch.linalg.operators.sparse import Sparse
from tracenorm_torch.losses.base import Loss
from tracenorm_torch.matrix.risk.base import Curvature, Evaluation, Point, Risk, centred_moments
from tracenorm_torch.matrix.risk.intercept import best_intercept
from tracenorm_torch.runtime.kernels import product
from tracenorm_torch.runtime.memory import MIB, chunks, rows_per_chunk
from tracenorm_torch.runtime.summation import group_sums


def entries_at(matrix: Factored, rows: Tensor, columns: Tensor) -> Tensor:
    """matrix[rows, columns], without the rest of it."""
    left, right, values = matrix.left.contiguous(), matrix.right.contiguous(), matrix.left.new_empty(len(rows))
    size = rows_per_chunk(matrix.rank * matrix.dtype.itemsize, matrix.device, cpu_bytes=MIB // 2)
    for part in chunks(len(rows), size):
        values[part] = left.index_select(0, rows[part]).mul_(right.index_select(0, columns[part])).sum(1)
    return values


class EntryRisk(Risk):
    """The mean of loss(Wᵢⱼ + bⱼ, Mᵢⱼ) over the entries that M stores."""

    def __init__(self, observed: Sparse, loss: Loss, intercept: bool, budget: int) -> None:
        self.observed, self.loss, self.has_intercept, self.budget = observed, loss, intercept, budget
        self.shape, self.dtype, self.device = observed.shape, observed.dtype, observed.device
        self.rows, self.columns, self.targets = observed.row_of_each_entry(), observed.columns, observed.values
        self.minimum, self.is_cheap = float(loss.minimum), min(self.shape) <= 256 and len(self.rows) <= 2**16
        self._by_column = self.columns.argsort(stable=True)

    def value(self, point: Point) -> Tensor:
        return self._mean(self.loss.values(self._scores(point), self.targets))

    def evaluate(self, point: Point) -> Evaluation:
        values, gradient = self.loss.value_and_gradient(self._scores(point), self.targets)
        residual = self._as_matrix(gradient)
        in_right = residual.rmatmul(torch.cat([point.embedded, gradient.new_ones(self.shape[0], 1)], 1))
        return Evaluation(self._mean(values), residual.matmul(point.right), in_right[:, :-1], in_right[:, -1])

    def residual(self, point: Point) -> Sparse:
        return self._as_matrix(self.loss.value_and_gradient(self._scores(point), self.targets)[1])

    def dual_value(self, point: Point, shrink: float) -> float:
        return float(self._mean(self.loss.dual_values(self._scores(point), self.targets, shrink)))

    def curvature(self, point: Point, rows: RowMatrix) -> Curvature:
        dense = rows.to_dense()
        hessian = self._as_matrix(self.loss.curvature(self._scores(point), self.targets))
        moments = hessian.rmatmul(torch.cat([dense, dense.new_ones(len(dense), 1)], 1))
        squares = product(dense.T, dense * hessian.matmul(dense.new_ones(self.shape[1], 1)))
        diagonal, centres, covariance = centred_moments(moments[:, -1], moments[:, :-1], squares, self.has_intercept)
        return Curvature(diagonal, centres, covariance, diagonal @ point.right**2)

    def atom_curvatures(self, point: Point, embedded: Tensor, right: Tensor) -> Tensor:
        hessian = self._as_matrix(self.loss.curvature(self._scores(point), self.targets))
        return (hessian.matmul(right**2) * embedded**2).sum(0)

    def with_best_intercept(self, point: Point) -> tuple[Point, float]:
        if point.bias is None:
            return point, 0.0
        scores = self._scores(replace(point, bias=None))

        def evaluate(bias: Tensor, with_sizes: bool) -> tuple[Tensor, Tensor, Tensor | None]:
            values, terms = self.loss.value_and_gradient(scores + bias[self.columns], self.targets)
            term_sizes = self._column_totals(terms.abs()) if with_sizes else None
            return self._mean(values), self._column_totals(terms), term_sizes

        def hessian_diagonal(bias: Tensor) -> Tensor:
            return self._column_totals(self.loss.curvature(scores + bias[self.columns], self.targets))

        bias, allowance = best_intercept(evaluate, hessian_diagonal, point.bias, self.processes)
        return replace(point, bias=bias), allowance

    def check_closed_forms(self, null: Point) -> None:
        self.loss.check_closed_forms(self._scores(null), self.targets)

    def check_minimum(self, point: Point) -> None:
        lowest = float(self.loss.values(self._scores(point), self.targets).min())
        if lowest != lowest:
            raise ValueError(f"{type(self.loss).__name__} gave NaN on this data")
        self.loss.check_value(lowest, self.dtype)

    def _scores(self, point: Point) -> Tensor:
        scores = entries_at(Factored(point.embedded, point.right), self.rows, self.columns)
        return scores if point.bias is None else scores.add_(point.bias[self.columns])

    def _as_matrix(self, terms: Tensor) -> Sparse:
        """The matrix of each entry's term over their number. Its transpose reuses the observed one's layout."""
        values, flipped = terms / len(terms), self.observed.transposed
        matrix = self.observed.with_values(values)
        matrix.transposed = flipped.with_values(values[self._by_column])
        return matrix

    def _column_totals(self, terms: Tensor) -> Tensor:
        return (group_sums(terms[:, None], self.columns, self.shape[1])[:, 0] / len(terms)).to(self.dtype)

    def _mean(self, values: Tensor) -> Tensor:
        return values.mean(dtype=torch.float64)
