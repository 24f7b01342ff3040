"""The one way in: from names of files to checked examples."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tracenorm_torch.checks import check_choice
from tracenorm_torch.io.arrays.archives import open_archive, open_npy
from tracenorm_torch.io.dataset import LABEL_NAMES, Dataset, Request
from tracenorm_torch.io.described import attach_inputs
from tracenorm_torch.io.files import expand, in_natural_order, split_part
from tracenorm_torch.io.formats import ARCHIVES, COLUMNAR, format_of
from tracenorm_torch.io.label_files import WEIGHT_NAMES, names_a_file, read_column
from tracenorm_torch.io.label_sets import are_label_sets, as_label_sets, encode_label_sets, stack_even_lists
from tracenorm_torch.io.limits import check_shape
from tracenorm_torch.io.parts import Part, check_series, data_files_in, join_parts
from tracenorm_torch.io.svmlight import is_svmlight, read_svmlight
from tracenorm_torch.io.tables.columnar import open_columnar
from tracenorm_torch.io.tables.reader import read_table
from tracenorm_torch.io.tables.sources import FrameSource, open_source
from tracenorm_torch.linalg.operators.conversion import is_frame
from tracenorm_torch.storage import PathLike
from tracenorm_torch.targets import as_numbers, as_weights, distinct_labels

_KEYWORDS = ("labels", "targets", "ignore", "keep", "header", "decimal", "index_base")
_INPUTS_OF_FEATURES = ("columns", "vector_column", "other_positions", "index_base")


def read_data(
    data: PathLike | Sequence[PathLike] | Any,
    *,
    labels: PathLike | None = None,
    like: Any = None,
    targets: str | Sequence[str] = (),
    weights: PathLike | None = None,
    ignore: str | Sequence[str] = (),
    keep: str | Sequence[str] = (),
    header: bool | None = None,
    decimal: str | None = None,
    index_base: int | None = None,
) -> Dataset:
    """Read examples as the commands do. A file's format is told from its content, and no pickle is ever run.

    Args:
        data: a table, or an svmlight, JSON Lines, Parquet, Arrow, HDF5, .npy, .npz, safetensors or .pt file; a folder,
            pattern or list of the binary ones; or a DataFrame. "FILE:NAME" chooses an array or a column of vectors.
        labels: a file, or a column or array of `data`. By default they are looked for in `data`.
        like: a model or the training `Dataset`. The file is then read as the training file was: columns are matched by
            name, svmlight indices keep their base and width, and label sets keep their columns.
        targets: columns of numbers to predict, in place of labels.
        weights: a file, column or array of sample weights.
        ignore: columns to leave out.
        keep: columns or arrays, such as identifiers, to return in `kept`.
        header: whether a table has a header. By default this is detected.
        decimal: a table's decimal mark, "." or ",". By default it is detected.
        index_base: svmlight's first index, 0 or 1. By default it is detected.

    Returns:
        A `Dataset`. Sparse files stay sparse, and .npy and HDF5 files stay on disk.

    Raises:
        ValueError: if a file is damaged, ambiguous or of a format that is not read. The message names the place.
        OSError: if a file cannot be opened.

    Example:
        >>> import pandas as pd
        >>> import tracenorm_torch as tn
        >>> data = tn.io.read_data(pd.DataFrame({"embedding": [[0.5, 1.0], [2.0, 0.1]], "label": ["cat", "dog"]}))
        >>> data.X.shape, data.y.tolist()
        ((2, 2), ['cat', 'dog'])
    """
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if index_base not in (None, 0, 1):
        raise ValueError(f"index_base must be 0 or 1, not {index_base!r}")
    if labels is not None and targets:
        raise ValueError("give labels or targets, not both")
    request = Request(
        labels=None if labels is None else str(labels),
        targets=_as_names(targets),
        weights=None if weights is None else str(weights),
        ignore=_as_names(ignore),
        keep=_as_names(keep),
        header=header,
        decimal=decimal,
        index_base=index_base,
        like=inputs_of(like),
        flags={name: f"{name}=" for name in _KEYWORDS},
    )
    found = read([data] if isinstance(data, str | os.PathLike) or is_frame(data) else data, request)
    # The user may fit X to other labels, so it carries nothing about these.
    X = attach_inputs(found.X, {name: found.inputs[name] for name in _INPUTS_OF_FEATURES if name in found.inputs})
    if hasattr(found.y, "tocsr"):
        attach_inputs(found.y, {"label_names": found.inputs["label_names"]})
    return replace(found, X=X)


def inputs_of(trained: Any) -> dict[str, Any]:
    """The `like` of a Request, from a model, a Dataset or None."""
    if trained is None:
        return {}
    if isinstance(trained, Dataset):
        is_matrix = trained.y is not None and trained.y.ndim == 2
        shape = {"features": trained.X.shape[1], "targets": trained.y.shape[1] if is_matrix else None}
    else:
        outputs = getattr(trained, "out_features", 1)
        shape = {"features": trained.in_features, "targets": outputs if trained.classes is None else None}
    return trained.inputs | shape


def read(names: Sequence[Any], request: Request) -> Dataset:
    """This process's share of the examples in these files, or in one DataFrame. It exchanges nothing."""
    label_file = request.labels if request.labels and names_a_file(request.labels) else None
    weight_file = request.weights if request.weights and names_a_file(request.weights) else None
    inside = replace(request, labels=None, labelled=False) if label_file else request
    data = _read_source(names, replace(inside, weights=None) if weight_file else inside)
    where, rows, width = describe(names), data.total_rows, data.X.shape[1]
    check_shape(where, rows, width)
    if width != request.like.get("features", width):
        advice = request.advise(ignore="leave the others out with {}") if "columns" in data.inputs else ""
        raise ValueError(
            f"{where} has {width} features, but the training data has {request.like['features']}"
            + advice * (width > request.like["features"])
        )
    y = read_column(label_file, rows, header=request.header) if label_file else data.y
    weights = read_column(weight_file, rows, WEIGHT_NAMES, request.header) if weight_file else data.weights
    for column, source in ((y, label_file or "its array of labels"), (weights, request.weights)):
        if column is not None and len(column) != rows:
            raise ValueError(f"{where} has {rows} rows but {source} has {len(column)}")
    share = request.processes.share(rows)
    y, inputs = (None, {}) if y is None else _check_labels(y, label_file or where, request)
    return replace(
        data,
        y=None if y is None else y[share],
        weights=None if weights is None else _check_weights(weights, weight_file or where)[share],
        inputs=data.inputs | inputs,
        kept={name: column[share] for name, column in (data.kept or {}).items()},
    )


