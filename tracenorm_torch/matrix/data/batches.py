"""Which part of a batch is the input and which the labels, and the rows of all batches as a matrix."""

import tempfile
from collections.abc import Iterable, Mapping
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.checks import warn_at_caller
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.matrix.data.loaders import reading_once
from tracenorm_torch.targets import as_array

_LABEL_KEYS = ("labels", "label", "targets", "target", "y", "class")
_INPUT_KEYS = ("x", "inputs", "input", "features", "embeddings", "embedding", "pixel_values", "images", "image", "img")
_MEMORY_SHARE = 4  # features stay in memory up to the budget divided by this; the rest is left for the fit


def split_batch(batch: Any, index: int, input_count: int = 1) -> tuple[list[Any], Any]:
    """A batch's inputs and its labels.

    A tuple has `input_count` inputs and then the labels, and whatever follows is ignored. A mapping has its labels
    under a usual name, and the rest of it is the one input.
    """
    if isinstance(batch, Mapping):
        key = _find_label_key(batch, index)
        return [{name: value for name, value in batch.items() if name != key}], batch[key]
    if not isinstance(batch, tuple | list) or len(batch) <= input_count:
        raise ValueError(
            f"the loader must yield pairs (inputs, labels), longer tuples or dicts, but batch {index} has no labels"
        )
    labels = batch[input_count]
    if index == 0 and len(batch) > input_count + 1 and have_same_layout(batch[0], labels):
        warn_at_caller(
            f"item {input_count} of each batch is taken for the labels, though it is shaped as the input is: "
            "if the labels come later, make the loader yield (inputs, labels)",
            UserWarning,
        )
    return list(batch[:input_count]), labels


def have_same_layout(first: Any, second: Any) -> bool:
    """Whether both are tensors that agree in two leading dimensions, as tokens and their mask do."""
    if not isinstance(first, Tensor) or not isinstance(second, Tensor):
        return False
    return second.ndim >= 2 and first.shape[:2] == second.shape[:2]


def find_input_key(inputs: Mapping[Any, Any]) -> Any:
    """The key of the main input: the one entry with a usual name, or else the one matrix or stack of them."""
    named = [key for key in inputs if str(key).lower() in _INPUT_KEYS]
    found = named or [key for key, value in inputs.items() if getattr(value, "ndim", 0) >= 2] or list(inputs)
    if len(found) != 1:
        raise ValueError(f"cannot tell which of a batch's entries {list(inputs)} is the input: name that one 'inputs'")
    return found[0]


def collected(loader: Iterable[Any], budget: int) -> tuple[np.ndarray, np.ndarray]:
    """The features and targets of one pass. Beyond a quarter of the budget, features go to a temporary file.

    A certificate speaks of fixed rows, which a loader that shuffles or augments would not give twice.
    """
    first, targets = None, []
    most_in_memory = budget // _MEMORY_SHARE
    with tempfile.SpooledTemporaryFile(max(1, most_in_memory)) as store:
        with torch.random.fork_rng(devices=[]), reading_once(loader) as batches:
            for index, batch in enumerate(batches):
                features, values = _read_rows(batch, index)
                first = features if first is None else first
                if features.shape[1] != first.shape[1]:
                    widths = f"{features.shape[1]} features, but the first has {first.shape[1]}"
                    raise ValueError(f"batch {index} has {widths}")
                store.write(features.astype(first.dtype, copy=False).tobytes())
                targets.append(values)
        if first is None or not store.tell():
            raise ValueError("the DataLoader gave no rows")
        return _read_back(store, first.dtype, most_in_memory).reshape(-1, first.shape[1]), np.concatenate(targets)


def warn_of_label_column(y: np.ndarray) -> None:
    """Warn if y, which no loss was named for, is one column of whole numbers. Data sets often shape labels so."""
    if y.shape[1:] != (1,) or not len(y) or y.dtype.kind not in "biuf":
        return
    if np.isfinite(y).all() and (y == np.trunc(y, dtype=np.float64)).all():
        warn_at_caller(
            "y has shape (n, 1), so its whole numbers are taken as regression targets. If they are class labels, "
            "give them the shape (n,). If a regression is meant, name its loss, such as loss=tn.losses.Squared()",
            UserWarning,
        )


def _find_label_key(batch: Mapping[Any, Any], index: int) -> Any:
    named = [key for key in batch if str(key).lower() in _LABEL_KEYS]
    found = named or [key for key in batch if "label" in str(key).lower()]
    if len(found) != 1:
        raise ValueError(
            f"cannot tell which entry of batch {index}, among {list(batch)}, has the labels: "
            "name that one 'labels', and no other as labels or targets"
        )
    return found[0]


def _read_rows(batch: Any, index: int) -> tuple[np.ndarray, np.ndarray]:
    (features,), labels = split_batch(batch, index)
    if isinstance(features, Mapping):
        features = features[find_input_key(features)]
    if isinstance(features, Tensor) and features.ndim > 2:
        features = features.flatten(1)
    matrix = as_matrix(features, f"batch {index}", device="cpu")
    return matrix.to_dense().numpy(), np.array(as_array(labels, f"the y of batch {index}", matrix.shape[0]))


def _read_back(store: IO[bytes], dtype: np.dtype, most_in_memory: int) -> np.ndarray:
    if store.tell() > most_in_memory:
        store.flush()
        return np.memmap(store, dtype, "r")  # the map outlives the file's name
    store.seek(0)
    return np.frombuffer(store.read(), dtype)
