"""The weighted mean loss of one score a row, and its minimum along directions that nothing penalises."""

import math
from copy import deepcopy
from dataclasses import dataclass
from itertools import chain

import numpy as np
import torch

from tracenorm_torch.linalg.operators.columns import Columns, inner
from tracenorm_torch.linalg.operators.weighted_gram import weighted_gram
from tracenorm_torch.losses.base import Loss

EPS = float(np.finfo(np.float64).eps)
_COLLINEAR = 1e-10  # a combination of unit columns that is shorter than this counts as zero
_MOST_NEWTON_STEPS = 100


@dataclass(frozen=True)
class Scored:
    """Scores (n,), their risk, and each loss's derivative in its score."""

    scores: np.ndarray
    risk: float
    slopes: np.ndarray


class ScoreRisk:
    """Σ wᵢ · loss(scoreᵢ, yᵢ), in float64 on the host."""

    def __init__(self, loss: Loss, targets: torch.Tensor, weights: torch.Tensor) -> None:
        is_elsewhere = any(tensor.device.type != "cpu" for tensor in chain(loss.parameters(), loss.buffers()))
        self.given_loss, self.loss = loss, deepcopy(loss).cpu() if is_elsewhere else loss
        self.targets, self.weights = targets.cpu(), weights.cpu().numpy()

    def at(self, scores: np.ndarray) -> Scored:
        """The risk is infinite where the loss overflows."""
        values, slopes = self.loss.value_and_gradient(torch.from_numpy(scores), self.targets)
        losses = values.double().numpy()
        risk = inner(self.weights, losses)
        if not math.isfinite(risk):
            return Scored(scores, math.inf, np.zeros_like(scores))
        if not self.loss.is_built_in:
            self.loss.check_value(losses.min() + 1e-9 * max(1, losses.max()), torch.float64)
        return Scored(scores, risk, slopes.numpy())

    def curvatures(self, scores: np.ndarray, damping: float) -> np.ndarray:
        """Each row's weight times its second derivative, which is raised to `damping` times the mean one."""
        found = self.loss.curvature(torch.from_numpy(scores), self.targets).nan_to_num(0, 0, 0).contiguous().numpy()
        typical = inner(self.weights, found)
        return self.weights * np.maximum(found, damping * (typical if typical > 1e-200 else 1.0))

    def minorant(self, scored: Scored, shrink: float) -> float:
        """The height at these scores of an affine function below the risk, with `shrink` times the risk's slope."""
        if shrink == 1:
            return scored.risk
        mixed = shrink * scored.risk + (1 - shrink) * self.loss.minimum
        duals = shrink * scored.slopes
        conjugates = self.loss.conjugate(torch.from_numpy(duals), self.targets)
        if conjugates is None:
            return mixed
        products = duals * scored.scores
        exact = inner(self.weights, products - conjugates.numpy()) - 4 * EPS * inner(self.weights, np.abs(products))
        return exact if exact > mixed else mixed


class FreeDirections:
    """Directions in score space that cost no penalty. A lower bound needs the risk to be flat along them."""

    def __init__(self, risk: ScoreRisk, columns: np.ndarray, sizes: np.ndarray, has_intercept: bool) -> None:
        """`columns` is (m, n). One that varies by rounding alone, judged by its entry of `sizes`, is left out."""
        self.risk, self.has_intercept = risk, has_intercept
        basis, self.recipes = np.empty((0, len(risk.weights))), np.empty((0, len(columns) + 1))
        if len(columns):
            basis, self.recipes = self._orthonormal(columns, sizes)
        if has_intercept:
            basis = np.vstack([basis, np.ones(len(risk.weights))])
            self.recipes = np.vstack([self.recipes, np.eye(1, len(columns) + 1, len(columns))])
        self.basis = Columns.dense(basis)  # orthonormal under the weights; `recipes` makes it from columns and ones

    def settle(self, scored: Scored) -> tuple[Scored, np.ndarray, bool]:
        """Newton's method along the directions.

        Returns the new scores, the move in each column's coefficient and the intercept, and whether the risk is flat.
        """
        weights, total, reach, is_flat = self.risk.weights, np.zeros(self.basis.width), math.inf, False
        for _ in range(_MOST_NEWTON_STEPS if math.isfinite(scored.risk) else 0):
            pulls = weights * scored.slopes
            gradient = self.basis.dots(pulls)
            if is_flat := inner(gradient, gradient) <= 1e-26 * inner(pulls, scored.slopes):
                break
            step = self._newton_step(scored, gradient)
            move = self.basis.times(step)
            length = float(np.abs(move).max())
            if is_flat := length <= 4 * EPS * float(np.abs(scored.scores).max()):
                break
            scored, share = self._search(scored, move, inner(gradient, step), min(1.0, reach / length))
            if share == 0:
                break
            total, reach = total + share * step, 4 * share * length if share < 1 else math.inf
        return scored, total @ self.recipes, is_flat

    def pulls(self, scored: Scored) -> np.ndarray:
        """The weighted slopes, less the rounding that is left along the directions."""
        weights, slopes = self.risk.weights, scored.slopes
        if self.has_intercept and slopes.min() == slopes.max():
            return np.zeros_like(slopes)
        return weights * (slopes - self.basis.times(self.basis.dots(weights * slopes)))

    def _orthonormal(self, columns: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = self.risk.weights
        means = columns @ weights if self.has_intercept else np.zeros(len(columns))
        columns = columns - means[:, None]
        norms = np.sqrt(columns**2 @ weights)
        scale = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 1e-13 * sizes)
        mixtures, lengths, _ = np.linalg.svd(columns * scale[:, None] * np.sqrt(weights), full_matrices=False)
        kept = lengths > _COLLINEAR
        recipes = (mixtures[:, kept] / lengths[kept]).T * scale
        return recipes @ columns, np.column_stack([recipes, -recipes @ means])

    def _newton_step(self, scored: Scored, gradient: np.ndarray) -> np.ndarray:
        curvatures = self.risk.curvatures(scored.scores, 1e-14)
        if len(gradient) == 1:
            return -gradient / inner(curvatures * self.basis.values, self.basis.values)
        hessian = weighted_gram(self.basis, np.zeros(len(gradient)), curvatures)
        return -np.linalg.solve(hessian + 1e-15 * hessian.trace() * np.eye(len(hessian)), gradient)

    def _search(self, start: Scored, move: np.ndarray, slope: float, share: float) -> tuple[Scored, float]:
        """Backtrack. Slopes decide, since the risk itself cannot show the last steps' tiny gains."""
        weighted = self.risk.weights * move
        for _ in range(60):
            trial = self.risk.at(start.scores + share * move)
            along = inner(weighted, trial.slopes) if math.isfinite(trial.risk) else math.inf
            if along <= 0 or (along <= -slope / 2 and trial.risk <= start.risk + 1e-12 * abs(start.risk)):
                return trial, share
            share /= 3 if math.isfinite(trial.risk) else 1000
        return start, 0.0
