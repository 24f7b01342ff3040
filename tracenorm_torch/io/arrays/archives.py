"""Features and labels from files of arrays, of which each process loads only its own rows."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.checks import listed
from tracenorm_torch.io.arrays.containers import Archive
from tracenorm_torch.io.arrays.hdf5 import Hdf5Rows
from tracenorm_torch.io.arrays.pairing import find_features, find_labels, label_arrays
from tracenorm_torch.io.dataset import Dataset, Request, RowKeeper, Rows
from tracenorm_torch.io.limits import check_memory, check_shape, check_trainable_width
from tracenorm_torch.io.tables.table import is_named_as_id
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.linalg.operators.rows import RowMatrix
from tracenorm_torch.linalg.operators.streamed import Streamed
from tracenorm_torch.runtime.memory import MIB, free_bytes
from tracenorm_torch.targets import as_array

_SMALL_PIECE_BYTES = 16 * MIB  # a product with a smaller block of rows is slow, so such pieces are joined
_TORCH_REALS = (
    *(torch.bool, torch.uint8, torch.uint16, torch.uint32, torch.uint64),
    *(torch.int8, torch.int16, torch.int32, torch.int64, torch.float16, torch.bfloat16, torch.float32, torch.float64),
)


def read_archives(files: Sequence[tuple[Archive, str | None]], request: Request) -> tuple[Dataset, Rows]:
    """This process's share of the features, and the labels of all rows. Each file comes with any name of its matrix."""
    shards = [_Shard(archive, chosen, request) for archive, chosen in files]
    first = shards[0]
    for shard in shards:
        if shard.width != first.width:
            raise ValueError(f"{shard.path} has {shard.width} features, but {first.path} has {first.width}")
        if (shard.y is None) != (first.y is None):
            raise ValueError(f"only one of {first.path} and {shard.path} has labels")
        if np.shape(shard.y)[1:] != np.shape(first.y)[1:]:
            raise ValueError(f"the labels of {first.path} and of {shard.path} differ in shape")
    if unread := dict.fromkeys(name for shard in shards for name in shard.unread):
        path = next(shard.path for shard in shards if shard.unread)
        warnings.warn(f"{path} also holds {listed(unread)}: that is not read as part of this data", stacklevel=1)

    def column(name: str) -> np.ndarray:
        return _join_columns([shard.column(name) for shard in shards])

    total = sum(shard.rows for shard in shards)
    keeper = RowKeeper(request.processes.share(total))
    shares = [(shard, keeper.part_of_next(shard.rows)) for shard in shards]
    own = [(shard, share) for shard, share in shares if share.stop > share.start] or shares[:1]
    X = _join_features([shard.features(share) for shard, share in own], first.path)
    y = None if first.y is None else _join_columns([shard.y for shard in shards])
    weights = column(request.weights) if request.weights else None
    data = Dataset(X, y, total, weights, kept={name: column(name) for name in request.keep})
    ids = {name: partial(column, name) for name in first.ids if all(name in shard.ids for shard in shards)}
    return data, Rows([(shard.path, shard.rows) for shard in shards], ids)


