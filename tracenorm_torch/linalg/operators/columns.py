"""Matrices stored column by column on the host, with compiled products that add up in float64. It loads numba."""

from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from tracenorm_torch.runtime.compiled import compiled, inlined

_CONSTANT = 1e-13  # a column that strays less than this from its mean, relatively, is constant up to rounding


class Columns(NamedTuple):
    """Column j holds values[starts[j]:starts[j + 1]], in the same slice of `rows`. Dense columns have no `rows`."""

    starts: np.ndarray
    rows: np.ndarray
    values: np.ndarray
    height: int

    @staticmethod
    def dense(columns: np.ndarray) -> "Columns":
        """From an array of shape (width, height)."""
        width, height = columns.shape
        return Columns(np.arange(width + 1) * height, np.empty(0, np.uint32), columns.ravel(), height)

    @staticmethod
    def sparse(starts: np.ndarray, rows: np.ndarray, values: np.ndarray, height: int) -> "Columns":
        rows = np.ascontiguousarray(rows, np.int32).view(np.uint32)
        return Columns(np.ascontiguousarray(starts, np.int64), rows, np.ascontiguousarray(values), height)

    @staticmethod
    def from_scipy(matrix: Any) -> "Columns":
        matrix = matrix.tocsc()
        return Columns.sparse(matrix.indptr, matrix.indices, matrix.data, matrix.shape[0])

    @staticmethod
    def empty(width: int) -> "Columns":
        return Columns.dense(np.empty((width, 0)))

    @property
    def width(self) -> int:
        return len(self.starts) - 1

    @property
    def is_dense(self) -> bool:
        return len(self.rows) == 0 and len(self.values) == self.width * self.height

    def to_scipy(self) -> Any:
        from scipy.sparse import csc_array

        return csc_array((self.values, self.rows.view(np.int32), self.starts), shape=(self.height, self.width))

    def to_array(self) -> np.ndarray:
        """(width, height). It may share this matrix's memory."""
        return self.values.reshape(self.width, self.height) if self.is_dense else self.to_scipy().T.toarray()

    def take(self, chosen: np.ndarray) -> "Columns":
        """The chosen columns."""
        if self.is_dense:
            return Columns.dense(self.to_array()[chosen])
        starts, entries = spans(self.starts, chosen)
        return Columns(starts, self.rows[entries], self.values[entries], self.height)

    def take_rows(self, chosen: np.ndarray) -> "Columns":
        """The chosen rows."""
        if self.is_dense:
            return Columns.dense(self.to_array().take(chosen, axis=1))
        return Columns.from_scipy(self.to_scipy()[chosen])

    def scaled(self, factors: np.ndarray) -> "Columns":
        """Each column times its factor, in float64."""
        return self._replace(values=self.values * np.repeat(factors, np.diff(self.starts)))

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
        _squares(self, weights, total, means, squares)
        return means, squares


def spans(starts: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The chosen ranges starts[j]:starts[j + 1], end to end: where each now starts, and the positions in them."""
    counts = starts[chosen + 1] - starts[chosen]
    bounds = np.concatenate([[0], counts.cumsum()])
    return bounds, np.repeat(starts[chosen] - bounds[:-1], counts) + np.arange(bounds[-1])


@compiled
def inner(a: np.ndarray, b: np.ndarray) -> float:
    """a · b. NumPy's own product would wake a second pool of threads, to compete with torch's."""
    total = 0.0
    for index in range(len(a)):
        total += a[index] * b[index]
    return total


@inlined
def column_dot(columns: Columns, j: int, vector: np.ndarray) -> float:
    first, last, total = uint64(columns.starts[j]), uint64(columns.starts[j + 1]), 0.0  # unsigned: no wrap-around
    if len(columns.rows):
        for entry in range(first, last):
            total += columns.values[entry] * vector[columns.rows[entry]]
    else:
        for row in range(last - first):
            total += columns.values[first + row] * vector[row]
    return total


@inlined
def add_column(columns: Columns, j: int, factor: float, vector: np.ndarray) -> None:
    first, last = uint64(columns.starts[j]), uint64(columns.starts[j + 1])
    if len(columns.rows):
        for entry in range(first, last):
            vector[columns.rows[entry]] += factor * columns.values[entry]
    else:
        for row in range(last - first):
            vector[row] += factor * columns.values[first + row]


@inlined
def add_weighted_column(columns: Columns, j: int, factor: float, weights: np.ndarray, vector: np.ndarray) -> None:
    first, last = uint64(columns.starts[j]), uint64(columns.starts[j + 1])
    if len(columns.rows):
        for entry in range(first, last):
            vector[columns.rows[entry]] += factor * weights[columns.rows[entry]] * columns.values[entry]
    else:
        for row in range(last - first):
            vector[row] += factor * weights[row] * columns.values[first + row]


@compiled
def gather_columns(matrix: np.ndarray, chosen: np.ndarray, result: np.ndarray) -> None:
    """result = matrix[:, chosen].T, in bands of rows so that reads and writes both use whole cache lines."""
    for first in range(0, len(matrix), 16):
        for slot in range(len(chosen)):
            column = uint64(chosen[slot])
            for row in range(uint64(first), uint64(min(first + 16, len(matrix)))):
                result[slot, row] = matrix[row, column]


@compiled
def _dots(columns: Columns, vector: np.ndarray, result: np.ndarray) -> None:
    for j in range(len(result)):
        result[j] = column_dot(columns, j, vector)


@compiled
def _combine(columns: Columns, coef: np.ndarray, result: np.ndarray) -> None:
    for j in range(len(coef)):
        if coef[j] != 0:
            add_column(columns, j, coef[j], result)


@compiled
def _squares(columns: Columns, weights: np.ndarray, total: float, means: np.ndarray, result: np.ndarray) -> None:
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
        result[j] = squares if squares > total * (_CONSTANT * mean) ** 2 else 0.0
