"""A data matrix as coordinate descent needs it: float64 products with host vectors, and chosen columns."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.centered import column_moments
from tracenorm_torch.linalg.operators.columns import Columns, gather_columns
from tracenorm_torch.linalg.operators.rows import Dense, RowMatrix
from tracenorm_torch.linalg.operators.sparse import Sparse
from tracenorm_torch.vector.risk.data import SparseColumns


class Design(ABC):
    """A matrix X. Whatever its own precision, products are exact to float64's rounding."""

    width: int
    matrix: RowMatrix  # on its own device, before `scale`; a working set has none
    scale: np.ndarray | None = None

    @abstractmethod
    def times(self, coef: np.ndarray) -> np.ndarray:
        """X @ coef."""

    @abstractmethod
    def dots(self, vector: np.ndarray) -> np.ndarray:
        """Xᵀ @ vector."""

    @abstractmethod
    def columns(self, chosen: np.ndarray | None = None) -> Columns:
        """The chosen columns, or all of them, on the host."""

    def moments(self, weights: np.ndarray, centre: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each column's mean (0 unless `centre`) and mean square about it, for weights that sum to one."""
        both = column_moments(in_float64(self.matrix), torch.from_numpy(weights).to(self.matrix.device))
        means, variances = torch.stack(both).cpu().numpy()
        return (means, variances) if centre else (np.zeros_like(means), variances + means**2)


def design_of(matrix: RowMatrix) -> Design:
    if matrix.device.type != "cpu" or not isinstance(matrix, Dense | Sparse):
        return _Elsewhere(matrix)
    if isinstance(matrix, SparseColumns):
        design = ByColumns(_on_host(matrix.transposed))
    elif isinstance(matrix, Sparse):
        design = ByColumns(Columns.from_scipy(_on_host(matrix).to_scipy().T))
    elif matrix.tensor.T.is_contiguous():
        design = ByColumns(Columns.dense(matrix.tensor.T.numpy()))
    else:
        return _ByRows(matrix)
    design.matrix = matrix
    return design


class ByColumns(Design):
    """Sparse or column-major data on the host."""

    def __init__(self, stored: Columns) -> None:
        self.stored, self.width = stored, stored.width

    def times(self, coef: np.ndarray) -> np.ndarray:
        return self.stored.times(coef)

    def dots(self, vector: np.ndarray) -> np.ndarray:
        return self.stored.dots(vector)

    def columns(self, chosen: np.ndarray | None = None) -> Columns:
        return self.stored if chosen is None else self.stored.take(chosen)

    def moments(self, weights: np.ndarray, centre: bool) -> tuple[np.ndarray, np.ndarray]:
        return self.stored.moments(weights, centre)


class Scaled(Design):
    """Each column times a factor, without a copy."""

    scale: np.ndarray

    def __init__(self, design: Design, scale: np.ndarray) -> None:
        self.design, self.scale, self.width, self.matrix = design, scale, design.width, design.matrix

    def times(self, coef: np.ndarray) -> np.ndarray:
        return self.design.times(coef * self.scale)

    def dots(self, vector: np.ndarray) -> np.ndarray:
        return self.design.dots(vector) * self.scale

    def columns(self, chosen: np.ndarray | None = None) -> Columns:
        return self.design.columns(chosen).scaled(self.scale if chosen is None else self.scale[chosen])

    def moments(self, weights: np.ndarray, centre: bool) -> tuple[np.ndarray, np.ndarray]:
        means, squares = self.design.moments(weights, centre)
        return means * self.scale, squares * self.scale**2


class _ByRows(Design):
    """Row-major data on the host. Only the columns asked for are ever transposed."""

    def __init__(self, matrix: Dense) -> None:
        self.matrix, self.array, self.width = matrix, matrix.tensor.numpy(), matrix.shape[1]
        self.transposed = Columns.dense(self.array)

    def times(self, coef: np.ndarray) -> np.ndarray:
        return self.transposed.dots(coef)

    def dots(self, vector: np.ndarray) -> np.ndarray:
        return self.transposed.times(vector)

    def columns(self, chosen: np.ndarray | None = None) -> Columns:
        chosen = np.arange(self.width) if chosen is None else chosen
        result = np.empty((len(chosen), len(self.array)), self.array.dtype)
        gather_columns(self.array, chosen, result)
        return Columns.dense(result)


class _Elsewhere(Design):
    """Data on a GPU or on disk. Products run there, and only vectors and chosen columns reach the host."""

    def __init__(self, matrix: RowMatrix) -> None:
        self.matrix, self.precise, self.width = matrix, in_float64(matrix), matrix.shape[1]

    def times(self, coef: np.ndarray) -> np.ndarray:
        return self.precise.matmul(self._there(coef)[:, None])[:, 0].cpu().numpy()

    def dots(self, vector: np.ndarray) -> np.ndarray:
        return self.precise.rmatmul(self._there(vector)[:, None])[:, 0].cpu().numpy()

    def columns(self, chosen: np.ndarray | None = None) -> Columns:
        index = self._there(np.arange(self.width) if chosen is None else chosen)
        if isinstance(self.precise, Sparse):
            return _on_host(self.precise.transposed.take(index))
        result = torch.empty(len(index), self.matrix.shape[0], dtype=self.matrix.dtype, device="cpu")
        for rows, block in self.matrix.blocks():
            result[:, rows] = block[:, index].cpu().T
        return Columns.dense(result.numpy())

    def _there(self, vector: np.ndarray) -> Tensor:
        return torch.from_numpy(vector).to(self.matrix.device)


class _Widened(RowMatrix):
    """A float32 matrix, read in float64 a block at a time."""

    def __init__(self, matrix: RowMatrix) -> None:
        self.matrix, self.shape, self.dtype, self.device = matrix, matrix.shape, torch.float64, matrix.device

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        return ((rows, block.double()) for rows, block in self.matrix.blocks())

    def take(self, rows: Tensor) -> RowMatrix:
        return _Widened(self.matrix.take(rows))


def in_float64(matrix: RowMatrix) -> RowMatrix:
    if matrix.dtype == torch.float64:
        return matrix
    if isinstance(matrix, Sparse):
        return Sparse(matrix.starts, matrix.columns, matrix.values.double(), matrix.shape)
    return _Widened(matrix)


def _on_host(matrix: Sparse) -> Columns:
    """The matrix's rows, as the columns of its transpose."""
    starts, columns, values = (part.cpu().numpy() for part in (matrix.starts, matrix.columns, matrix.values))
    return Columns.sparse(starts, columns, values, matrix.shape[1])
