"""The design matrix: float64 products with X, whatever its type and place, and copies of chosen columns."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import copy
from typing import TYPE_CHECKING, Self

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.centered import column_moments
from tracenorm_torch.linalg.operators.rows import RowMatrix
from tracenorm_torch.linalg.operators.sparse import Sparse
from tracenorm_torch.runtime.memory import MIB, rows_per_chunk
from tracenorm_torch.vector.risk.data import check_copy_fits

if TYPE_CHECKING:
    from tracenorm_torch.linalg.operators.columns import ColumnMatrix

_SAMPLED_ROWS = 32  # evenly by weight, so a column that varies among them has a spread of that order
_FAR = 64  # of those rows' ranges from zero: a column that is nearer loses few digits to its mean
_CONSTANT = 1e-13  # a column that strays less than this from its centre, relatively, is constant up to rounding


class Design(ABC):
    """(X − centres) · scales, column by column, without a copy of X. Vectors are float64 arrays on the host.

    Centres come off each entry before it is multiplied, so a mean that dwarfs a column's spread cancels no digits.
    """

    width: int
    matrix: RowMatrix  # X, on its own device; a working set has none
    centres: np.ndarray | None = None
    scales: np.ndarray | None = None

    def centres_or_zeros(self) -> np.ndarray:
        return np.zeros(self.width) if self.centres is None else self.centres

    def times(self, coef: np.ndarray) -> np.ndarray:
        """The matrix times a vector."""
        return self._times(coef if self.scales is None else coef * self.scales)

    def dots(self, vector: np.ndarray) -> np.ndarray:
        """The transpose times a vector."""
        return self._dots(vector) if self.scales is None else self._dots(vector) * self.scales

    def columns(self, chosen: np.ndarray | None = None) -> "ColumnMatrix":
        """The chosen columns, or all of them, on the host and in X's own type."""
        affine = (part if part is None or chosen is None else part[chosen] for part in (self.centres, self.scales))
        return self._gather(chosen).with_affine(*affine)

    def moments(self, weights: np.ndarray, centre: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each column's mean (0 unless `centre`) and mean square about it, for weights that sum to one."""
        means, squares = self._moments(weights, centre)
        return (means, squares) if self.scales is None else (means * self.scales, squares * self.scales**2)

    def rescale(self, scales: np.ndarray) -> Self:
        """The design with each column times its scale."""
        other = copy(self)
        other.scales = scales
        return other

    def centre_far_columns(self, weights: np.ndarray) -> Self:
        """The design with a typical value taken off each column that lies far from zero. It reads only a few rows."""
        rows = np.searchsorted(weights.cumsum(), (np.arange(_SAMPLED_ROWS) + 0.5) / _SAMPLED_ROWS)
        full, sample = self._sample(rows)
        typical = sample[_SAMPLED_ROWS // 2]
        is_far = np.abs(typical) / _FAR > np.ptp(sample, axis=0)
        if not is_far.any():
            return self
        other, centres = copy(self), np.zeros(self.width)
        centres[full[is_far]] = typical[is_far]
        other.centres = centres
        return other

    def to_operator(self) -> RowMatrix:
        """X − centres, in float64 on X's device."""
        matrix = self.matrix
        if isinstance(matrix, Sparse) and (matrix.dtype != torch.float64 or self.centres is not None):
            values = matrix.values.double()
            if self.centres is not None:  # only full columns have one
                values = values - self._upload(self.centres)[matrix.columns]
            return Sparse(matrix.starts, matrix.columns, values, matrix.shape)
        matrix = matrix if matrix.dtype == torch.float64 else _InFloat64(matrix)
        return matrix if self.centres is None else matrix.shifted(self._upload(self.centres))

    @abstractmethod
    def _times(self, coef: np.ndarray) -> np.ndarray:
        """(X − centres) @ coef."""

    @abstractmethod
    def _dots(self, vector: np.ndarray) -> np.ndarray:
        """(X − centres)ᵀ @ vector."""

    @abstractmethod
    def _gather(self, chosen: np.ndarray | None) -> "ColumnMatrix":
        """X's own columns."""

    @abstractmethod
    def _sample(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The columns that store an entry in every row, and their entries in these rows."""

    def _moments(self, weights: np.ndarray, centre: bool) -> tuple[np.ndarray, np.ndarray]:
        means, variances = torch.stack(column_moments(self.to_operator(), self._upload(weights))).cpu().numpy()
        if self.centres is not None:
            variances = np.where(variances > (_CONSTANT * self.centres) ** 2, variances, 0)
        return (means, variances) if centre else (np.zeros_like(means), variances + means**2)

    def _upload(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.matrix.device)


class DeviceDesign(Design):
    """Products in torch, where X is: on a GPU, on disk or on the host. Only vectors and chosen columns travel."""

    def __init__(self, matrix: RowMatrix) -> None:
        self.matrix, self.width = matrix, matrix.shape[1]
        self.operator = self.to_operator()

    def centre_far_columns(self, weights: np.ndarray) -> Self:
        other = super().centre_far_columns(weights)
        if other is not self:
            other.operator = other.to_operator()
        return other

    def _times(self, coef: np.ndarray) -> np.ndarray:
        return self.operator.matmul(self._upload(coef)[:, None])[:, 0].cpu().numpy()

    def _dots(self, vector: np.ndarray) -> np.ndarray:
        return self.operator.rmatmul(self._upload(vector)[:, None])[:, 0].cpu().numpy()

    def _gather(self, chosen: np.ndarray | None) -> "ColumnMatrix":
        from tracenorm_torch.linalg.operators.columns import ColumnMatrix

        index = self._upload(np.arange(self.width) if chosen is None else chosen)
        if isinstance(self.matrix, Sparse):
            return ColumnMatrix.from_rows_of(self.matrix.transposed.take(index))
        return ColumnMatrix.dense(copy_columns(self.matrix, index, torch.device("cpu")).numpy())

    def _sample(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not isinstance(self.matrix, Sparse):
            return np.arange(self.width), self.matrix.take(torch.from_numpy(rows)).to_dense().cpu().numpy()
        stored = self.matrix.transposed
        full = (stored.starts.diff() == self.matrix.shape[0]).nonzero()[:, 0]
        return full.cpu().numpy(), stored.values[stored.starts[full] + self._upload(rows)[:, None]].cpu().numpy()


def copy_columns(matrix: RowMatrix, chosen: Tensor, device: torch.device) -> Tensor:
    """matrix[:, chosen].T, made a block at a time so that there is no second copy."""
    check_copy_fits(matrix, len(chosen), device)
    result = torch.empty(len(chosen), matrix.shape[0], dtype=matrix.dtype, device=device)
    for rows, block in _cut_blocks(matrix):
        result[:, rows] = block[:, chosen].to(device).T
    return result


def _cut_blocks(matrix: RowMatrix) -> Iterator[tuple[slice, Tensor]]:
    """Blocks so small that a copy of one stays in a CPU's cache, and adds nothing to the memory in use."""
    return matrix.pieces(rows_per_chunk(8 * matrix.shape[1], matrix.device, cpu_bytes=2 * MIB))


class _InFloat64(RowMatrix):
    """A float32 matrix, read in float64 a block at a time."""

    def __init__(self, matrix: RowMatrix) -> None:
        self.matrix, self.shape, self.dtype, self.device = matrix, matrix.shape, torch.float64, matrix.device

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        return ((rows, block.double()) for rows, block in _cut_blocks(self.matrix))

    def take(self, rows: Tensor) -> RowMatrix:
        return _InFloat64(self.matrix.take(rows))
