"""Centring and scaling of columns, without a copy of the data."""

from collections.abc import Iterator

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.rows import RowMatrix

_LARGE_MEAN = 8.0  # in standard deviations: beyond it, subtracting after the product would cancel too many digits


class Centered(RowMatrix):
    """(X − mean) · scale, column by column. With `blockwise`, the mean is taken off before each product."""

    def __init__(self, matrix: RowMatrix, mean: Tensor, scale: Tensor | None = None, blockwise: bool = False) -> None:
        self.matrix, self.mean, self.scale, self.blockwise = matrix, mean, scale, blockwise
        self.shape, self.dtype, self.device, self.ranks = matrix.shape, matrix.dtype, matrix.device, matrix.ranks
        self.is_sparse = matrix.is_sparse
        self.mean_squares: Tensor | None = None  # of each column, where `centered` has measured them

    @property
    def row_cost(self) -> float:
        return self.matrix.row_cost

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        buffer = self.mean.new_empty(0, self.shape[1])
        for rows, part in self.matrix.blocks():
            if len(part) > len(buffer):
                buffer = self.mean.new_empty(part.shape)
            block = torch.sub(part, self.mean, out=buffer[: len(part)])
            yield rows, block if self.scale is None else block.mul_(self.scale)

    def take(self, rows: Tensor) -> RowMatrix:
        return Centered(self.matrix.take(rows), self.mean, self.scale, self.blockwise)

    def matmul(self, block: Tensor) -> Tensor:
        if self.blockwise:
            return super().matmul(block)
        block = self._scaled(block)
        return self.matrix.matmul(block).sub_(self.mean @ block)

    def local_rmatmul(self, block: Tensor) -> Tensor:
        if self.blockwise:
            return super().local_rmatmul(block)
        return self._scaled(self.matrix.local_rmatmul(block).addr_(self.mean, block.sum(0), alpha=-1))

    def column_squares(self, weights: Tensor, centre: Tensor) -> Tensor:
        if self.scale is None:
            return self.matrix.column_squares(weights, self.mean + centre)
        return self.matrix.column_squares(weights, self.mean + centre / self.scale) * self.scale**2

    def _scaled(self, block: Tensor) -> Tensor:
        return block if self.scale is None else block * self.scale[:, None]


def column_moments(matrix: RowMatrix, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's mean and variance, under weights that sum to one over all ranks.

    A column that is constant up to rounding has variance exactly 0.
    """
    mean = matrix.rmatmul(weights[:, None])[:, 0]
    variance = matrix.column_squares(weights, mean)
    eps = torch.finfo(matrix.dtype).eps
    is_sparse = matrix.ranks.any(matrix.is_sparse)
    if not is_sparse and bool((variance < (1e4 * eps * mean) ** 2).any()):
        mean = mean + Centered(matrix, mean, blockwise=True).rmatmul(weights[:, None])[:, 0]  # the first sum's error
        variance = matrix.column_squares(weights, mean)
    noise = (256 if is_sparse else 2) * eps * mean
    return mean, variance.masked_fill(variance <= noise**2, 0)


def centered(matrix: RowMatrix, weights: Tensor, *, centre: bool = True, standardize: bool = False) -> Centered:
    """The matrix with weighted column means taken off, and unit variances if asked. Constant columns are not scaled."""
    mean, variance = column_moments(matrix, weights)
    scale = torch.where(variance > 0, variance.rsqrt(), 1) if standardize else None
    is_far = (mean**2 > _LARGE_MEAN**2 * torch.where(variance > 0, variance, variance.mean())).any()
    result = Centered(matrix, mean * centre, scale, blockwise=centre and not matrix.is_sparse and bool(is_far))
    result.mean_squares = (variance if centre else variance + mean**2) * (1 if scale is None else scale**2)
    return result
