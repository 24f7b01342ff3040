"""Matrices stored column by column on the host, with compiled products that add up in float64. It loads numba."""

from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from tracenorm_torch.linalg.operators.sparse import Sparse
from tracenorm_torch.runtime.compiled import compiled, inlined

CONSTANT = 1e-13  # a column that strays less than this from its mean, relatively, is constant up to rounding
_PIECE = 4096  # terms that are added one by one; adding the pieces' sums keeps the error from growing with the rows
_SHORT = 16 * _PIECE  # rows; a sparse column of no more needs no pieces
_BAND = 16  # rows that are transposed together: a cache line of float32


class ColumnMatrix(NamedTuple):
    """Column j holds values[starts[j]:starts[j + 1]], in the same slice of `rows`. Dense columns have no `rows`.

    With `affine`, a column is (values − centre) · scale. A sparse column may have a centre only if it has every row.
    """

    starts: np.ndarray
    rows: np.ndarray
    values: np.ndarray
    height: int
    affine: np.ndarray = np.empty((0, 2))  # (width, 2): each column's centre and scale

    @staticmethod
    def dense(columns: np.ndarray) -> "ColumnMatrix":
        """From an array of shape (width, height)."""
        width, height = columns.shape
        return ColumnMatrix(np.arange(width + 1) * height, np.empty(0, np.uint32), columns.ravel(), height)

    @staticmethod
    def sparse(starts: np.ndarray, rows: np.ndarray, values: np.ndarray, height: int) -> "ColumnMatrix":
        rows = np.ascontiguousarray(rows, np.int32).view(np.uint32)
        return ColumnMatrix(np.ascontiguousarray(starts, np.int64), rows, np.ascontiguousarray(values), height)

    @staticmethod
    def from_scipy(matrix: Any) -> "ColumnMatrix":
        matrix = matrix.tocsc()
        return ColumnMatrix.sparse(matrix.indptr, matrix.indices, matrix.data, matrix.shape[0])

    @staticmethod
    def from_rows_of(matrix: Sparse) -> "ColumnMatrix":
        """The transpose of a sparse matrix on any device."""
        starts, columns, values = (part.cpu().numpy() for part in (matrix.starts, matrix.columns, matrix.values))
        return ColumnMatrix.sparse(starts, columns, values, matrix.shape[1])

    @staticmethod
    def empty(width: int) -> "ColumnMatrix":
        return ColumnMatrix.dense(np.empty((width, 0)))

    @property
    def width(self) -> int:
        return len(self.starts) - 1

    @property
    def is_dense(self) -> bool:
        return len(self.rows) == 0 and len(self.values) == self.width * self.height

    def to_scipy(self) -> Any:
        from scipy.sparse import csc_array

        values = self.values
        if len(self.affine):
            centres, scales = self.affine.repeat(np.diff(self.starts), axis=0).T
            values = (values - centres) * scales
        return csc_array((values, self.rows.view(np.int32), self.starts), shape=(self.height, self.width))

    def to_array(self) -> np.ndarray:
        """(width, height). It may share this matrix's memory."""
        stored = self.stored_array()
        return (stored - self.affine[:, :1]) * self.affine[:, 1:] if len(self.affine) else stored

    def stored_array(self) -> np.ndarray:
        """`to_array`, before centres and scales."""
        if self.is_dense:
            return self.values.reshape(self.width, self.height)
        return self._replace(affine=self.affine[:0]).to_scipy().T.toarray()

    def take(self, chosen: np.ndarray) -> "ColumnMatrix":
        """The chosen columns."""
        affine = self.affine[chosen] if len(self.affine) else self.affine
        if self.is_dense:
            return ColumnMatrix.dense(self.stored_array()[chosen])._replace(affine=affine)
        starts, entries = spans(self.starts, chosen)
        return ColumnMatrix(starts, self.rows[entries], self.values[entries], self.height, affine)

    def take_rows(self, chosen: np.ndarray) -> "ColumnMatrix":
        """The chosen rows."""
        if self.is_dense:
            return ColumnMatrix.dense(self.to_array().take(chosen, axis=1))
        return ColumnMatrix.from_scipy(self.to_scipy()[chosen])

    def with_affine(self, centres: np.ndarray | None, scales: np.ndarray | None) -> "ColumnMatrix":
        """The stored values less these centres, times these scales, without a copy."""
        if centres is None and scales is None:
            return self
        affine = np.empty((self.width, 2))
        affine[:, 0] = 0 if centres is None else centres
        affine[:, 1] = 1 if scales is None else scales
        return self._replace(affine=affine)

    def times(self, coef: np.ndarray) -> np.ndarray:
        """The matrix times a vector, whose zeros cost nothing."""
        result = np.zeros(self.height)
        _combine(self, coef, result)
        return result

    def dots(self, vector: np.ndarray) -> np.ndarray:
        """The transpose times a vector."""
        result = np.empty(self.width)
        _dots(self, vector, result)
        return result

    def moments(self, weights: np.ndarray, centre: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each column's weighted mean (0 unless `centre`), and its weighted sum of squares about that."""
        total, squares = float(weights.sum()), np.empty(self.width)
        means = self.dots(weights) / total if centre else np.zeros(self.width)
        if not len(self.affine):
            _squares(self, weights, total, means, squares)
            return means, squares
        centres, scales = self.affine.T
        stored_means = centres + means / scales
        _squares(self, weights, total, stored_means, squares)
        rounding = stored_means - centres - means / scales  # of a mean beside a large centre
        return means, np.maximum(squares - total * rounding**2, 0) * scales**2


def spans(starts: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The chosen ranges starts[j]:starts[j + 1], end to end: where each now starts, and the positions in them."""
    counts = starts[chosen + 1] - starts[chosen]
    bounds = np.concatenate([[0], counts.cumsum()])
    return bounds, np.repeat(starts[chosen] - bounds[:-1], counts) + np.arange(bounds[-1])


@compiled
def inner(a: np.ndarray, b: np.ndarray) -> float:
    """a · b. NumPy's own product would wake a second pool of threads, to compete with torch's."""
    total, count = 0.0, uint64(len(a))
    for start in range(0, len(a), _PIECE):
        piece = 0.0
        for index in range(uint64(start), min(uint64(start + _PIECE), count)):
            piece += a[index] * b[index]
        total += piece
    return total


@inlined
def _read_affine(columns: ColumnMatrix, j: int) -> tuple[float, float]:
    if len(columns.affine):
        return columns.affine[j, 0], columns.affine[j, 1]
    return 0.0, 1.0


@inlined
def column_dot(columns: ColumnMatrix, j: int, vector: np.ndarray) -> float:
    first, last, total = uint64(columns.starts[j]), uint64(columns.starts[j + 1]), 0.0
    centre, scale = _read_affine(columns, j)
    if len(columns.rows):
        for entry in range(first, last):
            total += (columns.values[entry] - centre) * vector[columns.rows[entry]]
    elif centre == 0:  # the usual case, and most of a dense sweep's time
        for row in range(last - first):
            total += columns.values[first + row] * vector[row]
    else:
        for row in range(last - first):
            total += (columns.values[first + row] - centre) * vector[row]
    return total * scale


@inlined
def _add_products(columns: ColumnMatrix, first: int, start: int, stop: int, centre: float, vector: np.ndarray) -> float:
    """Over the entries from `start` to `stop` of the column that begins at `first`."""
    total = 0.0
    if len(columns.rows):
        for entry in range(uint64(first + start), uint64(first + stop)):  # unsigned: no wrap-around
            total += (columns.values[entry] - centre) * vector[columns.rows[entry]]
    else:
        for row in range(uint64(start), uint64(stop)):
            total += (columns.values[uint64(first) + row] - centre) * vector[row]
    return total


@inlined
def add_column(columns: ColumnMatrix, j: int, factor: float, vector: np.ndarray) -> None:
    first, last = uint64(columns.starts[j]), uint64(columns.starts[j + 1])
    centre, scale = _read_affine(columns, j)
    factor *= scale
    if len(columns.rows):
        for entry in range(first, last):
            vector[columns.rows[entry]] += factor * (columns.values[entry] - centre)
    else:
        for row in range(last - first):
            vector[row] += factor * (columns.values[first + row] - centre)


@inlined
def add_weighted_column(columns: ColumnMatrix, j: int, factor: float, weights: np.ndarray, vector: np.ndarray) -> None:
    first, last = uint64(columns.starts[j]), uint64(columns.starts[j + 1])
    centre, scale = _read_affine(columns, j)
    factor *= scale
    if len(columns.rows):
        for entry in range(first, last):
            vector[columns.rows[entry]] += factor * weights[columns.rows[entry]] * (columns.values[entry] - centre)
    elif centre == 0:
        for row in range(last - first):
            vector[row] += factor * weights[row] * columns.values[first + row]
    else:
        for row in range(last - first):
            vector[row] += factor * weights[row] * (columns.values[first + row] - centre)


@compiled
def gather_columns(matrix: np.ndarray, chosen: np.ndarray, result: np.ndarray) -> None:
    """result = matrix[:, chosen].T, in bands of rows so that reads and writes both use whole cache lines."""
    whole = len(matrix) - len(matrix) % _BAND
    for first in range(0, whole, _BAND):
        for slot in range(len(chosen)):
            column = uint64(chosen[slot])
            for offset in range(_BAND):  # a fixed count is unrolled, which halves the time
                result[slot, uint64(first + offset)] = matrix[uint64(first + offset), column]
    for row in range(whole, len(matrix)):
        for slot in range(len(chosen)):
            result[slot, row] = matrix[row, chosen[slot]]


@compiled
def multiply_rows(matrix: np.ndarray, centres: np.ndarray, coef: np.ndarray, result: np.ndarray) -> None:
    """result = (matrix − centres) @ coef, for a row-major matrix."""
    for row in range(len(matrix)):
        total = 0.0
        for j in range(len(coef)):
            total += (matrix[row, j] - centres[j]) * coef[j]
        result[row] = total


@compiled
def add_rows(matrix: np.ndarray, centres: np.ndarray, vector: np.ndarray, piece: np.ndarray, total: np.ndarray) -> None:
    """total += (matrix − centres)ᵀ @ vector, four rows at a time. `piece` is zeros of total's shape, to work in."""
    whole = len(matrix) - len(matrix) % 4
    for start in range(0, whole, _PIECE):
        for row in range(start, min(start + _PIECE, whole), 4):
            a, b, c, d = uint64(row), uint64(row + 1), uint64(row + 2), uint64(row + 3)
            wa, wb, wc, wd = vector[a], vector[b], vector[c], vector[d]
            for j in range(len(total)):
                centre = centres[j]
                pair = wa * (matrix[a, j] - centre) + wb * (matrix[b, j] - centre)
                piece[j] += pair + wc * (matrix[c, j] - centre) + wd * (matrix[d, j] - centre)
        for j in range(len(total)):
            total[j] += piece[j]
            piece[j] = 0.0
    for row in range(whole, len(matrix)):
        for j in range(len(total)):
            total[j] += vector[row] * (matrix[row, j] - centres[j])


@compiled
def _dots(columns: ColumnMatrix, vector: np.ndarray, result: np.ndarray) -> None:
    starts, rows, values = columns.starts, columns.rows, columns.values
    if len(rows) and not len(columns.affine) and columns.height <= _SHORT:  # wide data: most columns are nearly empty
        for j in range(len(result)):
            total = 0.0
            for entry in range(uint64(starts[j]), uint64(starts[j + 1])):
                total += values[entry] * vector[rows[entry]]
            result[j] = total
        return
    for j in range(len(result)):
        centre, scale = _read_affine(columns, j)
        total, count = 0.0, starts[j + 1] - starts[j]
        for start in range(0, count, _PIECE):
            total += _add_products(columns, starts[j], start, min(start + _PIECE, count), centre, vector)
        result[j] = total * scale


@compiled
def _combine(columns: ColumnMatrix, coef: np.ndarray, result: np.ndarray) -> None:
    for j in range(len(coef)):
        if coef[j] != 0:
            add_column(columns, j, coef[j], result)


@compiled
def _squares(columns: ColumnMatrix, weights: np.ndarray, total: float, means: np.ndarray, result: np.ndarray) -> None:
    """Of the stored values, whatever their centres and scales."""
    for j in range(len(result)):
        first, last = uint64(columns.starts[j]), uint64(columns.starts[j + 1])
        mean, squares, stored = means[j], 0.0, 0.0
        if len(columns.rows):
            for entry in range(first, last):
                squares += weights[columns.rows[entry]] * (columns.values[entry] - mean) ** 2
                stored += weights[columns.rows[entry]]
        else:
            for row in range(last - first):
                squares += weights[row] * (columns.values[first + row] - mean) ** 2
        if last - first < columns.height:
            squares += max(total - stored, 0.0) * mean**2
        result[j] = squares if squares > total * (CONSTANT * mean) ** 2 else 0.0
