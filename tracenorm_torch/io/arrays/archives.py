"""Features and labels from an .npy file or from an archive of named arrays."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.io.arrays.containers import Archive, read_npy
from tracenorm_torch.io.arrays.hdf5 import Hdf5Rows
from tracenorm_torch.io.arrays.pairing import find_features, find_labels, label_arrays
from tracenorm_torch.io.arrays.torch_files import Batches
from tracenorm_torch.io.dataset import Request, RowKeeper
from tracenorm_torch.io.limits import check_memory, check_shape, check_trainable_width
from tracenorm_torch.io.parts import Part
from tracenorm_torch.io.tables.table import is_named_as_id
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.targets import as_array

_TORCH_REALS = (
    *(torch.bool, torch.uint8, torch.uint16, torch.uint32, torch.uint64),
    *(torch.int8, torch.int16, torch.int32, torch.int64, torch.float16, torch.bfloat16, torch.float32, torch.float64),
)


def open_npy(path: Path, request: Request) -> Part:
    array = read_npy(path)
    if array.ndim == 1 and array.dtype.names is None:
        advice = request.advise(labels="give labels with {}")
        raise ValueError(f"{path} has shape {array.shape}, but features must be a matrix{advice}")
    return Part(path, _as_features(array, path)[1], partial(_take_rows, array, path))


def open_archive(path: Path, kind: str, chosen: str | None, request: Request) -> Part:
    """The matrix `chosen`, or the one that is plainly the features, with its own labels."""
    archive = Archive(path, kind)
    name = archive.check_name(chosen) if chosen else find_features(archive)
    where = f"{path}:{name}"
    shape, own_labels = _matrix_shape(archive.shapes[name], where), find_labels(archive, name)

    def column(key: str) -> np.ndarray:
        return as_column(archive[key], f"{path}:{key}")

    labels = request.labels or (own_labels if request.labelled else None)
    y, weights = (column(key) if key else None for key in (labels, request.weights))
    kept = {key: column(key) for key in request.keep}
    if not request.like:
        check_trainable_width(path, shape[1])
    ids = {key: partial(column, key) for key, own in archive.shapes.items() if own == shape[:1] and is_named_as_id(key)}
    used = {name, own_labels, labels, request.weights, *ids, *kept}
    used.update(() if request.labelled else label_arrays(archive))
    unread = [] if chosen else [other for other in archive.names if other not in used and archive.shapes[other]]
    return Part(path, shape, lambda own: _take_rows(archive[name], where, own), y, weights, kept, {}, unread, ids)


def as_column(values: Any, where: object) -> np.ndarray:
    """Labels (n,) or targets (n, k) in memory. A single column of whole numbers or text is labels."""
    shape = getattr(values, "shape", ())
    if not shape:
        raise ValueError(f"{where} is a single value, but one for each row is needed")
    check_memory(where, 8 * math.prod(shape), "use fewer targets")
    pieces = values.arrays if isinstance(values, Batches) else [values]
    array = np.concatenate([as_array(piece, str(where), piece.shape[0]) for piece in pieces])
    if array.dtype.kind not in "biufUSO":
        raise ValueError(f"{where} holds {array.dtype}, but labels must be numbers or text")
    is_single = array.ndim == 2 and array.shape[1] == 1
    return array[:, 0] if is_single and (array.dtype.kind != "f" or (array == array.round()).all()) else array


def _as_features(array: Any, where: object) -> tuple[list[Any], tuple[int, int]]:
    """The array as matrices of real numbers, one after another, and their shape together."""
    pieces = list(array.arrays) if isinstance(array, Batches) else [array]
    dtype = pieces[0].dtype
    if isinstance(pieces[0], Tensor) and dtype not in _TORCH_REALS:
        raise ValueError(f"{where} holds {dtype}, which is not read: save real features as tensor.float()")
    if not isinstance(pieces[0], Tensor) and dtype.kind not in "biuf":
        advice = "save pandas.DataFrame(array) as Parquet or CSV" if dtype.names else "save array.astype('float32')"
        raise ValueError(f"{where} holds {dtype}, but features must be real numbers: {advice}")
    shape = _matrix_shape(tuple(array.shape), where)
    return [piece if piece.ndim == 2 else piece.reshape(len(piece), shape[1]) for piece in pieces], shape


def _matrix_shape(shape: tuple[int, ...], where: object) -> tuple[int, int]:
    """Sides of length 1 are dropped, such as those that a network's pooling leaves in (n, d, 1, 1)."""
    if len(shape) < 2 or sum(side != 1 for side in shape[1:]) > 1:
        advice = ": pool it, or save array.reshape(len(array), -1)" if len(shape) > 2 else ""
        raise ValueError(f"{where} has shape {shape}, but features must be a matrix with one example a row{advice}")
    check_shape(where, max(shape[0], 1), math.prod(shape[1:]))  # one of several files may have no rows
    return shape[0], math.prod(shape[1:])


def _take_rows(array: Any, where: object, rows: slice) -> list[Any]:
    keeper = RowKeeper(rows)
    shares = [(piece, keeper.part_of_next(piece.shape[0])) for piece in _as_features(array, where)[0]]
    return [_slice_rows(*pair) for pair in [pair for pair in shares if pair[1].stop > pair[1].start] or shares[:1]]


def _slice_rows(X: Any, rows: slice) -> Any:
    if rows == slice(0, X.shape[0]):
        return X
    if isinstance(X, Hdf5Rows):
        return X.window(rows)
    if isinstance(X, np.memmap) or (isinstance(X, Tensor) and X.layout == torch.strided):
        return X[rows]
    if isinstance(X, np.ndarray):
        return X[rows].copy()  # lets go of the other rows
    if hasattr(X, "tocsr"):
        return X.tocsr()[rows]
    return as_matrix(X, check_finite=False).take(torch.arange(rows.start, rows.stop))
