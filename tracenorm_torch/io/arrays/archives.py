"""Features and labels from a file of arrays."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.io.arrays.containers import Archive
from tracenorm_torch.io.arrays.hdf5 import Hdf5Rows
from tracenorm_torch.io.arrays.pairing import find_features, find_labels, label_arrays
from tracenorm_torch.io.dataset import Request
from tracenorm_torch.io.limits import check_memory, check_shape, check_trainable_width
from tracenorm_torch.io.parts import Part
from tracenorm_torch.io.tables.table import is_named_as_id
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.targets import as_array

_TORCH_REALS = (
    *(torch.bool, torch.uint8, torch.uint16, torch.uint32, torch.uint64),
    *(torch.int8, torch.int16, torch.int32, torch.int64, torch.float16, torch.bfloat16, torch.float32, torch.float64),
)


def open_archive(path: Path, kind: str, chosen: str | None, request: Request) -> Part:
    """The matrix `chosen`, or the one that is plainly the features, with its own labels."""
    archive = Archive(path, kind)
    name = archive.check_name(chosen) if chosen else find_features(archive)
    shape, where, own_labels = archive.shapes[name], archive.describe(name), find_labels(archive, name)
    if len(shape) < 2 or sum(side != 1 for side in shape[1:]) > 1:  # a network's pooling leaves (n, d, 1, 1)
        if kind == "npy":
            _check_real(archive[name], where)  # a table of records has one dimension
        advice = ": pool it, or save array.reshape(len(array), -1)" if len(shape) > 2 else ""
        advice = advice or request.advise(labels="give labels with {}")
        raise ValueError(f"{where} has shape {shape}, but features must be a matrix with one example a row{advice}")
    rows, width = shape[0], math.prod(shape[1:])
    check_shape(where, max(rows, 1), width)  # one of several files may have no rows
    if not request.like and kind != "npy":
        check_trainable_width(path, width)

    column = partial(column_of, archive)
    labels = request.labels or (own_labels if request.labelled else None)
    y, weights = (column(key) if key else None for key in (labels, request.weights))
    kept = {key: column(key) for key in request.keep}
    ids = {key: partial(column, key) for key, own in archive.shapes.items() if own == (rows,) and is_named_as_id(key)}
    used = {
        name,
        own_labels,
        labels,
        request.weights,
        *ids,
        *kept,
        *(() if request.labelled else label_arrays(archive)),
    }
    unread = [] if chosen else [other for other in archive.names if other not in used and archive.shapes[other]]
    return Part(
        path, (rows, width), lambda own: _take_rows(archive[name], where, own), y, weights, kept, {}, unread, ids
    )


def column_of(archive: Archive, name: str) -> np.ndarray:
    """Labels (n,) or targets (n, k) in memory. A single column of whole numbers or text is labels."""
    shape, where = archive.shapes[archive.check_name(name)], archive.describe(name)
    if not shape:
        raise ValueError(f"{where} is a single value, but one for each row is needed")
    check_memory(where, 8 * math.prod(shape), "use fewer targets")
    array = np.array(as_array(archive[name], where, shape[0]))
    if array.dtype.kind not in "biufUSO":
        raise ValueError(f"{where} holds {array.dtype}, but labels must be numbers or text")
    is_single = array.ndim == 2 and array.shape[1] == 1
    return array[:, 0] if is_single and (array.dtype.kind != "f" or (array == array.round()).all()) else array


def _check_real(X: Any, where: str) -> None:
    if isinstance(X, Tensor) and X.dtype not in _TORCH_REALS:
        raise ValueError(f"{where} holds {X.dtype}, which is not read: save real features as tensor.float()")
    if not isinstance(X, Tensor) and X.dtype.kind not in "biuf":
        advice = "save pandas.DataFrame(array) as Parquet or CSV" if X.dtype.names else "save array.astype('float32')"
        raise ValueError(f"{where} holds {X.dtype}, but features must be real numbers: {advice}")


def _take_rows(array: Any, where: str, rows: slice) -> Any:
    _check_real(array, where)
    X = array if array.ndim == 2 else array.reshape(len(array), math.prod(array.shape[1:]))
    if rows == slice(0, X.shape[0]):
        return X
    if isinstance(X, Hdf5Rows):
        return replace(X, rows=X.rows[rows])
    if isinstance(X, Tensor) and X.layout != torch.strided:
        return as_matrix(X, check_finite=False).take(torch.arange(rows.start, rows.stop))
    if hasattr(X, "tocsr"):
        return X.tocsr()[rows]
    return X[rows].copy() if type(X) is np.ndarray else X[rows]  # the copy lets go of the other rows
