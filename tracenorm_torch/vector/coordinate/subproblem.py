"""Minimising a quadratic model plus the penalty: by compiled sweeps, or by FISTA for a user's own prox."""

import math
from collections.abc import Callable

import numpy as np
import torch

from tracenorm_torch.linalg.operators.columns import ColumnMatrix, inner
from tracenorm_torch.vector.coordinate.kernels import QuadraticModel, sweep
from tracenorm_torch.vector.coordinate.quadratic import (
    gradient,
    hessian,
    hessian_product,
    step_sizes,
    with_dense_hessian,
)
from tracenorm_torch.vector.risk.mean_loss import EPS
from tracenorm_torch.vector.risk.splitting import SeparablePenalty
from tracenorm_torch.vector.risk.table import LOWER, NORM, UPPER, TabulatedPenalty

_SWEEPS = 5  # over the non-zero blocks, between extrapolations
_MOST_ROUNDS = 200
_WIDEST_HESSIAN = 4000  # it then takes 128 MB
# Costs are counted in entries read by a sweep.
_PRODUCT_COST = 0.06  # of a multiply-add in a matrix product
_STEP_COST = 60  # of a coordinate's prox
_ROUND_COST = 5e5  # of a round's Python
_FACE_BUDGET = 2e8  # for a run of factorisations that each drop a coordinate
_SPARSE_PRODUCT_COST = 30  # of a multiply-add in a product of sparse matrices
_HESSIAN_ENTRY_COST = 10  # of making and copying an entry of the Hessian
_RIDGE = 1e-12  # relative; it keeps a singular system solvable
_OVERSHOOT = 1 + 1e-12  # so that rounding does not end a move just short of its kink

_MOST_FISTA_STEPS = 2000  # on one model; the next Newton step carries on from there
_WIDEST_FISTA_HESSIAN = 1000  # up to here, forming it costs no more than some tens of products with X


class CoordinateSubproblem:
    """Descends models that share one Hessian, by sweeps, extrapolation, and exact solves where they pay.

    It forms the dense Hessian once its sweeps have cost as much as that would, and likewise for each factorisation.
    """

    def __init__(
        self, model: QuadraticModel, penalty: TabulatedPenalty, lipschitz: np.ndarray, random: np.random.Generator
    ) -> None:
        self.model, self.penalty, self.steps, self.random = model, penalty, step_sizes(lipschitz), random
        self.owners, self.table = penalty.owners(), penalty.full_table()
        self.dense: ColumnMatrix | None = None
        self.spent = 0.0

    def minimize(
        self, model: QuadraticModel, start: np.ndarray, accuracy: float, expired: Callable[[], bool]
    ) -> np.ndarray:
        """Descend until a sweep over all blocks moves `accuracy` times as far as the first did."""
        self.model = model if self.dense is None else with_dense_hessian(model, self.dense)
        coef = start.copy()
        enough = 16 * EPS**2 * inner(start, start / self.steps[self.owners])  # less is rounding
        for turn in range(_MOST_ROUNDS):
            if self.dense is None and self.spent + _SWEEPS * self._sweep_cost() >= self._hessian_cost():
                self.dense = ColumnMatrix.dense(hessian(self.model))
                self.model = with_dense_hessian(self.model, self.dense)
            order = self.random.permutation(self.penalty.blocks)
            if turn == 0:
                enough = max(enough, accuracy**2 * self._sweep(order, coef, 1, 0.0))
            repeats = math.ceil(_ROUND_COST / self._sweep_cost())  # cheap sweeps need no cleverness at first
            if self._sweep(order, coef, repeats, enough) <= enough or expired():
                break
            self._refine(coef, order[self.penalty.over_blocks(np.logical_or, coef != 0)[order]], enough)
        return coef

    def _sweep(self, order: np.ndarray, coef: np.ndarray, repeats: int, enough: float) -> float:
        self.spent += repeats * self._sweep_cost()
        return sweep(self.model, self.penalty, self.steps, order, coef, repeats, enough)

    def _sweep_cost(self) -> float:
        return len(self.model.columns.values) + len(self.model.quadratic.values) + _STEP_COST * len(self.owners)

    def _refine(self, coef: np.ndarray, order: np.ndarray, enough: float) -> None:
        """Sweep the non-zero blocks, then leap ahead."""
        history = [coef.copy()]
        for _ in range(_SWEEPS):
            if self._sweep(order, coef, 1, 0.0) <= enough / 4:
                return
            history.append(coef.copy())
        if self.dense is not None and self.spent >= (cost := _PRODUCT_COST * len(order) ** 3):
            for _ in range(min(len(order), math.ceil(_FACE_BUDGET / (cost + _ROUND_COST)))):
                self.spent -= cost
                if not self._step_on_face(coef):
                    break
            if not np.array_equal(coef, history[-1]):
                return
        self._try_move(coef, _extrapolate(np.array(history), 1 / np.sqrt(self.steps[self.owners])))

    def _hessian_cost(self) -> float:
        columns = self.model.columns
        if columns.width > _WIDEST_HESSIAN:
            return np.inf
        entries, width = len(columns.values), columns.width
        gram = (
            _PRODUCT_COST * entries * width
            if columns.is_dense
            else _SPARSE_PRODUCT_COST * entries**2 / max(columns.height, 1)
        )
        return gram + _PRODUCT_COST * width**3 + _HESSIAN_ENTRY_COST * width**2

    def _step_on_face(self, coef: np.ndarray) -> bool:
        """Take a Newton step in the coordinates at which the penalty is smooth. True if it ended at a kink or bound."""
        table, norms = self.table[self.owners], np.sqrt(self.penalty.over_blocks(np.add, coef**2))[self.owners]
        face = np.flatnonzero((norms > 0) & (coef > table[:, LOWER]) & (coef < table[:, UPPER]))
        if not len(face):
            return False
        gradient, matrix = _differentiate_penalty(
            coef[face], norms[face], table[face], self.owners[face], self.penalty.exponent
        )
        matrix += self.model.quadratic.to_array()[np.ix_(face, face)]
        matrix.flat[:: len(face) + 1] *= 1 + _RIDGE
        factor, failed = torch.linalg.cholesky_ex(torch.from_numpy(matrix))
        if failed:
            return False
        move = np.zeros(len(coef))
        move[face] = torch.cholesky_solve(
            torch.from_numpy(-gradient - self.model.coef_gradient[face])[:, None], factor
        )[:, 0]
        # The fractions of the move at which a kink or a bound is met.
        with np.errstate(divide="ignore", invalid="ignore"):
            kinks = (np.array([np.zeros(len(coef)), table[:, LOWER], table[:, UPPER]]) - coef) / move
        kinks[0, (table[:, NORM] == 0) | self.penalty.has_groups] = np.inf
        first = min(kinks[kinks > 0].min(initial=1.0) * _OVERSHOOT, 1.0)
        fractions = sorted({1, first**0.5, first}, reverse=True)
        return any(self._try_move(coef, coef + fraction * move) for fraction in fractions) and first < 1

    def _try_move(self, coef: np.ndarray, target: np.ndarray) -> bool:
        """Go to the target, held back at kinks and bounds, if that lowers the objective."""
        model, target = self.model, self.penalty.stop_at_kinks(coef, target)
        move = target - coef
        scores, shift = model.columns.times(move), inner(model.means, move)
        product = model.quadratic.times(move) if model.quadratic.height else np.zeros(len(move))
        centred = scores - shift
        change = inner(centred, model.score_gradient + model.curvatures * centred / 2) + inner(
            move, model.coef_gradient + product / 2
        )
        if not change + self.penalty.value(target, coef) < 0:
            return False
        coef[:] = target
        model.score_gradient[:] += model.curvatures * scores
        model.intercept_gradient[0] += shift * model.total_curvature
        model.coef_gradient[:] += product
        return True


