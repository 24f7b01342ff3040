"""The risk of a linear model: the mean loss of X · coef + intercept + offset."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.centered import center_columns, column_moments
from tracenorm_torch.linalg.operators.rows import Dense, RowMatrix
from tracenorm_torch.losses.base import Loss
from tracenorm_torch.runtime.memory import MIB, rows_per_chunk
from tracenorm_torch.vector.risk.data import LinearData
from tracenorm_torch.vector.risk.design import Design, DeviceDesign, copy_columns
from tracenorm_torch.vector.risk.mean_loss import MeanLoss, ScoreEvaluation

_HOST = torch.device("cpu")
_LEAST_BATCH = 8  # points in one pass over X, even where their scores do not fit the cache


@dataclass(eq=False)
class LinearRisk:
    """A design matrix and a mean loss. Its intercept is that of the columns less their `centres`.

    Coordinate descent evaluates it on the host, one NumPy vector at a time. A Newton path evaluates it on X's device,
    at many points θ = (coef, intercept) at once, which are tensors on the host.
    """

    design: Design
    loss: MeanLoss
    offset: Tensor  # (n,), on the loss's device
    has_intercept: bool
    centres: Tensor  # (p,), on the host: what has been taken off each of the design's columns

    @staticmethod
    def on_host(
        data: LinearData, loss: Loss, has_intercept: bool, make_design: Callable[[RowMatrix], Design]
    ) -> "LinearRisk":
        """X stays where it is. An intercept lets the columns that lie far from zero be centred."""
        mean_loss, design = MeanLoss(loss, data.targets.cpu(), data.weights.cpu()), make_design(data.matrix)
        if has_intercept:
            design = design.centre_far_columns(mean_loss.host_weights)
        centres = np.zeros(design.width) if design.centres is None else design.centres
        return LinearRisk(design, mean_loss, data.offset.cpu(), has_intercept, torch.from_numpy(centres))

    @staticmethod
    def on_device(data: LinearData, loss: Loss, has_intercept: bool) -> "LinearRisk":
        """For float64 data. An intercept lets all columns be centred. Dense data is copied, column by column."""
        matrix, moments = data.matrix, column_moments(data.matrix, data.weights)
        if has_intercept:
            matrix = center_columns(matrix, moments, (moments.variance > 0).double())  # constant columns become zeros
        if isinstance(data.matrix, Dense):
            matrix = Dense(copy_columns(matrix, torch.arange(matrix.shape[1], device=matrix.device), matrix.device).T)
        means, variances = torch.stack(moments).cpu()
        centres = means if has_intercept else torch.zeros_like(means)
        mean_loss = MeanLoss(loss, data.targets.clone(), data.weights)
        risk = LinearRisk(DeviceDesign(matrix), mean_loss, data.offset.clone(), has_intercept, centres)
        risk.moments = np.zeros(len(means)), (variances + (means - centres) ** 2).numpy()
        return risk

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns' means, which an intercept absorbs, and their mean squares about those."""
        if not len(self.offset):
            return np.zeros(self.design.width), np.zeros(self.design.width)
        return self.design.moments(self.loss.host_weights, self.has_intercept)

    @property
    def magnitudes(self) -> np.ndarray:
        """Each column's root mean square before centring, to which its rounding errors are in proportion."""
        means, squares = self.moments
        return np.sqrt((means + self.centres.numpy()) ** 2 + squares)

    def rescale(self, scales: np.ndarray) -> "LinearRisk":
        """The risk as a function of coef / scales."""
        return replace(self, design=self.design.rescale(scales), centres=self.centres * torch.from_numpy(scales))

    def centring_shift(self, coefs: Tensor | np.ndarray) -> Tensor:
        """This risk's intercept less that of the columns as the user gave them, for (p,) or (m, p) coefficients."""
        return torch.as_tensor(coefs, device=_HOST) @ self.centres

    def evaluate(self, coef: np.ndarray, intercept: float) -> ScoreEvaluation:
        """On the host."""
        return self.loss.evaluate(self.offset.numpy() + intercept + (self.design.times(coef) if coef.any() else 0))

    # The methods below need a risk that was made `on_device`.

    def score_changes(self, directions: Tensor) -> Tensor:
        """(m, p + 1) to (m, n), on the device and without the offset."""
        directions = directions.to(self.loss.device)
        return self._device_design.times_batch(directions[:, :-1], directions[:, -1:])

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

    def gradient(self, point: Tensor) -> Tensor:
        return self.gradients(point[None])[0]

    def curvatures(self, point: Tensor) -> Tensor:
        """Each example's second derivative, (n,) on the device."""
        return self.loss.curvatures(self.scores(point))

    def typical_curvature(self, point: Tensor, curvatures: Tensor) -> float:
        return self.loss.typical_curvature(self.scores(point), float(self.loss.mean(curvatures)))

    def hessian(self, curvatures: Tensor, free: Tensor) -> Tensor:
        """The Hessian in the entries of θ that the mask marks."""
        chosen = free[:-1].nonzero()[:, 0].to(self.loss.device)
        gram = self._device_design.gram(curvatures * self.loss.weights, chosen).cpu()
        return gram if free[-1] else gram[:-1, :-1]

    def hessian_products(self, curvatures: Tensor, directions: Tensor) -> Tensor:
        """The whole Hessian times each row of (m, p + 1)."""
        return self._chain(self.score_changes(directions) * curvatures).cpu()

    @cached_property
    def spreads(self) -> Tensor:
        """For each entry of θ, the root mean square of its centred column. The intercept's is 1."""
        return torch.from_numpy(np.append(np.sqrt(self.moments[1]), 1.0))

    @property
    def _device_design(self) -> DeviceDesign:
        assert isinstance(self.design, DeviceDesign)
        return self.design

    def _chain(self, derivatives: Tensor) -> Tensor:
        """From each loss's derivative (m, n), which it overwrites, to the risk's gradient in θ."""
        return self._device_design.dots_batch(derivatives.mul_(self.loss.weights))
