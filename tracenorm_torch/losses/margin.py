"""Two-class losses of the margin, sign · score. A target above 0 is positive, so both 0/1 and ±1 work."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from tracenorm_torch.losses.base import Elementwise

_LARGEST_MARGIN = 46.0  # beyond it derivatives would become denormal


class _Margin(Elementwise):
    two_class = True

    def signs(self, scores: Tensor, targets: Tensor) -> Tensor:
        return (self.targets_like(scores, targets) > 0).to(scores.dtype).mul_(2).sub_(1)

    def check_targets(self, targets: Tensor) -> None:
        if targets.is_floating_point():
            bad = ((targets != 0) & (targets.abs() != 1)).nonzero()
            if len(bad):
                raise ValueError(f"{type(self).__name__} needs targets of 0/1 or ±1, unlike row {int(bad[0, 0])} of y")


class Logistic(_Margin):
    """log(1 + exp(−margin))."""

    link = "sigmoid"
    curvature_bound = 0.25

    def forward(self, scores: Tensor, targets: Tensor) -> Tensor:
        return self.total(-F.logsigmoid(self.signs(scores, targets) * scores))

    def value_and_gradient(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        signs = self.signs(scores, targets)
        margins = signs * scores
        return self.total(-F.logsigmoid(margins)), -signs * torch.sigmoid(-margins.clamp(max=_LARGEST_MARGIN))

    def gradient(self, scores: Tensor, targets: Tensor) -> Tensor:
        against = self.signs(scores, targets).neg_()
        return (against * scores.detach()).clamp_(min=-_LARGEST_MARGIN).sigmoid_().mul_(against)

    def curvature(self, scores: Tensor, targets: Tensor) -> Tensor:
        lesser = torch.sigmoid(-scores.abs().clamp(max=_LARGEST_MARGIN))
        return lesser * (1 - lesser)

    def conjugate(self, duals: Tensor, targets: Tensor) -> Tensor:
        wrong = -self.signs(duals, targets) * duals  # the probability of the other label
        terms = torch.xlogy(wrong, wrong) + torch.special.xlog1py(1 - wrong, -wrong)
        return self.total(terms.masked_fill((wrong < 0) | (wrong > 1), math.inf))


class SquaredHinge(_Margin):
    """max(0, 1 − margin)²."""

    link = "identity"
    curvature_bound = 2.0

    def forward(self, scores: Tensor, targets: Tensor) -> Tensor:
        return self.total(F.relu(1 - self.signs(scores, targets) * scores) ** 2)

    def value_and_gradient(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        signs = self.signs(scores, targets)
        shortfall = F.relu(1 - signs * scores)
        return self.total(shortfall**2), -2 * signs * shortfall

    def curvature(self, scores: Tensor, targets: Tensor) -> Tensor:
        return 2 * (self.signs(scores, targets) * scores < 1).to(scores.dtype)

    def conjugate(self, duals: Tensor, targets: Tensor) -> Tensor:
        slope = self.signs(duals, targets) * duals
        return self.total((slope + slope**2 / 4).masked_fill(slope > 0, math.inf))


class Exponential(_Margin):
    """exp(−margin), the loss of boosting."""

    link = "sigmoid2"

    def forward(self, scores: Tensor, targets: Tensor) -> Tensor:
        return self.total(torch.exp(-self.signs(scores, targets) * scores))

    def value_and_gradient(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        signs = self.signs(scores, targets)
        terms = torch.exp(-signs * scores)
        return self.total(terms), -signs * terms

    def curvature(self, scores: Tensor, targets: Tensor) -> Tensor:
        return torch.exp(-self.signs(scores, targets) * scores)

    def conjugate(self, duals: Tensor, targets: Tensor) -> Tensor:
        size = -self.signs(duals, targets) * duals
        return self.total((torch.xlogy(size, size) - size).masked_fill(size < 0, math.inf))