def _extrapolate(history: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Anderson's guess at the limit of the iterates (Bertrand and Massias, 2021)."""
    changes = np.diff(history, axis=0) * units
    products = np.einsum("ip,jp->ij", changes, changes)
    weights = np.linalg.solve(
        products + (_RIDGE * products.trace() + 1e-300) * np.eye(len(changes)), np.ones(len(changes))
    )
    return history[-1] + np.einsum("i,ip->p", weights / weights.sum(), history[1:] - history[-1])


def _differentiate_penalty(
    coef: np.ndarray, norms: np.ndarray, table: np.ndarray, owners: np.ndarray, exponent: float
) -> tuple[np.ndarray, np.ndarray]:
    """The penalty's gradient and Hessian in coordinates whose blocks have these norms, all positive."""
    norm, square, power = table[:, :LOWER].T
    powered = power * exponent * np.maximum(norms, 1e-100) ** (exponent - 2)
    across, along, units = norm / norms + square + powered, square + powered * (exponent - 1), coef / norms
    if (np.abs(units) == 1).all():
        return across * coef, np.diag(along)
    radial = np.outer(units, units) * (owners[:, None] == owners)
    return across * coef, across[:, None] * (np.eye(len(coef)) - radial) + along[:, None] * radial


class ProximalGradientSubproblem:
    """For a penalty that is known only by its prox, which compiled loops cannot call.

    It is FISTA (Beck and Teboulle, 2009), scaled by the Hessian's diagonal, and restarted when it turns uphill.
    """

    def __init__(self, model: QuadraticModel, penalty: SeparablePenalty, lipschitz: np.ndarray) -> None:
        self.penalty, self.steps = penalty, penalty.round_steps(step_sizes(lipschitz))
        self.halvings_left = penalty.blocks.bit_length()  # the diagonal times p is above any Hessian
        width = model.columns.width
        pays = width <= _WIDEST_FISTA_HESSIAN and width**2 <= len(model.columns.values)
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
        for _ in range(_MOST_FISTA_STEPS):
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
