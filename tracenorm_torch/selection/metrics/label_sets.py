"""Metrics of many labels a row."""

from collections.abc import Sequence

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
    row_weights,
    tabulate_classes,
    to_host,
    top_outputs,
)

_DEPTHS = (1, 3, 5)  # the precisions that the extreme-classification literature reports


class LabelSetMetrics:
    """Precision at 1, 3 and 5, mean average precision, F1 and log loss.

    As in scikit-learn, a label without a positive row has an average precision and an F1 of 0, and counts in the means.

    Args:
        outputs: the number of labels.
        link: the loss's. Without probabilities there are only the metrics of ranking: precisions and `map`.
        thresholds: the probability above which a label is predicted, one for all or (k,). By default 0.5.
        average_precision: whether to measure `map`, which keeps every score until the end.
    """

    def __init__(
        self,
        outputs: int,
        *,
        link: str | None = "sigmoid",
        thresholds: Tensor | Sequence[float] | float | None = None,
        average_precision: bool = True,
    ) -> None:
        self.outputs, self._scale = outputs, LOGIT_SCALES.get(link or "")
        self._cuts = torch.as_tensor(0.5 if thresholds is None else thresholds, dtype=torch.float64).cpu().logit()
        self._counts = host_zeros(3, outputs)  # the weight of each label's hits, predictions and examples
        self._totals = host_zeros(2)  # all weight, and the weighted log loss
        self._top_hits = host_zeros(max(_DEPTHS))  # the weight of the hits at each place of the ranking
        self._ranking = AveragePrecision(outputs) if average_precision else None

    def update(self, scores: Tensor, targets: Tensor, weights: Tensor | None = None) -> None:
        """Add scores (n, k), their targets (n, k), of which those above 0 are labels, and their weights (n,)."""
        scores, weights = at_least_float32(scores), row_weights(weights, len(scores))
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
        return (
            table if self._ranking is None else {"average_precision": self._ranking.result(processes).tolist()} | table
        )
