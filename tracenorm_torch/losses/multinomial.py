"""The multinomial logistic loss."""

import math
from functools import cache

import torch
from torch import Tensor

from tracenorm_torch.checks import check_number
from tracenorm_torch.losses.base import Loss
from tracenorm_torch.runtime.kernels import product

_LEAST_PROBABILITY = 1e-18  # smaller ones become denormal in later products, which then crawl
_SUM_SLACK = 1e-5  # how far a user's row of probabilities may miss a sum of 1
_SIMPLEX_SLACK, _EXACT_SIMPLEX_SLACK = 1e-4, 1e-10  # rounding of a dual point: in general, and for float64 with codes
_CHECKED_LEADS = (-1e30, -200.0, -5.0, 0.0, 3.0, 12.0, 25.0, 200.0)  # added to the true class's score in the check
_CHECKED_ERROR = 1e-5  # relative; float32 rounds a difference of 25 by 1e-6, and a GPU's exp adds as much again


class Multinomial(Loss):
    """Cross-entropy of softmax(scores), against a class code or a row of class probabilities.

    With probabilities, their own entropy is taken off, so that the minimum is 0. With class codes the value is
    that of `torch.nn.functional.cross_entropy`, with or without smoothing.

    Args:
        label_smoothing: the share of each target that is spread evenly over all classes, from 0 to 1, as in torch
            (Szegedy and others, "Rethinking the Inception architecture for computer vision", 2016).

    Raises:
        ValueError: if `label_smoothing` is outside [0, 1].

    Examples:
        >>> loss = Multinomial(label_smoothing=0.1)
        >>> loss(torch.tensor([[2.0, 0.0]]), torch.tensor([0]))
        tensor([0.2269])
    """

    link = "softmax"
    curvature_bound = 0.5
    label_smoothing = 0.0  # also for pickles that lack it

    def __init__(self, label_smoothing: float = 0.0) -> None:
        super().__init__()
        self.label_smoothing = check_number("label_smoothing", label_smoothing, least=0, most=1)

    def extra_repr(self) -> str:
        # Empty without smoothing: checkpoints know their loss by its repr.
        return f"label_smoothing={self.label_smoothing!r}" if self.label_smoothing else ""

    def forward(self, scores: Tensor, targets: Tensor) -> Tensor:
        log_probabilities = scores.log_softmax(-1)
        if targets.ndim == scores.ndim:
            targets = self._distributions(targets, scores)
            return (torch.xlogy(targets, targets) - targets * log_probabilities).sum(-1)
        losses = -log_probabilities.gather(-1, targets[..., None].long())[..., 0]
        if not self.label_smoothing:
            return losses
        return (1 - self.label_smoothing) * losses - self.label_smoothing * log_probabilities.mean(-1)

    def check_targets(self, targets: Tensor) -> None:
        if targets.ndim == 2:
            bad = ((targets < 0).any(1) | ((targets.sum(1) - 1).abs() > _SUM_SLACK)).nonzero()
            if len(bad):
                raise ValueError(
                    f"Multinomial needs labels or rows of class probabilities, but row {int(bad[0])} of y is neither: "
                    "use loss=Squared() for regression, or Logistic() for several labels a row"
                )

    def value_and_gradient(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        if targets.ndim == 2 or self.label_smoothing:
            return self(scores, targets), class_probabilities(scores).sub_(self._distributions(targets, scores))
        return (_fused if suits_triton(scores) else _unfused)(scores, targets)

    def hessian_product(self, scores: Tensor, targets: Tensor, direction: Tensor) -> Tensor:
        probabilities = class_probabilities(scores)
        moved = probabilities * direction
        return moved.addcmul_(probabilities, moved.sum(1, keepdim=True), value=-1)

    def curvature(self, scores: Tensor, targets: Tensor) -> Tensor:
        probabilities = class_probabilities(scores)
        return probabilities.addcmul_(probabilities, probabilities, value=-1)

    def curvature_along(self, scores: Tensor, targets: Tensor, directions: Tensor) -> Tensor:
        return _variances(class_probabilities(scores), directions)

    def curvatures(self, scores: Tensor, targets: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        probabilities = class_probabilities(scores)
        along = _variances(probabilities, directions)
        return probabilities.addcmul_(probabilities, probabilities, value=-1), along

    def conjugate(self, duals: Tensor, targets: Tensor) -> Tensor:
        distributions = self._distributions(targets, duals)
        offset = torch.xlogy(distributions, distributions).sum(1) if targets.ndim == 2 else 0.0  # as in `forward`
        probabilities = distributions.add_(duals)
        slack = _SIMPLEX_SLACK if duals.dtype == torch.float32 or targets.ndim == 2 else _EXACT_SIMPLEX_SLACK
        outside = (probabilities.amin(1) < -slack) | ((probabilities.sum(1) - 1).abs() > slack)
        probabilities.clamp_(min=torch.finfo(duals.dtype).tiny ** 0.5)
        logs = probabilities.log()
        if targets.ndim == 1 and not self.label_smoothing:  # 1 + dual has lost the digits of a tiny dual
            codes = targets[:, None].long()
            own = duals.gather(1, codes)
            logs.scatter_(1, codes, torch.where(own > -0.5, own.log1p(), logs.gather(1, codes)))
        return ((probabilities * logs).sum(1) - offset).masked_fill_(outside, math.inf)

    def _distributions(self, targets: Tensor, scores: Tensor) -> Tensor:
        """The smoothed targets as rows of probabilities, in a new tensor of the scores' shape."""
        if targets.ndim == scores.ndim:
            # Rounded probabilities miss a sum of 1, and then no intercept would make the gradient vanish.
            rows = (targets / targets.sum(-1, keepdim=True)).to(torch.promote_types(targets.dtype, scores.dtype))
        else:
            rows = torch.zeros_like(scores).scatter_(-1, targets[..., None].long(), 1.0)
        if not self.label_smoothing:
            return rows
        return (1 - self.label_smoothing) * rows + self.label_smoothing / scores.shape[-1]


def class_probabilities(scores: Tensor) -> Tensor:
    return scores.softmax(1).clamp_(min=_LEAST_PROBABILITY)


def entropy_terms(scores: Tensor, codes: Tensor) -> Tensor:
    """(n, 2): Σ p and −Σ p log p over the classes other than a row's own."""
    probabilities = class_probabilities(scores)
    logs = probabilities.log()
    probabilities.scatter_(1, codes[:, None], 0.0)
    return torch.stack([probabilities.sum(1), -logs.mul_(probabilities).sum(1)], 1)


def shrunk_entropies(terms: Tensor, shrink: float) -> Tensor:
    """The dual values: the entropy of shrink · probabilities + (1 − shrink) · the label, from `entropy_terms`."""
    others, entropy = (shrink * terms).T
    others = others.clamp(max=1)
    return entropy - torch.xlogy(others, shrink) - torch.special.xlog1py(1 - others, -others)


def suits_triton(scores: Tensor) -> bool:
    """Whether the fused kernel can take these scores. A model of a GPU has no context to launch it in."""
    is_plain = scores.dtype == torch.float32 and scores.numel() > 0 and not scores.requires_grad
    return scores.is_cuda and is_plain and torch.cuda.is_initialized() and _kernel_works(scores.device, scores.shape[1])


@cache
def _kernel_works(device: torch.device, classes: int) -> bool:
    """Whether Triton is there, builds the kernel, and agrees with torch in float64, from tiny losses to huge ones."""
    generator = torch.Generator().manual_seed(0)
    scores = torch.randn(len(_CHECKED_LEADS), classes, generator=generator, dtype=torch.float32, device="cpu")
    codes = torch.linspace(0, classes - 1, len(scores), device="cpu").long()
    scores.scatter_add_(1, codes[:, None], scores.new_tensor(_CHECKED_LEADS)[:, None])
    try:
        found = [part.cpu().double() for part in _fused(scores.to(device), codes.to(device))]
    except Exception:  # no Triton, no C compiler for its launcher, or a GPU that it does not support
        return False
    pairs = zip(found, _unfused(scores.double(), codes), strict=True)
    return all(torch.allclose(*pair, rtol=_CHECKED_ERROR, atol=classes * _LEAST_PROBABILITY) for pair in pairs)


def _fused(scores: Tensor, codes: Tensor) -> tuple[Tensor, Tensor]:
    from tracenorm_torch.losses.softmax_kernel import launch

    return launch(scores, codes, _LEAST_PROBABILITY)


def _unfused(scores: Tensor, codes: Tensor) -> tuple[Tensor, Tensor]:
    gradient = class_probabilities(scores)
    own = gradient.gather(1, codes[:, None])
    others = gradient.scatter_(1, codes[:, None], 0.0).sum(1, keepdim=True)  # 1 − own would lose a small loss
    values = torch.log1p(others / own)[:, 0]
    if scores.device.type != "cpu" or (len(own) and own.min() <= _LEAST_PROBABILITY):  # a GPU would have to sync
        # Where `own` was clamped, the top score's probability gives the normaliser.
        far = scores.amax(1) - scores.gather(1, codes[:, None])[:, 0] - gradient.amax(1).log()
        values = torch.where(own[:, 0] <= _LEAST_PROBABILITY, far, values)
    return values, gradient.scatter_(1, codes[:, None], others.neg_())


def _variances(probabilities: Tensor, directions: Tensor) -> Tensor:
    """Of each direction's entries, under each row's probabilities."""
    means, squares = product(probabilities, torch.cat([directions, directions**2], 1)).tensor_split(2, 1)
    return squares.addcmul(means, means, value=-1)
