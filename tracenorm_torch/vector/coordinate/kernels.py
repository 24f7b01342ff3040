"""The compiled loops. They see a quadratic model and a table of penalties, and know no loss."""

from typing import NamedTuple

import numpy as np

from tracenorm_torch.linalg.operators.columns import Columns, add_column, add_weighted_column, column_dot
from tracenorm_torch.penalties.terms import Terms, prox_block
from tracenorm_torch.runtime.compiled import compiled, inlined


class Model(NamedTuple):
    """A quadratic with Hessian X̃ᵀ diag(curvatures) X̃ + Q, where X̃ is X less its means: the intercept is minimised out.

    `pulls`, `total` and `slopes` hold its gradient, and change with every move.
    """

    columns: Columns  # X
    curvatures: np.ndarray  # (n,)
    mass: float  # their sum
    means: np.ndarray  # (p,)
    spreads: np.ndarray  # (p,): the diagonal of the Hessian's first term
    quadratic: Columns  # Q
    pulls: np.ndarray  # (n,): the derivative in each score, with the intercept held still
    total: np.ndarray  # (1,): their sum
    slopes: np.ndarray  # (p,): the gradient of the terms in Q and c


class Duals(NamedTuple):
    """The primal-dual method's memory. A's entries are padded: a column holds all or none of a block's rows."""

    matrix: Columns  # A
    terms: Terms  # h
    owners: np.ndarray  # (q,): each row's block
    counts: np.ndarray  # (blocks,): how many columns touch each block
    steps: np.ndarray  # (blocks,): σ
    image: np.ndarray  # (q,): Ax
    copies: np.ndarray  # for each entry of A, its column's own copy of its row's dual
    averages: np.ndarray  # (q,): the mean of each row's copies


@inlined
def _derivative(model: Model, j: int) -> float:
    if model.spreads[j] == 0:
        return model.slopes[j]
    return model.slopes[j] + (column_dot(model.columns, j, model.pulls) - model.means[j] * model.total[0])


@inlined
def _move(model: Model, j: int, change: float) -> None:
    add_weighted_column(model.columns, j, change, model.curvatures, model.pulls)
    add_column(model.quadratic, j, change, model.slopes)
    model.total[0] += change * model.means[j] * model.mass


@compiled
def sweep(
    model: Model, terms: Terms, steps: np.ndarray, order: np.ndarray, coef: np.ndarray, repeats: int, enough: float
) -> float:
    """A proximal step in each block of `order`, in turn, repeated until Σ change² / step, the result, is `enough`."""
    moved, work = 0.0, np.empty(len(coef))
    for _ in range(repeats):
        moved = 0.0
        for block in order:
            for position in range(terms.starts[block], terms.starts[block + 1]):
                j = terms.members[position]
                work[j] = coef[j] - steps[block] * _derivative(model, j)
            prox_block(terms, block, work, steps[block])
            for position in range(terms.starts[block], terms.starts[block + 1]):
                j = terms.members[position]
                change, coef[j] = work[j] - coef[j], work[j]
                if change != 0:
                    _move(model, j, change)
                    moved += change**2 / steps[block]
        if moved <= enough:
            break
    return moved


@compiled
def primal_dual_sweep(
    model: Model, terms: Terms, duals: Duals, steps: np.ndarray, order: np.ndarray, coef: np.ndarray
) -> None:
    """A step of Fercoq and Bianchi's method in each coordinate of `order`, in turn."""
    matrix, work, nearest = duals.matrix, np.empty(len(coef)), np.empty(len(duals.image))
    for j in order:
        slope, block = _derivative(model, j), -1
        for entry in range(matrix.starts[j], matrix.starts[j + 1]):
            row = matrix.rows[entry]
            if duals.owners[row] != block:
                block = duals.owners[row]
                for other in range(duals.terms.starts[block], duals.terms.starts[block + 1]):
                    nearest[other] = duals.image[other] + duals.averages[other] / duals.steps[block]
                prox_block(duals.terms, block, nearest, 1 / duals.steps[block])
            dual = duals.averages[row] + duals.steps[block] * (duals.image[row] - nearest[row])  # Moreau's identity
            slope += matrix.values[entry] * (2 * dual - duals.copies[entry])
            duals.averages[row] += (dual - duals.copies[entry]) / duals.counts[block]
            duals.copies[entry] = dual
        work[j] = coef[j] - steps[j] * slope
        prox_block(terms, j, work, steps[j])
        change, coef[j] = work[j] - coef[j], work[j]
        if change != 0:
            _move(model, j, change)
            add_column(matrix, j, change, duals.image)
