"""The weighted mean loss, as a function of one score a row. Only this module calls the loss."""

import math
from collections.abc import Iterable, Iterator
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.losses.base import Loss
from tracenorm_torch.runtime.summation import PIECE_ROWS

EPS = float(np.finfo(np.float64).eps)
_LONGEST_DOT = 16 * PIECE_ROWS  # a longer dot product's running sum would lose digits that a pairwise sum keeps
_LONGEST_NUMPY_DOT = 2 * PIECE_ROWS  # a longer one would wake NumPy's pool of threads, to compete with torch's
_VALUE_SLACK = 1e-9  # relative: how far rounding may take a user's loss below its declared minimum
_UNDERFLOW = 1e-200  # a smaller mean curvature says only that the loss is linear here
_LEAST_SECANT_SHARE = 1e-3  # a mean curvature below this share of the secant's would send Newton's steps too far


@dataclass(frozen=True)
class ScoreEvaluation:
    """Scores (n,) on the host, their mean loss, and each loss's derivative in its score."""

    scores: np.ndarray
    risk: float
    derivatives: np.ndarray


class MeanLoss:
    """Σ wᵢ · loss(scoreᵢ, yᵢ), in float64 on the device of the targets and weights. The weights sum to one."""

    def __init__(self, loss: Loss, targets: Tensor, weights: Tensor) -> None:
        self.given, self.targets, self.weights, self.device = loss, targets, weights, weights.device
        is_elsewhere = any(tensor.device != self.device for tensor in chain(loss.parameters(), loss.buffers()))
        self.function = deepcopy(loss).to(self.device) if is_elsewhere else loss
        self.is_built_in, self.rows = loss.is_built_in, len(weights)

    def to(self, device: torch.device) -> "MeanLoss":
        return MeanLoss(self.given, self.targets.to(device), self.weights.to(device))

    def mean(self, values: Tensor) -> Tensor:
        """The weighted mean along the last dimension."""
        return values @ self.weights if self.rows <= _LONGEST_DOT else (values * self.weights).sum(-1)

    def value_and_derivatives(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        values, derivatives = self.function.value_and_gradient(scores, self.targets)
        return self.mean(values.double()), derivatives

    def derivatives(self, scores: Tensor) -> Tensor:
        return self.function.gradient(scores, self.targets)

    def batch_derivatives(self, batches: Iterable[Tensor]) -> Iterator[Tensor]:
        """For batches of scores (m, n), the first of which is the largest. The loss sees each as one long vector."""
        targets = None
        for scores in batches:
            targets = self.targets.repeat(len(scores)) if targets is None else targets[: scores.numel()]
            yield self.function.gradient(scores.view(-1), targets).view(scores.shape)

    def curvatures(self, scores: Tensor) -> Tensor:
        """Each loss's second derivative in its score."""
        return self.function.curvature(scores, self.targets)

    def typical_curvature(self, scores: Tensor, mean: float) -> float:
        """A positive scale for damping: the `mean` curvature, or if the loss is nearly linear, a share of a secant's.

        That secant takes the derivatives to zero over the distance from the scores to the targets.
        """
        if self.is_built_in and mean > _UNDERFLOW:
            return mean
        derivative, distance = self.mean(torch.stack([self.derivatives(scores), scores - self.targets]).abs()).tolist()
        typical = max(mean, _LEAST_SECANT_SHARE * derivative / (1 + distance))
        return typical if _UNDERFLOW < typical < math.inf else 1.0

    @cached_property
    def largest_target(self) -> float:
        return float(self.targets.abs().max()) if self.rows else 0.0

    # The methods below take NumPy arrays, and need the host to be the device.

    @cached_property
    def host_weights(self) -> np.ndarray:
        return self.weights.numpy()

    def evaluate(self, scores: np.ndarray) -> ScoreEvaluation:
        """The risk is infinite where the loss overflows. A value below the loss's minimum is refused."""
        values, derivatives = self.function.value_and_gradient(torch.from_numpy(scores), self.targets)
        risk = self._host_mean(values.numpy())
        if not math.isfinite(risk):
            return ScoreEvaluation(scores, math.inf, np.zeros_like(scores))
        if not self.is_built_in:
            self.function.check_value(float(values.min()) + _VALUE_SLACK * max(1, float(values.max())), torch.float64)
        return ScoreEvaluation(scores, risk, derivatives.numpy())

    def hessian_diagonal(self, scores: np.ndarray, damping: float) -> np.ndarray:
        """Each row's weight times its curvature, which is raised to `damping` times the typical one."""
        point = torch.from_numpy(scores)
        curvatures = self.curvatures(point).numpy()
        if not math.isfinite(mean := self._host_mean(curvatures)):
            curvatures = np.nan_to_num(curvatures, nan=0, posinf=0, neginf=0)
            mean = self._host_mean(curvatures)
        return self.host_weights * np.maximum(curvatures, damping * self.typical_curvature(point, mean))

    def minorant(self, at: ScoreEvaluation, shrink: float) -> float:
        """The height at these scores of an affine function below the risk, with `shrink` times the risk's gradient."""
        if shrink == 1:
            return at.risk
        mixed = shrink * at.risk + (1 - shrink) * self.function.minimum
        duals = shrink * at.derivatives
        conjugates = self.function.conjugate(torch.from_numpy(duals), self.targets)
        if conjugates is None:
            return mixed
        products = duals * at.scores
        exact = self._host_mean(products - conjugates.numpy()) - 4 * EPS * self._host_mean(np.abs(products))
        return exact if exact > mixed else mixed

    def _host_mean(self, values: np.ndarray) -> float:
        """`mean`, without the cost of a call to torch."""
        if self.rows <= _LONGEST_NUMPY_DOT:
            return float(np.vdot(self.host_weights, values))  # unlike `@`, it never warns of an overflow
        with np.errstate(invalid="ignore", over="ignore"):
            return float((self.host_weights * values).sum())
