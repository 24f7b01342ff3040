"""Temperature scaling (Guo, Pleiss, Sun and Weinberger, 2017)."""

import math
from collections.abc import Callable, Iterable

import torch
import torch.nn.functional as F
from torch import Tensor

from tracenorm_torch.runtime.collectives import Processes
from tracenorm_torch.runtime.summation import weighted_total
from tracenorm_torch.selection.metrics.base import LOGIT_SCALES, host_zeros

Blocks = Callable[[], Iterable[tuple[Tensor, Tensor, Tensor]]]  # of scores (n, k), targets, and weights on the host

_LOG_TEMPERATURES = (math.log(1e-4), math.log(1e2))  # a strong penalty shrinks the scores by up to a thousand
_PRECISION = 0.02  # of the temperature; the loss is then within about 1e-4 of its least


def fit_temperature(blocks: Blocks, link: str | None, rows: int, processes: Processes) -> tuple[float, float]:
    """The temperature that gives held-out rows the least log loss, and that loss.

    As in Platt's scaling, the targets are softened by one part in `rows`, so that rows without a mistake among them do
    not drive the temperature to zero. A negative class code is left out.
    """
    from scipy.optimize import minimize_scalar

    def mean_loss(log_temperature: float) -> float:
        totals = host_zeros(2)
        for scores, targets, weights in blocks():
            weights = weights * (targets.cpu() >= 0) if targets.ndim == 1 else weights
            losses = _log_losses(scores * math.exp(-log_temperature), targets, link, smoothing=1 / (rows + 2))
            totals += torch.stack([weighted_total(losses.cpu(), weights), weights.sum()])
        loss, weight = processes.sum(totals).tolist()
        return loss / weight if weight else 0.0

    found = minimize_scalar(mean_loss, bounds=_LOG_TEMPERATURES, method="bounded", options={"xatol": _PRECISION})
    return math.exp(found.x), float(found.fun)


def _log_losses(scores: Tensor, targets: Tensor, link: str | None, smoothing: float) -> Tensor:
    """Each row's. Scores that give no probabilities of their own are taken as a softmax's."""
    if link in LOGIT_SCALES and targets.ndim == 2:
        share = smoothing / scores.shape[1]
        softened = (targets > 0).to(scores.dtype) * (1 - 2 * share) + share
        return F.binary_cross_entropy_with_logits(LOGIT_SCALES[link] * scores, softened, reduction="none").mean(1)
    logits = F.logsigmoid(LOGIT_SCALES[link] * scores) if link in LOGIT_SCALES else scores
    targets = targets.clamp(min=0) if targets.ndim == 1 else targets.to(scores.dtype)
    return F.cross_entropy(logits, targets, reduction="none", label_smoothing=smoothing)
