"""Building the quadratic model that the compiled loops descend, and its Hessian."""

import numpy as np
import torch

from tracenorm_torch.linalg.operators.columns import ColumnMatrix, inner
from tracenorm_torch.linalg.operators.weighted_gram import weighted_gram
from tracenorm_torch.vector.coordinate.kernels import QuadraticModel
from tracenorm_torch.vector.risk.mean_loss import ScoreEvaluation
from tracenorm_torch.vector.risk.problem import SmoothPart
from tracenorm_torch.vector.risk.splitting import SeparablePenalty

_LARGEST_EXACT_BLOCK = 500  # beyond it, the trace stands in for a block's largest eigenvalue
_LEAST_CURVATURE = 1e-12  # of the largest block's, for a block that has none


class ModelBuilder:
    """Quadratic models of a smooth part, whose columns it holds on the host."""

    def __init__(self, smooth: SmoothPart) -> None:
        self.smooth, self.columns = smooth, smooth.design.columns()
        self.quadratic = (
            ColumnMatrix.empty(self.columns.width) if smooth.quadratic is None else smooth.quadratic.columns()
        )

    def with_curvatures(self, curvatures: np.ndarray) -> QuadraticModel:
        """A model with these second derivatives in the scores. `expand_at` gives it a gradient."""
        means, diagonal = self.columns.moments(curvatures, self.smooth.has_intercept)
        none = np.empty(0)
        return QuadraticModel(
            self.columns, curvatures, float(curvatures.sum()), means, diagonal, self.quadratic, none, none, none
        )

    def expand_at(self, model: QuadraticModel, coef: np.ndarray, evaluation: ScoreEvaluation) -> QuadraticModel:
        """The model with the smooth part's own gradient at a point."""
        score_gradient = self.smooth.weights * evaluation.derivatives
        product = self.quadratic.times(coef) if self.quadratic.height else np.zeros(len(coef))
        return model._replace(
            score_gradient=score_gradient,
            intercept_gradient=score_gradient.sum(keepdims=True),
            coef_gradient=self.smooth.with_linear(product),
        )

    def intercept_move(self, model: QuadraticModel, evaluation: ScoreEvaluation, move: np.ndarray) -> float:
        """The best change of intercept after a move of the coefficients, for the model expanded at `evaluation`."""
        if not self.smooth.has_intercept:
            return 0.0
        return -inner(self.smooth.weights, evaluation.derivatives) / model.total_curvature - inner(model.means, move)

    def lipschitz(self, model: QuadraticModel, penalty: SeparablePenalty) -> np.ndarray:
        """For each block, the largest eigenvalue of its part of the Hessian."""
        diagonal = model.diagonal if self.smooth.diagonal is None else model.diagonal + self.smooth.diagonal
        found, sizes = penalty.over_blocks(np.add, diagonal), np.diff(penalty.starts)
        for block in np.flatnonzero((sizes > 1) & (sizes <= _LARGEST_EXACT_BLOCK)) if penalty.has_groups else ():
            part = hessian(model, penalty.members[penalty.starts[block] : penalty.starts[block + 1]])
            found[block] = torch.linalg.eigvalsh(torch.from_numpy(part))[-1]
        return found


def step_sizes(lipschitz: np.ndarray) -> np.ndarray:
    """1 / L. A block with no curvature may take any step, and gets a long one."""
    return 1 / np.where(lipschitz > 0, lipschitz, _LEAST_CURVATURE * (lipschitz.max() or 1.0))


def gradient(model: QuadraticModel) -> np.ndarray:
    of_risk = model.columns.dots(model.score_gradient) - model.means * model.intercept_gradient
    return model.coef_gradient + of_risk * (model.diagonal > 0)


def hessian(model: QuadraticModel, chosen: np.ndarray | None = None) -> np.ndarray:
    """The dense Hessian, in the chosen coordinates or in all."""
    quadratic, diagonal = model.quadratic, model.diagonal
    if chosen is not None:
        diagonal = diagonal[chosen]
        quadratic = quadratic.take(chosen).take_rows(chosen) if quadratic.height else quadratic
    result = weighted_gram(model.columns, model.means, model.curvatures, chosen)
    if not diagonal.all():
        result *= np.outer(diagonal > 0, diagonal > 0)
    return result + quadratic.to_array() if quadratic.height else result


def hessian_product(model: QuadraticModel, move: np.ndarray) -> np.ndarray:
    varies = model.diagonal > 0
    weighted = model.curvatures * (model.columns.times(move * varies) - inner(model.means, move * varies))
    product = (model.columns.dots(weighted) - model.means * weighted.sum()) * varies
    return product + model.quadratic.times(move) if model.quadratic.height else product


def with_dense_hessian(model: QuadraticModel, dense: ColumnMatrix) -> QuadraticModel:
    """The same quadratic, held as a gradient and a Hessian: a step then costs nothing in the number of rows."""
    none, zeros = np.empty(0), np.zeros(dense.width)
    return QuadraticModel(
        ColumnMatrix.empty(dense.width), none, 0.0, zeros, zeros, dense, none, np.zeros(1), gradient(model)
    )
