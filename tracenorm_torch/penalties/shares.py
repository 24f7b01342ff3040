"""How overlapping groups best share out each feature. It loads SciPy."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

_GAP = 1e-13  # relative
_MOST_STEPS = 200


def best_shares(
    squares: np.ndarray, features: np.ndarray, groups: np.ndarray, weights: np.ndarray, step: float
) -> np.ndarray:
    """For each (feature, group) pair, the share of the feature that the prox gives to the group's part.

    With ηᵍ the part's norm over its weight and Hᵢ the sum of η over the groups of feature i, the share is
    ηᵍ / (step + Hᵢ), and η ≥ 0 minimises Σ squaresᵢ / (step + Hᵢ) + Σ weightᵍ² ηᵍ. An interior-point method finds it.
    """
    if not (scale := np.sqrt(squares.max())) > 0:
        return np.zeros(len(features))
    squares, step, costs = squares / scale**2, step / scale, weights**2
    members = sparse.csr_array((np.ones(len(features)), (features, groups)))
    sizes, duals = np.sqrt(members.T @ squares + 1e-6) / weights, costs.copy()
    for _ in range(_MOST_STEPS):
        totals = step + members @ sizes
        gradient, value = costs - members.T @ (squares / totals**2), squares @ (1 / totals) + costs @ sizes
        if sizes @ (duals + np.abs(gradient)) <= _GAP * value and (gradient >= -1e-9 * costs).all():
            break
        barrier = 0.1 * max(sizes @ duals, 0.1 * sizes @ np.abs(gradient), 1e-3 * _GAP * value) / len(sizes)
        hessian = members.T @ sparse.diags_array(2 * squares / totals**3) @ members
        diagonal = sparse.diags_array(duals / sizes + 1e-14 * hessian.diagonal())
        move = np.atleast_1d(spsolve((hessian + diagonal).tocsc(), barrier / sizes - gradient))
        dual_move = barrier / sizes - duals - duals * move / sizes
        # The objective has a pole where a total vanishes, so no total may fall by more than half.
        length = min(_room(sizes, move, 0.99), _room(totals * (squares > 0), members @ move * (squares > 0), 0.5))
        sizes, duals = sizes + length * move, duals + _room(duals, dual_move, 0.99) * dual_move
    if step:
        sizes = np.where(duals > 1e-5 * costs, 0.0, sizes)  # a group with slack is exactly zero
    return sizes[groups] / (step + members @ sizes)[features]


def _room(values: np.ndarray, move: np.ndarray, share: float) -> float:
    """The longest step, up to 1, that takes at most this share off any value."""
    return float(np.min(share * values[move < 0] / -move[move < 0], initial=1.0))
