"""The probabilities above which labels are predicted."""

from collections.abc import Iterable

import torch
from torch import Tensor

from tracenorm_torch.runtime.collectives import ALONE, Processes
from tracenorm_torch.selection.metrics.base import f1_score, host_zeros, to_host

_WIDEST_LOGIT, _CANDIDATES = 8.0, 161  # probabilities from 0.0003 to 0.9997, a tenth of a logit apart
_LEAST_POSITIVES = 10  # with fewer held-out positives, a label's best threshold is mostly noise


def choose_thresholds(
    blocks: Iterable[tuple[Tensor, Tensor, Tensor]], outputs: int, metric: str, processes: Processes = ALONE
) -> Tensor:
    """The thresholds (k,) on a fixed grid that give blocks of held-out probabilities, targets and weights the best F1.

    "micro_f1" gives all labels one threshold. With "macro_f1", a label of enough positives gets its own. Without any
    positive, all are 0.5.
    """
    grid = torch.linspace(-_WIDEST_LOGIT, _WIDEST_LOGIT, _CANDIDATES, dtype=torch.float64, device="cpu").sigmoid()
    histograms = host_zeros(2, _CANDIDATES + 1, outputs)  # of positives and of all, by the candidates that they exceed
    positives = host_zeros(outputs)
    for probabilities, targets, weights in blocks:
        bins, is_label = torch.bucketize(to_host(probabilities).contiguous(), grid), targets.cpu() > 0
        histograms[0].scatter_add_(0, bins, weights[:, None] * is_label)
        histograms[1].scatter_add_(0, bins, weights[:, None].expand_as(bins))
        positives += is_label[weights > 0].sum(0)
    histograms, positives = processes.sum_each(histograms, positives)
    above = histograms.flip(1).cumsum(1).flip(1)
    hits, predicted, support = above[0, 1:], above[1, 1:], above[0, :1]  # (candidates, k) twice, and (1, k)
    shared = _best_candidates(f1_score(*(part.sum(1, keepdim=True) for part in (hits, predicted, support))))
    own = _best_candidates(f1_score(hits, predicted, support))
    has_own = (positives >= _LEAST_POSITIVES) & (metric == "macro_f1")
    return grid[torch.where(has_own, own, shared)]


def _best_candidates(f1: Tensor) -> Tensor:
    """Each column's best row. Of equally good ones the median is the farthest from a mistake."""
    best_so_far = (f1 == f1.amax(0)).cumsum(0)
    return (2 * best_so_far >= best_so_far[-1]).long().argmax(0)
