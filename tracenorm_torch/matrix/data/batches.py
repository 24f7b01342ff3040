"""The rows of a DataLoader, as a matrix."""

import tempfile
import warnings
from collections.abc import Iterable
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.targets import as_array


def collected(batches: Iterable[Any], budget: int) -> tuple[np.ndarray, np.ndarray]:
    """One pass of (features, targets) batches. Beyond a quarter of the budget, features go to a temporary file.

    A certificate speaks of fixed rows, which a loader that shuffles or augments would not give twice.
    """
    first, targets = None, []
    with tempfile.SpooledTemporaryFile(max(1, budget // 4)) as store, torch.random.fork_rng(devices=[]):
        for index, batch in enumerate(batches):
            features, values = _checked(batch, index)
            first = features if first is None else first
            if features.shape[1] != first.shape[1]:
                raise ValueError(f"batch {index} has {features.shape[1]} features, but the first has {first.shape[1]}")
            store.write(features.astype(first.dtype, copy=False).tobytes())
            targets.append(values)
        if first is None or not store.tell():
            raise ValueError("the DataLoader gave no rows")
        return _stored(store, first.dtype, budget // 4).reshape(-1, first.shape[1]), np.concatenate(targets)


def warn_of_label_column(y: np.ndarray) -> None:
    """Warn if y, which no loss was named for, is one column of whole numbers. Data sets often shape labels so."""
    if y.shape[1:] != (1,) or not len(y) or y.dtype.kind not in "biuf":
        return
    if np.isfinite(y).all() and (y == np.trunc(y, dtype=np.float64)).all():
        warnings.warn(
            "y has shape (n, 1), so its whole numbers are taken as regression targets. If they are class labels, "
            "give them the shape (n,). If a regression is meant, name its loss, such as loss=tn.losses.Squared()",
            stacklevel=4,
        )


def _checked(batch: Any, index: int) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(batch, tuple | list) or len(batch) != 2:
        raise ValueError(f"the DataLoader must give (features, targets) pairs, but batch {index} is not one")
    features = batch[0].flatten(1) if isinstance(batch[0], Tensor) and batch[0].ndim > 2 else batch[0]
    matrix = as_matrix(features, f"batch {index}", device="cpu")
    return matrix.to_dense().numpy(), np.array(as_array(batch[1], f"the y of batch {index}", matrix.shape[0]))


def _stored(store: IO[bytes], dtype: np.dtype, most_in_memory: int) -> np.ndarray:
    if store.tell() > most_in_memory:
        store.flush()
        return np.memmap(store, dtype, "r")  # the map outlives the file's name
    store.seek(0)
    return np.frombuffer(store.read(), dtype)
