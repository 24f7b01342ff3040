"""From a user's labels, targets and sample weights to checked tensors."""

import datetime
import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.streamed import as_tensor
from tracenorm_torch.runtime.collectives import ALONE, Processes

Label = int | float | str | bool


def as_array(values: Any, name: str, rows: int) -> np.ndarray:
    """`values` on the host, with one entry or row for each row of X."""
    if values is None:
        raise ValueError(f"{name} is missing")
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        values = values if values.layout == torch.strided else values.to_dense()
        values = (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    elif hasattr(values, "toarray"):
        values = values.toarray()
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} must have rows of one length: {error}") from error
    if array.dtype.kind == "U" and isinstance(values, list | tuple):
        array = np.asarray(values, dtype=object)  # NumPy would turn a NaN among text into "nan"
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must have one or two dimensions, but its shape is {array.shape}")
    if len(array) != rows:
        raise ValueError(
            f"X has {rows} rows but {name} has {len(array)}: their lengths differ from row {min(rows, len(array))}"
        )
    return array


def distinct_labels(labels: np.ndarray, name: str = "y") -> tuple[list[Label], np.ndarray]:
    """The labels that occur, as Python values, and each row's position among them."""
    if labels.dtype.kind in "biuU":
        found, inverse = np.unique(labels, return_inverse=True)
        return found.tolist(), inverse
    if labels.dtype.kind in "mM":  # `tolist` would turn nanoseconds into bare numbers
        found, first_rows, inverse = np.unique(labels, return_index=True, return_inverse=True)
        return [_label(value, name, row) for value, row in zip(found, first_rows, strict=True)], inverse
    position_of: dict[Label, int] = {}
    positions = [
        position_of.setdefault(_label(v, name, row), len(position_of)) for row, v in enumerate(labels.tolist())
    ]
    return list(position_of), np.array(positions, dtype=np.int64)


def sorted_classes(labels: Iterable[Label], processes: Processes = ALONE) -> list[Label]:
    """The classes of the whole data set, from the labels that each process has."""
    classes = {label for part in processes.gather(list(labels)) for label in part}
    if len({isinstance(label, str) for label in classes}) > 1:
        raise ValueError("the labels mix text and numbers: make them all one or the other")
    if len(classes) < 2:
        found = f"only one class, {next(iter(classes))!r}" if classes else "no class"
        raise ValueError(f"y has {found}: a classifier needs at least two")
    return sorted(classes)


def codes_of(labels: np.ndarray, classes: Sequence[Label]) -> Tensor:
    """Each label's position in `classes`, or −1 if it is not there."""
    found, positions = distinct_labels(labels)
    code_of = {label: code for code, label in enumerate(classes)}
    return torch.from_numpy(np.array([code_of.get(label, -1) for label in found], dtype=np.int64)[positions])


def as_numbers(values: np.ndarray, name: str, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Real, finite values as a tensor that must not be written to."""
    try:
        if values.dtype.kind in "cmM":
            raise TypeError(f"it holds {values.dtype}")
        numbers = as_tensor(values if values.dtype.kind in "biuf" else values.astype(np.float64)).to(dtype)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from error
    bad = (~numbers.isfinite()).nonzero()
    if len(bad):
        raise ValueError(f"{name} has NaN or infinity in row {int(bad[0, 0])} (counting from 0)")
    return numbers.to(device)


def one_a_row(values: Any, name: str, rows: int) -> np.ndarray:
    array = as_array(values, name, rows)
    if array.shape[1:] not in ((), (1,)):
        raise ValueError(f"{name} must have one value a row, but its shape is {array.shape}")
    return array.reshape(rows)


def as_vector(values: Any, name: str, rows: int) -> Tensor:
    """One finite number for each row of X, in float64 on the host. It must not be written to."""
    return as_numbers(one_a_row(values, name, rows), name, torch.float64, torch.device("cpu")).contiguous()


def as_weights(sample_weight: Any, rows: int) -> Tensor:
    """Non-negative weights in float64 on the host: all ones by default."""
    if sample_weight is None:
        return torch.ones(rows, dtype=torch.float64, device="cpu")
    values = as_array(sample_weight, "sample_weight", rows)
    if values.ndim != 1:
        raise ValueError(f"sample_weight must have one number a row, but its shape is {values.shape}")
    weights = as_numbers(values, "sample_weight", torch.float64, torch.device("cpu"))
    bad = (weights < 0).nonzero()
    if len(bad):
        raise ValueError(f"sample_weight is negative in row {int(bad[0])} (counting from 0)")
    return weights


def normalized(weights: Tensor, processes: Processes = ALONE) -> Tensor:
    """Weights that sum to one over all processes."""
    total, rows = processes.sum(torch.stack([weights.sum(), weights.new_tensor(len(weights))])).tolist()
    if rows == 0:
        raise ValueError("X has no rows")
    if total == 0:
        raise ValueError("sample_weight is zero in every row: at least one weight must be non-zero")
    return weights / total


def spell_label(value: Any) -> str | None:
    """A date, duration, period or interval as text that a model's file can hold, and None for anything else.

    The text depends on the value alone, and not on its type or unit.
    """
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(value, pandas.Period | pandas.Interval):
        return str(value)
    if isinstance(value, datetime.time) or getattr(value, "tzinfo", None) is not None:
        return value.isoformat()
    if isinstance(value, datetime.date | datetime.timedelta):
        convert = np.datetime64 if isinstance(value, datetime.date) else np.timedelta64
        value = value.to_numpy() if hasattr(value, "to_numpy") else convert(value)
    if not isinstance(value, np.datetime64 | np.timedelta64) or np.isnat(value):
        return None
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    return str(value.astype("m8[us]").item())


def _label(value: Any, name: str, row: int) -> Label:
    if not isinstance(value, int | float | str) and (text := spell_label(value)) is not None:
        return text
    value = value.item() if isinstance(value, np.generic) else value
    value = value.decode(errors="backslashreplace") if isinstance(value, bytes) else value
    if isinstance(value, float) and math.isfinite(value):
        return int(value) if value.is_integer() else value
    if not isinstance(value, int | str):
        raise ValueError(
            f"{name} has {value!r} in row {row} (counting from 0), where a label should be: NaN, "
            "infinity and missing values are not labels"
        )
    return value
