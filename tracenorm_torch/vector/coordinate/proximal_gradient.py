"""Minimising a quadratic model plus a penalty that is known only by its prox, which compiled loops cannot call."""

from collections.abc import Callable

import numpy as np

from tracenorm_torch.linalg.operators.columns import ColumnMatrix, inner
from tracenorm_torch.vector.coordinate.kernels import QuadraticModel
from tracenorm_torch.vector.coordinate.quadratic import (
    gradient,
    hessian,
    hessian_product,
    step_sizes,
    with_dense_hessian,
)
from tracenorm_torch.vector.risk.mean_loss import EPS
from tracenorm_torch.vector.risk.splitting import SeparablePenalty

_MOST_STEPS = 2000  # on one model; the next Newton step carries on from there
_WIDEST_HESSIAN = 1000  # up to here, forming it costs no more than some tens of products with X


class ProximalGradientSubproblem:
    """FISTA (Beck and Teboulle, 2009), scaled by the Hessian's diagonal, and restarted when it turns uphill."""

    def __init__(self, model: QuadraticModel, penalty: SeparablePenalty, lipschitz: np.ndarray) -> None:
        self.penalty, self.steps = penalty, penalty.round_steps(step_sizes(lipschitz))
        self.halvings_left = penalty.blocks.bit_length()  # the diagonal times p is above any Hessian
        width = model.columns.width
        pays = width <= _WIDEST_HESSIAN and width**2 <= len(model.columns.values)
        self.dense = ColumnMatrix.dense(hessian(model)) if pays else None

    def minimize(
        self, model: QuadraticModel, start: np.ndarray, accuracy: float, expired: Callable[[], bool]
    ) -> np.ndarray:
        """Descend until a step moves `accuracy` times as far as the first did."""
        model = model if self.dense is None else with_dense_hessian(model, self.dense)
        first_gradient = gradient(model)
        coef, coef_gradient = start, first_gradient
        ahead, ahead_gradient = start, first_gradient  # the extrapolated point
        enough, age = 16 * EPS**2 * inner(start, start / self.steps), 0  # less is rounding
        for _ in range(_MOST_STEPS):
            new = self.penalty.prox(ahead - self.steps * ahead_gradient, self.steps)
            new_gradient = first_gradient + hessian_product(model, new - start)
            move = new - ahead
            moved = inner(move, move / self.steps)
            if self.halvings_left and inner(move, new_gradient - ahead_gradient) > moved:
                self.steps = self.steps / 2
                self.halvings_left -= 1
                continue
            if coef is start:
                enough = max(enough, accuracy**2 * moved)
            if not moved > enough or expired():
                return new
            age = age + 1 if inner(move / self.steps, new - coef) > 0 else 0
            momentum = age / (age + 3)
            ahead = new + momentum * (new - coef)
            ahead_gradient = new_gradient + momentum * (new_gradient - coef_gradient)
            coef, coef_gradient = new, new_gradient
        return coef
