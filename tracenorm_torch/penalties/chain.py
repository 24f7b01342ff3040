"""The exact prox of total variation on a chain, by Johnson's dynamic programme (2013). It loads numba."""

import numpy as np

from tracenorm_torch.runtime.compiled import compiled


@compiled
def denoise_rows(signals: np.ndarray, step: float) -> np.ndarray:
    """For each row y, the minimiser of ‖x − y‖² / 2 + step · Σ |xᵢ₊₁ − xᵢ|, in linear time.

    The least cost of a prefix has a piecewise linear derivative in its last value. A deque holds that derivative's
    knots, each with the change in slope and offset on passing it from the left.
    """
    length: int = signals.shape[1]
    result, lower, upper = np.empty(signals.shape), np.empty(length), np.empty(length)
    knots, slopes, offsets = np.empty(2 * length + 1), np.empty(2 * length + 1), np.empty(2 * length + 1)
    for row in range(len(signals)):
        first, last = length + 1, length
        for i in range(length):
            edge, level = step if i > 0 else 0.0, step if i < length - 1 else 0.0
            slope, offset = 1.0, -edge - signals[row, i]
            while first <= last and slope * knots[first] + offset < -level:
                slope, offset, first = slope + slopes[first], offset + offsets[first], first + 1
            lower[i], first = (-level - offset) / slope, first - 1
            knots[first], slopes[first], offsets[first] = lower[i], slope, offset + level
            slope, offset = 1.0, edge - signals[row, i]
            while last > first and slope * knots[last] + offset > level:
                slope, offset, last = slope - slopes[last], offset - offsets[last], last - 1
            upper[i], last = (level - offset) / slope, last + 1
            knots[last], slopes[last], offsets[last] = upper[i], -slope, level - offset
        result[row, -1] = lower[-1]
        for i in range(length - 2, -1, -1):
            result[row, i] = min(max(result[row, i + 1], lower[i]), upper[i])
    return result
