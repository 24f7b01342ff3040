"""The search over a few convex weights by the ellipsoid method, which needs no curvature but many samples."""

import math

import numpy as np

from tracenorm_torch.matrix.solvers.simplicial.simplex import Sample, Simplex

_ENOUGH = 1e-2  # it ends when what it may still gain is under this share of what it has gained


def ellipsoid_search(simplex: Simplex, start: Sample) -> np.ndarray:
    """The best weights found. The ellipsoid is centre + axes @ (unit ball), in the weights of the vertices."""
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
