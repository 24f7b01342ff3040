"""A user's data, checked once, and the precision that it is solved in."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from tracenorm_torch.checks import check_number
from tracenorm_torch.labels import encode_label_lists
from tracenorm_torch.linalg.operators.conversion import Device, as_matrix, column_names, recorded_inputs
from tracenorm_torch.linalg.operators.rows import Dense, RowMatrix
from tracenorm_torch.linalg.operators.sparse import Sparse
from tracenorm_torch.linalg.operators.streamed import Streamed
from tracenorm_torch.losses import Loss, Multinomial, Squared
from tracenorm_torch.losses.base import check_loss
from tracenorm_torch.matrix.data.batches import collected, warn_of_label_column
from tracenorm_torch.matrix.sparse_targets import SparseTargets, Targets, as_codes, check_targets, sample_of, take_rows
from tracenorm_torch.runtime.collectives import ALONE, Processes
from tracenorm_torch.runtime.kernels import summing_dtype
from tracenorm_torch.runtime.memory import budget_bytes, room_for_data, state_bytes
from tracenorm_torch.runtime.randomness import gaussian, generator_from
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
_FAR = 32  # spreads: a mean this far from zero, if nothing takes it off exactly, costs float32 too many digits
_SAMPLE_ROWS = 4096  # enough to see whether targets are far from zero
_MOST_NOISE = 1e-5  # in its values, relatively; float32 itself gives a hundredth of that

ClassWeight = Mapping[Any, float] | str | None


@dataclass(frozen=True)
class Examples:
    """This process's rows, as given."""

    matrix: RowMatrix
    targets: Targets  # class codes (n,), or numbers (n, k)
    weights: Tensor  # (n,) float64 on the host, not normalised
    loss: Loss
    classes: list[Label] | None
    columns: list[str] | None  # a DataFrame's names
    model_dtype: torch.dtype
    budget: int
    inputs: dict[str, Any] = field(default_factory=dict, kw_only=True)  # how `tn.io.read_data` read the files
    class_factors: Tensor | None = field(default=None, kw_only=True)  # (k,): class_weight, already in `weights`

    @property
    def outputs(self) -> int:
        return self.targets.shape[1] if self.classes is None else len(self.classes)

    @property
    def codes(self) -> Tensor:
        """The targets, where they are labels."""
        return as_codes(self.targets)

    def take(self, rows: Tensor) -> "Examples":
        """Some of this process's rows. The classes stay those of the whole."""
        targets = take_rows(self.targets, rows)
        return replace(self, matrix=self.matrix.take(rows), targets=targets, weights=self.weights[rows.cpu()])

    def can_widen(self) -> bool:
        """Whether these rows could be solved in a higher precision. All processes must ask together."""
        matrix, wide = self.matrix, summing_dtype(self.matrix.device)
        if matrix.dtype == wide:
            return False
        can = isinstance(matrix, Dense | Sparse | Streamed) and _takes_dtype(self, wide)
        return not matrix.processes.any(not can)

    def widen(self) -> "Examples":
        """The same rows in float64."""
        wide, processes = summing_dtype(self.matrix.device), self.matrix.processes
        matrix = as_matrix(self.matrix, dtype=wide, processes=processes, budget=self.budget, check_finite=False)
        return replace(self, matrix=matrix, targets=self.targets if self.targets.ndim == 1 else self.targets.to(wide))


def examples_from(
    X: Any,
    y: Any,
    loss: Loss | None = None,
    sample_weight: Any = None,
    *,
    class_weight: ClassWeight = None,
    tol: float = 1e-3,
    device: Device = None,
    memory_budget: float | str | None = None,
    processes: Processes = ALONE,
) -> Examples:
    """Check everything, and choose the working precision. Bad data on one process is an error on all."""
    with processes.failing_together():
        given = None if memory_budget is None else budget_bytes(memory_budget, torch.device("cpu"))
        if y is None and isinstance(X, DataLoader):
            X, y = collected(X, budget_bytes(given, torch.device("cpu")))
        matrix = as_matrix(X, device=device, budget=given, room=0, check_finite=False)  # it is uploaded below
        rows = matrix.shape[0]
        y = encode_label_lists(y, processes=processes)
        values, weights = read_targets(y, "y", rows), as_weights(sample_weight, rows)
        if loss is None and isinstance(values, np.ndarray):
            warn_of_label_column(values)
        loss = check_loss((Multinomial() if values.ndim == 1 else Squared()) if loss is None else loss)
        labels = _weighted_labels(values, weights) if isinstance(values, np.ndarray) and values.ndim == 1 else None
    layouts = processes.gather((matrix.shape[1], tuple(values.shape[1:])))
    if len(set(layouts)) > 1:
        raise ValueError(f"ranks differ in their number of features or targets: {layouts}")
    processes.check_same({"tol": tol})
    normalized(weights, processes)
    classes = None if labels is None else sorted_classes(labels, processes)
    outputs = values.shape[1] if classes is None else len(classes)
    if outputs == 0:
        raise ValueError("y has no columns")

    counts, dtypes = zip(*processes.gather((rows, matrix.dtype)), strict=True)
    model_dtype = torch.float64 if torch.float64 in dtypes else torch.float32
    is_far = classes is None and processes.any(_has_far_targets(values))
    dtype = working_dtype(model_dtype, matrix.device, tol, sum(counts) * (matrix.shape[1] + outputs), is_far)
    shape = (matrix.shape[1], outputs)
    room = room_for_data(matrix.device, given, state_bytes(rows, shape, min(shape), dtype))
    with processes.failing_together():
        matrix = as_matrix(matrix, dtype=dtype, processes=processes, budget=given, room=room)
        targets = place_targets(values, "y", classes, matrix)
        if isinstance(targets, Tensor) and classes is not None:
            targets.clamp_(min=0)  # a row of no weight may have no class
        check_targets(loss, targets)
    inputs = recorded_inputs(X) | recorded_inputs(y)
    description = classes, column_names(X), model_dtype, min(processes.gather(budget_bytes(given, matrix.device)))
    examples = Examples(matrix, targets, weights, loss, *description, inputs=inputs)
    if not loss.is_built_in and examples.can_widen() and processes.any(_loses_digits(examples)):
        examples = examples.widen()
    return weigh_classes(examples, class_weight)


