"""Minimising the risk along the directions that nothing penalises: the intercept, and unpenalised features."""

import math

import numpy as np

from tracenorm_torch.linalg.operators.columns import CONSTANT, ColumnMatrix, inner
from tracenorm_torch.linalg.operators.weighted_gram import weighted_gram
from tracenorm_torch.vector.risk.mean_loss import EPS, MeanLoss, ScoreEvaluation

_COLLINEAR = 1e-10  # a combination of unit columns that is shorter than this counts as zero
_FLAT = 1e-13  # of the derivatives' root mean square: a smaller gradient is the rounding of their sum
_LEAST_DAMPING = 1e-14  # it only keeps the Hessian invertible
_RIDGE = 1e-15  # of the Hessian's trace, likewise
_RISK_ROUNDING = 1e-12  # relative
_FIRST_RADIUS = 16  # times the largest score or target: a longer step comes from a loss that is nearly linear there
_RADIUS_GROWTH = 4
_SHRINKAGE, _OVERFLOW_SHRINKAGE = 3, 1000  # of a step that is too long
_MOST_NEWTON_STEPS = 100
_MOST_BACKTRACKS = 60


class UnpenalisedDirections:
    """Directions in score space that cost no penalty. A lower bound needs the risk to be flat along them."""

    def __init__(self, loss: MeanLoss, columns: np.ndarray, magnitudes: np.ndarray, has_intercept: bool) -> None:
        """`columns` is (m, n). One that varies by rounding alone, judged by its magnitude, is left out."""
        self.loss, self.weights, self.has_intercept = loss, loss.host_weights, has_intercept
        basis = np.empty((0, len(self.weights)))  # orthonormal under the weights
        self.combinations = np.empty((0, len(columns) + 1))  # of the columns and a column of ones, that give the basis
        if len(columns):
            basis, self.combinations = self._orthonormalize(columns, magnitudes)
        if has_intercept:
            basis = np.vstack([basis, np.ones(len(self.weights))])
            self.combinations = np.vstack([self.combinations, np.eye(1, len(columns) + 1, len(columns))])
        self.basis = ColumnMatrix.dense(basis)

    def minimize(self, at: ScoreEvaluation) -> tuple[ScoreEvaluation, np.ndarray, bool]:
        """Newton's method along the directions, within a trust radius.

        Returns the new scores, the move in each column's coefficient and the intercept, and whether the risk is flat.
        """
        total, radius, is_flat = np.zeros(self.basis.width), math.inf, False
        for _ in range(_MOST_NEWTON_STEPS if math.isfinite(at.risk) else 0):
            score_gradient = self.weights * at.derivatives
            gradient = self.basis.dots(score_gradient)
            if is_flat := inner(gradient, gradient) <= _FLAT**2 * inner(score_gradient, at.derivatives):
                break
            step = self._solve_newton_system(at, gradient)
            move = self.basis.times(step)
            length, largest_score = float(np.abs(move).max()), float(np.abs(at.scores).max())
            if is_flat := length <= 4 * EPS * largest_score:
                break
            radius = min(radius, _FIRST_RADIUS * (1 + largest_score + self.loss.largest_target))
            at, fraction = self._backtrack(at, move, inner(gradient, step), min(1.0, radius / length))
            if fraction == 0:
                break
            total = total + fraction * step
            radius = _RADIUS_GROWTH * fraction * length if fraction < 1 else math.inf
        return at, total @ self.combinations, is_flat

    def project_gradient(self, at: ScoreEvaluation) -> np.ndarray:
        """The risk's gradient in the scores, less the rounding that is left along the directions."""
        weights, derivatives = self.weights, at.derivatives
        if self.has_intercept and derivatives.min() == derivatives.max():
            return np.zeros_like(derivatives)
        return weights * (derivatives - self.basis.times(self.basis.dots(weights * derivatives)))

    def _orthonormalize(self, columns: np.ndarray, magnitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = self.weights
        means = ColumnMatrix.dense(columns).dots(weights) if self.has_intercept else np.zeros(len(columns))
        columns = columns - means[:, None]
        norms = np.sqrt(columns**2 @ weights)
        scale = np.divide(1, norms, out=np.zeros_like(norms), where=norms > CONSTANT * magnitudes)
        left, singular_values, _ = np.linalg.svd(columns * scale[:, None] * np.sqrt(weights), full_matrices=False)
        kept = singular_values > _COLLINEAR
        combinations = (left[:, kept] / singular_values[kept]).T * scale
        return combinations @ columns, np.column_stack([combinations, -combinations @ means])

    def _solve_newton_system(self, at: ScoreEvaluation, gradient: np.ndarray) -> np.ndarray:
        curvatures = self.loss.hessian_diagonal(at.scores, _LEAST_DAMPING)
        if len(gradient) == 1:
            return -gradient / inner(curvatures * self.basis.values, self.basis.values)
        hessian = weighted_gram(self.basis, np.zeros(len(gradient)), curvatures)
        return -np.linalg.solve(hessian + _RIDGE * hessian.trace() * np.eye(len(hessian)), gradient)

    def _backtrack(
        self, start: ScoreEvaluation, move: np.ndarray, slope: float, fraction: float
    ) -> tuple[ScoreEvaluation, float]:
        """The slope along the move decides, since the risk itself cannot show the last steps' tiny gains."""
        weighted = self.weights * move
        for _ in range(_MOST_BACKTRACKS):
            trial = self.loss.evaluate(start.scores + fraction * move)
            new_slope = inner(weighted, trial.derivatives) if math.isfinite(trial.risk) else math.inf
            has_risen = trial.risk > start.risk + _RISK_ROUNDING * abs(start.risk)
            if new_slope <= 0 or (new_slope <= -slope / 2 and not has_risen):
                return trial, fraction
            fraction /= _SHRINKAGE if math.isfinite(trial.risk) else _OVERFLOW_SHRINKAGE
        return start, 0.0
