"""Block-separable penalties as a table of numbers, which compiled loops can read. It loads numba."""

import math
from typing import NamedTuple

import numpy as np

from tracenorm_torch.linalg.operators.columns import spans
from tracenorm_torch.runtime.compiled import compiled, inlined

NORM, SQUARE, POWER, LOWER, UPPER = range(5)  # the table's columns


class Terms(NamedTuple):
    """Σ over blocks of strength · (norm · r + square · r² / 2 + power · r^exponent), where r is the block's norm.

    A block of one coordinate may also have bounds. Block b holds the coordinates members[starts[b]:starts[b + 1]].
    """

    table: np.ndarray  # (blocks, 5), or (1, 5) if all blocks are alike
    starts: np.ndarray
    members: np.ndarray
    exponent: float = 2.0
    strength: float = 1.0

    @staticmethod
    def singles(table: np.ndarray, size: int, exponent: float = 2.0) -> "Terms":
        starts = np.arange(size + 1)
        return Terms(table, starts, starts[:-1], exponent)

    @property
    def blocks(self) -> int:
        return len(self.starts) - 1

    @property
    def has_groups(self) -> bool:
        return self.blocks < len(self.members)

    @property
    def has_bounds(self) -> bool:
        return bool(np.isfinite(self.table[:, LOWER:]).any())

    def full_table(self) -> np.ndarray:
        """(blocks, 5), with the strength multiplied in."""
        return np.broadcast_to(self.table * ([self.strength] * 3 + [1, 1]), (self.blocks, 5))

    def owners(self) -> np.ndarray:
        """Each coordinate's block."""
        owners = np.empty_like(self.members)
        owners[self.members] = np.repeat(np.arange(self.blocks), np.diff(self.starts))
        return owners

    def over_blocks(self, reduction: np.ufunc, values: np.ndarray) -> np.ndarray:
        """From a value per coordinate to one per block."""
        return reduction.reduceat(values[self.members], self.starts[:-1])

    def take(self, blocks: np.ndarray) -> tuple["Terms", np.ndarray]:
        """The penalty on some blocks alone, and their coordinates in its order."""
        starts, positions = spans(self.starts, blocks)
        table = self.table if len(self.table) == 1 else self.table[blocks]
        return self._replace(table=table, starts=starts, members=np.arange(len(positions))), self.members[positions]

    def clip(self, point: np.ndarray) -> np.ndarray:
        """The nearest point within the bounds."""
        if not self.has_bounds:
            return point
        table = self.table if len(self.table) == 1 else self.table[self.owners()]
        return np.clip(point, table[:, LOWER], table[:, UPPER])

    def held_back(self, point: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The target, with each coordinate stopped at the first kink or bound on its way from the point."""
        if not self.has_groups:
            kinks = self.table[:, NORM] if len(self.table) == 1 else self.table[self.owners(), NORM]
            target = np.where((target * point <= 0) & (self.strength * kinks > 0), 0.0, target)
        return self.clip(target)

    def value(self, point: np.ndarray, base: np.ndarray | None = None) -> float:
        """The penalty, bounds aside. With a `base`, the change from there, summed block by block to keep its digits."""
        return _change(self, point, np.zeros(len(point)) if base is None else base)

    def prox(self, point: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The prox with a step for each block."""
        result = point.copy()
        _prox(self, result, steps)
        return result

    def conjugate(self, slopes: np.ndarray, fixed: np.ndarray, most: float) -> tuple[float, float]:
        """The largest s ≤ most at which the conjugate is finite at −(s · slopes + fixed), and its value there.

        It must be finite at s = 0.
        """
        shrink = _shrink(self, slopes, fixed, most)
        is_norm = not self.table[:, SQUARE : POWER + 1].any() and not self.has_bounds
        return shrink, 0.0 if is_norm else _conjugate(self, slopes, fixed, shrink)

    def urgency(self, point: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """For each zero block, its slope over the most that the penalty holds at zero. Infinite for other blocks."""
        result = np.empty(self.blocks)
        _urgency(self, point, gradient, result)
        return result


@inlined
def settings(terms: Terms, block: int) -> tuple[float, float, float, float, float]:
    table, row, strength = terms.table, min(block, len(terms.table) - 1), terms.strength
    return strength * table[row, 0], strength * table[row, 1], strength * table[row, 2], table[row, 3], table[row, 4]


@inlined
def prox_block(terms: Terms, block: int, point: np.ndarray, step: float) -> None:
    """Replace one block of `point` by its prox."""
    norm, square, power, lower, upper = settings(terms, block)
    size = _block_norm(terms, block, point)
    kept = max(size - step * norm, 0.0) / (1 + step * square)
    if power > 0 and kept > 0:
        kept = _power_root(kept, step * power / (1 + step * square), terms.exponent)
    for position in range(terms.starts[block], terms.starts[block + 1]):
        j = terms.members[position]
        point[j] = min(max(point[j] / size * kept if kept > 0 else 0.0, lower), upper)


@inlined
def _block_norm(terms: Terms, block: int, point: np.ndarray) -> float:
    first, last = terms.starts[block], terms.starts[block + 1]
    if last - first == 1:
        return abs(point[terms.members[first]])
    squares = 0.0
    for position in range(first, last):
        squares += point[terms.members[position]] ** 2
    return math.sqrt(squares)


@inlined
def _pull(terms: Terms, block: int, slopes: np.ndarray, fixed: np.ndarray, shrink: float) -> float:
    """−(shrink · slopes + fixed) on a single coordinate, or its norm on a group."""
    first, last = terms.starts[block], terms.starts[block + 1]
    if last - first == 1:
        return -(shrink * slopes[terms.members[first]] + fixed[terms.members[first]])
    squares = 0.0
    for position in range(first, last):
        squares += (shrink * slopes[terms.members[position]] + fixed[terms.members[position]]) ** 2
    return math.sqrt(squares)


@inlined
def _radial(size: float, norm: float, square: float, power: float, exponent: float) -> float:
    return size * (norm + square * size / 2) + (power * size**exponent if power > 0 else 0.0)


@compiled
def _power_root(size: float, step: float, exponent: float) -> float:
    """The root of x + step · exponent · x^(exponent − 1) = size, as in `separable.power_prox`."""
    target, factor = math.log(size), math.log(step * exponent)
    root = min(target, (target - factor) / (exponent - 1))
    for _ in range(50):
        own, other = math.exp(root - target), math.exp(factor + (exponent - 1) * root - target)
        fall = math.log(own + other) * (own + other) / (own + (exponent - 1) * other)
        root -= fall
        if fall < 1e-10:
            break
    return math.exp(root)


@compiled
def _prox(terms: Terms, point: np.ndarray, steps: np.ndarray) -> None:
    for block in range(len(steps)):
        prox_block(terms, block, point, steps[block])


@compiled
def _change(terms: Terms, point: np.ndarray, base: np.ndarray) -> float:
    total = 0.0
    for block in range(len(terms.starts) - 1):
        new, old = _block_norm(terms, block, point), _block_norm(terms, block, base)
        if new != old:
            norm, square, power, _, _ = settings(terms, block)
            total += (new - old) * (norm + square * (new + old) / 2)
            total += power * (new**terms.exponent - old**terms.exponent) if power > 0 else 0.0
    return total


@compiled
def _shrink(terms: Terms, slopes: np.ndarray, fixed: np.ndarray, shrink: float) -> float:
    for block in range(len(terms.starts) - 1):
        norm, square, power, lower, upper = settings(terms, block)
        pull = _pull(terms, block, slopes, fixed, 1.0)
        if abs(pull) > norm and square == power == 0 and math.isinf(upper if pull > 0 else lower):
            at_zero = _pull(terms, block, slopes, fixed, 0.0) * (1 if pull > 0 else -1)
            shrink = min(shrink, (norm - at_zero) / (abs(pull) - at_zero))
    return shrink


@compiled
def _conjugate(terms: Terms, slopes: np.ndarray, fixed: np.ndarray, shrink: float) -> float:
    total, exponent = 0.0, terms.exponent
    for block in range(len(terms.starts) - 1):
        norm, square, power, lower, upper = settings(terms, block)
        pull = _pull(terms, block, slopes, fixed, shrink)
        excess = abs(pull) - norm
        if excess <= 0:
            size = 0.0
        elif square > 0:
            size = _power_root(excess / square, power / square, exponent) if power > 0 else excess / square
        elif power > 0:
            size = (excess / (power * exponent)) ** (1 / (exponent - 1))
        else:  # towards an infinite bound, `_shrink` has left no excess but rounding
            size = 0.0 if math.isinf(upper if pull > 0 else lower) else math.inf
        best = min(max(math.copysign(size, pull), lower), upper)
        total += math.inf if math.isinf(best) else pull * best - _radial(abs(best), norm, square, power, exponent)
    return total


@compiled
def _urgency(terms: Terms, point: np.ndarray, gradient: np.ndarray, result: np.ndarray) -> None:
    for block in range(len(result)):
        norm, _, _, lower, upper = settings(terms, block)
        slope = gradient[terms.members[terms.starts[block]]]
        if _block_norm(terms, block, point) > 0:
            result[block] = math.inf
        elif (lower == 0 and slope > 0) or (upper == 0 and slope < 0):
            result[block] = 0.0
        else:
            result[block] = _block_norm(terms, block, gradient) / norm if norm > 0 else math.inf
