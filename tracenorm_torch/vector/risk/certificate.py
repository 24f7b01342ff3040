"""How near a position is to optimal: a lower bound where the problem has one, and else an optimality residual."""

import math
from functools import cached_property

import numpy as np

from tracenorm_torch.linalg.operators.columns import inner
from tracenorm_torch.vector.risk.problem import Position, Problem


def lower_bound(problem: Problem, position: Position, duals: np.ndarray | None) -> float:
    """Weak duality, at the position's gradient and the duals of h, all shrunk until they are feasible."""
    smooth, coupling = problem.smooth, problem.coupling
    slopes, shrink, of_h = position.gradient, float(position.is_settled), 0.0
    if coupling is not None:
        duals = np.zeros(coupling.matrix.shape[0]) if duals is None else duals
        slopes = slopes + coupling.matrix.T @ duals
        if problem.shifts_freely:  # there is no g to take up what is left
            duals, slopes = duals + coupling.balancing(slopes), np.zeros_like(slopes)
        shrink, _ = coupling.terms.conjugate(-duals, np.zeros_like(duals), shrink)
    fixed = np.zeros(len(slopes)) if smooth.linear is None else smooth.linear
    shrink, of_g = problem.terms.conjugate(slopes, fixed, shrink)
    if coupling is not None and duals is not None:
        _, of_h = coupling.terms.conjugate(-duals, np.zeros_like(duals), shrink)
    of_risk = inner(position.gradient, position.coef) - 2 * position.quadratic  # the risk's gradient · x
    bound = smooth.risk.minorant(position.scored, shrink) - shrink * of_risk - shrink**2 * position.quadratic
    bound -= of_g + of_h
    if smooth.linear is None:  # then every other term is at least 0
        return bound if bound > smooth.risk.loss.minimum else smooth.risk.loss.minimum
    return bound if math.isfinite(bound) else -math.inf


def violations(problem: Problem, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each entry of Ax is outside its bounds, and the nearest value within them."""
    if problem.coupling is None:
        return np.zeros(0), np.zeros(0)
    image = problem.coupling.matrix @ coef
    nearest = problem.coupling.terms.clip(image)
    return np.abs(image - nearest), nearest


class Residual:
    """The length of a proximal gradient step, relative to the gradient at the origin.

    Each coordinate is measured by its own curvature, so that the units of features and targets do not matter.
    """

    def __init__(self, problem: Problem, origin: Position) -> None:
        self.problem, self.origin = problem, origin

    @cached_property
    def loss_curvature(self) -> float:
        """The loss's mean second derivative at the origin."""
        return float(self.problem.smooth.risk.curvatures(self.origin.scored.scores, 1e-3).sum())

    @cached_property
    def curvatures(self) -> np.ndarray:
        """A positive curvature for each block."""
        found = self.problem.terms.over_blocks(np.maximum, self.problem.smooth.curvatures(self.loss_curvature))
        return np.where(found > 0, found, found.mean() or 1.0)

    @cached_property
    def dual_steps(self) -> np.ndarray:
        assert self.problem.coupling is not None
        return self.problem.coupling.dual_steps(self._by_coordinate)

    def at(self, position: Position, duals: np.ndarray | None = None) -> float:
        problem, coupling, coef = self.problem, self.problem.coupling, position.coef
        slopes, squares = problem.smooth.with_linear(position.gradient), 0.0
        if coupling is not None:
            image, steps = coupling.matrix @ coef, self.dual_steps[coupling.terms.owners()]
            duals = np.zeros_like(image) if duals is None else duals
            slopes = slopes + coupling.matrix.T @ duals
            squares = inner(steps, (image - coupling.terms.prox(image + duals / steps, 1 / self.dual_steps)) ** 2)
        moved = coef - problem.terms.prox(coef - slopes / self._by_coordinate, 1 / self.curvatures)
        squares += inner(self._by_coordinate, moved**2)
        if not position.is_settled:
            squares += inner(problem.smooth.risk.weights, position.scored.slopes) ** 2 / self.loss_curvature
        outside, nearest = violations(problem, coef)
        return max(math.sqrt(squares / self._unit), float((outside / np.maximum(np.abs(nearest), 1)).max(initial=0)))

    @cached_property
    def _by_coordinate(self) -> np.ndarray:
        return self.curvatures[self.problem.terms.owners()]

    @cached_property
    def _unit(self) -> float:
        squares = inner(1 / self._by_coordinate, self.problem.smooth.with_linear(self.origin.gradient) ** 2)
        if (coupling := self.problem.coupling) is not None:
            outside, _ = violations(self.problem, self.origin.coef)
            squares += inner(self.dual_steps[coupling.terms.owners()], outside**2)
        return squares or 1.0
