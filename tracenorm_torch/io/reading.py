"""The one way in: from names of files to checked examples."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tracenorm_torch.io.arrays.archives import read_archive
from tracenorm_torch.io.arrays.shards import read_shard_folder, read_shards
from tracenorm_torch.io.dataset import Dataset, Request
from tracenorm_torch.io.files import expand, format_of, in_natural_order, split_part
from tracenorm_torch.io.label_files import WEIGHT_NAMES, names_a_file, read_column
from tracenorm_torch.io.limits import check_shape
from tracenorm_torch.io.svmlight import is_svmlight, read_svmlight
from tracenorm_torch.io.tables.reader import read_table
from tracenorm_torch.storage import PathLike
from tracenorm_torch.targets import as_numbers, as_weights, distinct_labels


def read_data(data: PathLike | Sequence[PathLike], *, labels: PathLike | None = None, like: Any = None) -> Dataset:
    """Read a table, an svmlight file, an array file, or a folder or list of .npy shards.

    `labels` is a file, or a column or array of `data`. With `like`, a model or the training Dataset, the file is read
    as the training file was: columns are matched by name, and svmlight indices keep their base and width.
    """
    names = [data] if isinstance(data, str | os.PathLike) else data
    return read(names, Request(labels=None if labels is None else str(labels), like=inputs_of(like)))


def inputs_of(trained: Any) -> dict[str, Any]:
    """The `like` of a Request, from a model, a Dataset or None."""
    if trained is None:
        return {}
    return trained.inputs | {"features": trained.X.shape[1] if isinstance(trained, Dataset) else trained.in_features}


def read(names: Sequence[PathLike], request: Request) -> Dataset:
    """This rank's share of the examples. It exchanges nothing with other ranks."""
    label_file = request.labels if request.labels and names_a_file(request.labels) else None
    weight_file = request.weights if request.weights and names_a_file(request.weights) else None
    _refuse_shell_order([Path(name) for name in names])
    inside = replace(request, labels=None, labelled=False) if label_file else request
    data = _read_files(
        [path for name in names for path in expand(name)], replace(inside, weights=None) if weight_file else inside
    )
    where, rows, width = describe(names), data.total_rows, data.X.shape[1]
    check_shape(where, rows, width)
    if width != request.like.get("features", width):
        raise ValueError(f"{where} has {width} features, but the training data has {request.like['features']}")
    y = read_column(label_file, rows) if label_file else data.y
    weights = read_column(weight_file, rows, WEIGHT_NAMES) if weight_file else data.weights
    for column, source in ((y, label_file or "its array of labels"), (weights, request.weights)):
        if column is not None and len(column) != rows:
            raise ValueError(f"{where} has {rows} rows but {source} has {len(column)}")
    share = request.ranks.share(rows)
    return replace(
        data,
        y=None if y is None else _checked_labels(y, label_file or where)[share],
        weights=None if weights is None else _checked_weights(weights, weight_file or where)[share],
    )


def describe(names: Sequence[PathLike]) -> str:
    return f"{names[0]}{f' (and {len(names) - 1} more)' if len(names) > 1 else ''}"


def _read_files(paths: list[Path], request: Request) -> Dataset:
    if not paths:
        raise ValueError("no data file is named")
    path, part = split_part(paths[0])
    kind = "npy" if len(paths) > 1 or path.is_dir() else format_of(path)
    if kind in ("npz", "safetensors", "torch"):
        _refuse_columns(path, [*request.targets, *request.ignore])
        return read_archive(path, kind, part, request)
    _refuse_columns(path, [part])
    if kind == "text" and not is_svmlight(path):
        return read_table(path, request)
    _refuse_columns(path, [request.labels, request.weights, *request.targets, *request.ignore])
    if kind == "text":
        return read_svmlight(path, request)
    return read_shard_folder(path, request) if len(paths) == 1 and path.is_dir() else read_shards(paths, request)


def _refuse_shell_order(paths: list[Path]) -> None:
    """A shell puts X-10 before X-2, which would part the rows from labels that are in numeric order."""
    is_series = len({re.sub(r"\d+", "", str(path)) for path in paths}) == 1
    if is_series and len({len(str(path)) for path in paths}) > 1 and paths != in_natural_order(paths):
        raise ValueError(
            f"{describe(paths)} are not in numeric order: put their pattern in quotes, or name their folder"
        )


def _refuse_columns(path: Path, names: list[str | None]) -> None:
    for name in filter(None, names):
        raise ValueError(f"there is no file {name!r}, and {path} has no part of that name to choose")


def _checked_labels(y: np.ndarray, where: str) -> np.ndarray:
    if y.ndim == 2:
        as_numbers(y, where, torch.float64, torch.device("cpu"))
    else:
        distinct_labels(y, where)
    return y


def _checked_weights(weights: np.ndarray, where: str) -> np.ndarray:
    try:
        return as_weights(weights[:, 0] if weights.shape[1:] == (1,) else weights, len(weights)).numpy()
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from error