class _Shard:
    """One file's matrix, unread: the one `chosen`, or the one that is plainly the features. `y` is its own labels."""

    def __init__(self, archive: Archive, chosen: str | None, request: Request) -> None:
        self.archive, self.path = archive, archive.path
        self.name = archive.check_name(chosen) if chosen else find_features(archive)
        self.rows, self.width = _matrix_shape(archive, self.name, request)
        own_labels = find_labels(archive, self.name)
        labels = request.labels or (own_labels if request.labelled else None)
        self.y: Any = self.column(labels) if labels else None
        self.ids = [name for name, shape in archive.shapes.items() if shape == (self.rows,) and is_named_as_id(name)]
        used = {self.name, own_labels, labels, request.weights, *request.keep, *self.ids}
        used.update(() if request.labelled else label_arrays(archive))
        self.unread = [] if chosen else [name for name, shape in archive.shapes.items() if shape and name not in used]

    def column(self, name: str) -> np.ndarray:
        if len(values := column_of(self.archive, name)) != self.rows:
            raise ValueError(f"{self.path} has {self.rows} rows but its array {name!r} has {len(values)}")
        return values

    def features(self, rows: slice) -> Any:
        X = self.archive[self.name]
        _check_real(X, self.archive.describe(self.name))
        X = X if X.ndim == 2 else X.reshape(self.rows, self.width)
        if rows == slice(0, self.rows):
            return X
        if isinstance(X, Hdf5Rows):
            return replace(X, rows=X.rows[rows])
        if isinstance(X, Tensor) and X.layout != torch.strided:
            return as_matrix(X, check_finite=False).take(torch.arange(rows.start, rows.stop))
        if hasattr(X, "tocsr"):
            return X.tocsr()[rows]
        return X[rows].copy() if type(X) is np.ndarray else X[rows]  # the copy lets go of the other rows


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


def _matrix_shape(archive: Archive, name: str, request: Request) -> tuple[int, int]:
    shape, where = archive.shapes[name], archive.describe(name)
    if len(shape) < 2 or sum(side != 1 for side in shape[1:]) > 1:  # a network's pooling leaves (n, d, 1, 1)
        if archive.kind == "npy":
            _check_real(archive[name], where)  # a table of records has one dimension
        advice = ": pool it, or save array.reshape(len(array), -1)" if len(shape) > 2 else ""
        advice = advice or request.advise(labels="give labels with {}")
        raise ValueError(f"{where} has shape {shape}, but features must be a matrix with one example a row{advice}")
    rows, width = shape[0], math.prod(shape[1:])
    check_shape(where, max(rows, 1), width)  # one of several files may have no rows
    if not request.like and archive.kind != "npy":
        check_trainable_width(archive.path, width)
    return rows, width


def _check_real(X: Any, where: str) -> None:
    if isinstance(X, Tensor) and X.dtype not in _TORCH_REALS:
        raise ValueError(f"{where} holds {X.dtype}, which is not read: save real features as tensor.float()")
    if not isinstance(X, Tensor) and X.dtype.kind not in "biuf":
        advice = "save pandas.DataFrame(array) as Parquet or CSV" if X.dtype.names else "save array.astype('float32')"
        raise ValueError(f"{where} holds {X.dtype}, but features must be real numbers: {advice}")


def _join_columns(columns: list[np.ndarray]) -> np.ndarray:
    if len(columns) == 1:
        return columns[0]
    is_mixed = len({column.dtype.kind in "biuf" for column in columns}) > 1
    return np.concatenate(columns, dtype=object if is_mixed else None)  # NumPy would turn numbers into text


def _join_features(pieces: list[Any], where: object) -> Any:
    is_sparse = list(map(_is_sparse, pieces))
    if len(pieces) == 1 and (is_sparse[0] or isinstance(pieces[0], np.ndarray | Tensor)):
        return pieces[0]
    if any(is_sparse):
        import scipy.sparse

        if not all(map(scipy.sparse.issparse, pieces)):
            raise ValueError(f"{where}: sparse parts can be joined only if scipy.sparse.save_npz wrote them all")
        return scipy.sparse.vstack(pieces, format="csr")
    streamed = Streamed(pieces)
    size = streamed.shape[0] * streamed.shape[1] * streamed.dtype.itemsize
    is_small = size <= min(_SMALL_PIECE_BYTES * len(pieces), free_bytes(torch.device("cpu")) / 2)
    if not is_small or not all(type(X) is np.ndarray or isinstance(X, Tensor) for X in pieces):  # others are on disk
        return streamed
    return streamed.to_dense() if isinstance(pieces[0], Tensor) else streamed.to_dense().numpy()


def _is_sparse(X: Any) -> bool:
    return hasattr(X, "tocsr") or isinstance(X, RowMatrix) or (isinstance(X, Tensor) and X.layout != torch.strided)
