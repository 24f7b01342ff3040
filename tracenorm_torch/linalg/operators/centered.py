"""Centring and scaling of columns, without a copy of the data."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.rows import RowMap, RowMatrix, RowPass, Shifted, View

_LARGE_MEAN = 8.0  # in standard deviations: beyond it, subtracting after the product would cancel too many digits
_REFINEMENTS = 2  # of a centre that is far from the mean; each gains at least three digits
_FAR_CENTRE = 4.0  # in standard deviations: moments about a centre within it cost the variance about a digit at most
_SAMPLE_ROWS = 15  # their median is then that close to the mean in all but about one column in a million
_SORTED_COLUMNS = 2**16  # at once, which bounds the memory that sorting takes


class Centered(View):
    """(X − mean) · scale, column by column. The mean comes off after each product, so it must be moderate."""

    def __init__(self, matrix: RowMatrix, mean: Tensor, scale: Tensor | None = None) -> None:
        super().__init__(matrix)
        self.mean, self.scale = mean, scale

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        for rows, block in Shifted(self.matrix, self.mean).blocks():
            yield rows, block if self.scale is None else block.mul_(self.scale)

    def take(self, rows: Tensor) -> RowMatrix:
        return Centered(self.matrix.take(rows), self.mean, self.scale)

    def matmul(self, block: Tensor) -> Tensor:
        block = self._scale_rows(block)
        return self.matrix.matmul_plus(block, -(self.mean @ block))

    def local_rmatmul(self, block: Tensor) -> Tensor:
        return self._scale_rows(self.matrix.local_rmatmul(block).addr_(self.mean, block.sum(0), alpha=-1))

    def local_rmatmul_by(self, row_pass: RowPass) -> tuple[Tensor, Tensor]:
        products, sums = self.matrix.local_rmatmul_by(row_pass)
        return self._scale_rows(products.addr_(self.mean, sums, alpha=-1)), sums

    def local_round_trip(self, block: Tensor, row: Tensor, through: RowMap, budget: int) -> tuple[Tensor, Tensor]:
        block = self._scale_rows(block)
        products, sums = self.matrix.local_round_trip(block, row - self.mean @ block, through, budget)
        return self._scale_rows(products.addr_(self.mean, sums, alpha=-1)), sums

    def local_moments_about(self, weights: Tensor, centre: Tensor) -> tuple[Tensor, Tensor]:
        scale = 1 if self.scale is None else self.scale
        sums, squares = self.matrix.local_moments_about(weights, self.mean + centre / scale)
        return sums * scale, squares * scale**2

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
    """The moments under weights that sum to one over all processes, as a rule from one pass over the rows."""
    mass = weights.sum(dtype=torch.float64)
    own_mean, own_variance = _local_moments(matrix, weights, mass)
    sums, whole_mass = matrix.processes.sum_each(mass * own_mean, mass)
    mean = sums / whole_mass
    variance = (matrix.processes.sum(mass * (own_variance + (own_mean - mean) ** 2)) / whole_mass).to(matrix.dtype)
    noise = 2 * torch.finfo(matrix.dtype).eps * mean.abs()
    return Moments(mean, variance.masked_fill(variance.sqrt() <= noise, 0))


def _local_moments(matrix: RowMatrix, weights: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
    """This process's means and variances in float64, about a guess at the means that is fixed if it was far off."""
    centre, mass = _guess_means(matrix, weights), mass.clamp(min=torch.finfo(mass.dtype).tiny)
    for _ in range(_REFINEMENTS + 1):
        offset, square = (sums.to(mass.dtype) / mass for sums in matrix.local_moments_about(weights, centre))
        mean, variance = centre + offset, (square - offset**2).clamp(min=0)
        closer = torch.where(offset.abs() > _FAR_CENTRE * variance.sqrt(), mean.to(centre.dtype), centre)
        if closer.equal(centre):
            break
        centre = closer
    return mean, variance


def _guess_means(matrix: RowMatrix, weights: Tensor) -> Tensor:
    """The medians of a few rows, which an outlier does not move and which are exact for a constant column."""
    rows = weights.nonzero()[:, 0]
    if matrix.is_sparse or not len(rows):
        return weights.new_zeros(matrix.shape[1])
    sample = matrix.take(rows[:: math.ceil(len(rows) / _SAMPLE_ROWS)]).to_dense()
    return torch.cat([part.sort(0).values[len(sample) // 2].clone() for part in sample.split(_SORTED_COLUMNS, 1)])


def center_columns(matrix: RowMatrix, moments: Moments, scale: Tensor | None = None) -> Centered:
    """The matrix less its mean, times any scale. The bulk of a large mean comes off first, which is exact."""
    spread = moments.variance.sqrt()
    typical = (spread if scale is None else spread * scale).square().mean().sqrt()  # stands in for a constant column
    is_large = moments.mean.abs() > _LARGE_MEAN * torch.where(spread > 0, spread, typical)
    if not is_large.any():
        return Centered(matrix, moments.mean.to(matrix.dtype), scale)
    shift = (moments.mean * is_large).to(matrix.dtype)
    return Centered(matrix.shifted(shift), (moments.mean - shift).to(matrix.dtype), scale)
