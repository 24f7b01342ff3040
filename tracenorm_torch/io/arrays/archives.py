"""Files of named arrays: .npz, safetensors and .pt."""

import math
import pickle
import warnings
import zipfile
import zlib
from collections.abc import Callable, Collection
from functools import cache, partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import safetensors
import torch
from torch import Tensor

from tracenorm_torch.checks import suggestion
from tracenorm_torch.io.arrays.npy import read_npy_stream
from tracenorm_torch.io.dataset import LABEL_NAMES, Dataset, Request
from tracenorm_torch.io.limits import check_memory, check_shape, check_trainable_width
from tracenorm_torch.io.text import listed, quoted
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.runtime.collectives import Ranks
from tracenorm_torch.targets import as_array

_FEATURE_NAMES = ("x", "features", "embeddings", "data", "arr_0")
_SPARSE_PARTS = ("format", "shape", "data", "indices", "indptr", "row", "col", "coords", "offsets", "_is_array")
Loaders = dict[str, Callable[[], Any]]


class Archive:
    """Arrays by name, each read when it is first asked for."""

    def __init__(self, path: Path, loaders: Loaders) -> None:
        self.path, self.names = path, list(loaders)
        self._loaders = {name: cache(loader) for name, loader in loaders.items()}

    @classmethod
    def open(cls, path: Path, kind: str) -> Self:
        return cls(path, {"npz": _open_npz, "safetensors": _open_safetensors, "torch": _open_torch}[kind](path))

    def __getitem__(self, name: str) -> Any:
        if name not in self._loaders:
            raise ValueError(
                f"{quoted(name)} is neither a file nor an array of {self.path}, which holds "
                f"{listed(self.names)}{suggestion(name, self.names)}"
            )
        return self._loaders[name]()

    def usual(self, names: Collection[str]) -> str | None:
        """The array with the earliest of these names, in any letter case."""
        return next((own for name in names for own in self.names if own.casefold() == name), None)

    def only(self) -> str | None:
        return self.names[0] if len(self.names) == 1 else None


def read_archive(path: Path, kind: str, part: str | None, request: Request) -> Dataset:
    """Labels and weights are those of all rows."""
    archive = Archive.open(path, kind)
    name = part or archive.usual(_FEATURE_NAMES) or archive.only()
    if name is None:
        matrices = [name for name in archive.names if getattr(archive[name], "ndim", 0) == 2]
        if len(matrices) != 1:
            raise ValueError(f"{path} holds {listed(archive.names)}: choose the features, as in {path}:NAME")
        name = matrices[0]
    X = as_features(archive[name], f"{path}:{name}")
    labels = request.labels
    if labels is None and request.labelled:  # y_test goes with X_test, and y with nothing else
        is_split = name[:2].casefold() == "x_"
        labels = archive.usual([f"y_{name[2:].casefold()}"] if is_split else ("y", *LABEL_NAMES, "arr_1"))
    y, weights = (as_column(archive[key], f"{path}:{key}") if key else None for key in (labels, request.weights))
    if not request.like:
        check_trainable_width(path, X.shape[1])
    return Dataset(_share_of(X, request.ranks), y, X.shape[0], weights)


def _share_of(X: Any, ranks: Ranks) -> Any:
    if ranks.size == 1:
        return X
    share = ranks.share(X.shape[0])
    if isinstance(X, np.ndarray):
        return X[share].copy()  # lets go of the other rows
    if isinstance(X, Tensor) and X.layout == torch.strided:
        return X[share]
    return as_matrix(X, check_finite=False).take(torch.arange(share.start, share.stop))


def as_features(array: Any, where: object) -> Any:
    """The array itself, if it is a matrix of real numbers within the limits."""
    if getattr(array, "ndim", None) != 2:
        found = f"has shape {tuple(array.shape)}" if hasattr(array, "shape") else f"is a {type(array).__name__}"
        raise ValueError(f"{where} {found}, but features must be a matrix with one example a row")
    if array.is_complex() or array.is_quantized if isinstance(array, Tensor) else array.dtype.kind not in "biuf":
        raise ValueError(f"{where} holds {array.dtype}, but features must be real numbers")
    check_shape(where, *array.shape)
    return array


def as_column(values: Any, where: object) -> np.ndarray:
    """Labels (n,) or targets (n, k) in memory. A single column of whole numbers or text is labels."""
    shape = (len(values),) if isinstance(values, list | tuple) else getattr(values, "shape", ())
    if not shape:
        raise ValueError(f"{where} is a single value, but one for each row is needed")
    check_memory(where, 8 * math.prod(shape), "use fewer targets")
    array = np.array(as_array(values, str(where), shape[0]))
    if array.dtype.kind not in "biufUSO":
        raise ValueError(f"{where} holds {array.dtype}, but labels must be numbers or text")
    is_single = array.ndim == 2 and array.shape[1] == 1
    return array[:, 0] if is_single and (array.dtype.kind != "f" or (array == array.round()).all()) else array


def _open_npz(path: Path) -> Loaders:
    with zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
    loaders: Loaders = {name.removesuffix(".npy"): partial(_npz_member, path, name) for name in members}
    if {"format", "shape", "data"} <= loaders.keys():
        parts = {name: loaders.pop(name) for name in _SPARSE_PARTS if name in loaders}
        loaders["X"] = partial(_scipy_sparse, path, parts)
    return loaders


def _npz_member(path: Path, name: str) -> np.ndarray:
    try:
        with zipfile.ZipFile(path) as archive, archive.open(name) as file:
            return read_npy_stream(file, f"{path}:{name.removesuffix('.npy')}", archive.getinfo(name).file_size)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(f"{path} is cut short or damaged: {error}") from error


def _scipy_sparse(path: Path, parts: Loaders) -> Any:
    import scipy.sparse

    for load in parts.values():
        load()  # SciPy would trust the sizes in their headers
    try:
        matrix = scipy.sparse.load_npz(path)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
    except (ValueError, KeyError, TypeError, AttributeError, NotImplementedError, OverflowError) as error:
        raise ValueError(f"{path} is a damaged SciPy sparse matrix: {error}") from error
    return matrix


def _open_safetensors(path: Path) -> Loaders:
    try:
        file = safetensors.safe_open(str(path), framework="pt")
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is cut short or damaged: {error}") from error
    if "tracenorm_torch" in (file.metadata() or {}):
        raise ValueError(f"{path} is a model or checkpoint, where data is needed")
    names = file.keys()
    return {name: partial(file.get_tensor, name) for name in names}


def _open_torch(path: Path) -> Loaders:
    try:
        with torch.sparse.check_sparse_tensor_invariants(), warnings.catch_warnings(action="ignore"):
            content = torch.load(path, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError as error:
        raise ValueError(
            f"{path} holds pickled objects, which are never loaded because they can run code: "
            "save a tensor, or a dict of tensors and lists"
        ) from error
    except Exception as error:  # torch.load fails on damage with errors of every kind
        raise ValueError(f"{path} is cut short or damaged: torch cannot load it") from error
    if not isinstance(content, dict):
        is_several = isinstance(content, list | tuple) and content and isinstance(content[0], Tensor)
        content = {f"arr_{index}": entry for index, entry in enumerate(content if is_several else [content])}
    return {str(name): partial(content.get, name) for name in content}
