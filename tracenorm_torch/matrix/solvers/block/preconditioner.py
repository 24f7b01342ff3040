"""The block method's two guesses at the inverse Hessian: one among all features, and one within the subspace."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tracenorm_torch.linalg.decompositions.covariance import Covariance
from tracenorm_torch.linalg.operators.rows import Dense, RowMatrix
from tracenorm_torch.linalg.small import eigh, placed
from tracenorm_torch.matrix.risk.base import Curvature, Point, Risk
from tracenorm_torch.matrix.risk.examples import ExampleRisk
from tracenorm_torch.matrix.solvers.block.stiff_terms import StiffInverse, weight_curvatures
from tracenorm_torch.matrix.solvers.row_covariance import RowCovariance
from tracenorm_torch.runtime.kernels import product
from tracenorm_torch.runtime.tensor_cores import reduced_precision

_SLOW = 0.3  # a step that gains this share of the last step's gain shows poor conditioning
_WIDTHS = (16, 256, 2048)  # of the covariance's low-rank part: the least that helps, the first tried, and the most
_STEPS_BEFORE_ENLARGING = 3  # measuring it costs about a step, so it must have time to pay
_STEPS_BEFORE_REFRESHING = 8  # the same, for one that cannot be made larger
_LEAST_COLUMNS = 32  # a pass over X with fewer costs as much, as it waits for memory
_BUDGET_SHARE = 1 / 16  # for one of the several blocks that measuring the covariance holds
_SHRINKAGE = 0.1  # of a class's own Hessian towards the Kronecker guess: few rows may have gone into it
_JITTER = 1e-5  # of its diagonal, against rounding
_CLASSES_AT_ONCE = 128  # their factors stay in cache
_CORE_DAMPING = 0.01  # of lam: it limits the step in a singular value on which the risk has no hold either
_ROUGH_CORE_DAMPING = 0.05  # where the guess at the risk's hold is rough
_STIFF_CLASSES, _RANK_A_STIFF_CLASS = 8, 4  # a sparse feature's; a class has that many times as many stiff features


@dataclass(frozen=True)
class FeaturePreconditioner:
    """It turns the gradient's products into directions, and learns more of X's covariance when progress is slow."""

    covariance: Covariance | None
    curvature: float = 0.0  # typical, of the loss in its scores
    gain: float = math.inf  # of the last step
    age: int = 0  # steps since the covariance was measured
    due: tuple[Tensor, int] | None = None  # the row shares and width of the next one, which a last step never needs

    @classmethod
    def first(cls, risk: Risk) -> Self:
        return cls(None if risk.column_squares is None else Covariance.of_diagonal(risk.column_squares))

    @property
    def is_low_rank(self) -> bool:
        """Whether the covariance has a low-rank part beside its diagonal, as it does once progress has been slow."""
        return self.due is not None or (self.covariance is not None and self.covariance.width > 0)

    def directions(self, point: Point, singular_values: Tensor, lam: float, ridge: float, products: Tensor) -> Tensor:
        """G @ [V, probes], with the present atoms' columns turned into Newton steps for their left vectors."""
        directions = products.clone()
        penalty_rates = (lam + ridge * singular_values) * singular_values.rsqrt()
        own = directions[:, : point.rank].addcmul_(point.left, penalty_rates.to(products))  # 0 at the optimum
        if self.covariance is not None and self.curvature > 0 and point.rank:
            shifts = ((lam / singular_values + ridge) / self.curvature).clamp(1e-30, 1e30)
            own.copy_(self.covariance.solve(own, shifts)).nan_to_num_(0.0, 0.0, 0.0)
        return directions

    def update(self, risk: Risk, curvature: Curvature, norm: float, gain: float, columns: int) -> Self:
        """The preconditioner for the next step, which will read X with this many columns."""
        typical = risk.processes.read(curvature.along_right.sum())[0] / norm if norm else 0.0
        now = replace(self, curvature=typical, gain=gain, age=self.age + 1)
        if self.covariance is None or curvature.row_shares is None or not 0 < _SLOW * self.gain < gain:
            return now
        least, first, most = _WIDTHS
        width = min(max(first, 2 * columns, 2 * self.covariance.width), most, _affordable_width(risk, columns))
        wait = _STEPS_BEFORE_ENLARGING if width > self.covariance.width else _STEPS_BEFORE_REFRESHING
        if width < least or now.age < wait:
            return now
        return replace(now, due=(curvature.row_shares, width))

    def measured(self, risk: Risk, generator: torch.Generator) -> Self:
        """With the covariance that is due, if any."""
        if self.due is None:
            return self
        assert isinstance(risk, ExampleRisk)  # no other has row shares
        return replace(self, covariance=Covariance.sketched(risk.features, *self.due, generator), age=0, due=None)


