"""Metrics of many labels a row, and the thresholds that give the best F1."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from tracenorm_torch.losses.base import LOGIT_SCALES
from tracenorm_torch.runtime.collectives import ALONE, Processes
from tracenorm_torch.selection.metrics.average_precision import AveragePrecision
from tracenorm_torch.selection.metrics.base import (
    at_least_float32,
    f1_score,
    host_zeros,
    tabulate_classes,
    to_host,
    top_outputs,
)

_DEPTHS = (1, 3, 5)  # the precisions that the extreme-classification literature reports
_WIDEST_LOGIT, _CANDIDATES = 8.0, 161  # probabilities from 0.0003 to 0.9997, a tenth of a logit apart
_LEAST_POSITIVES = 10  # with fewer held-out positives, a label's best threshold is mostly noise


class LabelSetMetrics:
    """Precision at 1, 3 and 5, mean average precision, F1 and log loss.

    As in scikit-learn, a label without a positive row has an average precision and an F1 of 0, and counts in the means.

    Args:
        outputs: the number of labels.
        link: the loss's. Without probabilities there are only the metrics of ranking: precisions and `map`.
        thresholds: the probability above which a label is predicted, for each of the k. By default 0.5.
        average_precision: whether to measure `map`, which keeps every score until the end.
    """

    def __init__(
        self,
        outputs: int,
        *,
        link: str | None = "sigmoid",
        thresholds: Sequence[float] | None = None,
        average_precision: bool = True,
    ) -> None:
        self.outputs, self._scale = outputs, LOGIT_SCALES.get(link or "")
        self._cuts = torch.as_tensor(0.5 if thresholds is None else thresholds, dtype=torch.float64).cpu().logit()
        self._counts = host_zeros(3, outputs)  # the weight of each label's hits, predictions and examples
        self._totals = host_zeros(2)  # all weight, and the weighted log loss
        self._top_hits = host_zeros(max(_DEPTHS))  # the weight of the hits at each place of the ranking
        self._ranking = AveragePrecision(outputs) if average_precision else None

    def update(self, scores: Tensor, targets: Tensor, weights: Tensor) -> None:
        """Add scores (n, k), their targets (n, k), of which those above 0 are labels, and their weights (n,)."""
        scores, weights = at_least_float32(scores), to_host(weights)
        is_label = targets.to_dense().cpu() > 0
        top = is_label.gather(1, top_outputs(scores, max(_DEPTHS)).cpu())
        self._top_hits[: top.shape[1]] += weights @ top.double()
        self._totals[0] += weights.sum()
        self._counts[2] += weights @ is_label.double()
        if self._ranking is not None:
            self._ranking.update(scores, is_label, weights)
        if self._scale is not None:
            logits = self._scale * to_host(scores)
            is_predicted = logits > self._cuts
            self._counts[0] += weights @ (is_predicted & is_label).double()
            self._counts[1] += weights @ is_predicted.double()
            self._totals[1] -= weights @ logsigmoid(torch.where(is_label, logits, -logits)).sum(1)

    def result(self, processes: Processes = ALONE) -> dict[str, float]:
        """`precision_at_1`, `_3`, `_5` and `map`; with probabilities, the two F1s, `log_loss` and `label_accuracy`."""
        counts, (weight, log_loss), top_hits = processes.sum_each(self._counts, self._totals, self._top_hits)
        metrics = {f"precision_at_{depth}": top_hits[:depth].sum() / (depth * weight) for depth in _DEPTHS}
        if self._ranking is not None:
            metrics["map"] = self._ranking.result(processes).mean()
        if self._scale is not None:
            hits, predicted, support = counts.sum(1)
            decisions = weight * self.outputs
            metrics |= {
                "micro_f1": f1_score(hits, predicted, support),
                "macro_f1": f1_score(*counts).mean(),
                "log_loss": log_loss / decisions,
                "label_accuracy": (decisions - (predicted - hits) - (support - hits)) / decisions,
            }
        return {name: float(value) for name, value in metrics.items()}

    def per_class(self, processes: Processes = ALONE) -> dict[str, list[float]]:
        """The columns `average_precision` and `support`, and with probabilities `precision`, `recall` and `f1`."""
        table = tabulate_classes(*processes.sum(self._counts))
        if self._scale is None:
            table = {"support": table["support"]}
        if self._ranking is not None:
            table = {"average_precision": self._ranking.result(processes).tolist()} | table
        return table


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
