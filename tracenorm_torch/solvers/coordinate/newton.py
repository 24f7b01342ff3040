"""Proximal Newton steps. The loss module supplies the derivatives, and coordinate descent minimises the model."""

from collections.abc import Callable

import numpy as np

from tracenorm_torch.risk.linear import Position, Problem
from tracenorm_torch.risk.linear_scores import inner
from tracenorm_torch.solvers.coordinate.inner import InnerSolver
from tracenorm_torch.solvers.coordinate.kernels import Model
from tracenorm_torch.solvers.coordinate.quadratic import Expansion

_LEAST_DAMPING = 1e-8
_NOISE = 1e-11  # relative changes of the objective below this may be rounding


class ProximalNewton:
    """Steps on one problem. Rows with little curvature are damped for as long as full steps fail."""

    def __init__(self, problem: Problem, random: np.random.Generator, damping: float = _LEAST_DAMPING) -> None:
        self.problem, self.random, self.damping = problem, random, damping
        self.expansion = Expansion(problem.smooth)
        self.last: tuple[Model, InnerSolver] | None = None
        self.was_exact = False  # whether the last model had the same curvature as the one before

    def step(self, position: Position, accuracy: float, expired: Callable[[], bool]) -> Position:
        """`accuracy` is the factor by which the error should fall. A model that is not exact gets less than that."""
        model, solver = self._model_at(position)
        anchored = self.expansion.anchored(model, position.coef, position.scored)
        target = solver.minimize(anchored, position.coef, accuracy if self.was_exact else max(accuracy, 0.03), expired)
        return self._search(
            position, target, self.expansion.intercept_move(model, position.scored, target - position.coef)
        )

    def _model_at(self, position: Position) -> tuple[Model, InnerSolver]:
        curvatures = self.problem.smooth.risk.curvatures(position.scored.scores, self.damping)
        self.was_exact = self.last is not None and np.array_equal(curvatures, self.last[0].curvatures)
        if self.last is None or not self.was_exact:
            model, terms = self.expansion.with_curvatures(curvatures), self.problem.terms
            self.last = model, InnerSolver(model, terms, self.expansion.lipschitz(model, terms), self.random)
        return self.last

    def _search(self, position: Position, target: np.ndarray, intercept_move: float) -> Position:
        """Backtrack from the model's minimiser until the objective falls by a share of what the model promised."""
        smooth, terms, start = self.problem.smooth, self.problem.terms, position.coef
        move = target - start
        shift = smooth.design.times(move) + intercept_move
        bend = 0.0 if smooth.quadratic is None else inner(move, smooth.quadratic.times(move)) / 2
        slope = inner(smooth.with_linear(position.gradient), move)
        slope_of_risk = inner(smooth.risk.weights * position.scored.slopes, shift)
        promised, share = slope + terms.value(target, start), 1.0
        for _ in range(50):
            coef = target if share == 1 else terms.clip(start + share * move)
            scored = smooth.risk.at(position.scored.scores + share * shift)
            excess = scored.risk - position.scored.risk - share * slope_of_risk + share**2 * bend  # over the tangent
            if share * slope + excess + terms.value(coef, start) <= 1e-4 * share * promised + _NOISE * abs(
                position.scored.risk
            ):
                self.damping = (
                    max(self.damping / 10, _LEAST_DAMPING) if share == 1 else min(max(self.damping * 10, 1e-3), 1)
                )
                return self.problem.locate(coef, position.intercept + share * intercept_move, scored)
            share /= 3
        return position