def describe(names: Sequence[Any]) -> str:
    """The files of one data set, as a message names them."""
    if is_frame(names[0]):
        return FrameSource.path
    return f"{names[0]}{f' (and {len(names) - 1} more)' if len(names) > 1 else ''}"


def _as_names(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else [str(name) for name in names]


def _read_source(names: Sequence[Any], request: Request) -> Dataset:
    if not names:
        raise ValueError("no data file is named")
    if is_frame(names[0]):
        return join_parts([open_columnar(FrameSource(names[0]), None, request)], request.processes)
    _refuse_shell_order([Path(name) for name in names])
    paths = [path for name in names for path in expand(name)]
    path, chosen = split_part(paths[0])
    if len(paths) == 1 and path.is_dir():
        return _read_folder(path, request)
    if len(paths) > 1 or format_of(path) != "text":
        return join_parts(_open_parts(paths, request), request.processes)
    if not is_svmlight(path):
        return read_table(path, chosen, request)
    _refuse_columns(path, [chosen, request.labels, request.weights, *request.targets, *request.ignore, *request.keep])
    return read_svmlight(path, request)


def _read_folder(folder: Path, request: Request) -> Dataset:
    """One numbered series of files. The labels are within them, in one file such as y.npy, or in a second series."""
    if (folder / "index.safetensors").is_file():
        raise ValueError(f"{folder} is a feature folder: open it with tn.features.FeatureFolder.open")
    files = data_files_in(folder)
    label_paths = [path for path in files if set(re.split(r"[^a-z]+", path.stem.lower())) & set(LABEL_NAMES)]
    label_paths = [] if label_paths == files else label_paths  # such as features-and-labels-0.pt
    paths = check_series(folder, [path for path in files if path not in label_paths])
    if not label_paths or not request.labelled or request.labels or request.targets:
        return join_parts(_open_parts(paths, request), request.processes)
    parts = _open_parts(paths, replace(request, labelled=False))
    labels = [read_column(str(path), None) for path in check_series(folder, label_paths)]
    if len(labels) > 1:
        if len(paths) != len(label_paths):
            raise ValueError(f"{folder} has {len(paths)} shards of features but {len(label_paths)} of labels")
        for part, label_path, column in zip(parts, label_paths, labels, strict=True):
            if part.shape[0] != len(column):
                raise ValueError(f"{part.path} has {part.shape[0]} rows but {label_path} has {len(column)}")
    return replace(join_parts(parts, request.processes), y=np.concatenate(labels))


def _open_parts(paths: list[Path], request: Request) -> list[Part]:
    """The files after the first are read as it was, so that their columns may come in any order."""
    paths = [path for path in paths if not _is_empty_parquet(split_part(path)[0])] or paths
    first = _open_part(*split_part(paths[0]), request)
    if "columns" in first.inputs and not request.like:
        request = replace(request, like=first.inputs | {"features": first.shape[1]})
    return [first, *(_open_part(*split_part(path), request) for path in paths[1:])]


def _is_empty_parquet(path: Path) -> bool:
    """Spark and Dask write a file for a partition without rows."""
    return format_of(path) == "parquet" and open_source(path, "parquet").rows == 0


def _open_part(path: Path, chosen: str | None, request: Request) -> Part:
    kind = format_of(path)
    if kind in COLUMNAR:
        return open_columnar(open_source(path, kind), chosen, request)
    if kind == "text":
        raise ValueError(f"{path} is a text file, and those are not joined with others: put the rows in one file")
    _refuse_columns(path, [*request.targets, *request.ignore])
    if kind in ARCHIVES:
        return open_archive(path, kind, chosen, request)
    _refuse_columns(path, [chosen, request.labels, request.weights, *request.keep])
    return open_npy(path, request)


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


def _check_labels(y: np.ndarray, where: str, request: Request) -> tuple[Any, dict[str, Any]]:
    """The labels in their final form, and what a model must remember of them."""
    names = request.like.get("label_names")
    if are_label_sets(y) and names is None:
        y = stack_even_lists(y)
    if y.ndim == 2:
        as_numbers(y, where, torch.float64, torch.device("cpu"))
        return y, {}
    if not are_label_sets(y):
        distinct_labels(y, where)
        if names is None:
            return y, {}
        y = as_label_sets([label] for label in y.tolist())
    if names is None and request.like.get("targets"):  # the model was fitted to a matrix, whose columns count from 0
        names = request.like.get("label_columns") if request.like.get("are_targets") else None
        names = names or range(request.like["targets"])
    matrix, names = encode_label_sets(y, names, where)
    return matrix, {"label_names": names}


def _check_weights(weights: np.ndarray, where: str) -> np.ndarray:
    try:
        return as_weights(weights[:, 0] if weights.shape[1:] == (1,) else weights, len(weights)).numpy()
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from error
