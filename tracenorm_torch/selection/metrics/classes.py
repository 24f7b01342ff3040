"""Metrics of one class a row."""

from collections import Counter

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from tracenorm_torch.losses.base import LINKS_WITHOUT_PROBABILITIES, LOGIT_SCALES
from tracenorm_torch.runtime.collectives import ALONE, Processes
from tracenorm_torch.selection.metrics.base import at_least_float32, host_zeros, tabulate_classes, to_host, top_outputs

CALIBRATION_BINS = 15  # as in Guo, Pleiss, Sun and Weinberger (2017), so that figures compare with published ones


class ClassMetrics:
    """Accuracy, top-5 accuracy, balanced accuracy, log loss and expected calibration error.

    A negative code is a label unknown to the model. It counts as wrong, and has no part in the log loss, which it
    would make infinite. Each distinct negative code is one class of the balanced accuracy.

    Args:
        outputs: the number of classes.
        link: the loss's. One without probabilities gives no log loss and no calibration error.
        confusions: whether to count the pairs of classes that are confused. Only pairs that occur take memory.
    """

    def __init__(self, outputs: int, *, link: str | None = "softmax", confusions: bool = False) -> None:
        self.outputs, self.link = outputs, link
        self._counts = host_zeros(3, outputs)  # the weight of each class's hits, predictions and examples
        self._totals = host_zeros(3)  # all weight, that of the top-5 hits, and the weighted log loss
        self._overconfidence = host_zeros(CALIBRATION_BINS)  # confidence minus accuracy, times each bin's weight
        self._unknown: set[int] = set()
        self._confused: Counter[int] | None = Counter() if confusions else None  # by true * outputs + predicted

    def update(self, scores: Tensor, targets: Tensor, weights: Tensor) -> None:
        """Add scores (n, k), their class codes (n,) and their weights (n,)."""
        scores, weights, codes = at_least_float32(scores), to_host(weights), targets.cpu().long()
        best = top_outputs(scores, 5).cpu()
        predicted, is_known = best[:, 0], codes >= 0
        is_right = predicted == codes
        self._counts[0].index_add_(0, predicted, weights * is_right)
        self._counts[1].index_add_(0, predicted, weights)
        self._counts[2].index_add_(0, codes.clamp(min=0), weights * is_known)
        self._totals[0] += weights.sum()
        self._totals[1] += weights[(best == codes[:, None]).any(1)].sum()
        self._unknown.update(codes[~is_known & (weights > 0)].tolist())
        if self.link not in LINKS_WITHOUT_PROBABILITIES:
            self._add_probabilities(scores, codes, is_right, weights)
        if self._confused is not None:
            is_confused = ~is_right & (weights > 0)
            pairs = (codes * self.outputs + predicted)[is_confused]
            for pair, weight in zip(pairs.tolist(), weights[is_confused].tolist(), strict=True):
                self._confused[pair] += weight

    def result(self, processes: Processes = ALONE) -> dict[str, float]:
        """`accuracy`, `top5` and `balanced_accuracy`, and with probabilities `log_loss` and `ece`."""
        counts, totals, overconfidence = processes.sum_each(self._counts, self._totals, self._overconfidence)
        hits, _, support = counts
        weight, top5, log_loss = totals
        recalls = (hits / support)[support > 0]
        unknown = set().union(*processes.gather(self._unknown))
        metrics = {
            "accuracy": hits.sum() / weight,
            "top5": top5 / weight,
            "balanced_accuracy": recalls.sum() / (len(recalls) + len(unknown)),
        }
        if self.link not in LINKS_WITHOUT_PROBABILITIES:
            metrics |= {"log_loss": log_loss / support.sum(), "ece": overconfidence.abs().sum() / weight}
        return {name: float(value) for name, value in metrics.items()}

    def per_class(self, processes: Processes = ALONE) -> dict[str, list[float]]:
        """The columns `precision`, `recall`, `f1` and `support`."""
        return tabulate_classes(*processes.sum(self._counts))

    def most_confused(self, count: int, processes: Processes = ALONE) -> list[tuple[int, int, float]]:
        """The commonest mistakes: a true code, perhaps negative, a predicted code and their weight."""
        assert self._confused is not None
        pooled = sum(processes.gather(self._confused), Counter[int]())
        pairs = sorted(pooled, key=lambda pair: (-pooled[pair], pair))[:count]
        return [(pair // self.outputs, pair % self.outputs, float(pooled[pair])) for pair in pairs]

    def _add_probabilities(self, scores: Tensor, codes: Tensor, is_right: Tensor, weights: Tensor) -> None:
        logits = logsigmoid(LOGIT_SCALES[self.link] * scores) if self.link in LOGIT_SCALES else scores
        logs = logits.log_softmax(1)
        own = to_host(logs.gather(1, codes.clamp(min=0).to(logs.device)[:, None])[:, 0])
        self._totals[2] -= (weights * own)[(codes >= 0) & (weights > 0)].sum()
        confidence = to_host(logs.amax(1)).exp()
        bins = (confidence * CALIBRATION_BINS).ceil().long().clamp(1, CALIBRATION_BINS) - 1  # closed on the right
        self._overconfidence.index_add_(0, bins, weights * (confidence - is_right.to(torch.float64)))
