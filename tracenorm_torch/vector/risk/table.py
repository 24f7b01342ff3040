"""Block-separable penalties as a table of numbers, which compiled loops can read. It loads numba."""

import math
from typing import NamedTuple

import numpy as np

from tracenorm_torch.linalg.operators.columns import spans
from tracenorm_torch.runtime.compiled import compiled, inlined

NORM, SQUARE, POWER, LOWER, UPPER = range(5)  # the table's columns
_MOST_ROOT_STEPS = 50
_ROOT_ACCURACY = 1e-10  # of Newton's last step, which leaves an error of about its square


class TabulatedPenalty(NamedTuple):
    """Σ over blocks of strength · (norm · r + square · r² / 2 + power · r^exponent), where r is the block's norm.

    A block of one coordinate may also have bounds. Block b holds the coordinates members[starts[b]:starts[b + 1]].
    """

    table: np.ndarray  # (blocks, 5), or (1, 5) if all blocks are alike
    starts: np.ndarray
    members: np.ndarray
    exponent: float = 2.0
    strength: float = 1.0

    @property
    def blocks(self) -> int:
        return len(self.starts) - 1

    @property
    def has_groups(self) -> bool:
        return self.blocks < len(self.members)

    @property
    def has_bounds(self) -> bool:
        return bool(np.isfinite(self.table[:, LOWER:]).any())

    @property
    def has_kink(self) -> bool:
        return bool(self.table[:, NORM].any())

    @property
    def minimum(self) -> float:
        """A lower bound on the penalty."""
        return 0.0

    def round_steps(self, steps: np.ndarray) -> np.ndarray:
        """A table takes any steps."""
        return steps

    def with_strength(self, strength: float) -> "TabulatedPenalty":
        return self._replace(strength=strength)

    def as_table(self) -> "TabulatedPenalty":
        """Itself, for the code that only a table will do for."""
        return self

    def is_unpenalised(self) -> np.ndarray:
        """For each block, whether it has neither a penalty nor a bound."""
        is_free = ~self.table[:, :LOWER].any(1) & np.isinf(self.table[:, LOWER:]).all(1)
        return np.broadcast_to(is_free, self.blocks) if is_free.any() else is_free

    def count_unbounded(self, linear: np.ndarray | None) -> int:
        """The coordinates along which the penalty plus this linear term does not grow without end, both ways."""
        table, up, down = self.table, np.zeros(1), np.zeros(1)
        if linear is not None:
            down = np.sqrt(self.over_blocks(np.add, linear**2)) if self.has_groups else linear[self.members]
            up = down if self.has_groups else -down
        norm = self.strength * table[:, NORM]
        is_curved = self.strength * (table[:, SQUARE] + table[:, POWER]) > 0
        is_held = ((up < norm) | np.isfinite(table[:, UPPER])) & ((down < norm) | np.isfinite(table[:, LOWER]))
        is_unbounded = ~(is_curved | is_held)
        return int((np.diff(self.starts) * is_unbounded).sum()) if is_unbounded.any() else 0

    def find_lambda_max(self, null_model: np.ndarray, gradient: np.ndarray) -> tuple[float, bool]:
        """The least strength at which zero is optimal, or ℓ1's if there is no kink; and whether there is one."""
        kinked = self if self.has_kink else self.with_norms(self.table[:, :LOWER].sum(1))
        if threshold := kinked._l1_threshold():
            return _largest_size(gradient) / threshold, self.has_kink
        priorities = kinked.priorities(np.zeros(len(gradient)), gradient)
        return float(priorities.max(initial=0, where=np.isfinite(priorities))), self.has_kink

    def divide_bounds(self, scales: np.ndarray) -> "TabulatedPenalty":
        """The penalty with its bounds in the units of coef / scales."""
        table = self.full_table().copy()
        table[:, LOWER:] /= scales[:, None]
        return self._replace(table=table)

    def with_norms(self, norms: np.ndarray | float) -> "TabulatedPenalty":
        table = self.table.copy()
        table[:, NORM] = norms
        return self._replace(table=table)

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

    def take(self, blocks: np.ndarray) -> tuple["TabulatedPenalty", np.ndarray]:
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

    def stop_at_kinks(self, point: np.ndarray, target: np.ndarray) -> np.ndarray:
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

    def conjugate(self, gradient: np.ndarray, fixed: np.ndarray | None, most: float) -> tuple[float, float]:
        """The largest s ≤ most at which the conjugate is finite at −(s · gradient + fixed), and its value there.

        It must be finite at s = 0.
        """
        if fixed is None and (threshold := self._l1_threshold()) and not self.table[0, SQUARE:LOWER].any():
            return min(most, threshold / max(_largest_size(gradient), threshold)), 0.0
        fixed = np.zeros(len(gradient)) if fixed is None else fixed
        shrink = _find_shrink(self, gradient, fixed, most)
        is_norm = not self.table[:, SQUARE : POWER + 1].any() and not self.has_bounds
        return shrink, 0.0 if is_norm else _conjugate(self, gradient, fixed, shrink)

    def priorities(self, point: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """For each zero block, its gradient's norm over the penalty's threshold. Infinite for other blocks."""
        result = np.empty(self.blocks)
        if threshold := self._l1_threshold():
            np.abs(gradient, out=result)
            result /= threshold
            result[point != 0] = np.inf
        else:
            _priorities(self, point, gradient, result)
        return result

    def _l1_threshold(self) -> float:
        """The kink that every coordinate has alike, without groups or bounds. Else 0. It spares a loop over blocks."""
        is_alike = len(self.table) == 1 and not (self.has_groups or self.has_bounds)
        return self.strength * float(self.table[0, NORM]) if is_alike else 0.0


def _largest_size(vector: np.ndarray) -> float:
    return float(max(vector.max(), -vector.min()))


@inlined
def _read_row(penalty: TabulatedPenalty, block: int) -> tuple[float, float, float, float, float]:
    table, row, strength = penalty.table, min(block, len(penalty.table) - 1), penalty.strength
    return strength * table[row, 0], strength * table[row, 1], strength * table[row, 2], table[row, 3], table[row, 4]


@inlined
def prox_block(penalty: TabulatedPenalty, block: int, point: np.ndarray, step: float) -> None:
    """Replace one block of `point` by its prox."""
    norm, square, power, lower, upper = _read_row(penalty, block)
    size = _block_norm(penalty, block, point)
    kept = max(size - step * norm, 0.0) / (1 + step * square)
    if power > 0 and kept > 0:
        kept = _solve_power(kept, step * power / (1 + step * square), penalty.exponent)
    for position in range(penalty.starts[block], penalty.starts[block + 1]):
        j = penalty.members[position]
        point[j] = min(max(point[j] / size * kept if kept > 0 else 0.0, lower), upper)


@inlined
def _block_norm(penalty: TabulatedPenalty, block: int, point: np.ndarray) -> float:
    first, last = penalty.starts[block], penalty.starts[block + 1]
    if last - first == 1:
        return abs(point[penalty.members[first]])
    squares = 0.0
    for position in range(first, last):
        squares += point[penalty.members[position]] ** 2
    return math.sqrt(squares)


@inlined
def _dual(penalty: TabulatedPenalty, block: int, gradient: np.ndarray, fixed: np.ndarray, shrink: float) -> float:
    """−(shrink · gradient + fixed) on a single coordinate, or its norm on a group."""
    first, last = penalty.starts[block], penalty.starts[block + 1]
    if last - first == 1:
        return -(shrink * gradient[penalty.members[first]] + fixed[penalty.members[first]])
    squares = 0.0
    for position in range(first, last):
        squares += (shrink * gradient[penalty.members[position]] + fixed[penalty.members[position]]) ** 2
    return math.sqrt(squares)


@inlined
def _radial(size: float, norm: float, square: float, power: float, exponent: float) -> float:
    return size * (norm + square * size / 2) + (power * size**exponent if power > 0 else 0.0)


@compiled
def _solve_power(size: float, step: float, exponent: float) -> float:
    """The root of x + step · exponent · x^(exponent − 1) = size, as in `penalties.prox.power_prox`."""
    target, factor = math.log(size), math.log(step * exponent)
    root = min(target, (target - factor) / (exponent - 1))
    for _ in range(_MOST_ROOT_STEPS):
        own, other = math.exp(root - target), math.exp(factor + (exponent - 1) * root - target)
        fall = math.log(own + other) * (own + other) / (own + (exponent - 1) * other)
        root -= fall
        if fall < _ROOT_ACCURACY:
            break
    return math.exp(root)


@compiled
def _prox(penalty: TabulatedPenalty, point: np.ndarray, steps: np.ndarray) -> None:
    for block in range(len(steps)):
        prox_block(penalty, block, point, steps[block])


@compiled
def _change(penalty: TabulatedPenalty, point: np.ndarray, base: np.ndarray) -> float:
    total = 0.0
    for block in range(len(penalty.starts) - 1):
        new, old = _block_norm(penalty, block, point), _block_norm(penalty, block, base)
        if new != old:
            norm, square, power, _, _ = _read_row(penalty, block)
            total += (new - old) * (norm + square * (new + old) / 2)
            total += power * (new**penalty.exponent - old**penalty.exponent) if power > 0 else 0.0
    return total


@compiled
def _find_shrink(penalty: TabulatedPenalty, gradient: np.ndarray, fixed: np.ndarray, shrink: float) -> float:
    for block in range(len(penalty.starts) - 1):
        norm, square, power, lower, upper = _read_row(penalty, block)
        dual = _dual(penalty, block, gradient, fixed, 1.0)
        if abs(dual) > norm and square == power == 0 and math.isinf(upper if dual > 0 else lower):
            at_zero = _dual(penalty, block, gradient, fixed, 0.0) * (1 if dual > 0 else -1)
            shrink = min(shrink, (norm - at_zero) / (abs(dual) - at_zero))
    return shrink


@compiled
def _conjugate(penalty: TabulatedPenalty, gradient: np.ndarray, fixed: np.ndarray, shrink: float) -> float:
    total, exponent = 0.0, penalty.exponent
    for block in range(len(penalty.starts) - 1):
        norm, square, power, lower, upper = _read_row(penalty, block)
        dual = _dual(penalty, block, gradient, fixed, shrink)
        excess = abs(dual) - norm
        if excess <= 0:
            size = 0.0
        elif square > 0:
            size = _solve_power(excess / square, power / square, exponent) if power > 0 else excess / square
        elif power > 0:
            size = (excess / (power * exponent)) ** (1 / (exponent - 1))
        else:  # towards an infinite bound, `_find_shrink` has left no excess but rounding
            size = 0.0 if math.isinf(upper if dual > 0 else lower) else math.inf
        best = min(max(math.copysign(size, dual), lower), upper)
        total += math.inf if math.isinf(best) else dual * best - _radial(abs(best), norm, square, power, exponent)
    return total


@compiled
def _priorities(penalty: TabulatedPenalty, point: np.ndarray, gradient: np.ndarray, result: np.ndarray) -> None:
    for block in range(len(result)):
        norm, _, _, lower, upper = _read_row(penalty, block)
        slope = gradient[penalty.members[penalty.starts[block]]]
        if _block_norm(penalty, block, point) > 0:
            result[block] = math.inf
        elif (lower == 0 and slope > 0) or (upper == 0 and slope < 0):
            result[block] = 0.0
        else:
            result[block] = _block_norm(penalty, block, gradient) / norm if norm > 0 else math.inf
