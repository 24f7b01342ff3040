"""Checked data for a problem in one coefficient vector."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.linalg.frames import column_names, is_frame
from tracenorm_torch.linalg.operators.conversion import as_matrix, check_is_finite
from tracenorm_torch.linalg.operators.rows import Dense, RowMatrix
from tracenorm_torch.linalg.operators.sparse import Sparse
from tracenorm_torch.linalg.operators.streamed import Streamed
from tracenorm_torch.losses.base import Loss, check_loss
from tracenorm_torch.runtime.devices import Device
from tracenorm_torch.runtime.memory import MIB, free_bytes
from tracenorm_torch.targets import Label, as_vector, as_weights, distinct_labels, normalized, one_a_row, sorted_classes

_HOST = torch.device("cpu")
_SMALL_COPY = 16 * MIB  # not worth asking the system about, which takes a millisecond
_SMALL_COPY_OF_DENSE = 256 * MIB  # likewise for data in memory, whose fits are quicker
_WORKING_VECTORS = 16  # float64 vectors with an entry for each row, that a fit needs beside its copy
_SMALL_LABEL = 2**15  # whole numbers below it are labels that NumPy can sort out by itself


@dataclass(frozen=True)
class LinearData:
    """The rows of positive weight. The vectors are (n,), in float64 on the matrix's device, and read-only."""

    matrix: RowMatrix
    targets: Tensor  # for two classes, 1 for the later label and 0 for the other (or −1, if the labels are ±1)
    weights: Tensor  # they sum to one
    offset: Tensor  # added to the scores
    rows: Tensor  # where each row stood in X, on the host
    classes: list[Label] | None
    columns: list[str] | None  # a DataFrame's names

    def take(self, rows: Tensor) -> "LinearData":
        """Some of the rows, with weights that again sum to one."""
        there = rows.to(self.matrix.device)
        vectors = self.targets[there], normalized(self.weights[there]), self.offset[there], self.rows[rows.cpu()]
        return LinearData(self.matrix.take(rows), *vectors, self.classes, self.columns)


class SparseColumns(Sparse):
    """A sparse matrix that came column by column, as coordinate descent reads it. Its rows are made only if needed."""

    def __init__(self, transposed: Sparse) -> None:
        self.transposed = transposed
        self.shape, self.dtype, self.device = transposed.shape[::-1], transposed.dtype, transposed.device

    @cached_property
    def starts(self) -> Tensor:  # type: ignore[override]
        return self.transposed.transposed.starts

    @cached_property
    def columns(self) -> Tensor:  # type: ignore[override]
        return self.transposed.transposed.columns.to(self.starts.dtype)

    @cached_property
    def values(self) -> Tensor:  # type: ignore[override]
        return self.transposed.transposed.values


def load_data(
    X: Any,
    y: Any,
    loss: Loss,
    sample_weight: Any = None,
    *,
    offset: Any = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
    check_room: Callable[[RowMatrix], None] | None = None,
) -> LinearData:
    """A user's arrays, checked. A two-class loss takes any two labels, and any other loss sees y's numbers as given.

    `dtype` is the matrix's. Rows of zero weight are left out, so that they cannot add a class or an overflow.
    If X stays on disk, `check_room` sees it before any of it is read.
    """
    if check_loss(loss).link == "softmax":
        raise ValueError(f"{type(loss).__name__} needs a score per class: use tn.fit, or Logistic() for two classes")
    matrix = _convert(X, dtype, device)
    count, device = matrix.shape[0], matrix.device
    weights = as_weights(sample_weight, count)
    shares, rows = normalized(weights), weights.nonzero()[:, 0]
    if check_room is not None and isinstance(matrix, Streamed):
        check_room(matrix.take(rows))
    if not isinstance(matrix, SparseColumns):
        check_is_finite(matrix, "X")
    if loss.two_class:
        classes, targets = _encode_two_classes(one_a_row(y, "y", count), rows.numpy(), loss)
    else:
        classes, targets = None, as_vector(y, "y", count)
        loss.check_targets(targets)
    offset = torch.zeros_like(shares) if offset is None else as_vector(offset, "offset", count)
    names, everyone = column_names(X), torch.arange(count, device="cpu")
    data = LinearData(matrix, targets.to(device), shares.to(device), offset.to(device), everyone, classes, names)
    return data if len(rows) == count else data.take(rows)


def count_copyable_columns(matrix: RowMatrix, device: torch.device = _HOST) -> int:
    """How many of X's columns a dense copy on this device has room for. Sparse data stays sparse."""
    height, width = matrix.shape
    if matrix.is_sparse or _is_small_copy(matrix, width):
        return width
    room = free_bytes(device) - _WORKING_VECTORS * 8 * height
    return min(max(room // (height * matrix.dtype.itemsize), 0), width)


def check_copy_fits(matrix: RowMatrix, columns: int, device: torch.device) -> None:
    """Refuse a dense copy of this many of X's columns if there is no room for it."""
    height, width = matrix.shape
    size = height * columns * matrix.dtype.itemsize
    if not _is_small_copy(matrix, columns) and columns > count_copyable_columns(matrix, device):
        what = "X" if columns == width else f"the {columns:,} columns of X that are in use"
        raise ValueError(
            f"the fit needs a copy of {what}, which will not fit in memory: it takes "
            f"{(size + _WORKING_VECTORS * 8 * height) / 2**30:.3g} GiB with its vectors, and "
            f"{free_bytes(device) / 2**30:.3g} GiB is free on {device}. Use fewer rows or features, or tn.fit, which "
            "reads X in blocks"
        )


def _is_small_copy(matrix: RowMatrix, columns: int) -> bool:
    limit = _SMALL_COPY_OF_DENSE if isinstance(matrix, Dense) else _SMALL_COPY
    return matrix.shape[0] * columns * matrix.dtype.itemsize <= limit


def per_feature(values: Any, name: str, width: int) -> np.ndarray:
    """One finite number for each of X's columns, as a new float64 array."""
    if (shape := tuple(np.shape(values))) != (width,):
        raise ValueError(f"{name} must have one number for each of the {width} features, but its shape is {shape}")
    return as_vector(values, name, width).numpy().copy()


def _convert(X: Any, dtype: torch.dtype | None, device: Device) -> RowMatrix:
    """Only `SparseColumns` are known to be finite."""
    if not is_frame(X) and getattr(X, "format", None) == "csc" and min(X.shape) > 0 and X.dtype.kind != "c":
        transposed = as_matrix(X.T, dtype=dtype, device=device, check_finite=False)
        if isinstance(transposed, Sparse) and transposed.values.sum().isfinite():
            return SparseColumns(transposed)
    return as_matrix(X, dtype=dtype, device=device, check_finite=False)


def _encode_two_classes(labels: np.ndarray, kept: np.ndarray, loss: Loss) -> tuple[list[Label], Tensor]:
    if labels.dtype.kind == "f" and (np.abs(labels) < _SMALL_LABEL).all() and (labels == labels.round()).all():
        labels = labels.astype(np.int64)  # spares a Python loop over the rows
    found, positions = distinct_labels(labels)
    classes = sorted_classes(found[index] for index in np.flatnonzero(np.bincount(positions[kept])))
    if len(classes) > 2:
        raise ValueError(f"{type(loss).__name__} takes two classes here, but y has {len(classes)}: use tn.fit for more")
    is_positive = torch.from_numpy(positions == found.index(classes[1])).double()
    return classes, 2 * is_positive - 1 if classes == [-1, 1] else is_positive
