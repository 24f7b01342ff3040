"""Centring and scaling of columns, without a copy of the data."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.rows import RowMatrix, Shifted
from tracenorm_torch.runtime.kernels import summing_dtype

_LARGE_MEAN = 8.0  # in standard deviations: beyond it, subtracting after the product would cancel too many digits
_REFINEMENTS = 2  # of a large mean; each gains at least three digits


class Centered(RowMatrix):
    """(X − mean) · scale, column by column. The mean comes off after each product, so it must be moderate."""

    def __init__(self, matrix: RowMatrix, mean: Tensor, scale: Tensor | None = None) -> None:
        self.matrix, self.mean, self.scale = matrix, mean, scale
        self.shape, self.dtype, self.device, self.processes = (
            matrix.shape,
            matrix.dtype,
            matrix.device,
            matrix.processes,
        )
        self.is_sparse = matrix.is_sparse

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if vars(self).pop("blockwise", False):  # release 0.1.0's mark of a large mean
            self.matrix, self.mean = Shifted(self.matrix, self.mean), torch.zeros_like(self.mean)

    @property
    def row_cost(self) -> float:
        return self.matrix.row_cost

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        for rows, block in Shifted(self.matrix, self.mean).blocks():
            yield rows, block if self.scale is None else block.mul_(self.scale)

    def take(self, rows: Tensor) -> RowMatrix:
        return Centered(self.matrix.take(rows), self.mean, self.scale)

    def matmul(self, block: Tensor) -> Tensor:
        block = self._scale_rows(block)
        return self.matrix.matmul(block).sub_(self.mean @ block)

    def local_rmatmul(self, block: Tensor) -> Tensor:
        return self._scale_rows(self.matrix.local_rmatmul(block).addr_(self.mean, block.sum(0), alpha=-1))

    def column_squares(self, weights: Tensor, centre: Tensor) -> Tensor:
        if self.scale is None:
            return self.matrix.column_squares(weights, self.mean + centre)
        return self.matrix.column_squares(weights, self.mean + centre / self.scale) * self.scale**2

    def _scale_rows(self, block: Tensor) -> Tensor:
        return block if self.scale is None else block * self.scale[:, None]


class Moments(NamedTuple):
    """Each column's weighted mean and variance. A column that is constant up to rounding has variance exactly 0."""

    mean: Tensor  # float64: the working precision may be coarser than a column's spread
    variance: Tensor

    def unit_scale(self) -> Tensor:
        """What gives each column unit variance. Constant columns are not scaled."""
        return torch.where(self.variance > 0, self.variance.rsqrt(), 1)


def column_moments(matrix: RowMatrix, weights: Tensor) -> Moments:
    """The moments under weights that sum to one over all processes. A large mean is measured again, less itself."""
    shift = weights.new_zeros(matrix.shape[1])
    shifted = matrix
    for refinement in range(_REFINEMENTS + 1):
        rest = shifted.rmatmul(weights[:, None])[:, 0]
        variance = shifted.column_squares(weights, rest)
        is_large = rest.abs() > _LARGE_MEAN * variance.sqrt()
        if refinement == _REFINEMENTS or not is_large.any():
            break
        shift = shift + rest * is_large
        shifted = matrix.shifted(shift)
    mean = shift.to(summing_dtype(matrix.device)) + rest
    noise = 2 * torch.finfo(matrix.dtype).eps * mean.abs()
    return Moments(mean, variance.masked_fill(variance.sqrt() <= noise, 0))


def center_columns(matrix: RowMatrix, moments: Moments, scale: Tensor | None = None) -> Centered:
    """The matrix less its mean, times any scale. The bulk of a large mean comes off first, which is exact."""
    spread = moments.variance.sqrt()
    typical = (spread if scale is None else spread * scale).square().mean().sqrt()  # a constant column's yardstick
    is_large = moments.mean.abs() > _LARGE_MEAN * torch.where(spread > 0, spread, typical)
    if not is_large.any():
        return Centered(matrix, moments.mean.to(matrix.dtype), scale)
    shift = (moments.mean * is_large).to(matrix.dtype)
    return Centered(matrix.shifted(shift), (moments.mean - shift).to(matrix.dtype), scale)
