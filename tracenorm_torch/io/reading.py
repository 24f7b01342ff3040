"""The one way in: from names of files to checked examples."""

import os
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tracenorm_torch.io.arrays.archives import read_archives
from tracenorm_torch.io.arrays.containers import Archive
from tracenorm_torch.io.dataset import Dataset, Request, Rows, attach_inputs
from tracenorm_torch.io.files import describe_files, split_part
from tracenorm_torch.io.formats import TABLES, format_of
from tracenorm_torch.io.label_files import WEIGHT_NAMES, names_a_file, read_column
from tracenorm_torch.io.limits import check_shape
from tracenorm_torch.io.shards import find_files
from tracenorm_torch.io.svmlight import is_svmlight, read_svmlight
from tracenorm_torch.io.tables.opening import open_table
from tracenorm_torch.io.tables.table import FRAME, frame_table
from tracenorm_torch.labels import are_label_sets, as_label_sets, encode_label_sets, stack_even_lists
from tracenorm_torch.linalg.frames import is_frame
from tracenorm_torch.storage import PathLike
from tracenorm_torch.targets import as_numbers, as_weights, distinct_labels

_INPUTS_OF_FEATURES = ("columns", "vector_column", "other_positions", "index_base", "sep", "decimal", "encoder")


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
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    label_sep: str | None = None,
    text_backbone: str | None = None,
    index_base: int | None = None,
) -> Dataset:
    """Read examples as the commands do. A file's format is told from its content, and no pickle is ever run.

    Args:
        data: a CSV, ARFF, svmlight, JSON Lines, Parquet, Arrow, HDF5, MATLAB, .npy, .npz, safetensors or .pt file; a
            folder, pattern or list of shards; or a DataFrame. "FILE:NAME" chooses an array or a column of vectors.
        labels: a file, or a column or array of `data`. By default they are looked for in `data`.
        like: a model or the training `Dataset`. The file is then read as the training file was: columns are matched by
            name and encoded alike, svmlight indices keep their base and width, and label sets keep their columns.
        targets: columns of numbers to predict, in place of labels.
        weights: a file, column or array of sample weights.
        ignore: columns to leave out.
        keep: columns or arrays, such as identifiers, to return in `kept`.
        header: whether a table has a header. By default this is detected.
        encoding: that of text files, such as "cp1252". By default UTF-8.
        sep: what separates a table's cells. By default it is detected.
        decimal: a table's decimal mark, "." or ",". By default it is detected.
        thousands: the mark between thousands, "." or ",". The other is then the decimal mark.
        label_sep: what joins several labels in a cell, or "" if a label such as "a b" is one class.
        text_backbone: a sentence-transformers model, whose embedding of a table's text joins the features.
        index_base: svmlight's first index, 0 or 1. By default it is detected.

    Returns:
        A `Dataset`. Sparse files stay sparse, and .npy and HDF5 files stay on disk.

    Raises:
        ValueError: if a file is damaged, ambiguous or of a format that is not read. The message names the place.
        OSError: if a file cannot be opened.

    Examples:
        >>> import pandas as pd
        >>> import tracenorm_torch as tn
        >>> data = tn.io.read_data(pd.DataFrame({"embedding": [[0.5, 1.0], [2.0, 0.1]], "label": ["cat", "dog"]}))
        >>> data.X.shape, data.y.tolist()
        ((2, 2), ['cat', 'dog'])
    """
    if labels is not None and targets:
        raise ValueError("give labels or targets, not both")
    request = Request(
        labels=None if labels is None else str(labels),
        targets=_as_names(targets),
        weights=None if weights is None else str(weights),
        ignore=_as_names(ignore),
        keep=_as_names(keep),
        header=header,
        encoding=encoding,
        sep=sep,
        decimal=decimal,
        thousands=thousands,
        label_sep=label_sep,
        text_backbone=text_backbone,
        index_base=index_base,
        like=inputs_of(like),
        flags={choice.name: f"{choice.name}=" for choice in fields(Request)},
    )
    found = read([data] if isinstance(data, str | os.PathLike) or is_frame(data) else data, request)
    # The user may fit X to other labels, so it carries nothing about these.
    inputs = found.inputs | ({} if found.encoder is None else {"encoder": found.encoder})
    if hasattr(found.y, "tocsr"):
        attach_inputs(found.y, {name: inputs[name] for name in ("label_names", "label_sep") if name in inputs})
    X = attach_inputs(found.X, {name: inputs[name] for name in _INPUTS_OF_FEATURES if name in inputs})
    return replace(found, X=X)


def inputs_of(trained: Any) -> dict[str, Any]:
    """The `like` of a Request, from a model, a Dataset or None. Its `width` counts a table's columns of features."""
    if trained is None:
        return {}
    if isinstance(trained, Dataset):
        is_matrix = trained.y is not None and trained.y.ndim == 2
        features, targets = trained.X.shape[1], trained.y.shape[1] if is_matrix else None
        labels = [] if is_matrix or trained.y is None else trained.y[:1].tolist()
    else:
        features, labels = trained.in_features, trained.classes or []
        targets = None if labels else getattr(trained, "out_features", 1)
    classes = labels or trained.inputs.get("label_names") or list(range(targets or 0))
    like = trained.inputs | {"features": features, "width": features, "targets": targets, "classes": classes}
    if hasattr(encoder := trained.encoder, "columns"):
        like = {"decimal": encoder.decimal} | like | {"encoder": encoder, "width": len(encoder.columns)}
        like["columns"] = encoder.columns if encoder.has_names else None
    return like


