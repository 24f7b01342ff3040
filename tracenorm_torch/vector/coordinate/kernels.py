"""The compiled loops. They see a quadratic model and a table of penalties, and know no loss."""

from typing import NamedTuple

import numpy as np

from tracenorm_torch.linalg.operators.columns import ColumnMatrix, add_column, add_weighted_column, column_dot
from tracenorm_torch.runtime.compiled import compiled, inlined
from tracenorm_torch.vector.risk.table import TabulatedPenalty, prox_block


class QuadraticModel(NamedTuple):
    """A quadratic with Hessian X̃ᵀ diag(curvatures) X̃ + Q, where X̃ is X less its means: the intercept is minimised out.

    The last three fields hold its gradient, and change with every move.
    """

    columns: ColumnMatrix  # X
    curvatures: np.ndarray  # (n,)
    total_curvature: float  # their sum
    means: np.ndarray  # (p,)
    diagonal: np.ndarray  # (p,): the diagonal of the Hessian's first term
    quadratic: ColumnMatrix  # Q
    score_gradient: np.ndarray  # (n,): the derivative in each score, with the intercept held still
    intercept_gradient: np.ndarray  # (1,): their sum
    coef_gradient: np.ndarray  # (p,): the gradient of the penalty in Q and c


class DualState(NamedTuple):
    """The primal-dual method's dual variables. A's entries are padded: a column holds all or none of a block's rows."""

    matrix: ColumnMatrix  # A
    penalty: TabulatedPenalty  # h
    owners: np.ndarray  # (q,): each row's block
    counts: np.ndarray  # (blocks,): how many columns touch each block
    steps: np.ndarray  # (blocks,): σ
    image: np.ndarray  # (q,): Ax
    copies: np.ndarray  # for each entry of A, its column's own copy of its row's dual
    averages: np.ndarray  # (q,): the mean of each row's copies


@inlined
def _derivative(model: QuadraticModel, j: int) -> float:
    if model.diagonal[j] == 0:
        return model.coef_gradient[j]
    return model.coef_gradient[j] + (
        column_dot(model.columns, j, model.score_gradient) - model.means[j] * model.intercept_gradient[0]
    )


@inlined
def _move(model: QuadraticModel, j: int, change: float) -> None:
    add_weighted_column(model.columns, j, change, model.curvatures, model.score_gradient)
    add_column(model.quadratic, j, change, model.coef_gradient)
    model.intercept_gradient[0] += change * model.means[j] * model.total_curvature


@compiled
def differentiate_coordinate(model: QuadraticModel, j: int) -> float:
    """For a sweep in Python."""
    return _derivative(model, j)


@compiled
def move_coordinate(model: QuadraticModel, j: int, change: float) -> None:
    """For a sweep in Python."""
    _move(model, j, change)


@compiled
def sweep(
    model: QuadraticModel,
    penalty: TabulatedPenalty,
    steps: np.ndarray,
    order: np.ndarray,
    coef: np.ndarray,
    repeats: int,
    enough: float,
) -> float:
    """A proximal step in each block of `order`, in turn, repeated until Σ change² / step, the result, is `enough`."""
    moved, work = 0.0, np.empty(len(coef))
    for _ in range(repeats):
        moved = 0.0
        for block in order:
            for position in range(penalty.starts[block], penalty.starts[block + 1]):
                j = penalty.members[position]
                work[j] = coef[j] - steps[block] * _derivative(model, j)
            prox_block(penalty, block, work, steps[block])
            for position in range(penalty.starts[block], penalty.starts[block + 1]):
                j = penalty.members[position]
                change, coef[j] = work[j] - coef[j], work[j]
                if change != 0:
                    _move(model, j, change)
                    moved += change**2 / steps[block]
        if moved <= enough:
            break
    return moved


@compiled
def primal_dual_sweep(
    model: QuadraticModel,
    penalty: TabulatedPenalty,
    duals: DualState,
    steps: np.ndarray,
    order: np.ndarray,
    coef: np.ndarray,
) -> None:
    """A step of Fercoq and Bianchi's method in each coordinate of `order`, in turn."""
    matrix, work, nearest = duals.matrix, np.empty(len(coef)), np.empty(len(duals.image))
    for j in order:
        derivative, block = _derivative(model, j), -1
        for entry in range(matrix.starts[j], matrix.starts[j + 1]):
            row = matrix.rows[entry]
            if duals.owners[row] != block:
                block = duals.owners[row]
                for other in range(duals.penalty.starts[block], duals.penalty.starts[block + 1]):
                    nearest[other] = duals.image[other] + duals.averages[other] / duals.steps[block]
                prox_block(duals.penalty, block, nearest, 1 / duals.steps[block])
            dual = duals.averages[row] + duals.steps[block] * (duals.image[row] - nearest[row])  # Moreau's identity
            derivative += matrix.values[entry] * (2 * dual - duals.copies[entry])
            duals.averages[row] += (dual - duals.copies[entry]) / duals.counts[block]
            duals.copies[entry] = dual
        work[j] = coef[j] - steps[j] * derivative
        prox_block(penalty, j, work, steps[j])
        change, coef[j] = work[j] - coef[j], work[j]
        if change != 0:
            _move(model, j, change)
            add_column(matrix, j, change, duals.image)
