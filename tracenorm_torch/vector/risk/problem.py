"""The problem that coordinate descent solves: risk(Xx + intercept + offset) + ½ xᵀQx + cᵀx + g(x) + h(Ax)."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from tracenorm_torch.linalg.operators.columns import inner
from tracenorm_torch.losses.base import Loss
from tracenorm_torch.vector.risk.data import LinearData
from tracenorm_torch.vector.risk.design import Design
from tracenorm_torch.vector.risk.free import UnpenalisedDirections
from tracenorm_torch.vector.risk.host_design import ColumnMajorDesign, make_design
from tracenorm_torch.vector.risk.mean_loss import MeanLoss, ScoreEvaluation
from tracenorm_torch.vector.risk.splitting import Coupling, SeparablePenalty

_MOST_FREE_FEATURES = 1000  # a bound takes Newton steps in all of them at once
_MOST_FREE_ENTRIES = 2**26  # their columns are held in float64: 512 MiB


@dataclass(frozen=True)
class LinearIterate:
    coef: np.ndarray
    intercept: float
    evaluation: ScoreEvaluation
    quadratic: float  # ½ xᵀQx


@dataclass(frozen=True)
class ProfiledIterate(LinearIterate):
    """An iterate whose intercept and unpenalised features have been minimised out, with its gradient."""

    gradient: np.ndarray  # of the risk and the quadratic term, without c
    is_flat: bool  # whether that minimum was reached


@dataclass(frozen=True)
class SmoothPart:
    """mean loss(Xx + intercept + offset) + ½ xᵀQx + cᵀx. All vectors are float64 arrays on the host.

    The intercept is that of the design's columns, some of which are centred.
    """

    design: Design
    loss: MeanLoss
    offset: np.ndarray
    has_intercept: bool
    linear: np.ndarray | None = None  # c
    quadratic: Design | None = None  # Q
    diagonal: np.ndarray | None = None  # of Q

    @staticmethod
    def of(data: LinearData, loss: Loss, has_intercept: bool) -> "SmoothPart":
        """The risk alone. X stays where it is. An intercept lets the columns that lie far from zero be centred."""
        mean_loss, design = MeanLoss(loss, data.targets.cpu(), data.weights.cpu()), make_design(data.matrix)
        if has_intercept:
            design = design.centre_far_columns(mean_loss.host_weights)
        return SmoothPart(design, mean_loss, data.offset.cpu().numpy(), has_intercept)

    @property
    def weights(self) -> np.ndarray:
        return self.loss.host_weights

    @cached_property
    def centres(self) -> np.ndarray:
        """What centring has taken off each of the scaled columns."""
        return self.design.centres_or_zeros() * (1 if self.design.scales is None else self.design.scales)

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns' means, which an intercept absorbs, and their mean squares about those."""
        if not len(self.offset):
            return np.zeros(self.design.width), np.zeros(self.design.width)
        return self.design.moments(self.weights, self.has_intercept)

    def centring_shift(self, coef: np.ndarray) -> float:
        """The intercept here, less that of the columns as the user gave them."""
        return float(torch.from_numpy(coef) @ torch.from_numpy(self.centres))

    def evaluate(self, coef: np.ndarray, intercept: float) -> ScoreEvaluation:
        return self.loss.evaluate(self.offset + intercept + (self.design.times(coef) if coef.any() else 0))

    def curvatures(self, of_loss: float) -> np.ndarray:
        """The second derivative in each coordinate, if the loss's is this in every row."""
        return of_loss * self.moments[1] + (0 if self.diagonal is None else self.diagonal)

    def with_linear(self, gradient: np.ndarray) -> np.ndarray:
        return gradient if self.linear is None else gradient + self.linear

    def take(self, features: np.ndarray) -> "SmoothPart":
        """The same function of some coordinates, with all others at zero."""
        linear, diagonal = (None if part is None else part[features] for part in (self.linear, self.diagonal))
        quadratic = self.quadratic and ColumnMajorDesign(self.quadratic.columns(features).take_rows(features))
        design = ColumnMajorDesign(self.design.columns(features))
        return replace(self, design=design, linear=linear, quadratic=quadratic, diagonal=diagonal)


