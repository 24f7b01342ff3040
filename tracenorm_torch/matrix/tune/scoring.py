"""How a trial's models are scored on held-out rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from tracenorm_torch.checks import suggestion
from tracenorm_torch.matrix.data.examples import Examples
from tracenorm_torch.matrix.path.held_out import HeldOut, pooled_score
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.selection.calibration import Blocks, fit_temperature
from tracenorm_torch.selection.metrics import ClassMetrics, LabelSetMetrics, RegressionMetrics, choose_thresholds
from tracenorm_torch.selection.metrics.base import LINKS_WITHOUT_PROBABILITIES, LOGIT_SCALES

# For each kind of target: the default metric, the one that the table shows beside it, and the others.
METRICS = {
    "one label a row": ("log_loss", "accuracy", "balanced_accuracy", "top5"),
    "many labels a row": (
        "log_loss",
        "precision_at_1",
        "precision_at_3",
        "precision_at_5",
        "map",
        "micro_f1",
        "macro_f1",
    ),
    "regression": ("loss", "rmse"),
}
LOSSES = ("log_loss", "loss", "rmse")  # less is better; the other metrics are fractions, of which more is
_CLASSES, _LABEL_SETS, _REGRESSION = METRICS
_MANY_CLASSES = 20  # with fewer, a few rows of one rare class would swing the balanced accuracy
_EVEN = 0.75  # the least ratio of the effective number of classes, 1 / Σ share², to their number


class Measurement(NamedTuple):
    scores: dict[str, float]  # the default metric first
    temperature: float


@dataclass(frozen=True)
class Scorer:
    """Held-out rows, and the metric that chooses."""

    parts: list[HeldOut]
    kind: str
    metric: str
    is_default: bool  # whether the user left the metric to us
    rows: int  # over all parts and processes
    has_long_tail: bool  # whether there are many classes, of very uneven weight

    @classmethod
    def of(cls, parts: list[HeldOut], examples: Examples, metric: str | None) -> Self:
        kind = kind_of_targets(examples)
        if metric is not None and metric not in METRICS[kind]:
            raise ValueError(f"metric {metric!r} does not suit {kind}: choose among {', '.join(METRICS[kind])}")
        rows = sum(examples.matrix.processes.gather(sum(part.count for part in parts)))
        return cls(parts, kind, metric or METRICS[kind][0], metric is None, rows, _has_long_tail(examples))

    def measure(self, models: list[LowRankLinear]) -> Measurement:
        """The metrics of all held-out rows, each scored by the model that did not see it, at their best temperature."""
        examples, blocks = self.parts[0].examples, self._blocks(models)
        link, outputs, processes = examples.loss.link, examples.outputs, examples.matrix.processes
        metrics: ClassMetrics | LabelSetMetrics | RegressionMetrics
        if self.kind == _REGRESSION:
            temperature, loss = 1.0, pooled_score(self.parts, models).loss
            metrics = RegressionMetrics(outputs, link=link)
        else:
            is_for_one_class = self.kind == _CLASSES
            temperature, loss = fit_temperature(
                blocks, link if is_for_one_class else self._sigmoid, self.rows, processes
            )
            if is_for_one_class:
                metrics = ClassMetrics(outputs, link="identity")
            else:
                thresholds = self.choose_thresholds(models, temperature) if self.metric.endswith("_f1") else None
                metrics = LabelSetMetrics(
                    outputs, link=self._sigmoid, thresholds=thresholds, average_precision=self.metric == "map"
                )
        for scores, targets, weights in blocks():
            is_soft = self.kind == _CLASSES and targets.ndim == 2
            metrics.update(scores / temperature, targets.argmax(1) if is_soft else targets, weights)
        default, shown, *_ = METRICS[self.kind]
        found = processes.agree(metrics.result(processes)) | {default: loss}
        scores_by_name = {name: found[name] for name in (default, shown, self.metric)}
        if self.has_long_tail and self.is_default:
            scores_by_name["balanced_accuracy"] = found["balanced_accuracy"]
        return Measurement(scores_by_name, 1.0 if link in LINKS_WITHOUT_PROBABILITIES else temperature)

    def measure_loss(self, models: list[LowRankLinear]) -> float:
        return next(iter(self.measure(models).scores.values()))

    def choose_thresholds(self, models: list[LowRankLinear], temperature: float) -> list[float] | None:
        """For many labels a row, the probabilities above which a label is predicted."""
        examples = self.parts[0].examples
        if self.kind != _LABEL_SETS:
            return None
        empty = examples.targets[:0], examples.targets[:0], examples.weights[:0]  # a process may hold out no row
        scores, targets, weights = (torch.cat(parts) for parts in zip(empty, *self._blocks(models)(), strict=True))
        probabilities = scores.mul_(LOGIT_SCALES[self._sigmoid] / temperature).sigmoid_()
        metric = "macro_f1" if self.metric == "macro_f1" else "micro_f1"
        return choose_thresholds(
            probabilities, targets, weights, metric=metric, processes=examples.matrix.processes
        ).tolist()

    @property
    def _sigmoid(self) -> str:
        link = self.parts[0].examples.loss.link
        return link if link is not None and link in LOGIT_SCALES else "sigmoid"

    def _blocks(self, models: list[LowRankLinear]) -> Blocks:
        """For many passes. The scores are kept if the budget can hold them."""

        def compute() -> Iterator[tuple[Tensor, Tensor, Tensor]]:
            for part, model in zip(self.parts, models, strict=True):
                yield from part.blocks(model)

        examples = self.parts[0].examples
        size = sum(part.count for part in self.parts) * examples.outputs * examples.matrix.dtype.itemsize
        return compute if size > examples.budget // 4 else list(compute()).__iter__


def _has_long_tail(examples: Examples) -> bool:
    if examples.classes is None or examples.outputs < _MANY_CLASSES:
        return False
    totals = torch.bincount(examples.codes.cpu(), examples.weights, examples.outputs).double()
    totals = examples.matrix.processes.sum(totals)
    return float(totals.sum() ** 2 / totals.square().sum()) < _EVEN * examples.outputs


def kind_of_targets(examples: Examples) -> str:
    if examples.classes is not None or examples.loss.link == "softmax":
        return _CLASSES
    return _LABEL_SETS if examples.loss.two_class else _REGRESSION


def check_metric(metric: object) -> None:
    known = sorted({name for names in METRICS.values() for name in names})
    if metric is not None and metric not in known:
        raise ValueError(f"metric must be one of {', '.join(known)}, not {metric!r}{suggestion(str(metric), known)}")