def read(names: Sequence[Any], request: Request) -> Dataset:
    """This process's share of the examples in these files, or in one DataFrame. It exchanges nothing."""
    label_file = request.labels if request.labels and names_a_file(request.labels) else None
    weight_file = request.weights if request.weights and names_a_file(request.weights) else None
    if not len(names):
        raise ValueError("no data file is named")
    paths, label_paths = ([], []) if is_frame(names[0]) else find_files(names)
    labels = label_file or (label_paths if request.labelled and not request.labels and not request.targets else None)
    inside = replace(request, labels=None, labelled=False) if labels else request
    data, rows = _read_files(names, paths, replace(inside, weights=None) if weight_file else inside)
    _check_features(data, where := describe(names), request)
    y = read_column(labels, rows, request) if labels else data.y
    weights = read_column(weight_file, rows, request, WEIGHT_NAMES) if weight_file else data.weights
    share, kept = request.processes.share(data.total_rows), dict(data.kept or {})
    if request.groups:
        kept["groups"] = read_column(request.groups, rows, request, ("group", "groups"))
    y, inputs = (None, {}) if y is None else check_labels(y, label_file or where, request)
    return replace(
        data,
        y=None if y is None else y[share],
        weights=None if weights is None else _check_weights(weights, weight_file or where)[share],
        inputs=data.inputs | inputs,
        kept={name: column[share] for name, column in kept.items()},
    )


def describe(names: Sequence[Any]) -> str:
    """The files of one data set, as a message names them."""
    return FRAME if is_frame(names[0]) else describe_files(names)


def _as_names(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else [str(name) for name in names]


def _read_files(names: Sequence[Any], paths: list[Path], request: Request) -> tuple[Dataset, Rows]:
    """Each reader gives this process's share of the features, with the labels and weights of all rows."""
    from tracenorm_torch.features.tables.examples import read_table  # features/ loads io/ first

    if is_frame(names[0]):
        return read_table(frame_table(names[0], request), None)
    files, chosen = zip(*map(split_part, paths), strict=True)
    kinds = [format_of(path, request) for path in files]
    if kinds == ["text"] and is_svmlight(files[0], request):
        _refuse_columns(files[0], [*chosen, *replace(request, like={}).named_columns()])
        return read_svmlight(files[0], request)
    if set(kinds) & set(TABLES):
        root = Path(names[0]).expanduser()
        table = open_table(files, request, root=root if len(names) == 1 and root.is_dir() else None)
        return read_table(table, chosen[0])
    _refuse_columns(files[0], [*request.targets, *request.ignore])
    return read_archives(list(zip(map(Archive, files, kinds), chosen, strict=True)), request)


def _check_features(data: Dataset, where: str, request: Request) -> None:
    width = data.X.shape[1]
    check_shape(where, data.total_rows, width)
    if request.text_backbone and not request.like and "text" not in (data.roles or ()):
        raise ValueError(f"{where} has no column of text for the text backbone")
    if width != request.like.get("features", width):
        wanted = request.like["width" if data.roles else "features"]
        advice = request.advise(ignore="leave the others out with {}") if data.roles and width > wanted else ""
        raise ValueError(f"{where} has {width} features, but the training data has {wanted}{advice}")


def _refuse_columns(path: Path, names: list[str | None]) -> None:
    for name in filter(None, names):
        raise ValueError(f"there is no file {name!r}, and {path} has no part of that name to choose")


def check_labels(y: np.ndarray, where: str, request: Request) -> tuple[Any, dict[str, Any]]:
    """The labels in their final form, and what a model must remember of them."""
    import pandas as pd

    names = request.like.get("label_names")
    if are_label_sets(y) and names is None:
        y = stack_even_lists(y)
    if y.ndim == 2:
        as_numbers(y, where, torch.float64, torch.device("cpu"))
        return y, {}
    if not are_label_sets(y):
        if y.dtype.kind == "f" or (y.dtype == object and pd.api.types.infer_dtype(y, skipna=False) != "string"):
            distinct_labels(y, where)  # refuses a missing label
        if names is None:
            return y, {}
        y = as_label_sets([label] for label in y.tolist())
    if names is None and request.like.get("targets"):  # the model was fitted to a matrix, whose columns count from 0
        names = request.like.get("label_columns") if request.like.get("are_targets") else None
        names = names or range(request.like["targets"])
    matrix, names = encode_label_sets(y, names, where)
    return matrix, {"label_names": names} | ({"label_sep": request.label_sep} if request.label_sep else {})


def _check_weights(weights: np.ndarray, where: str) -> np.ndarray:
    try:
        return as_weights(weights[:, 0] if weights.shape[1:] == (1,) else weights, len(weights)).numpy()
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from error
