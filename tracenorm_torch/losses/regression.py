"""Losses for real-valued targets and counts."""

import math

import torch
from torch import Tensor

from tracenorm_torch.checks import check_number
from tracenorm_torch.losses.base import Elementwise


class Squared(Elementwise):
    """(score − target)² / 2, summed over the outputs. Class codes count as one-hot targets.

    Examples:
        >>> Squared()(torch.tensor([[1.0, 2.0]]), torch.zeros(1, 2))
        tensor([2.5000])
    """

    link = "identity"
    curvature_bound = 1.0

    def forward(self, scores: Tensor, targets: Tensor) -> Tensor:
        return self.total((scores - self.targets_like(scores, targets)) ** 2) / 2

    def value_and_gradient(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        errors = scores - self.targets_like(scores, targets)
        return self.total(errors**2) / 2, errors

    def hessian_product(self, scores: Tensor, targets: Tensor, direction: Tensor) -> Tensor:
        return direction.clone()

    def curvature(self, scores: Tensor, targets: Tensor) -> Tensor:
        return torch.ones_like(scores)

    def conjugate(self, duals: Tensor, targets: Tensor) -> Tensor:
        return self.total(duals * (duals / 2 + self.targets_like(duals, targets)))


class Huber(Elementwise):
    """Squared for errors up to `delta`, and linear beyond, as in torch (Huber, 1964). Outliers pull on it less.

    Args:
        delta: The error at which it turns linear, in the units of the targets.

    Raises:
        ValueError: If `delta` is not a positive number.

    Examples:
        >>> Huber(delta=1.0)(torch.tensor([0.5, 3.0]), torch.zeros(2))
        tensor([0.1250, 2.5000])
    """

    link = "identity"
    curvature_bound = 1.0

    def __init__(self, delta: float = 1.0) -> None:
        super().__init__()
        self.delta = check_number("delta", delta, above=0)

    def extra_repr(self) -> str:
        return f"delta={self.delta!r}"

    def forward(self, scores: Tensor, targets: Tensor) -> Tensor:
        errors = scores - self.targets_like(scores, targets)
        slopes = errors.clamp(-self.delta, self.delta)
        return self.total(slopes * (errors - slopes / 2))

    def value_and_gradient(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        errors = scores - self.targets_like(scores, targets)
        slopes = errors.clamp(-self.delta, self.delta)
        return self.total(slopes * (errors - slopes / 2)), slopes

    def curvature(self, scores: Tensor, targets: Tensor) -> Tensor:
        return ((scores - self.targets_like(scores, targets)).abs() <= self.delta).to(scores.dtype)

    def conjugate(self, duals: Tensor, targets: Tensor) -> Tensor:
        terms = duals * (duals / 2 + self.targets_like(duals, targets))
        return self.total(terms.masked_fill(duals.abs() > self.delta, math.inf))


class Poisson(Elementwise):
    """Half the deviance of counts whose mean is exp(score). Targets are at least 0, and need not be whole.

    Examples:
        >>> Poisson()(torch.zeros(2), torch.tensor([1.0, 0.0]))
        tensor([0., 1.])
    """

    link = "exp"

    def forward(self, scores: Tensor, targets: Tensor) -> Tensor:
        counts = self.targets_like(scores, targets)
        return self.total(scores.exp() - counts * (scores + 1) + torch.xlogy(counts, counts))

    def check_targets(self, targets: Tensor) -> None:
        bad = (targets < 0).nonzero()
        if len(bad):
            raise ValueError(f"Poisson needs counts of at least 0, but row {int(bad[0, 0])} of y is negative")

    def value_and_gradient(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        return self(scores, targets), scores.exp() - self.targets_like(scores, targets)

    def curvature(self, scores: Tensor, targets: Tensor) -> Tensor:
        return scores.exp()

    def conjugate(self, duals: Tensor, targets: Tensor) -> Tensor:
        counts = self.targets_like(duals, targets)
        means = duals + counts
        terms = torch.xlogy(means, means) - duals - torch.xlogy(counts, counts)
        return self.total(terms.masked_fill(means < 0, math.inf))
