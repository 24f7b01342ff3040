"""A user's data, checked once, and placed on its device in its working precision."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from tracenorm_torch.checks import check_number
from tracenorm_torch.labels import encode_label_lists
from tracenorm_torch.linalg.frames import column_names, recorded_inputs
from tracenorm_torch.linalg.operators.conversion import as_source, check_is_finite
from tracenorm_torch.linalg.operators.rows import Dense, RowMatrix
from tracenorm_torch.linalg.operators.sparse import Sparse
from tracenorm_torch.linalg.operators.streamed import Streamed
from tracenorm_torch.linalg.placement import device_for, dtype_of, place
from tracenorm_torch.losses import Loss, Multinomial, Squared
from tracenorm_torch.losses.base import check_loss
from tracenorm_torch.matrix.data.batches import collected, warn_of_label_column
from tracenorm_torch.matrix.data.precision import (
    are_in_range,
    gains_by_float32,
    has_far_targets,
    survives_rounding,
    working_dtype,
)
from tracenorm_torch.matrix.room import MemoryPlan
from tracenorm_torch.matrix.sparse_targets import SparseTargets, Targets, as_codes, check_targets, sample_of, take_rows
from tracenorm_torch.runtime.collectives import ALONE, Processes
from tracenorm_torch.runtime.devices import Device
from tracenorm_torch.runtime.memory import budget_bytes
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

_MOST_NOISE = 1e-5  # in its values, relatively; float32 itself gives a hundredth of that

ClassWeight = Mapping[Any, float] | str | None


class Unrounded(NamedTuple):
    """float64 data as it was given, and where it was."""

    matrix: RowMatrix
    targets: np.ndarray | SparseTargets
    rounded: RowMatrix  # the matrix that stands for it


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
    unrounded: Unrounded | None = field(default=None, kw_only=True)  # if float64 data is solved in float32

    def __post_init__(self) -> None:
        if self.unrounded is not None and self.unrounded.rounded is not self.matrix:  # other rows have replaced them
            object.__setattr__(self, "unrounded", None)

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

    def allows_float64(self) -> bool:
        """Whether these rows could be solved in a higher precision. All processes must ask together."""
        matrix, wide = self.matrix, torch.float64
        if matrix.dtype == wide:
            return False
        can = isinstance(matrix, Dense | Sparse | Streamed) and _takes_dtype(self, wide)
        return not matrix.processes.any(not can)

    def to_float64(self, room: int | None = None) -> "Examples":
        """The same rows in float64, with any digits that were rounded off. A copy on a GPU takes at most `room`."""
        own, given, targets = self.matrix, self.unrounded, self.targets
        matrix = place(own if given is None else given.matrix, torch.float64, own.device, self.budget, room)
        if targets.ndim > 1:
            targets = targets.to(torch.float64) if given is None else place_targets(given.targets, "y", None, matrix)
        return replace(self, matrix=matrix.distributed_over(own.processes), targets=targets)

    def for_trials(self) -> "Examples":
        """For fits that are only scored: rows that were rounded to float32 count as given so."""
        return self if self.unrounded is None else replace(self, unrounded=None, model_dtype=torch.float32)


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
    states: int = 1,
) -> Examples:
    """Check everything, and choose the working precision. Bad data on one process is an error on all.

    On a GPU, X leaves room for this many `states` of a solver.
    """
    with processes.failing_together():
        given = None if memory_budget is None else budget_bytes(memory_budget, torch.device("cpu"))
        if y is None and isinstance(X, DataLoader):
            X, y = collected(X, budget_bytes(given, torch.device("cpu")))
        source = as_source(X, "X")
        (rows, features), device = source.shape, device_for(source, device)
        y = encode_label_lists(y, processes=processes)
        values, weights = read_targets(y, "y", rows), as_weights(sample_weight, rows)
        if loss is None and isinstance(values, np.ndarray):
            warn_of_label_column(values)
        loss = check_loss((Multinomial() if values.ndim == 1 else Squared()) if loss is None else loss)
        labels = _weighted_labels(values, weights) if isinstance(values, np.ndarray) and values.ndim == 1 else None
    layouts = processes.gather((features, tuple(values.shape[1:])))
    if len(set(layouts)) > 1:
        raise ValueError(f"ranks differ in their number of features or targets: {layouts}")
    processes.check_same({"tol": tol})
    normalized(weights, processes)
    classes = None if labels is None else sorted_classes(labels, processes)
    outputs = values.shape[1] if classes is None else len(classes)
    if outputs == 0:
        raise ValueError("y has no columns")

    counts, dtypes = zip(*processes.gather((rows, dtype_of(source))), strict=True)
    model_dtype = torch.float64 if torch.float64 in dtypes else torch.float32
    needs = device, tol, sum(counts) * (features + outputs), classes is None and processes.any(has_far_targets(values))
    dtype, exact = working_dtype(model_dtype, *needs), None
    if model_dtype == torch.float64:
        may_round = gains_by_float32(*needs) and loss.is_built_in and (classes is not None or are_in_range(values))
        if not processes.any(not may_round):
            exact = place(source, torch.float64, device_for(source), given, room=0).distributed_over(processes)
            dtype = torch.float32 if survives_rounding(exact, weights) else dtype

    plan = MemoryPlan(rows, (features, outputs), dtype, device, states)
    with processes.failing_together():
        matrix = place(source, dtype, device, given, plan.room_for_data(source, given)).distributed_over(processes)
        check_is_finite(matrix, "X")
        targets = place_targets(values, "y", classes, matrix)
        if isinstance(targets, Tensor) and classes is not None:
            targets.clamp_(min=0)  # a row of no weight may have no class
        check_targets(loss, targets)
    inputs = recorded_inputs(X) | recorded_inputs(y)
    description = classes, column_names(X), model_dtype, min(processes.gather(given or plan.default_budget()))
    unrounded = None if exact is None or matrix.dtype == exact.dtype else Unrounded(exact, values, matrix)
    examples = Examples(matrix, targets, weights, loss, *description, inputs=inputs, unrounded=unrounded)
    if not loss.is_built_in and examples.allows_float64() and processes.any(_loses_digits(examples)):
        examples = examples.to_float64()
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


def check_class_weight(class_weight: ClassWeight) -> None:
    """All but whether its labels are the data's."""
    if isinstance(class_weight, Mapping):
        for label, weight in class_weight.items():
            check_number(f"class_weight[{label!r}]", weight, above=0)
    elif class_weight is not None and not (isinstance(class_weight, str) and class_weight == "balanced"):
        raise ValueError(f"class_weight must be 'balanced' or a mapping from labels to numbers, not {class_weight!r}")


def weigh_classes(examples: Examples, class_weight: ClassWeight) -> Examples:
    """The examples with each row's weight multiplied by its class's."""
    factors = _class_factors(class_weight, examples)
    if factors is None:
        return examples
    return replace(examples, weights=examples.weights * factors[examples.codes.cpu()], class_factors=factors)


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
    if isinstance(class_weight, str):
        totals = processes.sum(weights.new_zeros(len(classes)).index_add_(0, examples.codes.cpu(), weights))
        return totals.mean() / totals
    known = set(classes)
    if (unknown := [label for label in class_weight if label not in known]) and not known <= class_weight.keys():
        raise ValueError(f"class_weight names {unknown[0]!r}, which is not among the classes, such as {classes[0]!r}")
    return weights.new_tensor([float(class_weight.get(label, 1)) for label in classes])


def _weighted_labels(labels: np.ndarray, weights: Tensor) -> list[Label]:
    found, positions = distinct_labels(labels)
    if any(isinstance(label, float) for label in found) and len(found) > max(20, len(labels) // 2):
        raise ValueError("y looks like continuous values, not labels: for regression pass y[:, None], of shape (n, 1)")
    return [found[position] for position in np.unique(positions[weights.numpy() > 0])]
