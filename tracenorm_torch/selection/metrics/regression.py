"""The error of a regression."""

import torch
from torch import Tensor

from tracenorm_torch.runtime.collectives import ALONE, Processes
from tracenorm_torch.selection.metrics.base import divide_or_zero, host_zeros, to_host

_ROUNDING = 1e-12  # of a target's mean: one with a smaller spread is constant


class RegressionMetrics:
    """The root of the mean squared error over all rows and targets, and the mean of the targets' R².

    Args:
        outputs: the number of targets.
        link: the loss's. With "exp" or "softmax" the prediction is that function of the scores, and else the scores.
    """

    def __init__(self, outputs: int, *, link: str | None = "identity") -> None:
        self.link = link
        self._weight, self._squares = host_zeros(1), host_zeros(outputs)
        self._mean, self._scatter = host_zeros(outputs), host_zeros(outputs)  # the targets', and their squares about it

    def update(self, scores: Tensor, targets: Tensor, weights: Tensor) -> None:
        """Add scores (n, k), their targets (n, k) and their weights (n,)."""
        scores, targets, weights = to_host(scores), to_host(targets.to_dense()), to_host(weights)
        predicted = scores.exp() if self.link == "exp" else scores.softmax(1) if self.link == "softmax" else scores
        self._squares += weights @ (predicted - targets).square()
        mean = self._mean + divide_or_zero(weights @ (targets - self._mean), self._weight + weights.sum())
        self._scatter += self._weight * (self._mean - mean).square() + weights @ (targets - mean).square()
        self._mean = mean
        self._weight += weights.sum()

    def result(self, processes: Processes = ALONE) -> dict[str, float]:
        """`rmse` and `r2`."""
        errors, r2 = self._of_each_target(processes)
        return {"rmse": float(errors.mean().sqrt()), "r2": float(r2.mean())}

    def per_class(self, processes: Processes = ALONE) -> dict[str, list[float]]:
        """The columns `rmse` and `r2`, with an entry for each target."""
        errors, r2 = self._of_each_target(processes)
        return {"rmse": errors.sqrt().tolist(), "r2": r2.tolist()}

    def _of_each_target(self, processes: Processes) -> tuple[Tensor, Tensor]:
        """Mean squared errors and R². As in scikit-learn, a constant target has 1 if it is met exactly, and else 0."""
        weight, squares, sums = processes.sum_each(self._weight, self._squares, self._weight * self._mean)
        mean = sums / weight
        scatter = processes.sum(self._scatter + self._weight * (self._mean - mean).square())
        is_constant = scatter <= weight * (_ROUNDING * mean).square()
        return squares / weight, torch.where(is_constant, (squares == 0).double(), 1 - squares / scatter)
