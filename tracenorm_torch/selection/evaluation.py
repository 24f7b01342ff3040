"""`tn.evaluate`: a model's metrics on labelled data, without a matrix of all scores."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.checks import check_number, listed
from tracenorm_torch.labels import encode_label_lists, is_one_hot, labels_of_one_hot, matched_codes
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.linalg.operators.rows import RowMatrix
from tracenorm_torch.losses.base import LINKS_WITHOUT_PROBABILITIES, LOGIT_SCALES
from tracenorm_torch.models.familiarity import familiarity
from tracenorm_torch.models.inputs import check_width, features_for
from tracenorm_torch.models.linear import LinearModel
from tracenorm_torch.models.low_rank import LowRankLinear, check_usable, least_familiarity, score_blocks
from tracenorm_torch.runtime.collectives import Processes, processes_of
from tracenorm_torch.selection.metrics import ClassMetrics, LabelSetMetrics, RegressionMetrics
from tracenorm_torch.selection.metrics.base import host_zeros
from tracenorm_torch.selection.report import MetricReport
from tracenorm_torch.targets import Label, as_array, as_numbers, as_weights, distinct_labels, normalized

_CONFUSIONS_SHOWN = 20
_CPU = torch.device("cpu")
Metrics = ClassMetrics | LabelSetMetrics | RegressionMetrics


def evaluate(
    model: LowRankLinear | LinearModel,
    X: Any,
    y: Any,
    *,
    sample_weight: Any = None,
    per_class: bool = False,
    abstain_below: float | None = None,
    coverage: float | None = None,
    process_group: object = None,
) -> MetricReport:
    """Measure a model on labelled data, on the model's device, with its temperature and its thresholds.

    The metrics are scikit-learn's. `ece` is the expected calibration error of the top class over 15 equal bins (Guo,
    Pleiss, Sun and Weinberger, 2017). A label that the model has never seen counts as wrong, with a warning.

    Args:
        model: a fitted model, such as `result.model` or what `tn.load` returns.
        X: (n, d) features of any kind that `model.predict` takes. A DataFrame's columns are matched by name.
        y: a classifier's labels (n,) or one-hot rows, or else targets (n, k). Many labels a row may be sparse.
        sample_weight: (n,) weights of at least 0. By default all rows weigh the same.
        per_class: whether to add a table with a row for each of the model's classes, and the 20 commonest mistakes,
            which include those on labels that are new to it.
        abstain_below: a probability. It adds `coverage`, the share of rows whose best class has at least that, and
            `answered_accuracy`, the accuracy on those rows.
        coverage: a share. It adds the same for the rows that `model.accepts` at that coverage. If some labels are new
            to the model, either also adds `unknown_answered`, the share of those rows that get an answer.
        process_group: processes that each pass their own rows. All get the report of all rows.

    Returns:
        A `MetricReport`: a dict of metrics, which prints as a report.

    Raises:
        ValueError: if the data has no rows, holds NaN or infinity, or does not have the model's shape.

    Examples:
        >>> import tracenorm_torch as tn
        >>> X, y = [[0.0, 1.0], [1.0, 0.0], [0.1, 0.9]], ["cat", "dog", "cat"]
        >>> tn.evaluate(tn.fit(X, y).model, X, y)["accuracy"]
        1.0
    """
    processes = processes_of(process_group, getattr(model, "left", None), X)
    with processes.failing_together():
        model = _as_low_rank(model)
        check_usable(model)
        answers = None if abstain_below is None and coverage is None else _Answers(model, abstain_below, coverage)
        X = features_for(model, X)
        y = encode_label_lists(y, names) if (names := model.inputs.get("label_names")) else y
        count, _ = shape = as_matrix(X, check_finite=False).shape
        check_width(shape, model.in_features)
        weights, targets = as_weights(sample_weight, count), _check_targets(model, y, count)
    normalized(weights, processes)  # refuses data without any weight
    unknown: list[Label] = []
    if isinstance(targets, np.ndarray):
        targets, unknown = _encode_labels(targets, model.classes or range(model.out_features), weights, processes)
    accumulators = _choose_metrics(model, targets, per_class)
    with processes.failing_together():
        for rows, scores in score_blocks(model, X):
            block = _rows_of(targets, rows)
            _check_scores(scores, rows)
            if answers is not None:
                answers.update(scores, block, weights[rows])
            for metrics in accumulators:
                wanted = block.argmax(1) if isinstance(metrics, ClassMetrics) and block.ndim == 2 else block
                metrics.update(scores / model.temperature, wanted, weights[rows])
    report = MetricReport()
    for metrics in accumulators:
        report.update(metrics.result(processes))
    if answers is not None:
        report.update(answers.result(processes))
    report.update(examples=sum(processes.gather(count)), outputs=model.out_features)
    if per_class:
        report.update(_describe_classes(accumulators[0], model, unknown, processes))
    return report


def output_names(model: LowRankLinear) -> Sequence[Label]:
    """The classes or labels, or the names that the training file gave the targets, or target_1, target_2 and so on."""
    columns = model.inputs.get("label_columns") if model.inputs.get("are_targets") else None
    names = model.classes or model.inputs.get("label_names") or columns or ()
    return names if len(names) == model.out_features else [f"target_{at + 1}" for at in range(model.out_features)]


def _rows_of(targets: Tensor | RowMatrix, rows: slice) -> Tensor:
    if isinstance(targets, Tensor):
        return targets[rows]
    return targets.take(torch.arange(rows.start, rows.stop, device=_CPU)).to_dense()


def _check_scores(scores: Tensor, rows: slice) -> None:
    """A bad value of X shows here, which spares a pass over data on disk."""
    if len(bad := (~scores.isfinite().all(1)).nonzero()):
        raise ValueError(f"X has NaN or infinity in row {rows.start + int(bad[0])} (counting from 0), or huge values")


def _as_low_rank(model: object) -> LowRankLinear:
    if not isinstance(model, LowRankLinear | LinearModel):
        advice = ": pass its .model" if hasattr(model, "model") else ""
        raise ValueError(f"model must be a LowRankLinear or a LinearModel, not a {type(model).__name__}{advice}")
    return model.as_low_rank() if isinstance(model, LinearModel) else model


class _Answers:
    """The rows that get an answer: those that are likely enough, and familiar enough."""

    def __init__(self, model: LowRankLinear, abstain_below: float | None, coverage: float | None) -> None:
        if abstain_below is not None:
            check_number("the probability to abstain below", abstain_below, least=0, most=1)
            if model.link in LINKS_WITHOUT_PROBABILITIES or (model.classes is None and model.link in LOGIT_SCALES):
                raise ValueError("abstaining is measured only for a model of one class a row, with probabilities")
        self.model, self.abstain_below = model, abstain_below
        self.least = None if coverage is None else least_familiarity(model, coverage)
        self.totals = host_zeros(2, 3)  # the weight of all rows and of the answered: in all, if right, and if unknown

    def update(self, scores: Tensor, targets: Tensor, weights: Tensor) -> None:
        model, codes = self.model, (targets if targets.ndim == 1 else targets.argmax(1)).cpu()
        every = is_answered = torch.ones_like(codes, dtype=torch.bool)
        if self.least is not None:
            is_answered = (familiarity(scores, model.link) >= self.least).cpu()
        if self.abstain_below is not None:
            is_sure = model.probabilities(scores / model.temperature).amax(1) >= self.abstain_below
            is_answered = is_answered & is_sure.cpu()
        kinds = torch.stack([every, scores.argmax(1).cpu() == codes, codes < 0], 1)
        self.totals += torch.stack([weights, weights * is_answered]) @ kinds.double()

    def result(self, processes: Processes) -> dict[str, float]:
        (weight, _, unknown), (answered, right, unknown_answered) = processes.sum(self.totals)
        found = {"coverage": float(answered / weight)}
        if self.model.classes is not None or self.model.link not in LOGIT_SCALES:
            found["answered_accuracy"] = float(right / answered)
        return found | ({"unknown_answered": float(unknown_answered / unknown)} if unknown else {})


def _check_targets(model: LowRankLinear, y: Any, rows: int) -> np.ndarray | Tensor | RowMatrix:
    """Labels as an array, dense targets (n, k) as a tensor, and sparse ones as a matrix."""
    outputs = model.out_features
    is_sparse = hasattr(y, "tocsr") or (isinstance(y, Tensor) and y.layout != torch.strided)
    if is_sparse and model.classes is None:
        if tuple(y.shape) != (rows, outputs):
            raise ValueError(f"y has shape {tuple(y.shape)}, but {rows} rows of {outputs} targets are needed")
        return as_matrix(y, "y", dtype=torch.float64, device=_CPU)
    values = as_array(y, "y", rows)
    if model.classes is not None and values.ndim == 2:
        if values.shape[1] > 1 and not is_one_hot(values):
            raise ValueError(f"y has {values.shape[1]} targets for each row, but the model is for a label")
        values = values[:, 0] if values.shape[1] == 1 else _decode_one_hot(model, values)
    if values.ndim == 1 and (model.classes is not None or model.link == "softmax" or (not model.link and outputs > 1)):
        distinct_labels(values)  # refuses missing labels
        return values
    values = values[:, None] if values.ndim == 1 else values
    if values.shape[1] != outputs:
        raise ValueError(f"y has {values.shape[1]} value(s) for each row, but the model is for {outputs} targets")
    targets = as_numbers(values, "y", torch.float64, _CPU)
    if model.link in LOGIT_SCALES and len(bad := ((targets != 0) & (targets.abs() != 1)).nonzero()):
        raise ValueError(f"the model is for many labels a row, but row {int(bad[0, 0])} of y is not 0/1 or ±1")
    return targets


def _decode_one_hot(model: LowRankLinear, rows: np.ndarray) -> np.ndarray:
    """The columns are the training file's, if it was one-hot too, and else the model's classes."""
    names = model.inputs.get("one_hot_columns") or output_names(model)
    if rows.shape[1] != len(names):
        raise ValueError(f"y has {rows.shape[1]} one-hot columns, but the model has {len(names)} classes")
    return labels_of_one_hot(rows, names)


def _encode_labels(
    labels: np.ndarray, classes: Sequence[Label], weights: Tensor, processes: Processes
) -> tuple[Tensor, list[Label]]:
    """Class codes, and all the processes' labels that are not among the classes. Those have the codes −1, −2, …"""
    codes, _ = matched_codes(labels, classes)
    is_new = (codes < 0) & (weights.numpy() > 0)
    found, positions = distinct_labels(labels[is_new])
    parts = processes.gather((found, int(is_new.sum())))
    if new := sorted({label for part in parts for label in part[0]}, key=str):
        code_of = {label: -1 - place for place, label in enumerate(new)}
        codes[is_new] = np.array([code_of[label] for label in found], dtype=np.int64)[positions]
        count = sum(part[1] for part in parts)
        warnings.warn(f"{count:,} examples count as wrong: the model has no class {listed(new)}", stacklevel=3)
    return torch.from_numpy(codes), new


