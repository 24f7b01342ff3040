"""A data set in one or several files, of which each process loads only its own rows."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.checks import listed
from tracenorm_torch.io.dataset import Dataset, RowKeeper
from tracenorm_torch.linalg.operators.rows import RowMatrix
from tracenorm_torch.linalg.operators.streamed import Streamed
from tracenorm_torch.runtime.collectives import Processes
from tracenorm_torch.runtime.memory import MIB, free_bytes

_SMALL_PIECE_BYTES = 16 * MIB  # a product with a smaller block of rows is slow, so such pieces are joined


@dataclass(frozen=True)
class Part:
    """One file, or one table. Its labels, weights and kept columns are in memory, and its features are not."""

    path: Path | str
    shape: tuple[int, int]
    load: Callable[[slice], Any]  # the matrix of these rows
    y: np.ndarray | None = None
    weights: np.ndarray | None = None
    kept: Mapping[str, np.ndarray] = field(default_factory=dict)
    inputs: dict[str, Any] = field(default_factory=dict)
    unread: Sequence[str] = ()  # arrays that the user may think are in use
    ids: Mapping[str, Callable[[], np.ndarray]] = field(default_factory=dict)  # to join a file of labels on
    shards: Sequence[tuple[Path | str, int]] = ()  # a table's files, each with its number of rows
    encoder: Any = None
    roles: Mapping[str, list[str]] | None = None


def join_parts(parts: Sequence[Part], processes: Processes) -> Dataset:
    """This process's share of the features, with the labels and weights of all rows."""
    first = parts[0]
    for part in parts:
        _check_part(part, first)
    if unread := list(dict.fromkeys(name for part in parts for name in part.unread)):
        path = next(part.path for part in parts if part.unread)
        warnings.warn(f"{path} also holds {listed(unread)}: that is not read as part of this data", stacklevel=1)
    rows = sum(part.shape[0] for part in parts)
    keeper = RowKeeper(processes.share(rows))
    shares = [(part, keeper.part_of_next(part.shape[0])) for part in parts]
    own = [(part, share) for part, share in shares if share.stop > share.start] or shares[:1]
    X = _join_features([part.load(share) for part, share in own], first.path)
    y, weights = (_join_column([getattr(part, name) for part in parts]) for name in ("y", "weights"))
    kept = {name: np.concatenate([part.kept[name] for part in parts]) for name in first.kept}
    return Dataset(X, y, rows, weights, first.inputs, first.encoder, kept=kept, roles=first.roles)


def _check_part(part: Part, first: Part) -> None:
    if part.shape[1] != first.shape[1]:
        raise ValueError(f"{part.path} has {part.shape[1]} features, but {first.path} has {first.shape[1]}")
    if (part.y is None) != (first.y is None):
        raise ValueError(f"only one of {first.path} and {part.path} has labels")
    if np.shape(part.y)[1:] != np.shape(first.y)[1:]:  # type: ignore[arg-type]
        raise ValueError(f"the labels of {first.path} and of {part.path} differ in shape")
    for name, column in {"labels": part.y, "weights": part.weights, **part.kept}.items():
        if column is not None and len(column) != part.shape[0]:
            raise ValueError(f"{part.path} has {part.shape[0]} rows but its array of {name} has {len(column)}")


def _join_column(columns: list[Any]) -> np.ndarray | None:
    if len(columns) == 1 or columns[0] is None:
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
