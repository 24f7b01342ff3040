"""The multinomial logistic loss."""

import math

import torch
from torch import Tensor

from tracenorm_torch.losses.base import Loss
from tracenorm_torch.runtime.kernels import product

_LEAST_PROBABILITY = 1e-18  # smaller ones become denormal in later products, which then crawl


class Multinomial(Loss):
    """Cross-entropy of softmax(scores), against a class code or a row of class probabilities.

    With probabilities, their own entropy is taken off, so that the minimum is 0.
    """

    link = "softmax"
    curvature_bound = 0.5

    def forward(self, scores: Tensor, targets: Tensor) -> Tensor:
        return _losses(scores.log_softmax(-1), targets)

    def check_targets(self, targets: Tensor) -> None:
        if targets.ndim == 2:
            bad = ((targets < 0).any(1) | ((targets.sum(1) - 1).abs() > 1e-5)).nonzero()
            if len(bad):
                raise ValueError(
                    f"Multinomial needs labels or rows of class probabilities, but row {int(bad[0])} of y is neither: "
                    "use loss=Squared() for regression, or Logistic() for several labels a row"
                )

    def value_and_gradient(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        gradient = _probabilities(scores)
        if targets.ndim == 2:
            return self(scores, targets), gradient.sub_(_as_shares(targets))
        own = gradient.gather(1, targets[:, None])
        others = gradient.scatter_(1, targets[:, None], 0.0).sum(1, keepdim=True)  # 1 − own would lose a small loss
        values = torch.log1p(others / own)[:, 0]
        if scores.device.type != "cpu" or (len(own) and own.min() <= _LEAST_PROBABILITY):  # a GPU would have to sync
            # Where `own` was clamped, the top score's probability gives the normaliser.
            far = scores.amax(1) - scores.gather(1, targets[:, None])[:, 0] - gradient.amax(1).log()
            values = torch.where(own[:, 0] <= _LEAST_PROBABILITY, far, values)
        return values, gradient.scatter_(1, targets[:, None], others.neg_())

    def hessian_product(self, scores: Tensor, targets: Tensor, direction: Tensor) -> Tensor:
        probabilities = _probabilities(scores)
        moved = probabilities * direction
        return moved.addcmul_(probabilities, moved.sum(1, keepdim=True), value=-1)

    def curvature(self, scores: Tensor, targets: Tensor) -> Tensor:
        probabilities = _probabilities(scores)
        return probabilities.addcmul_(probabilities, probabilities, value=-1)

    def curvature_along(self, scores: Tensor, targets: Tensor, directions: Tensor) -> Tensor:
        moments = product(_probabilities(scores), torch.cat([directions, directions**2], 1))
        means, squares = moments.tensor_split(2, 1)
        return squares.addcmul(means, means, value=-1)

    def conjugate(self, duals: Tensor, targets: Tensor) -> Tensor:
        own: Tensor | float = 0.0
        if targets.ndim == 2:
            targets = _as_shares(targets)
            probabilities, own = duals + targets, torch.xlogy(targets, targets).sum(1)
        else:
            probabilities = duals.scatter_add(1, targets[:, None], duals.new_ones(len(duals), 1))
        slack = 1e-4 if duals.dtype == torch.float32 or targets.ndim == 2 else 1e-10
        outside = (probabilities.amin(1) < -slack) | ((probabilities.sum(1) - 1).abs() > slack)
        probabilities.clamp_(min=torch.finfo(duals.dtype).tiny ** 0.5)
        return ((probabilities * probabilities.log()).sum(1) - own).masked_fill_(outside, math.inf)


def _losses(log_probabilities: Tensor, targets: Tensor) -> Tensor:
    if targets.ndim == log_probabilities.ndim:
        targets = _as_shares(targets)
        return (torch.xlogy(targets, targets) - targets * log_probabilities).sum(-1)
    return -log_probabilities.gather(-1, targets[..., None].long())[..., 0]


def _as_shares(targets: Tensor) -> Tensor:
    """Rounded probabilities miss a sum of 1, and then no intercept would make the gradient vanish."""
    return targets / targets.sum(-1, keepdim=True)


def _probabilities(scores: Tensor) -> Tensor:
    return scores.softmax(1).clamp_(min=_LEAST_PROBABILITY)
