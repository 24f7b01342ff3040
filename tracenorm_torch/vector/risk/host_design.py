"""Design matrices in the host's memory, whose products run in compiled loops."""

import numpy as np

from tracenorm_torch.linalg.operators.columns import ColumnMatrix, add_rows, gather_columns, multiply_rows
from tracenorm_torch.linalg.operators.rows import Dense, RowMatrix
from tracenorm_torch.linalg.operators.sparse import Sparse
from tracenorm_torch.vector.risk.data import SparseColumns, check_copy_fits
from tracenorm_torch.vector.risk.design import Design, DeviceDesign


def make_design(matrix: RowMatrix) -> Design:
    """The design whose products with single vectors are fastest for this matrix."""
    if matrix.device.type != "cpu" or not isinstance(matrix, Dense | Sparse):
        return DeviceDesign(matrix)
    if isinstance(matrix, SparseColumns):
        design = ColumnMajorDesign(ColumnMatrix.from_rows_of(matrix.transposed))
    elif isinstance(matrix, Sparse):
        design = ColumnMajorDesign(ColumnMatrix.from_scipy(ColumnMatrix.from_rows_of(matrix).to_scipy().T))
    elif matrix.tensor.T.is_contiguous():
        design = ColumnMajorDesign(ColumnMatrix.dense(matrix.tensor.T.numpy()))
    else:
        return RowMajorDesign(matrix)
    design.matrix = matrix
    return design


class ColumnMajorDesign(Design):
    """Sparse or column-major data, or a working set's columns."""

    def __init__(self, stored: ColumnMatrix) -> None:
        self.stored, self.width = stored, stored.width

    def _times(self, coef: np.ndarray) -> np.ndarray:
        return self.stored.with_affine(self.centres, None).times(coef)

    def _dots(self, vector: np.ndarray) -> np.ndarray:
        return self.stored.with_affine(self.centres, None).dots(vector)

    def _moments(self, weights: np.ndarray, centre: bool) -> tuple[np.ndarray, np.ndarray]:
        return self.stored.with_affine(self.centres, None).moments(weights, centre)

    def _gather(self, chosen: np.ndarray | None) -> ColumnMatrix:
        return self.stored if chosen is None else self.stored.take(chosen)

    def _sample(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        starts = self.stored.starts
        full = np.flatnonzero(np.diff(starts) == self.stored.height)
        return full, self.stored.values[starts[full] + rows[:, None]]


class RowMajorDesign(Design):
    """Row-major data. Only the columns asked for are ever transposed."""

    def __init__(self, matrix: Dense) -> None:
        self.matrix, self.array, self.width = matrix, matrix.tensor.numpy(), matrix.shape[1]

    def _times(self, coef: np.ndarray) -> np.ndarray:
        result = np.empty(len(self.array))
        multiply_rows(self.array, self.centres_or_zeros(), coef, result)
        return result

    def _dots(self, vector: np.ndarray) -> np.ndarray:
        result = np.zeros(self.width)
        add_rows(self.array, self.centres_or_zeros(), vector, result.copy(), result)
        return result

    def _gather(self, chosen: np.ndarray | None) -> ColumnMatrix:
        chosen = np.arange(self.width) if chosen is None else chosen
        check_copy_fits(self.matrix, len(chosen), self.matrix.device)
        result = np.empty((len(chosen), len(self.array)), self.array.dtype)
        gather_columns(self.array, chosen, result)
        return ColumnMatrix.dense(result)

    def _sample(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(self.width), self.array[rows]
