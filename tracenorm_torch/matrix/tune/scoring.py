"""How a trial's models are scored on held-out rows."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from tracenorm_torch.checks import suggestion
from tracenorm_torch.losses.base import LINKS_WITHOUT_PROBABILITIES, LOGIT_SCALES
from tracenorm_torch.matrix.data.examples import Examples
from tracenorm_torch.matrix.risk.examples import has_plain_labels
from tracenorm_torch.matrix.sparse_targets import dense_chunks
from tracenorm_torch.matrix.tune.folds import MANY_CLASSES, Fold
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.runtime.memory import MIB
from tracenorm_torch.runtime.summation import weighted_total
from tracenorm_torch.selection.calibration import BINS, Blocks, fit_temperature, match_accuracy
from tracenorm_torch.selection.metrics import LabelSetMetrics, RegressionMetrics, choose_thresholds
from tracenorm_torch.selection.metrics.base import host_zeros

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
    "regression": ("loss", "rmse", "r2"),
}
LOSSES = ("log_loss", "loss", "rmse")  # less is better; the other metrics are at most 1, and more is
_CLASSES, _LABEL_SETS, _REGRESSION = METRICS
_MOST_HELD = 160 * MIB  # of scores; more are computed again for each pass
_EVEN = 0.75  # the least ratio of the effective number of classes, 1 / Σ share², to their number
_WILD, _USUAL = 5, 0.99  # a row is wild if its scores are this many times as large as this quantile of all rows'


class Measurement(NamedTuple):
    scores: dict[str, float]  # the default metric first
    temperature: float
    hits: float  # the accuracy, precision at 1 or R². A narrow win or loss counts in part, which quarters the noise


class Scorer:
    """The folds' held-out rows, and the metrics that judge them."""

    def __init__(self, folds: list[Fold], examples: Examples, metric: str | None) -> None:
        self.folds, self.kind, self.processes = folds, kind_of_targets(examples), examples.matrix.processes
        self.link, self.outputs, self.loss = examples.loss.link, examples.outputs, examples.loss
        self.rows = sum(self.processes.gather(sum(fold.held_out.count for fold in folds)))
        default, shown, *_ = METRICS[self.kind]
        self._has_long_tail = _has_long_tail(examples)
        third = "r2" if self.kind == _REGRESSION else "balanced_accuracy" if self._has_long_tail else shown
        self.names = list(dict.fromkeys([default, shown, third, metric or default]))
        size = sum(fold.held_out.count for fold in folds) * examples.outputs * examples.matrix.dtype.itemsize
        self._has_room = size <= min(examples.budget // 4, _MOST_HELD)
        self._is_binned = has_plain_labels(self.loss, examples.targets) and self.outputs > 4 * BINS
        plain = [fold.fitter(False, 0.0) for fold in folds]
        self.empty_models = [fitter.data.model_of(fitter.empty) for fitter in plain]

    def measure(self, models: list[LowRankLinear]) -> Measurement:
        """The metrics of all held-out rows, each scored by the model that did not see it, at their best temperature.

        With fewer models than folds, the later folds are left out.
        """
        blocks, temperature = self._blocks(models), 1.0
        if self.kind == _REGRESSION:
            found = self._of_regression(blocks)
        elif self.kind == _CLASSES:
            temperature, loss = fit_temperature(blocks, self.link, self.rows, self.processes, self._is_binned)
            found = self._of_classes(self.folds[: len(models)], blocks, temperature) | {"log_loss": loss}
        else:
            temperature, loss = fit_temperature(blocks, self._sigmoid, self.rows, self.processes)
            found = self._of_label_sets(blocks, temperature) | {"log_loss": loss}
        scores, hits = self.processes.agree(({name: found[name] for name in self.names}, found["hits"]))
        return Measurement(scores, 1.0 if self.link in LINKS_WITHOUT_PROBABILITIES else temperature, hits)

    def calibrate(self, models: list[LowRankLinear], temperature: float) -> float:
        """The model's temperature, from the one that gave its trial the least loss."""
        if self.link != "softmax":
            return temperature
        return match_accuracy(self._blocks(models), temperature, self.processes, self._is_binned)

    def choose_thresholds(self, models: list[LowRankLinear], temperature: float) -> list[float] | None:
        """For many labels a row, the probabilities above which a label is predicted."""
        return self._thresholds(self._blocks(models), temperature) if self.kind == _LABEL_SETS else None

    def _of_classes(self, folds: list[Fold], blocks: Blocks, temperature: float) -> dict[str, float]:
        """In the balanced accuracy, the stand-ins count for all the lone classes, and unknown labels for one class.

        Lone classes that are scored without stand-ins are swamped by the others, so they count as misses.
        """
        outputs, kinds, lone = self.outputs, [], max(fold.lone_classes for fold in folds)
        for fold in folds:
            examples, rows = fold.held_out.examples, fold.held_out.rows
            is_soft = examples.classes is None
            parts = [chunk.argmax(1) for _, chunk in dense_chunks(examples.targets)] if is_soft else [examples.codes]
            codes = torch.cat([torch.zeros(0, dtype=torch.long, device="cpu"), *(part.cpu() for part in parts)])
            codes = codes if rows is None else codes[rows]
            kinds.append(torch.where(codes < 0, outputs + 1, torch.where(fold.stand_ins[codes], outputs, codes)))
        found = [host_zeros(0, 4)]
        for scores, targets, weights in blocks():
            codes = targets if targets.ndim == 1 else targets.argmax(1)
            places = codes.clamp(min=0)[:, None]
            own = scores.gather(1, places).masked_fill_(codes[:, None] < 0, -torch.inf)
            lead = (own[:, 0] - scores.scatter(1, places, -torch.inf).amax(1)) / temperature
            outcomes = [codes == codes, scores.argmax(1) == codes, (scores >= own).sum(1) <= 5, _in_part(lead)]
            found.append(torch.stack([outcome.to(lead) for outcome in outcomes], 1).cpu() * weights[:, None])
        totals = self.processes.sum(host_zeros(outputs + 2, 4).index_add_(0, torch.cat(kinds), torch.cat(found)))
        support, hits, top5, smooth = totals.T
        counts = (support > 0).double()
        if lone:
            counts[:outputs] *= (outputs - lone) / counts[:outputs].sum()
            counts[outputs] = lone
            support[outputs] = support[outputs] or folds[0].lone_odds * support.sum()
        by_rows, by_classes = (support > 0) / support.sum(), (counts / support).nan_to_num(0) / counts.sum()
        return {
            "accuracy": float(hits @ by_rows),
            "top5": float(top5 @ by_rows),
            "balanced_accuracy": float(hits @ by_classes),
            "hits": float(smooth @ ((by_rows + by_classes) / 2 if self._has_long_tail else by_rows)),
        }

    def _of_label_sets(self, blocks: Blocks, temperature: float) -> dict[str, float]:
        thresholds = self._thresholds(blocks, temperature) if self.names[-1].endswith("_f1") else None
        metrics = LabelSetMetrics(
            self.outputs, link=self._sigmoid, thresholds=thresholds, average_precision="map" in self.names
        )
        totals = host_zeros(2)
        for scores, targets, weights in blocks():
            scores, is_label = scores / temperature, targets > 0
            metrics.update(scores, targets, weights)
            lead = scores.masked_fill(~is_label, -torch.inf).amax(1) - scores.masked_fill(is_label, -torch.inf).amax(1)
            totals += torch.stack([weighted_total(_in_part(lead).cpu(), weights), weights.sum()])
        hits, weight = self.processes.sum(totals).tolist()
        return metrics.result(self.processes) | {"hits": hits / weight}

    def _of_regression(self, blocks: Blocks) -> dict[str, float]:
        metrics, totals = RegressionMetrics(self.outputs, link=self.link), host_zeros(2)
        for scores, targets, weights in blocks():
            metrics.update(scores, targets, weights)
            losses = self.loss.values(scores.to(targets.dtype), targets)
            totals += torch.stack([weighted_total(losses.cpu(), weights), weights.sum()])
        loss, weight = self.processes.sum(totals).tolist()
        found = metrics.result(self.processes)
        return found | {"loss": loss / weight, "hits": max(found["r2"], -1.0)}

    def _thresholds(self, blocks: Blocks, temperature: float) -> list[float]:
        scale, metric = (
            LOGIT_SCALES[self._sigmoid] / temperature,
            "macro_f1" if "macro_f1" in self.names else "micro_f1",
        )
        chances = (((scores * scale).sigmoid_(), targets, weights) for scores, targets, weights in blocks())
        return choose_thresholds(chances, self.outputs, metric, self.processes).tolist()

    @property
    def _sigmoid(self) -> str:
        return self.link if self.link is not None and self.link in LOGIT_SCALES else "sigmoid"

    def _blocks(self, models: list[LowRankLinear]) -> Blocks:
        """For many passes. One wild cell would decide a mean loss, so huge, wrong scores become the empty model's."""

        def compute() -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
            for fold, model, empty in zip(self.folds, models, self.empty_models, strict=False):
                for scores, targets, weights in fold.held_out.blocks(model):
                    usual = scores.new_zeros(1) if empty.bias is None else empty.bias.to(scores)
                    yield scores, targets, weights, usual

        given = list(compute()).__iter__ if self._has_room else compute
        sizes = torch.cat([host_zeros(0), *((scores - usual).abs().amax(1).cpu() for scores, *_, usual in given())])
        everyone = torch.cat(self.processes.gather(sizes.nan_to_num(torch.inf))).sort().values
        limit = _WILD * float(everyone[int(_USUAL * (len(everyone) - 1))]) or torch.inf

        def tamed() -> Iterator[tuple[Tensor, Tensor, Tensor]]:
            for scores, targets, weights, usual in given():
                if not everyone[-1] <= limit:
                    known = targets.clamp(min=0) if targets.ndim == 1 else targets.to(scores.dtype)
                    is_right = self.loss.values(scores, known) <= self.loss.values(usual.expand_as(scores), known)
                    excess = (scores - usual).abs().amax(1, keepdim=True) / limit
                    if self.kind != _REGRESSION:  # a huge logit would set the scale of the temperature
                        scores = usual + (scores - usual) / excess.clamp(min=1)
                    scores = torch.where((excess <= 1) | (is_right[:, None] & excess.isfinite()), scores, usual)
                yield scores, targets, weights

        return list(tamed()).__iter__ if self._has_room else tamed


def _in_part(lead: Tensor) -> Tensor:
    """How far a row counts as right, from the lead of its true score over the best other one, in logits."""
    return (2 * lead).sigmoid()


def _has_long_tail(examples: Examples) -> bool:
    if examples.classes is None or examples.outputs < MANY_CLASSES:
        return False
    totals = torch.bincount(examples.codes.cpu(), examples.weights, examples.outputs).double()
    totals = examples.matrix.processes.sum(totals)
    return float(totals.sum() ** 2 / totals.square().sum()) < _EVEN * examples.outputs


def kind_of_targets(examples: Examples) -> str:
    if examples.classes is not None or examples.loss.link == "softmax":
        return _CLASSES
    return _LABEL_SETS if examples.loss.two_class else _REGRESSION


def check_metric(metric: object, examples: Examples | None = None) -> None:
    if examples is not None and metric is not None and metric not in METRICS[kind := kind_of_targets(examples)]:
        raise ValueError(f"metric {metric!r} does not suit {kind}: choose among {', '.join(METRICS[kind])}")
    known = sorted({name for names in METRICS.values() for name in names})
    if metric is not None and metric not in known:
        raise ValueError(f"metric must be one of {', '.join(known)}, not {metric!r}{suggestion(str(metric), known)}")
