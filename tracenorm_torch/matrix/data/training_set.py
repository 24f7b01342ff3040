"""A user's data, checked once and made ready for any number of fits."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from tracenorm_torch.linalg.operators.centered import center_columns, column_moments
from tracenorm_torch.linalg.operators.conversion import Device, as_matrix, column_names, recorded_inputs
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.linalg.operators.rows import RowMatrix
from tracenorm_torch.losses import Loss, Multinomial, Squared
from tracenorm_torch.losses.base import check_loss
from tracenorm_torch.matrix.data.batches import collected, warn_of_label_column
from tracenorm_torch.matrix.data.fingerprint import Fingerprint
from tracenorm_torch.matrix.data.task import Task
from tracenorm_torch.matrix.risk.base import Point
from tracenorm_torch.matrix.risk.examples import ExampleRisk
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.runtime.collectives import ALONE, Ranks
from tracenorm_torch.runtime.kernels import summing_dtype
from tracenorm_torch.runtime.memory import budget_bytes
from tracenorm_torch.targets import (
    Label,
    as_array,
    as_numbers,
    as_weights,
    codes_of,
    distinct_labels,
    normalized,
    sorted_classes,
)

_FLOAT32_TOL = 3e-5  # a smaller gap is lost in float32's rounding
_SMALL = 2**19  # entries of X and of the scores: up to here float64 costs a CPU no time worth saving


@dataclass(frozen=True)
class Examples:
    """This rank's rows, as given."""

    matrix: RowMatrix
    targets: Tensor  # class codes (n,), or numbers (n, k)
    weights: Tensor  # (n,) float64 on the host, not normalised
    loss: Loss
    classes: list[Label] | None
    columns: list[str] | None  # a DataFrame's names
    model_dtype: torch.dtype
    budget: int
    inputs: dict[str, Any] = field(default_factory=dict, kw_only=True)  # how `tn.io.read_data` read the files

    @property
    def outputs(self) -> int:
        return self.targets.shape[1] if self.classes is None else len(self.classes)

    def take(self, rows: Tensor) -> "Examples":
        """Some of this rank's rows. The classes stay those of the whole."""
        targets = self.targets[rows.to(self.targets.device)]
        return replace(self, matrix=self.matrix.take(rows), targets=targets, weights=self.weights[rows.cpu()])


def examples_from(
    X: Any,
    y: Any,
    loss: Loss | None = None,
    sample_weight: Any = None,
    *,
    tol: float = 1e-3,
    device: Device = None,
    memory_budget: float | str | None = None,
    ranks: Ranks = ALONE,
) -> Examples:
    """Check everything, and choose the working precision. Bad data on one rank is an error on all."""
    with ranks.failing_together():
        given = None if memory_budget is None else budget_bytes(memory_budget, torch.device("cpu"))
        if y is None and isinstance(X, DataLoader):
            X, y = collected(X, budget_bytes(given, torch.device("cpu")))
            if loss is None:
                warn_of_label_column(y)
        matrix = as_matrix(X, device=device, budget=given)
        rows = matrix.shape[0]
        values, weights = as_array(y, "y", rows), as_weights(sample_weight, rows)
        loss = check_loss((Multinomial() if values.ndim == 1 else Squared()) if loss is None else loss)
        labels = _weighted_labels(values, weights) if values.ndim == 1 else None
    layouts = ranks.gather((matrix.shape[1], values.shape[1:]))
    if len(set(layouts)) > 1:
        raise ValueError(f"ranks differ in their number of features or targets: {layouts}")
    ranks.check_same({"tol": tol})
    normalized(weights, ranks)
    classes = None if labels is None else sorted_classes(labels, ranks)
    outputs = values.shape[1] if classes is None else len(classes)
    if outputs == 0:
        raise ValueError("y has no columns")

    counts, dtypes, budgets = zip(*ranks.gather((rows, matrix.dtype, budget_bytes(given, matrix.device))), strict=True)
    model_dtype = torch.float64 if torch.float64 in dtypes else torch.float32
    size = None if ranks.any(given is not None) else sum(counts) * (matrix.shape[1] + outputs)
    dtype = working_dtype(model_dtype, matrix.device, tol, size)
    matrix = as_matrix(matrix, dtype=dtype, ranks=ranks, budget=given, check_finite=False)
    with ranks.failing_together():
        if classes is None:
            targets = as_numbers(values, "y", dtype, matrix.device)
        else:
            targets = codes_of(values, classes).clamp_(min=0).to(matrix.device)  # a row of no weight may have no class
        loss.check_targets(targets)
    inputs = recorded_inputs(X) | recorded_inputs(y)
    return Examples(matrix, targets, weights, loss, classes, column_names(X), model_dtype, min(budgets), inputs=inputs)


