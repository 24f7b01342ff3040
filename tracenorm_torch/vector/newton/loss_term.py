"""The mean loss and its derivatives, at many points at once. Only this module touches the data and its device."""

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.centered import Centered, column_moments
from tracenorm_torch.linalg.operators.rows import Dense, RowMatrix
from tracenorm_torch.losses.base import Loss
from tracenorm_torch.runtime.memory import MIB, rows_per_chunk
from tracenorm_torch.vector.risk.data import LinearData


class LossTerm:
    """A function of points θ = (β, b) on the host, where b is the intercept of the centred columns."""

    def __init__(self, data: LinearData, loss: Loss, intercept: bool) -> None:
        self.loss, self.targets, self.weights, self.offset = (
            loss,
            data.targets.clone(),
            data.weights,
            data.offset.clone(),
        )
        self.has_intercept, self.device, self.features = intercept, data.matrix.device, data.matrix.shape[1]
        mean, variance = column_moments(data.matrix, data.weights)
        self.matrix: RowMatrix = data.matrix
        if intercept:
            self.matrix = Centered(data.matrix, mean, (variance > 0).to(mean.dtype))  # constant columns become zeros
        if isinstance(data.matrix, Dense):  # a copy by columns, which are gathered for every Hessian
            self.matrix = Dense(self.matrix.to_dense().T.clone(memory_format=torch.contiguous_format).T)
        mean, variance = mean.cpu(), variance.cpu()
        self.centre = mean if intercept else torch.zeros_like(mean)
        self.sizes = torch.cat([(variance + mean**2).sqrt(), mean.new_ones(1)])  # root mean squares, as given
        self.spreads = torch.cat([(variance + (mean - self.centre) ** 2).sqrt(), mean.new_ones(1)])  # once centred
        self.batch = max(8, rows_per_chunk(8 * len(data.targets), self.device, cpu_bytes=MIB // 2))

    def scores(self, points: Tensor) -> Tensor:
        """(m, p + 1) to (m, n), on the device and without the offset."""
        points = points.to(self.device)
        if isinstance(self.matrix, Dense):
            return torch.addmm(points[:, -1:], points[:, :-1], self.matrix.tensor.T)
        return (self.matrix.matmul(points[:, :-1].T).T + points[:, -1:]).contiguous()

    def value_and_gradient(self, point: Tensor) -> tuple[float, Tensor]:
        values, slopes = self.loss.value_and_gradient(self.scores(point[None])[0] + self.offset, self.targets)
        joined = torch.cat([(values @ self.weights)[None], self._pulled_back(slopes[None])[0]]).cpu()
        return float(joined[0]), joined[1:]

    def gradients(self, points: Tensor) -> Tensor:
        """At each row of (m, p + 1). The loss sees a batch of points as one long vector of examples."""
        parts, targets = [], self.targets.repeat(min(self.batch, len(points)))
        for batch in points.split(self.batch):
            scores = self.scores(batch).add_(self.offset)
            slopes = self.loss.gradient(scores.view(-1), targets[: scores.numel()])
            parts.append(self._pulled_back(slopes.view(scores.shape)))
        return torch.cat(parts).cpu()

    def gradient(self, point: Tensor) -> Tensor:
        return self.gradients(point[None])[0]

    def curvatures(self, point: Tensor) -> Tensor:
        """Each example's second derivative, (n,) on the device."""
        return self.loss.curvature(self.scores(point[None])[0] + self.offset, self.targets)

    def hessian(self, curvatures: Tensor, free: Tensor) -> Tensor:
        """The Hessian in the entries of θ that the mask marks."""
        columns, shares = free[:-1].nonzero()[:, 0].to(self.device), curvatures * self.weights
        total = shares.new_zeros(len(columns) + 1, len(columns) + 1)
        size = max(512, rows_per_chunk(8 * len(total), self.device, cpu_bytes=MIB // 2))
        for rows, block in self.matrix.blocks():
            for piece, roots in zip(block.split(size), shares[rows].clamp(min=0).sqrt().split(size), strict=True):
                part = shares.new_empty(len(total), len(piece))
                part[-1] = 1
                torch.index_select(piece.T, 0, columns, out=part[:-1])
                total.addmm_(part.mul_(roots), part.T)
        return total.cpu() if free[-1] else total.cpu()[:-1, :-1]

    def hessian_products(self, curvatures: Tensor, directions: Tensor) -> Tensor:
        """The whole Hessian times each row of (m, p + 1)."""
        return self._pulled_back(self.scores(directions) * curvatures).cpu()

    def slope_sizes(self, point: Tensor) -> tuple[float, float]:
        """The root mean squares of the loss's slopes, and of what rounding the scores can add to them, over epsilon."""
        scores = self.scores(point[None])[0] + self.offset
        slopes = self.loss.gradient(scores, self.targets)
        both = torch.stack([slopes, slopes.abs() + self.curvatures(point) * scores.abs()])
        size, rounding = (both.square() @ self.weights).sqrt().tolist()
        return size, rounding

    def _pulled_back(self, slopes: Tensor) -> Tensor:
        """From derivatives in the scores (m, n), which it overwrites, to derivatives in θ."""
        slopes *= self.weights
        return torch.cat([self.matrix.rmatmul(slopes.T).T, slopes.sum(1, keepdim=True)], 1)