def _choose_metrics(model: LowRankLinear, targets: Tensor | RowMatrix, per_class: bool) -> list[Metrics]:
    """The accumulators that suit the model and its targets, the main one first."""
    outputs, link = model.out_features, model.link
    if len(targets.shape) == 1:
        return [ClassMetrics(outputs, link=link, confusions=per_class)]
    if link in LOGIT_SCALES:
        return [LabelSetMetrics(outputs, link=link, thresholds=model.thresholds)]
    errors = RegressionMetrics(outputs, link=link)
    if link == "softmax":  # rows of class probabilities, of which the likeliest is the true class
        return [ClassMetrics(outputs, confusions=per_class), errors]
    are_label_sets = isinstance(targets, RowMatrix) and link != "exp"
    return [LabelSetMetrics(outputs, link=link), errors] if are_label_sets else [errors]


def _describe_classes(
    metrics: Metrics, model: LowRankLinear, unknown: list[Label], processes: Processes
) -> dict[str, Any]:
    are_numbered = isinstance(metrics, ClassMetrics) and not model.classes
    labels = range(model.out_features) if are_numbered else output_names(model)
    known = model.inputs.get("class_names", {})
    names = [known.get(str(label), "") for label in labels]
    columns: dict[str, Sequence[Any]] = {"label": labels} | ({"name": names} if known else {})
    columns |= metrics.per_class(processes)
    details = {"per_class": [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]}
    if isinstance(metrics, ClassMetrics):
        true_labels, true_names = [*labels, *reversed(unknown)], names + [""] * len(unknown)  # by code, also below 0
        details["confusions"] = [
            {"label": true_labels[code], "predicted": labels[predicted], "count": weight}
            | ({"name": true_names[code], "predicted_name": names[predicted]} if known else {})
            for code, predicted, weight in metrics.most_confused(_CONFUSIONS_SHOWN, processes)
        ]
    return details
