"""The search over a few shares, by projected quasi-Newton steps. It runs on the host."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_ENOUGH = 1e-2  # a search ends when a step promises less than this share of what it has gained
_TRIES = 12


class Sample(NamedTuple):
    shares: np.ndarray
    value: float
    gradient: np.ndarray


@dataclass(frozen=True)
class Simplex:
    """A smooth convex function of shares ≥ 0 with loads @ shares = 1, or ≤ 1 if the origin is a vertex."""

    sample: Callable[[np.ndarray], Sample]
    loads: np.ndarray
    has_origin: bool
    eps: float  # the precision of samples
    expired: Callable[[], bool]


def projected_search(simplex: Simplex, start: Sample, hessian: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The best shares found, and the Hessian's model after BFGS updates. Each step projects in that model's metric."""
    now, gained = start, 0.0
    for _ in range(steps):
        move = model_minimum(now, hessian, simplex.loads, simplex.has_origin, simplex.eps) - now.shares
        promised = -now.gradient @ move - move @ hessian @ move / 2
        if not promised > _ENOUGH * gained or (found := _backtracked(simplex, now, move)) is None:
            break
        move = found.shares - now.shares
        hessian = _updated(hessian, move, found.gradient - now.gradient)
        now, gained = found, gained - (now.gradient + found.gradient) @ move / 2
        if simplex.expired():
            break
    return now.shares, hessian


def model_minimum(at: Sample, hessian: np.ndarray, loads: np.ndarray, has_origin: bool, eps: float) -> np.ndarray:
    """The minimiser of the quadratic model over the simplex, by a primal active-set method."""
    count = len(at.shares)
    units = np.append(np.maximum(hessian.diagonal(), 1e-200) ** -0.5, 1.0)  # the last share is the origin's
    spare = 1 - loads @ at.shares if has_origin else 0.0
    loads = np.append(loads, 1.0) * units
    loads[-1] = units[-1] = loads[:-1].max() or 1.0
    matrix = np.zeros((count + 1, count + 1))
    matrix[:-1, :-1] = hessian * units[:-1] * units[:-1, None] + max(eps, 1e-13) * np.eye(count)
    shares = np.append(at.shares, spare if spare > 1e-14 else 0.0) / units
    gradient, loads = np.append(at.gradient, 0.0) * units, loads / loads[-1]
    is_free, may_enter = shares > 0, np.append(np.ones(count, bool), has_origin)
    for _ in range(4 * count + 10):
        move, price = _equality_step(matrix, gradient, loads, is_free)
        limits = np.divide(shares, -move, out=np.full(count + 1, np.inf), where=move < 0)
        length = min(1.0, limits.min())
        shares, gradient = np.maximum(shares + length * move, 0), gradient + length * (matrix @ move)
        if length < 1:
            blocking = limits.argmin()
            shares[blocking], is_free[blocking] = 0.0, False
            may_enter[blocking] &= length > 0  # it left as soon as it entered: rounding would make it cycle
            continue
        gains = np.where(may_enter & ~is_free, gradient + price * loads, 0.0)
        if not gains.min() < 0:
            break
        is_free[gains.argmin()] = True
    return (shares * units)[:-1]


def bordered(hessian: np.ndarray, row: np.ndarray) -> np.ndarray:
    """The model with a measured row for one more share. Where they disagree the old part stiffens, to stay convex."""
    cross, own = row[:-1], row[-1]
    if len(cross):
        units = np.maximum(hessian.diagonal(), 1e-200) ** -0.5
        scaled = hessian * units * units[:, None] + 1e-12 * np.eye(len(cross))
        explained = abs((cross * units) @ np.linalg.solve(scaled, cross * units)) / own
        if explained > 0.99:
            hessian = hessian + (1 / 0.99 - 1 / explained) * np.outer(cross, cross / own)
    return np.block([[hessian, cross[:, None]], [row]])


def _equality_step(
    matrix: np.ndarray, gradient: np.ndarray, loads: np.ndarray, is_free: np.ndarray
) -> tuple[np.ndarray, float]:
    """Newton's step in the free shares that keeps the load, and the load's multiplier."""
    free, move = np.flatnonzero(is_free), np.zeros_like(gradient)
    system = np.zeros((len(free) + 1, len(free) + 1))
    system[:-1, :-1], system[-1, :-1], system[:-1, -1] = matrix[np.ix_(free, free)], loads[free], loads[free]
    solution = np.linalg.solve(system, np.append(-gradient[free], 0.0))
    move[free] = solution[:-1] if len(free) > 1 else 0.0
    return move, solution[-1]


def _backtracked(simplex: Simplex, start: Sample, move: np.ndarray) -> Sample | None:
    """A better sample along the move. Where rounding hides the change in value, the slopes decide."""
    length, slope, noise = 1.0, start.gradient @ move, 4 * simplex.eps * abs(start.value)
    for _ in range(_TRIES):
        found = simplex.sample(np.maximum(start.shares + length * move, 0))
        if not (math.isfinite(found.value) and np.isfinite(found.gradient).all()):
            length /= 32
            continue
        new_slope = found.gradient @ move
        allowed = noise if new_slope <= -slope / 2 else 1e-4 * length * slope - noise
        if found.value <= start.value + allowed:
            return found
        if new_slope <= 0:
            return None
        length *= max(slope / (slope - new_slope), 0.01)
    return None


def _updated(hessian: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    """BFGS with Powell's damping, unless the move is between members that cancel."""
    image = hessian @ move
    expected, met = move @ image, move @ change
    if not expected > 1e-9 * (move**2 @ hessian.diagonal()):
        return hessian
    if met < expected / 5:
        change = image + 0.8 * expected / (expected - met) * (change - image)
    return hessian + np.outer(change, change / (move @ change)) - np.outer(image, image / expected)
