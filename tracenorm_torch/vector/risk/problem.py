"""The problem that coordinate descent solves: risk(Xx + intercept + offset) + ½ xᵀQx + cᵀx + g(x) + h(Ax)."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tracenorm_torch.linalg.operators.columns import inner
from tracenorm_torch.losses import Loss
from tracenorm_torch.penalties.splitting import Coupling
from tracenorm_torch.penalties.terms import LOWER, NORM, POWER, SQUARE, UPPER, Terms
from tracenorm_torch.vector.risk.data import LinearData
from tracenorm_torch.vector.risk.design import ByColumns, Design, design_of
from tracenorm_torch.vector.risk.scores import FreeDirections, Scored, ScoreRisk

MOST_FREE_FEATURES = 1000  # a bound takes Newton steps in all of them at once
_MOST_FREE_ENTRIES = 2**26


@dataclass(frozen=True)
class Point:
    coef: np.ndarray
    intercept: float
    scored: Scored
    quadratic: float  # ½ xᵀQx


@dataclass(frozen=True)
class Position(Point):
    """A point whose intercept and free directions are at their best, with the smooth part's derivatives there."""

    gradient: np.ndarray  # of the risk and the quadratic term, without c
    is_settled: bool  # whether that best was reached


@dataclass(frozen=True)
class Smooth:
    """The differentiable part. All vectors are float64 arrays on the host."""

    design: Design
    risk: ScoreRisk
    offset: np.ndarray
    has_intercept: bool
    linear: np.ndarray | None = None
    quadratic: Design | None = None
    diagonal: np.ndarray | None = None  # of Q

    @staticmethod
    def of(data: LinearData, loss: Loss, has_intercept: bool) -> "Smooth":
        risk = ScoreRisk(loss, data.targets, data.weights)
        return Smooth(design_of(data.matrix), risk, data.offset.cpu().numpy(), has_intercept)

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns' means, which an intercept absorbs, and their mean squares about those."""
        if not len(self.offset):
            return np.zeros(self.design.width), np.zeros(self.design.width)
        return self.design.moments(self.risk.weights, self.has_intercept)

    def curvatures(self, of_loss: float) -> np.ndarray:
        """The second derivative in each coordinate, if the loss's is this in every row."""
        return of_loss * self.moments[1] + (0 if self.diagonal is None else self.diagonal)

    def score(self, coef: np.ndarray, intercept: float) -> Scored:
        return self.risk.at(self.offset + intercept + (self.design.times(coef) if coef.any() else 0))

    def with_linear(self, gradient: np.ndarray) -> np.ndarray:
        return gradient if self.linear is None else gradient + self.linear

    def take(self, features: np.ndarray) -> "Smooth":
        """The same function of some coordinates, with all others at zero."""
        linear, diagonal = (None if part is None else part[features] for part in (self.linear, self.diagonal))
        quadratic = self.quadratic and ByColumns(self.quadratic.columns(features).take_rows(features))
        design = ByColumns(self.design.columns(features))
        return replace(self, design=design, linear=linear, quadratic=quadratic, diagonal=diagonal)


@dataclass(frozen=True)
class Problem:
    """Make one with `Problem.of`."""

    smooth: Smooth
    terms: Terms
    coupling: Coupling | None
    free: FreeDirections
    free_features: np.ndarray  # whose columns are among the free directions
    shifts_freely: bool  # whether adding a constant to all coefficients is among them

    @staticmethod
    def of(smooth: Smooth, terms: Terms, coupling: Coupling | None) -> "Problem":
        is_free = ~terms.table[:, :LOWER].any(1) & np.isinf(terms.table[:, LOWER:]).all(1)
        is_plain, rows = smooth.linear is None and smooth.quadratic is None, len(smooth.offset)
        shifts = bool(is_plain and is_free.all() and coupling is not None and coupling.is_total_variation)
        features, columns, sizes = np.empty(0, np.int64), np.empty((0, rows)), np.empty(0)
        if shifts:
            columns = smooth.design.times(np.ones(smooth.design.width))[None]
            sizes = np.sqrt(smooth.moments[0] ** 2 + smooth.moments[1]).sum(keepdims=True)
        elif is_plain and coupling is None and is_free.any() and not is_free.all():
            found = terms.take(np.flatnonzero(is_free))[1]
            if len(found) <= min(MOST_FREE_FEATURES, _MOST_FREE_ENTRIES // rows):
                features, columns = found, smooth.design.columns(found).to_array().astype(np.float64)
                sizes = np.abs(columns).max(1)
        free = FreeDirections(smooth.risk, columns, sizes, smooth.has_intercept)
        return Problem(smooth, terms, coupling, free, features, shifts)

    def scaled(self, lam: float) -> "Problem":
        """The problem with its penalties times `lam`. Bounds stay as they are."""
        return replace(
            self, terms=self.terms._replace(strength=lam), coupling=self.coupling and self.coupling.scaled(lam)
        )

    def take(self, blocks: np.ndarray) -> tuple["Problem", np.ndarray]:
        """The problem in some blocks, the free ones among them, with all others at zero. Also their coordinates."""
        terms, features = self.terms.take(blocks)
        free = self.free_features
        if len(free):
            order = np.argsort(features)
            free = order[np.searchsorted(features, free, sorter=order)]
        return replace(self, smooth=self.smooth.take(features), terms=terms, free_features=free), features

    @cached_property
    def has_bound(self) -> bool:
        """Whether shrinking the gradient always gives a feasible dual point."""
        terms, linear = self.terms, self.smooth.linear
        if (self.coupling is not None and self.coupling.terms.has_bounds) or self.smooth.risk.loss.minimum == -math.inf:
            return False
        if self.shifts_freely:
            return terms.strength > 0
        table, up, down = terms.table, np.zeros(1), np.zeros(1)
        if linear is not None:
            down = np.sqrt(terms.over_blocks(np.add, linear**2)) if terms.has_groups else linear[terms.members]
            up = down if terms.has_groups else -down
        norm, curved = terms.strength * table[:, NORM], terms.strength * (table[:, SQUARE] + table[:, POWER]) > 0
        held = ((up < norm) | np.isfinite(table[:, UPPER])) & ((down < norm) | np.isfinite(table[:, LOWER]))
        loose = ~(curved | held)
        return not loose.any() or int((np.diff(terms.starts) * loose).sum()) == len(self.free_features)

    def locate(self, coef: np.ndarray, intercept: float, scored: Scored | None = None) -> Position:
        """Settle a point along the free directions, and differentiate there."""
        smooth = self.smooth
        scored, move, is_settled = self.free.settle(scored or smooth.score(coef, intercept))
        gradient, quadratic = smooth.design.dots(self.free.pulls(scored)), 0.0
        if self.shifts_freely:
            coef, gradient = coef + move[0], gradient - gradient.mean()
        elif len(self.free_features):
            coef = coef.copy()
            coef[self.free_features] += move[:-1]
            gradient[self.free_features] = 0
        if smooth.quadratic is not None:
            pushed = smooth.quadratic.times(coef)
            gradient, quadratic = gradient + pushed, inner(coef, pushed) / 2
        return Position(coef, intercept + float(move[-1]), scored, quadratic, gradient, is_settled)

    def objective(self, point: Point) -> float:
        """The objective, with constraints on Ax left out."""
        coef, linear = point.coef, self.smooth.linear
        value = point.scored.risk + point.quadratic + self.terms.value(coef)
        value += 0 if linear is None else inner(linear, coef)
        return value + (0 if self.coupling is None else self.coupling.terms.value(self.coupling.matrix @ coef))