def read_targets(y: Any, name: str, rows: int) -> np.ndarray | SparseTargets:
    """y on the host, with its shape checked. A sparse matrix stays sparse."""
    sparse = SparseTargets.of(y, name, rows)
    return as_array(y, name, rows) if sparse is None else sparse


def place_targets(
    values: np.ndarray | SparseTargets, name: str, classes: list[Label] | None, like: RowMatrix
) -> Targets:
    """Class codes, with −1 for any other label, or numbers in the matrix's precision, on its device."""
    if isinstance(values, SparseTargets):
        return values.to(like.dtype, like.device)
    if classes is None:
        return as_numbers(values, name, like.dtype, like.device)
    return codes_of(values, classes).to(like.device)


def weigh_classes(examples: Examples, class_weight: ClassWeight) -> Examples:
    """The examples with each row's weight multiplied by its class's."""
    factors = _class_factors(class_weight, examples)
    if factors is None:
        return examples
    return replace(examples, weights=examples.weights * factors[examples.codes.cpu()], class_factors=factors)


def working_dtype(model_dtype: torch.dtype, device: torch.device, tol: float, size: int, is_far: bool) -> torch.dtype:
    """The model's precision, or a higher one if `tol` or far targets need it, or `size` entries get it for free."""
    is_small = device.type == "cpu" and size <= _SMALL
    return summing_dtype(device) if is_small or is_far or tol < _FLOAT32_TOL else model_dtype


def dwarfs_spread(means: Tensor, spreads: Tensor) -> bool:
    """Whether some column is so far from zero that float32 would lose what the columns have to say."""
    return bool(means.abs().max() > _FAR * spreads.max())


def _has_far_targets(values: np.ndarray | SparseTargets) -> bool:
    if isinstance(values, SparseTargets) or len(values) < 2 or values.dtype.kind not in "iuf":
        return False
    sample = torch.from_numpy(values[:: 1 + len(values) // _SAMPLE_ROWS].astype(np.float64))
    return dwarfs_spread(sample.mean(0), sample.std(0))


def _loses_digits(examples: Examples) -> bool:
    """Whether a user's loss cancels so many digits that float32 would blur its values near a good fit."""
    targets = sample_of(examples.targets)
    if not len(targets):
        return False
    scores = gaussian(len(targets), examples.outputs, generator_from(0), torch.float32, targets.device)
    scores = scores + targets if targets.ndim == 2 and examples.loss.link in (None, "identity") else scores
    narrow = examples.loss.values(scores, targets)
    wide = examples.loss.values(scores.double(), targets.double() if targets.ndim == 2 else targets)
    return bool((narrow - wide).abs().nanmean() > _MOST_NOISE * wide.abs().nanmean())


def _takes_dtype(examples: Examples, dtype: torch.dtype) -> bool:
    """A user's loss may hold tensors of one precision."""
    if examples.loss.is_built_in or not len(examples.targets):
        return True
    targets = examples.targets[:1] if examples.targets.ndim == 1 else examples.targets[:1].to(dtype)
    try:
        examples.loss.value_and_gradient(torch.zeros(1, examples.outputs, dtype=dtype, device=targets.device), targets)
    except RuntimeError:
        return False
    return True


def _class_factors(class_weight: ClassWeight, examples: Examples) -> Tensor | None:
    """What multiplies the weights of each class's rows."""
    classes, weights, processes = examples.classes, examples.weights, examples.matrix.processes
    processes.check_same({"class_weight": class_weight})
    if class_weight is None:
        return None
    if classes is None:
        raise ValueError("class_weight needs one label a row: for targets (n, k) use sample_weight")
    if isinstance(class_weight, str) and class_weight == "balanced":
        totals = processes.sum(weights.new_zeros(len(classes)).index_add_(0, examples.codes.cpu(), weights))
        return totals.mean() / totals
    if not isinstance(class_weight, Mapping):
        raise ValueError(f"class_weight must be 'balanced' or a mapping from labels to numbers, not {class_weight!r}")
    known = set(classes)
    if (unknown := [label for label in class_weight if label not in known]) and not known <= class_weight.keys():
        raise ValueError(f"class_weight names {unknown[0]!r}, which is not among the classes, such as {classes[0]!r}")
    factors = [check_number(f"class_weight[{label!r}]", class_weight.get(label, 1), above=0) for label in classes]
    return weights.new_tensor(factors)


def _weighted_labels(labels: np.ndarray, weights: Tensor) -> list[Label]:
    found, positions = distinct_labels(labels)
    if any(isinstance(label, float) for label in found) and len(found) > max(20, len(labels) // 2):
        raise ValueError("y looks like continuous values, not labels: for regression pass y[:, None], of shape (n, 1)")
    return [found[position] for position in np.unique(positions[weights.numpy() > 0])]
