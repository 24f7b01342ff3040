"""The probabilities above which labels are predicted."""

import torch
from torch import Tensor

from tracenorm_torch.checks import check_choice
from tracenorm_torch.runtime.collectives import ALONE, Processes
from tracenorm_torch.runtime.memory import chunks, rows_per_chunk
from tracenorm_torch.selection.metrics.base import f1_score, host_zeros, row_weights, to_host

_WIDEST_LOGIT, _CANDIDATES = 8.0, 161  # probabilities from 0.0003 to 0.9997, a tenth of a logit apart
_LEAST_POSITIVES = 10  # with fewer held-out positives, a label's best threshold is mostly noise


def choose_thresholds(
    probabilities: Tensor,
    targets: Tensor,
    weights: Tensor | None = None,
    *,
    metric: str = "micro_f1",
    processes: Processes = ALONE,
) -> Tensor:
    """The thresholds on a fixed grid that give held-out rows the best F1.

    Args:
        probabilities: (n, k), of rows that the model was not fitted to.
        targets: (n, k), of which those above 0 are labels.
        weights: (n,), or None for equal weights.
        metric: "micro_f1" gives all labels one threshold. With "macro_f1", a label of enough positives gets its own.
        processes: the processes that each pass their own rows.

    Returns:
        (k,) in float64 on the host, the same on every process. Without any positive, all are 0.5.
    """
    check_choice("metric", metric, ("micro_f1", "macro_f1"))
    (rows, outputs), weights = probabilities.shape, row_weights(weights, len(probabilities))
    grid = torch.linspace(-_WIDEST_LOGIT, _WIDEST_LOGIT, _CANDIDATES, dtype=torch.float64, device="cpu").sigmoid()
    is_label = targets.to_dense().cpu() > 0
    histograms = host_zeros(2, _CANDIDATES + 1, outputs)  # of positives and of all, by the candidates that they exceed
    for part in chunks(rows, rows_per_chunk(8 * outputs, grid.device)):
        bins = torch.bucketize(to_host(probabilities[part]).contiguous(), grid)
        histograms[0].scatter_add_(0, bins, weights[part, None] * is_label[part])
        histograms[1].scatter_add_(0, bins, weights[part, None].expand_as(bins))
    histograms, positives = processes.sum_each(histograms, is_label[weights > 0].sum(0).double())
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
