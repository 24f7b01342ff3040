"""Building the quadratic model that the compiled loops descend, and its Hessian."""

import numpy as np
import torch

from tracenorm_torch.linalg.operators.columns import Columns, inner
from tracenorm_torch.linalg.operators.weighted_gram import weighted_gram
from tracenorm_torch.penalties.terms import Terms
from tracenorm_torch.vector.coordinate.kernels import Model
from tracenorm_torch.vector.risk.problem import Smooth
from tracenorm_torch.vector.risk.scores import Scored

_LARGEST_EXACT_BLOCK = 500  # beyond it, the trace stands in for a block's largest eigenvalue


class Expansion:
    """Quadratic models of a smooth part, whose columns it holds on the host."""

    def __init__(self, smooth: Smooth) -> None:
        self.smooth, self.columns = smooth, smooth.design.columns()
        self.quadratic = Columns.empty(self.columns.width) if smooth.quadratic is None else smooth.quadratic.columns()

    def with_curvatures(self, curvatures: np.ndarray) -> Model:
        """A model with these second derivatives in the scores. `anchored` gives it a gradient."""
        means, spreads = self.columns.moments(curvatures, self.smooth.has_intercept)
        none = np.empty(0)
        return Model(
            self.columns, curvatures, float(curvatures.sum()), means, spreads, self.quadratic, none, none, none
        )

    def anchored(self, model: Model, coef: np.ndarray, scored: Scored) -> Model:
        """The model with the smooth part's own gradient at a point."""
        pulls = self.smooth.risk.weights * scored.slopes
        slopes = self.quadratic.times(coef) if self.quadratic.height else np.zeros(len(coef))
        return model._replace(pulls=pulls, total=pulls.sum(keepdims=True), slopes=self.smooth.with_linear(slopes))

    def intercept_move(self, model: Model, scored: Scored, move: np.ndarray) -> float:
        """The change of intercept that minimises the model, anchored at `scored`, after a move of the coefficients."""
        if not self.smooth.has_intercept:
            return 0.0
        return -inner(self.smooth.risk.weights, scored.slopes) / model.mass - inner(model.means, move)

    def lipschitz(self, model: Model, terms: Terms) -> np.ndarray:
        """For each block, the largest eigenvalue of its part of the Hessian."""
        diagonal = model.spreads if self.smooth.diagonal is None else model.spreads + self.smooth.diagonal
        found, sizes = terms.over_blocks(np.add, diagonal), np.diff(terms.starts)
        for block in np.flatnonzero((sizes > 1) & (sizes <= _LARGEST_EXACT_BLOCK)) if terms.has_groups else ():
            part = hessian(model, terms.members[terms.starts[block] : terms.starts[block + 1]])
            found[block] = torch.linalg.eigvalsh(torch.from_numpy(part))[-1]
        return found


def step_sizes(lipschitz: np.ndarray) -> np.ndarray:
    """1 / L. A block with no curvature may take any step, and gets a long one."""
    return 1 / np.where(lipschitz > 0, lipschitz, 1e-12 * (lipschitz.max() or 1.0))


def gradient(model: Model) -> np.ndarray:
    return model.slopes + (model.columns.dots(model.pulls) - model.means * model.total) * (model.spreads > 0)


def hessian(model: Model, chosen: np.ndarray | None = None) -> np.ndarray:
    """The dense Hessian, in the chosen coordinates or in all."""
    columns, quadratic, means, spreads = model.columns, model.quadratic, model.means, model.spreads
    if chosen is not None:
        columns, means, spreads = columns.take(chosen), means[chosen], spreads[chosen]
        quadratic = quadratic.take(chosen).take_rows(chosen) if quadratic.height else quadratic
    result = weighted_gram(columns, means, model.curvatures)
    if not spreads.all():
        result *= np.outer(spreads > 0, spreads > 0)
    return result + quadratic.to_array() if quadratic.height else result


def with_dense_hessian(model: Model, dense: Columns) -> Model:
    """The same quadratic, held as a gradient and a Hessian: a step then costs nothing in the number of rows."""
    none, zeros = np.empty(0), np.zeros(dense.width)
    return Model(Columns.empty(dense.width), none, 0.0, zeros, zeros, dense, none, np.zeros(1), gradient(model))
