"""The risk as Newton paths need it: values, gradients and Hessians of the mean loss of a linear model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.centered import center_columns, column_moments
from tracenorm_torch.linalg.operators.rows import Dense
from tracenorm_torch.losses.base import Loss
from tracenorm_torch.runtime.memory import MIB, rows_per_chunk
from tracenorm_torch.vector.risk.data import LinearData
from tracenorm_torch.vector.risk.design import DeviceDesign, copy_columns
from tracenorm_torch.vector.risk.mean_loss import MeanLoss

_LEAST_BATCH = 8  # points in one pass over X, even where their scores do not fit the cache
_LEAST_GRAM_ROWS = 512  # in one product; fewer would spend the time on reading and writing the result


@dataclass(eq=False)
class LinearRisk:
    """The mean loss of X · coef + intercept + offset, where the intercept is that of the columns less their `centres`.

    The work is done on X's device, for many points θ = (coef, intercept) at once. Those are tensors on the host.
    """

    design: DeviceDesign
    loss: MeanLoss
    offset: Tensor  # (n,), on the device
    has_intercept: bool
    centres: Tensor  # (p,), on the host: what has been taken off each of the design's columns
    moments: tuple[np.ndarray, np.ndarray]  # as in `SmoothPart`: means, which centring has made 0, and mean squares

    @staticmethod
    def of(data: LinearData, loss: Loss, has_intercept: bool) -> "LinearRisk":
        """For float64 data. An intercept lets all columns be centred. Dense data is copied, column by column."""
        matrix, moments = data.matrix, column_moments(data.matrix, data.weights)
        if has_intercept:
            matrix = center_columns(matrix, moments, (moments.variance > 0).double())  # constant columns become zeros
        if isinstance(data.matrix, Dense):
            matrix = Dense(copy_columns(matrix, torch.arange(matrix.shape[1], device=matrix.device), matrix.device).T)
        means, variances = torch.stack(moments).cpu()
        centres = means if has_intercept else torch.zeros_like(means)
        centred_moments = np.zeros(len(means)), (variances + (means - centres) ** 2).numpy()
        mean_loss = MeanLoss(loss, data.targets.clone(), data.weights)
        return LinearRisk(DeviceDesign(matrix), mean_loss, data.offset.clone(), has_intercept, centres, centred_moments)

    @cached_property
    def spreads(self) -> Tensor:
        """For each entry of θ, the root mean square of its centred column. The intercept's is 1."""
        return torch.from_numpy(np.append(np.sqrt(self.moments[1]), 1.0))

    @property
    def magnitudes(self) -> Tensor:
        """Likewise before centring. A column's rounding errors are in proportion to it."""
        return torch.from_numpy(np.append(np.sqrt(self.centres.numpy() ** 2 + self.moments[1]), 1.0))

    def centring_shift(self, coefs: Tensor) -> Tensor:
        """This risk's intercept less that of the columns as the user gave them, for (p,) or (m, p) coefficients."""
        return coefs @ self.centres

    def score_changes(self, directions: Tensor) -> Tensor:
        """(m, p + 1) to (m, n), on the device and without the offset."""
        matrix, directions = self.design.operator, directions.to(self.loss.device)
        coefs, intercepts = directions[:, :-1], directions[:, -1:]
        if isinstance(matrix, Dense):
            return torch.addmm(intercepts, coefs, matrix.tensor.T)
        return (matrix.matmul(coefs.T).T + intercepts).contiguous()

    def scores(self, point: Tensor) -> Tensor:
        """(n,), on the device."""
        return self.score_changes(point[None])[0] + self.offset

    def value_and_gradient(self, point: Tensor) -> tuple[float, Tensor]:
        value, derivatives = self.loss.value_and_derivatives(self.scores(point))
        joined = torch.cat([value[None], self._chain(derivatives[None])[0]]).cpu()
        return float(joined[0]), joined[1:]

    def gradients(self, points: Tensor) -> Tensor:
        """At each row of (m, p + 1)."""
        size = max(_LEAST_BATCH, rows_per_chunk(8 * len(self.offset), self.loss.device, cpu_bytes=MIB // 2))
        batches = (self.score_changes(batch).add_(self.offset) for batch in points.split(size))
        return torch.cat([self._chain(derivatives) for derivatives in self.loss.batch_derivatives(batches)]).cpu()

    def curvatures(self, point: Tensor) -> Tensor:
        """Each example's second derivative, (n,) on the device."""
        return self.loss.curvatures(self.scores(point))

    def typical_curvature(self, point: Tensor, curvatures: Tensor) -> float:
        return self.loss.typical_curvature(self.scores(point), float(self.loss.mean(curvatures)))

    def hessian(self, curvatures: Tensor, free: Tensor) -> Tensor:
        """The Hessian in the entries of θ that the mask marks: a weighted Gram matrix of their columns."""
        chosen, weights = free[:-1].nonzero()[:, 0].to(self.loss.device), curvatures * self.loss.weights
        gram = weights.new_zeros(len(chosen) + 1, len(chosen) + 1)
        size = max(_LEAST_GRAM_ROWS, rows_per_chunk(8 * len(gram), weights.device, cpu_bytes=MIB // 2))
        for rows, block in self.design.operator.blocks():
            for piece, roots in zip(block.split(size), weights[rows].clamp(min=0).sqrt().split(size), strict=True):
                part = weights.new_empty(len(gram), len(piece))
                part[-1] = 1  # the intercept's column
                torch.index_select(piece.T, 0, chosen, out=part[:-1])
                gram.addmm_(part.mul_(roots), part.T)
        return gram.cpu() if free[-1] else gram.cpu()[:-1, :-1]

    def hessian_products(self, curvatures: Tensor, directions: Tensor) -> Tensor:
        """The whole Hessian times each row of (m, p + 1)."""
        return self._chain(self.score_changes(directions) * curvatures).cpu()

    def _chain(self, derivatives: Tensor) -> Tensor:
        """From each loss's derivative (m, n), which it overwrites, to the risk's gradient in θ."""
        weighted = derivatives.mul_(self.loss.weights)
        return torch.cat([self.design.operator.rmatmul(weighted.T).T, weighted.sum(1, keepdim=True)], 1)