def working_dtype(model_dtype: torch.dtype, device: torch.device, tol: float, size: int | None) -> torch.dtype:
    """The model's precision, or a higher one if `tol` needs it or a problem of `size` entries gets it for free."""
    is_small = device.type == "cpu" and size is not None and size <= _SMALL
    return summing_dtype(device) if is_small or tol < _FLOAT32_TOL else model_dtype


class TrainingSet(Task):
    """The risk on centred (and perhaps scaled) features, and the way between its points and the user's models."""

    risk: ExampleRisk

    def __init__(self, examples: Examples, *, intercept: bool = True, standardize: bool = False) -> None:
        matrix, self.examples = examples.matrix, examples
        weights = normalized(examples.weights, matrix.ranks)
        shares = weights.to(matrix.device, matrix.dtype)
        self.moments = column_moments(matrix, shares)
        self.scale = self.moments.unit_scale() if standardize else None
        self.mean = self.moments.mean * intercept
        self.features = center_columns(matrix, self.moments._replace(mean=self.mean), self.scale)
        self.standardize = standardize
        self.risk = ExampleRisk(
            self.features, examples.targets, weights, examples.loss, examples.outputs, intercept, examples.budget
        )
        squares = (self.moments.variance + (self.moments.mean - self.mean) ** 2).to(matrix.dtype)
        self.risk.column_squares = squares if self.scale is None else squares * self.scale**2
        self.model_dtype = examples.model_dtype
        self.settings = {"loss": repr(examples.loss), "intercept": intercept, "standardize": standardize}

    def model_of(self, point: Point) -> LowRankLinear:
        """The point as a model of the features as given."""
        scale, dtype, wide = self.scale, self.examples.model_dtype, summing_dtype(self.risk.device)
        left, right = (point.left if scale is None else point.left * scale[:, None]).to(dtype), point.right.to(dtype)
        bias = None if point.bias is None else (point.bias.to(wide) - self._shift(left, right)).to(dtype)
        model = LowRankLinear(left, right, bias, self.examples.classes, link=self.examples.loss.link)
        model.inputs |= self.examples.inputs
        if self.examples.columns is not None:
            model.inputs["columns"] = self.examples.columns
        return model

    def point_of(self, model: LowRankLinear) -> Point:
        """A model of the same features and classes, as a start."""
        left, right = self._factors_of(model)
        if None not in (model.classes, self.examples.classes) and model.classes != self.examples.classes:
            raise ValueError("init was fitted on other classes than this data has")
        bias = self._shift(left, right)
        if model.bias is not None:
            bias += model.bias.detach().to(bias)
        left = left if self.scale is None else left / self.scale[:, None]
        return self.risk.point(Factored(left, right), bias.to(right.dtype))

    def layout(self) -> dict[str, Any]:
        rows = sum(self.risk.ranks.gather(len(self.risk.targets)))
        return super().layout() | {"rows": rows, "classes": self.examples.classes}

    def fingerprint(self) -> Fingerprint:
        examples, sizes = self.examples, torch.hypot(self.moments.variance.sqrt(), self.moments.mean)
        weights = normalized(examples.weights, self.risk.ranks)
        return Fingerprint.of_examples(examples.matrix, sizes, examples.targets, weights, examples.outputs)

    def _shift(self, left: Tensor, right: Tensor) -> Tensor:
        """The scores of the mean row. A large mean cancels many digits here."""
        wide = summing_dtype(left.device)
        mean = self.mean
        parts = zip(mean.split(4096), left.split(4096), strict=True)
        return right.to(wide) @ torch.stack([piece @ rows.to(wide) for piece, rows in parts]).sum(0)


def _weighted_labels(labels: np.ndarray, weights: Tensor) -> list[Label]:
    found, positions = distinct_labels(labels)
    if any(isinstance(label, float) for label in found) and len(found) > max(20, len(labels) // 2):
        raise ValueError("y looks like continuous values, not labels: for regression pass y[:, None], of shape (n, 1)")
    return [found[position] for position in np.unique(positions[weights.numpy() > 0])]
