"""One matrix in one or several .npy files, left on disk."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tracenorm_torch.io.arrays.archives import as_column, as_features
from tracenorm_torch.io.arrays.npy import read_npy
from tracenorm_torch.io.dataset import LABEL_NAMES, Dataset, Request, RowKeeper
from tracenorm_torch.io.files import format_of, in_natural_order
from tracenorm_torch.io.text import listed
from tracenorm_torch.linalg.operators.streamed import Streamed


def read_shards(paths: Sequence[Path], request: Request) -> Dataset:
    """The files' rows, one file after another."""
    shards = [_shard(path) for path in paths]
    for path, shard in zip(paths, shards, strict=True):
        if shard.shape[1] != shards[0].shape[1]:
            raise ValueError(f"{path} has {shard.shape[1]} features, but {paths[0]} has {shards[0].shape[1]}")
    rows = sum(map(len, shards))
    keeper = RowKeeper(request.ranks.share(rows))
    kept = [shard[keeper.part_of_next(len(shard))] for shard in shards]
    return Dataset(kept[0] if len(kept) == 1 else Streamed(kept), None, rows)


def read_shard_folder(folder: Path, request: Request) -> Dataset:
    """Shards such as X-0.npy, X-1.npy, with the labels of all rows from y.npy or from y-0.npy, y-1.npy."""
    if (folder / "index.safetensors").is_file():
        raise ValueError(f"{folder} is a feature folder: open it with tn.features.FeatureFolder.open")
    files = _npy_files(folder)
    label_paths = [path for path in files if set(re.split(r"[^a-z]+", path.stem.lower())) & set(LABEL_NAMES)]
    paths = _one_series(folder, [path for path in files if path not in label_paths])
    data = read_shards(paths, request)
    if not label_paths or not request.labelled:
        return data
    labels = [as_column(read_npy(path), path) for path in _one_series(folder, label_paths)]
    if len(labels) > 1:
        _check_pairs(folder, paths, label_paths, labels)
    return Dataset(data.X, np.concatenate(labels), data.total_rows)


def shard_files(folder: Path) -> list[Path]:
    """The folder's .npy files in order, which must be one numbered series."""
    return _one_series(folder, _npy_files(folder))


def _shard(path: Path) -> np.ndarray:
    if format_of(path) != "npy":
        raise ValueError(f"{path} is not an .npy file: only those can be joined as shards")
    array = read_npy(path)
    if array.ndim == 1:
        raise ValueError(f"{path} has shape {array.shape}, but features must be a matrix: give labels with --labels")
    return array if array.ndim == 2 and len(array) == 0 else as_features(array, path)


def _npy_files(folder: Path) -> list[Path]:
    files = (path for path in folder.iterdir() if path.suffix.lower() == ".npy" and not path.name.startswith("."))
    return in_natural_order(files)


def _one_series(folder: Path, paths: list[Path]) -> list[Path]:
    if not paths:
        raise ValueError(f"{folder} holds no data: no .npy shards, and no images")
    if len({re.sub(r"\d+", "", path.name) for path in paths}) > 1:
        raise ValueError(
            f"{folder} holds {listed(path.name for path in paths)}, which are not one numbered series: "
            "name the files to use"
        )
    return paths


def _check_pairs(folder: Path, paths: list[Path], label_paths: list[Path], labels: list[np.ndarray]) -> None:
    if len(paths) != len(label_paths):
        raise ValueError(f"{folder} has {len(paths)} shards of features but {len(label_paths)} of labels")
    for path, label_path, part in zip(paths, label_paths, labels, strict=True):
        if (rows := len(read_npy(path))) != len(part):
            raise ValueError(f"{path} has {rows} rows but {label_path} has {len(part)}")
