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
        """For each score, 1 if its target is above 0, and else −1."""
        return self.targets_like(scores, targets).detach().sign().sub_(0.5).sign_()  # a mask would take thrice as long

    def check_targets(self, targets: Tensor) -> None:
        if targets.is_floating_point():
            bad = ((targets != 0) & (targets.abs() != 1)).nonzero()
            if len(bad):
                raise ValueError(f"{type(self).__name__} needs targets of 0/1 or ±1, unlike row {int(bad[0, 0])} of y")


class Logistic(_Margin):
    """log(1 + exp(−margin)), the loss of logistic regression, and the one for many labels a row.

    The margin is the score times the target's sign. Targets are 0/1 or ±1; class codes set
    each class against the rest.

    Examples:
        >>> Logistic()(torch.zeros(1, 2), torch.tensor([[1.0, 0.0]]))
        tensor([1.3863])
    """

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
        limits = torch.finfo(duals.dtype)  # to keep the logarithms finite: xlogy and xlog1py take twice as long
        log_wrong, log_right = wrong.clamp(min=limits.tiny).log(), (-wrong).clamp(min=limits.eps / 2 - 1).log1p()
        terms = wrong * log_wrong + (1 - wrong) * log_right
        return self.total(terms.masked_fill(wrong != wrong.clamp(0, 1), math.inf))


class SquaredHinge(_Margin):
    """max(0, 1 − margin)², the smooth loss of a support vector machine. It gives no probabilities.

    The margin is the score times the target's sign. Targets are 0/1 or ±1; class codes set
    each class against the rest.

    Examples:
        >>> SquaredHinge()(torch.tensor([2.0, 0.5]), torch.tensor([1.0, 1.0]))
        tensor([0.0000, 0.2500])
    """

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
    """exp(−margin), the loss of boosting. Its probability is the sigmoid of twice the score.

    The margin is the score times the target's sign. Targets are 0/1 or ±1; class codes set
    each class against the rest.

    Examples:
        >>> Exponential()(torch.tensor([1.0]), torch.tensor([-1.0]))
        tensor([2.7183])
    """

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
