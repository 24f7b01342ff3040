"""How near an iterate is to optimal: a lower bound where the problem has one, and else an optimality residual."""

import math
from functools import cached_property

import numpy as np

from tracenorm_torch.linalg.operators.columns import inner
from tracenorm_torch.vector.risk.problem import CompositeProblem, ProfiledIterate

_DAMPING = 1e-3  # of the typical curvature, so that a loss that is flat at the null model still gives a unit


def lower_bound(problem: CompositeProblem, iterate: ProfiledIterate, duals: np.ndarray | None) -> float:
    """Weak duality, at the iterate's gradient and the duals of h, all shrunk until they are feasible."""
    smooth, coupling = problem.smooth, problem.coupling
    gradient, of_h = iterate.gradient, 0.0
    shrink = 1.0 if iterate.is_flat else 0.0
    if coupling is not None:
        duals = np.zeros(coupling.matrix.shape[0]) if duals is None else duals
        gradient = gradient + coupling.matrix.T @ duals
        if problem.shifts_freely:  # there is no g to take up what is left
            duals, gradient = duals + coupling.balance(gradient), np.zeros_like(gradient)
        shrink, _ = coupling.penalty.conjugate(-duals, None, shrink)
    shrink, of_g = problem.penalty.conjugate(gradient, smooth.linear, shrink)
    if coupling is not None and duals is not None:
        _, of_h = coupling.penalty.conjugate(-duals, None, shrink)
    of_risk = inner(iterate.gradient, iterate.coef) - 2 * iterate.quadratic  # the risk's gradient · x
    bound = smooth.loss.minorant(iterate.evaluation, shrink) - shrink * of_risk - shrink**2 * iterate.quadratic
    bound -= of_g + of_h
    if smooth.linear is None:  # then each term has a minimum of its own
        least = smooth.loss.function.minimum + problem.penalty.minimum
        return bound if bound > least else least
    return bound if math.isfinite(bound) else -math.inf


def violations(problem: CompositeProblem, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each entry of Ax is outside its bounds, and the nearest value within them."""
    if problem.coupling is None:
        return np.zeros(0), np.zeros(0)
    image = problem.coupling.matrix @ coef
    nearest = problem.coupling.penalty.clip(image)
    return np.abs(image - nearest), nearest


class OptimalityResidual:
    """The length of a proximal gradient step, relative to the gradient at the null model.

    Each coordinate is measured by its own curvature, so that the units of features and targets do not matter.
    """

    def __init__(self, problem: CompositeProblem, null_model: ProfiledIterate) -> None:
        self.problem, self.null_model = problem, null_model

    @cached_property
    def loss_curvature(self) -> float:
        """The loss's mean second derivative at the null model."""
        return float(self.problem.smooth.loss.hessian_diagonal(self.null_model.evaluation.scores, _DAMPING).sum())

    @cached_property
    def curvatures(self) -> np.ndarray:
        """A positive curvature for each block."""
        found = self.problem.penalty.over_blocks(np.maximum, self.problem.smooth.curvatures(self.loss_curvature))
        return 1 / self.problem.penalty.round_steps(1 / np.where(found > 0, found, found.mean() or 1.0))

    @cached_property
    def dual_steps(self) -> np.ndarray:
        assert self.problem.coupling is not None
        return self.problem.coupling.dual_steps(self._by_coordinate)

    def measure(self, iterate: ProfiledIterate, duals: np.ndarray | None = None) -> float:
        problem, coupling, coef = self.problem, self.problem.coupling, iterate.coef
        gradient, squares = problem.smooth.with_linear(iterate.gradient), 0.0
        if coupling is not None:
            image, steps = coupling.matrix @ coef, self.dual_steps[coupling.penalty.owners()]
            duals = np.zeros_like(image) if duals is None else duals
            gradient = gradient + coupling.matrix.T @ duals
            squares = inner(steps, (image - coupling.penalty.prox(image + duals / steps, 1 / self.dual_steps)) ** 2)
        moved = coef - problem.penalty.prox(coef - gradient / self._by_coordinate, 1 / self.curvatures)
        squares += inner(self._by_coordinate, moved**2)
        if not iterate.is_flat:
            squares += inner(problem.smooth.weights, iterate.evaluation.derivatives) ** 2 / self.loss_curvature
        outside, nearest = violations(problem, coef)
        return max(math.sqrt(squares / self._unit), float((outside / np.maximum(np.abs(nearest), 1)).max(initial=0)))

    @cached_property
    def _by_coordinate(self) -> np.ndarray:
        return self.curvatures[self.problem.penalty.owners()]

    @cached_property
    def _unit(self) -> float:
        squares = inner(1 / self._by_coordinate, self.problem.smooth.with_linear(self.null_model.gradient) ** 2)
        if (coupling := self.problem.coupling) is not None:
            outside, _ = violations(self.problem, self.null_model.coef)
            squares += inner(self.dual_steps[coupling.penalty.owners()], outside**2)
        return squares or 1.0
