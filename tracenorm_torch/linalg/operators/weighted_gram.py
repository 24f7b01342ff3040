"""The Gram matrix of centred, weighted columns. It loads numba."""

import numpy as np
from numba import uint64

from tracenorm_torch.linalg.operators.columns import ColumnMatrix
from tracenorm_torch.runtime.compiled import compiled

_BAND = 512  # rows at a time, so that they stay in the cache
_LINE = 8  # entries in a cache line
_SPARSE_SHARE = 1 / 8  # of the entries: with fewer stored, a sparse product beats a dense one


def weighted_gram(
    columns: ColumnMatrix, means: np.ndarray, weights: np.ndarray, chosen: np.ndarray | None = None
) -> np.ndarray:
    """X̃ᵀ diag(weights) X̃ in float64, where X̃ is X's chosen columns, or all, less `means`: weighted means, or zeros."""
    if chosen is not None and not columns.is_dense:
        columns, means, chosen = columns.take(chosen), means[chosen], None
    if len(columns.values) < _SPARSE_SHARE * columns.width * columns.height:
        plain = columns.to_scipy()
        weighted = type(plain)((plain.data * weights[columns.rows], plain.indices, plain.indptr), shape=plain.shape)
        return (plain.T @ weighted).toarray() - weights.sum() * np.outer(means, means)
    chosen = np.arange(columns.width) if chosen is None else chosen
    width, stored, means = len(chosen), np.ascontiguousarray(columns.stored_array()), means[chosen]
    if len(columns.affine):
        centres, scales = columns.affine[chosen].T
        means = centres + means / scales
    padded = np.zeros((width + 3, width + 3))
    _add_gram(stored, chosen, means, np.sqrt(weights), _empty_band(width), padded)
    return padded[:width, :width] * np.outer(scales, scales) if len(columns.affine) else padded[:width, :width].copy()


def _empty_band(width: int) -> np.ndarray:
    """Room for a band of each column, and zeros that fill the last tile.

    Each row begins a cache line, and an extra line keeps the rows out of one set of the cache: that saves a third.
    """
    flat = np.empty((width + 3) * (_BAND + _LINE) + _LINE)
    band = flat[-flat.ctypes.data // flat.itemsize % _LINE :][: len(flat) - _LINE].reshape(width + 3, -1)
    band[width:] = 0
    return band


@compiled
def _add_gram(
    columns: np.ndarray, chosen: np.ndarray, means: np.ndarray, roots: np.ndarray, band: np.ndarray, result: np.ndarray
) -> None:
    """Tiles of 4 × 2 entries, summed in registers. Unlike a BLAS call, it needs no centred float64 copy of X."""
    width, height = len(chosen), columns.shape[1]
    for start in range(0, height, _BAND):
        first, count = uint64(start), uint64(min(_BAND, height - start))
        for j in range(width):
            column = uint64(chosen[j])
            for row in range(count):
                band[j, row] = (columns[column, first + row] - means[j]) * roots[first + row]
        for i in range(0, width, 4):
            for j in range(0, i + 4, 2):
                a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = 0.0
                for row in range(count):
                    x0, x1, x2, x3 = band[i, row], band[i + 1, row], band[i + 2, row], band[i + 3, row]
                    left, right = band[j, row], band[j + 1, row]
                    a0, a1, a2, a3 = a0 + x0 * left, a1 + x1 * left, a2 + x2 * left, a3 + x3 * left
                    b0, b1, b2, b3 = b0 + x0 * right, b1 + x1 * right, b2 + x2 * right, b3 + x3 * right
                for k, (a, b) in enumerate(((a0, b0), (a1, b1), (a2, b2), (a3, b3))):
                    result[i + k, j] += a
                    result[i + k, j + 1] += b
    for i in range(width):
        for j in range(i):
            result[j, i] = result[i, j]
