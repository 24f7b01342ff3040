"""The Gram matrix of centred, weighted columns. It loads numba."""

import numpy as np
from numba import uint64

from tracenorm_torch.linalg.operators.columns import Columns
from tracenorm_torch.runtime.compiled import compiled

_BAND = 512  # rows at a time, so that they stay in the cache


def weighted_gram(columns: Columns, means: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """X̃ᵀ diag(weights) X̃ in float64, where X̃ is X less `means`: its weighted means, or zeros."""
    width = columns.width
    if 8 * len(columns.values) < width * columns.height:
        weighted = columns._replace(values=columns.values * weights[columns.rows]).to_scipy()
        return (columns.to_scipy().T @ weighted).toarray() - weights.sum() * np.outer(means, means)
    result = np.zeros((width + 3, width + 3))
    _add_gram(np.ascontiguousarray(columns.to_array()), means, np.sqrt(weights), np.zeros((width + 3, _BAND)), result)
    return result[:width, :width].copy()


@compiled
def _add_gram(columns: np.ndarray, means: np.ndarray, roots: np.ndarray, band: np.ndarray, result: np.ndarray) -> None:
    """Tiles of 4 × 2 entries, summed in registers. Unlike a BLAS call, it needs no centred float64 copy of X."""
    width, height = columns.shape
    for start in range(0, height, _BAND):
        first, count = uint64(start), uint64(min(_BAND, height - start))
        for j in range(width):
            for row in range(count):
                band[j, row] = (columns[j, first + row] - means[j]) * roots[first + row]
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