def _affordable_width(risk: Risk, columns: int) -> int:
    """Using the low-rank part must not cost more than a few passes over X, nor keeping it much of the budget."""
    features, rows = risk.shape[0], risk.row_count
    by_work = math.sqrt(2 * rows * risk.row_cost * max(columns, _LEAST_COLUMNS) / features)  # a solve is d·width²
    by_memory = _BUDGET_SHARE * risk.budget / (risk.dtype.itemsize * max(features, rows / risk.processes.size))
    return int(min(features, rows, by_work, by_memory))


class FactorPreconditioner:
    """A Kronecker-factored guess at the inverse Hessian in each factor, at a point with factors U√S and V√S.

    Each intercept follows its class's weights, so that the scores at the class's centre stay put: that removes the
    stiffest directions. Two more terms speed up the slackest: changes of small singular values, on which lam has no
    hold, and moves of all classes together, on which only the penalty has one. On wide, sparse data the stiffest
    terms of each row of a factor are exact.
    """

    inverses: Tensor | None = None  # (k, r, r)

    def __init__(
        self,
        risk: Risk,
        rows: RowMatrix | RowCovariance,
        point: Point,
        in_bias: Tensor,
        lam: float,
        ridge: float,
        whole_core: bool = True,
    ) -> None:
        """From the rows that the left factor multiplies. If they are too wide to measure, from a model of them.

        With a model the whole core may overshoot, so it is only worth having where a proof waits for it.
        """
        is_measured = isinstance(rows, RowMatrix)
        curvature = risk.curvature(point, rows if isinstance(rows, RowMatrix) else Dense(point.embedded))
        covariance = placed(curvature.covariance)
        along, singular_values = curvature.along_right.to(covariance), point.right.square().sum(0).to(covariance)
        self.curvature, self.diagonal, self.right = curvature, curvature.diagonal, point.right
        if risk.ignores_common_shift:  # a Newton step would overshoot for a class that is predicted far too seldom
            self.diagonal = torch.maximum(self.diagonal, -in_bias)
        like = self.diagonal
        self.centres, self.embedded_centres, embedded_covariance = None, curvature.centres, covariance  # (r, r)
        if isinstance(rows, RowMatrix):
            left = point.left.to(covariance)
            self.centres, self.embedded_centres = curvature.centres, product(curvature.centres, point.left)
            embedded_covariance = left.T @ covariance @ left
            variances, axes = _eigenpairs(risk, covariance)
            rows = RowCovariance(axes.to(like), variances.to(like), None)

        # The left factor: the rows' covariance, times the loss's curvature along each column of the right one.
        largest = torch.cat([rows.variances, rows.variances[:0] if rows.rest is None else rows.rest]).max()
        floor = torch.finfo(risk.dtype).eps * float(largest * along.max().to(like)) if point.rank else 0.0
        lam = max(lam, floor, torch.finfo(risk.dtype).tiny ** 0.5)
        damping = lam + ridge * singular_values  # the penalty's curvature in each column of either factor
        self.left_inverse = rows.inverse(along.to(like), damping.to(like))
        # The mean variance inflation factor: how much correlated columns magnify the square of a rounding error.
        shift = (damping / along).min() if point.rank else 0.0
        self.inflation = (covariance.diagonal() @ axes.square() / (variances + shift)).mean() if is_measured else 1.0

        # The right factor: the embedded rows' covariance, in the damping's metric, times each class's curvature.
        units = (lam / damping).sqrt()
        variances, axes = _eigenpairs(risk, units[:, None] * embedded_covariance * units)
        variances = variances.to(like)
        self.right_axes = (units[:, None] * axes).to(like)
        self.embedded_covariance, self.damping = embedded_covariance.to(like), damping.to(like)
        self.right_inverse: Callable[[Tensor], Tensor] = (1 / (self.diagonal[:, None] * variances + lam)).mul
        typical = self.diagonal.mean() * variances
        self.common_scale = (1 / (curvature.common * typical + lam) - 1 / (typical + lam)).clamp(min=0)

        # The core Uᵀ W V: the true inverse less what the terms above give. Two factors each move by half of its sum
        # with its transpose, hence the 4.
        roots = singular_values.sqrt().to(like)
        self.unit_left, self.unit_right = point.left / roots, point.right / roots
        own = (embedded_covariance.diagonal().clamp(min=0) / singular_values)[:, None] * (along / singular_values)
        count, least = min(_STIFF_CLASSES, point.rank // _RANK_A_STIFF_CLASS), _CORE_DAMPING * lam
        if count and not is_measured and (entries := weight_curvatures(risk, point)) is not None:
            own = product(self.unit_left.square().T, product(entries, self.unit_right.square())).to(covariance)
            total, turned, least = self.diagonal.sum(), product(point.left, self.right_axes), _ROUGH_CORE_DAMPING * lam
            self.left_inverse = StiffInverse(entries, point.right, along.to(like) / total, self.damping, count)
            usual = variances * total / entries.sum().clamp(min=torch.finfo(like.dtype).tiny ** 0.5)
            self.right_inverse = StiffInverse(entries.T, turned, usual, lam, _RANK_A_STIFF_CLASS * count)
        core = (own + own.T + 2 * ridge) * (singular_values[:, None] + singular_values)
        if not whole_core:
            core, least = core.diagonal(), _ROUGH_CORE_DAMPING * lam
        self.core_scale = (1 / (core + least) - 1 / (core + 2 * lam)).to(like) / 4

    def with_hessians(self, hessians: Tensor) -> Self:
        """With each class's own Hessian (k, r, r), which is overwritten, for the right factor."""
        for part, diagonal in zip(hessians.split(_CLASSES_AT_ONCE), self.diagonal.split(_CLASSES_AT_ONCE), strict=True):
            part.lerp_(diagonal[:, None, None] * self.embedded_covariance, _SHRINKAGE)
            part.diagonal(dim1=1, dim2=2).mul_(1 + _JITTER).add_(self.damping)
            factors, failures = torch.linalg.cholesky_ex(part)
            factors[failures > 0] = part[failures > 0].diagonal(dim1=1, dim2=2).abs().sqrt().diag_embed()
            part.copy_(torch.cholesky_inverse(factors))
        sharper = copy(self)
        sharper.inverses = hessians
        return sharper

    @reduced_precision(False)  # these products are too small to repay the padding that tensor cores need
    def apply(self, in_left: Tensor, in_right: Tensor, in_bias: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From the gradient's three parts to a step's."""
        common = self.right_axes @ (in_right.mean(0) @ self.right_axes * self.common_scale)
        if self.centres is not None:
            in_left = in_left - product(self.centres.T, in_bias[:, None] * self.right)
        in_right = in_right - in_bias[:, None] * self.embedded_centres
        left = self.left_inverse(in_left)
        if self.inverses is None:
            right = product(self.right_inverse(product(in_right, self.right_axes)), self.right_axes.T)
        else:
            right = torch.bmm(in_right[:, None], self.inverses)[:, 0]
        if self.core_scale.ndim == 1:
            core = 2 * ((self.unit_left * in_left).sum(0) + (self.unit_right * in_right).sum(0)) * self.core_scale
            left.addcmul_(self.unit_left, core)
            right.addcmul_(self.unit_right, core)
        else:
            core = self.unit_left.T @ in_left + product(self.unit_right.T, in_right)
            core = (core + core.T) * self.core_scale
            left.addmm_(self.unit_left, core)
            right += product(self.unit_right, core)
        followed = self.embedded_centres * right
        if self.centres is not None:
            followed.addcmul_(product(self.centres, left), self.right)
        return left, right + common, in_bias / self.diagonal - followed.sum(1)


def _eigenpairs(risk: Risk, matrix: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = risk.processes.agree(eigh(placed(matrix)))
    return values.abs().to(matrix), vectors.to(matrix)
