"""The search over a few convex weights, on the host: by projected quasi-Newton steps, or the ellipsoid method."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_ENOUGH = 1e-2  # a search ends when what it may still gain is under this share of what it has gained
_TRIES = 12  # of a line search


class Sample(NamedTuple):
    weights: np.ndarray
    value: float
    gradient: np.ndarray


@dataclass(frozen=True)
class Simplex:
    """A smooth convex function of weights ≥ 0 with loads @ weights = 1, or ≤ 1 if the origin is a vertex."""

    sample: Callable[[np.ndarray], Sample]
    loads: np.ndarray
    has_origin: bool
    eps: float  # the precision of samples
    expired: Callable[[], bool]


def projected_search(simplex: Simplex, start: Sample, hessian: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The best weights found, and the Hessian's model after BFGS updates. Each step projects in that model's metric."""
    now, gained = start, 0.0
    for _ in range(steps):
        move = model_minimum(now, hessian, simplex.loads, simplex.has_origin, simplex.eps) - now.weights
        predicted = -now.gradient @ move - move @ hessian @ move / 2
        if not predicted > _ENOUGH * gained or (found := _backtrack(simplex, now, move)) is None:
            break
        move = found.weights - now.weights
        hessian = _update_hessian(hessian, move, found.gradient - now.gradient)
        now, gained = found, gained - (now.gradient + found.gradient) @ move / 2
        if simplex.expired():
            break
    return now.weights, hessian


def model_minimum(at: Sample, hessian: np.ndarray, loads: np.ndarray, has_origin: bool, eps: float) -> np.ndarray:
    """The minimiser of the quadratic model over the simplex, by a primal active-set method."""
    count = len(at.weights)
    units = np.append(np.maximum(hessian.diagonal(), 1e-200) ** -0.5, 1.0)  # the last weight is the origin's
    spare = 1 - loads @ at.weights if has_origin else 0.0
    loads = np.append(loads, 1.0) * units
    loads[-1] = units[-1] = loads[:-1].max() or 1.0
    matrix = np.zeros((count + 1, count + 1))
    matrix[:-1, :-1] = hessian * units[:-1] * units[:-1, None] + max(eps, 1e-13) * np.eye(count)
    weights = np.append(at.weights, spare if spare > 1e-14 else 0.0) / units
    gradient, loads = np.append(at.gradient, 0.0) * units, loads / loads[-1]
    is_free, may_enter = weights > 0, np.append(np.ones(count, bool), has_origin)
    for _ in range(4 * count + 10):
        move, multiplier = _equality_step(matrix, gradient, loads, is_free)
        limits = np.divide(weights, -move, out=np.full(count + 1, np.inf), where=move < 0)
        length = min(1.0, limits.min())
        weights, gradient = np.maximum(weights + length * move, 0), gradient + length * (matrix @ move)
        if length < 1:
            blocking = limits.argmin()
            weights[blocking], is_free[blocking] = 0.0, False
            may_enter[blocking] &= length > 0  # it left as soon as it entered: rounding would make it cycle
            continue
        gains = np.where(may_enter & ~is_free, gradient + multiplier * loads, 0.0)
        if not gains.min() < 0:
            break
        is_free[gains.argmin()] = True
    return (weights * units)[:-1]


def add_border(hessian: np.ndarray, row: np.ndarray) -> np.ndarray:
    """The model with a measured row for one more weight. Where they disagree the old part stiffens, to stay convex."""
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
    """Newton's step in the free weights that keeps the load, and the load's multiplier."""
    free, move = np.flatnonzero(is_free), np.zeros_like(gradient)
    system = np.zeros((len(free) + 1, len(free) + 1))
    system[:-1, :-1], system[-1, :-1], system[:-1, -1] = matrix[np.ix_(free, free)], loads[free], loads[free]
    solution = np.linalg.solve(system, np.append(-gradient[free], 0.0))
    move[free] = solution[:-1] if len(free) > 1 else 0.0
    return move, solution[-1]


def _backtrack(simplex: Simplex, start: Sample, move: np.ndarray) -> Sample | None:
    """A better sample along the move. Where rounding hides the change in value, the slopes decide."""
    length, slope, noise = 1.0, start.gradient @ move, 4 * simplex.eps * abs(start.value)
    for _ in range(_TRIES):
        found = simplex.sample(np.maximum(start.weights + length * move, 0))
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


def _update_hessian(hessian: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    """BFGS with Powell's damping, unless the move is between members that cancel."""
    image = hessian @ move
    expected, met = move @ image, move @ change
    if not expected > 1e-9 * (move**2 @ hessian.diagonal()):
        return hessian
    if met < expected / 5:
        change = image + 0.8 * expected / (expected - met) * (change - image)
    return hessian + np.outer(change, change / (move @ change)) - np.outer(image, image / expected)


def ellipsoid_search(simplex: Simplex, start: Sample) -> np.ndarray:
    """The best weights found by the ellipsoid method, which needs no curvature but many samples.

    The ellipsoid is centre + axes @ (unit ball), in the weights of the vertices.
    """
    count = len(start.weights)
    size = count if simplex.has_origin else count - 1  # without the origin, the last vertex takes what is left
    to_weights, corner = np.eye(count, size), np.zeros(count)
    if not simplex.has_origin:
        to_weights[-1], corner[-1] = -1, 1
    to_weights, corner = to_weights / simplex.loads[:, None], corner / simplex.loads
    best, floor = start, -math.inf
    centre, axes = np.full(size, 1 / (size + 1)), np.eye(size)
    for _ in range(100 * size * (size + 1)):
        if (centre < 0).any():
            normal, depth = -np.eye(size)[centre.argmin()], -centre.min()
        elif centre.sum() > 1:
            normal, depth = np.ones(size), centre.sum() - 1
        elif not math.isfinite((found := simplex.sample(np.maximum(corner + to_weights @ centre, 0))).value):
            normal, depth = centre, 0.0  # the loss overflowed: turn back
        else:
            best = found if found.value < best.value else best
            normal, depth = found.gradient @ to_weights, found.value - best.value
            floor = max(floor, found.value - float(np.linalg.norm(normal @ axes)))
            if best.value - floor <= _ENOUGH * (start.value - best.value) + simplex.eps * abs(best.value):
                break
        width = float(np.linalg.norm(normal @ axes))
        if not depth < width or simplex.expired():
            break
        centre, axes = _cut(centre, axes, normal @ axes / width, depth / width)
    return best.weights


def _cut(centre: np.ndarray, axes: np.ndarray, unit: np.ndarray, depth: float) -> tuple[np.ndarray, np.ndarray]:
    """The least ellipsoid around the part of this one where unit @ position ≤ −depth."""
    size, direction = len(centre), axes @ unit
    along = size * (1 - depth) / (size + 1)
    across = size * math.sqrt((1 - depth**2) / (size**2 - 1)) if size > 1 else along
    new_axes = across * axes + (along - across) * np.outer(direction, unit)
    return centre - (1 + size * depth) / (size + 1) * direction, new_axes
