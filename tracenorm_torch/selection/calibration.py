"""Temperature scaling (Guo, Pleiss, Sun and Weinberger, 2017)."""

import math
from collections.abc import Callable, Iterable
from functools import cache

import torch
import torch.nn.functional as F
from torch import Tensor

from tracenorm_torch.losses.base import LOGIT_SCALES
from tracenorm_torch.runtime.collectives import Processes
from tracenorm_torch.runtime.summation import weighted_total
from tracenorm_torch.selection.metrics.base import host_zeros

Blocks = Callable[[], Iterable[tuple[Tensor, Tensor, Tensor]]]  # of scores (n, k), targets, and weights on the host
OfScale = Callable[[float], Tensor]  # a function of the number that multiplies the scores

BINS = 256  # of a row's scores. Their widths grow away from the top, so that a log loss errs by under 1e-3
_LOG_TEMPERATURES = (math.log(1e-4), math.log(1e2))  # a strong penalty shrinks the scores by up to a thousand
_STANDARD_ERRORS = 2
_WIDEST_MATCH = math.log(1.25)  # of the temperature; more would cost over a few percent of the log loss
_PRECISION = 0.02  # of the temperature; the loss is then within about 1e-4 of its least


def fit_temperature(
    blocks: Blocks, link: str | None, rows: int, processes: Processes, is_binned: bool = False
) -> tuple[float, float]:
    """The temperature that gives held-out rows the least log loss, and that loss.

    As in Platt's scaling, the targets are softened by one part in `rows`, so that rows without a mistake among them do
    not drive the temperature to zero. A negative class code is left out. If it `is_binned`, which needs labels and a
    softmax, it reads the blocks only once.
    """
    from scipy.optimize import minimize_scalar

    def loss_and_weight(scores: Tensor, targets: Tensor, weights: Tensor) -> OfScale:
        losses_at = _log_losses(scores, targets, link, 1 / (rows + 2), is_binned)
        return lambda scale: torch.stack([weighted_total(losses_at(scale).cpu(), weights), weights.sum()])

    def mean_loss(log_temperature: float) -> float:
        loss, weight = totals_at(math.exp(-log_temperature))
        return loss / weight if weight else 0.0

    totals_at = _totals(loss_and_weight, blocks, processes, is_binned)
    found = minimize_scalar(mean_loss, bounds=_LOG_TEMPERATURES, method="bounded", options={"xatol": _PRECISION})
    return math.exp(found.x), float(found.fun)


def match_accuracy(blocks: Blocks, temperature: float, processes: Processes, is_binned: bool = False) -> float:
    """The nearest temperature at which a softmax's mean confidence is within two standard errors of its accuracy.

    Among many classes, the least log loss can leave the top probability several points too high.
    """
    from scipy.optimize import brentq

    def excess_and_variance(scores: Tensor, targets: Tensor, weights: Tensor) -> OfScale:
        top = scores.argmax(1)
        is_right = (top == targets if targets.ndim == 1 else targets.gather(1, top[:, None])[:, 0]).cpu().double()
        losses_at = _log_losses(scores, top, "softmax", 0.0, is_binned)

        def at(scale: float) -> Tensor:
            confidence = losses_at(scale).cpu().double().neg_().exp_()
            return torch.stack([weights @ (confidence - is_right), weights**2 @ (confidence - confidence**2)])

        return at

    @cache
    def excess(log_factor: float) -> float:
        """Of the confidence over the accuracy, in standard errors."""
        total, variance = totals_at(math.exp(-log_factor) / temperature)
        return total / math.sqrt(variance) if variance > 0 else 0.0

    totals_at = _totals(excess_and_variance, blocks, processes, is_binned)
    if not abs(excess(0.0)) > _STANDARD_ERRORS:
        return temperature
    side = math.copysign(1, excess(0.0))
    log_factor = side * _WIDEST_MATCH
    if side * excess(log_factor) < _STANDARD_ERRORS:
        log_factor = brentq(lambda at: side * excess(at) - _STANDARD_ERRORS, 0.0, log_factor, xtol=_PRECISION / 4)
    return temperature * math.exp(log_factor)


def _totals(
    sums: Callable[[Tensor, Tensor, Tensor], OfScale], blocks: Blocks, processes: Processes, is_binned: bool
) -> Callable[[float], list[float]]:
    """A block's two `sums`, over all rows of known classes and at any scale. Histograms are built once, and kept."""

    def of_block(block: tuple[Tensor, Tensor, Tensor]) -> OfScale:
        scores, targets, weights = block
        weights = weights * (targets.cpu() >= 0) if targets.ndim == 1 else weights
        return sums(scores, targets, weights)

    def at(scale: float) -> list[float]:
        return processes.sum(sum((part(scale) for part in kept or map(of_block, blocks())), host_zeros(2))).tolist()

    kept = list(map(of_block, blocks())) if is_binned else None
    return at


def _log_losses(scores: Tensor, targets: Tensor, link: str | None, smoothing: float, is_binned: bool) -> OfScale:
    """Each row's. Scores that give no probabilities of their own are taken as a softmax's."""
    if is_binned:
        return _binned_losses(scores, targets, smoothing)
    unit = LOGIT_SCALES.get(link or "")
    if unit is not None and targets.ndim == 2:
        share = smoothing / scores.shape[1]
        soft = (targets > 0).to(scores.dtype) * (1 - 2 * share) + share
        return lambda scale: F.binary_cross_entropy_with_logits(unit * scale * scores, soft, reduction="none").mean(1)
    targets = targets.clamp(min=0) if targets.ndim == 1 else targets.to(scores.dtype)

    def losses(scale: float) -> Tensor:
        logits = scale * scores if unit is None else F.logsigmoid(unit * scale * scores)
        return F.cross_entropy(logits, targets, reduction="none", label_smoothing=smoothing)

    return losses


def _binned_losses(scores: Tensor, codes: Tensor, smoothing: float) -> OfScale:
    """The same from a histogram of each row's scores, in which a bin's mean stands for all of its own."""
    depths = scores.amax(1, keepdim=True) - scores
    own = (1 - smoothing) * depths.gather(1, codes.clamp(min=0)[:, None])[:, 0] + smoothing * depths.mean(1)
    bins = (depths / depths.amax(1, keepdim=True)).nan_to_num_(0).sqrt_().mul_(BINS - 1).ceil_().long()
    counts, sums = (
        depths.new_zeros(len(depths), BINS).scatter_add_(1, bins, terms)
        for terms in (depths.new_ones(()).expand_as(depths), depths)
    )
    means, logs = sums.div_(counts.clamp(min=1)), counts.log_()
    return lambda scale: logs.sub(means, alpha=scale).logsumexp(1) + scale * own