@dataclass(frozen=True)
class CompositeProblem:
    """Make one with `CompositeProblem.of`."""

    smooth: SmoothPart
    penalty: SeparablePenalty  # g
    coupling: Coupling | None  # h(Ax)
    free: UnpenalisedDirections
    free_features: np.ndarray  # whose columns are among those directions
    shifts_freely: bool  # whether adding a constant to all coefficients is among them

    @staticmethod
    def of(smooth: SmoothPart, penalty: SeparablePenalty, coupling: Coupling | None) -> "CompositeProblem":
        design, is_free = smooth.design, penalty.is_unpenalised()
        is_plain, rows = smooth.linear is None and smooth.quadratic is None, len(smooth.offset)
        shifts = bool(is_plain and is_free.all() and coupling is not None and coupling.is_total_variation)
        features, columns, magnitudes = np.empty(0, np.int64), np.empty((0, rows)), np.empty(0)
        if shifts:
            columns = design.times(np.ones(design.width))[None]
            means, squares = smooth.moments
            magnitudes = np.sqrt((means + smooth.centres) ** 2 + squares).sum(keepdims=True)
        elif is_plain and coupling is None and is_free.any() and not is_free.all():
            found = penalty.members[np.repeat(is_free, np.diff(penalty.starts))]
            if len(found) <= min(_MOST_FREE_FEATURES, _MOST_FREE_ENTRIES // rows):
                features, columns = found, design.columns(found).to_array().astype(np.float64, copy=False)
                magnitudes = np.abs(columns).max(1) + np.abs(smooth.centres[found])
        free = UnpenalisedDirections(smooth.loss, columns, magnitudes, smooth.has_intercept)
        return CompositeProblem(smooth, penalty, coupling, free, features, shifts)

    def with_strength(self, lam: float) -> "CompositeProblem":
        """The problem with its penalties times `lam`. Bounds stay as they are."""
        coupling = self.coupling and self.coupling.with_strength(lam)
        return replace(self, penalty=self.penalty.with_strength(lam), coupling=coupling)

    def take(self, blocks: np.ndarray) -> tuple["CompositeProblem", np.ndarray]:
        """The problem in some blocks, the free ones among them, with all others at zero. Also their coordinates."""
        penalty, features = self.penalty.as_table().take(blocks)
        free = self.free_features
        if len(free):
            order = np.argsort(features)
            free = order[np.searchsorted(features, free, sorter=order)]
        return replace(self, smooth=self.smooth.take(features), penalty=penalty, free_features=free), features

    @property
    def is_constrained(self) -> bool:
        """Whether Ax has bounds."""
        return self.coupling is not None and self.coupling.penalty.has_bounds

    @cached_property
    def has_bound(self) -> bool:
        """Whether shrinking the gradient always gives a feasible dual point."""
        if self.is_constrained or self.smooth.loss.function.minimum == -math.inf:
            return False
        if self.shifts_freely:
            return self.penalty.strength > 0
        return self.penalty.count_unbounded(self.smooth.linear) in (0, len(self.free_features))

    def profile(self, coef: np.ndarray, intercept: float, evaluation: ScoreEvaluation | None = None) -> ProfiledIterate:
        """Minimise along the unpenalised directions, and differentiate there."""
        smooth = self.smooth
        evaluation, move, is_flat = self.free.minimize(evaluation or smooth.evaluate(coef, intercept))
        gradient, quadratic = smooth.design.dots(self.free.project_gradient(evaluation)), 0.0
        if self.shifts_freely:
            coef, gradient = coef + move[0], gradient - gradient.mean()
        elif len(self.free_features):
            coef = coef.copy()
            coef[self.free_features] += move[:-1]
            gradient[self.free_features] = 0
        if smooth.quadratic is not None:
            product = smooth.quadratic.times(coef)
            gradient, quadratic = gradient + product, inner(coef, product) / 2
        return ProfiledIterate(coef, intercept + float(move[-1]), evaluation, quadratic, gradient, is_flat)

    def objective(self, point: LinearIterate) -> float:
        """The objective, with constraints on Ax left out."""
        coef, linear = point.coef, self.smooth.linear
        value = point.evaluation.risk + point.quadratic + self.penalty.value(coef)
        value += 0 if linear is None else inner(linear, coef)
        return value + (0 if self.coupling is None else self.coupling.penalty.value(self.coupling.matrix @ coef))
