""".npy files, and files of named arrays, which are opened unread: .npz, safetensors, .pt, HDF5 and MATLAB's."""

import math
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import safetensors
from numpy.lib import format as npy_format

from tracenorm_torch.checks import listed, quoted, suggestion
from tracenorm_torch.io.arrays.hdf5 import list_hdf5, open_hdf5_array
from tracenorm_torch.io.arrays.torch_files import read_torch
from tracenorm_torch.io.files import is_compressed, opened, reporting_damage
from tracenorm_torch.io.limits import check_memory

_SPARSE_PARTS = ("format", "shape", "data", "indices", "indptr", "row", "col", "coords", "offsets", "_is_array")
Shape = tuple[int, ...]
Entries = dict[str, tuple[Shape, Callable[[], Any]]]  # each array's shape, and the way to it


class Archive:
    """Arrays by name, each read when it is first asked for. Those within groups or dicts have names such as a/b."""

    def __init__(self, path: Path, kind: str) -> None:
        openers = {"npz": _open_npz, "safetensors": _open_safetensors, "torch": _open_torch, "hdf5": _open_hdf5}
        entries = (openers | {"matlab": _open_matlab})[kind](path)
        self.path, self.names = path, list(entries)
        self.shapes = {name: shape for name, (shape, _) in entries.items()}
        self._loaders = {name: cache(loader) for name, (_, loader) in entries.items()}

    def __getitem__(self, name: str) -> Any:
        return self._loaders[self.check_name(name)]()

    def check_name(self, name: str) -> str:
        """The archive's own spelling of a name that a user gave."""
        if (own := name if name in self._loaders else name.removeprefix("/")) not in self._loaders:
            raise ValueError(
                f"{quoted(name)} is neither a file nor an array of {self.path}, which holds "
                f"{listed(self.names)}{suggestion(name, self.names)}"
            )
        return own


def read_npy(path: Path) -> np.ndarray:
    """A read-only memory map, or an array in memory if the file is compressed."""
    with opened(path) as file:
        return _read_npy_stream(file, path, mapped=None if is_compressed(path) else path)


def _read_npy_stream(file: IO[bytes], where: object, mapped: Path | None = None) -> np.ndarray:
    shape, dtype = _read_npy_header(file, where)
    if dtype.hasobject:
        raise ValueError(
            f"{where} holds pickled Python objects, which are never loaded because they can run code: "
            "save array.astype(float), or array.astype(str) for labels"
        )
    if mapped is None:
        check_memory(where, math.prod(shape) * dtype.itemsize)
    try:
        file.seek(0)
        array = np.load(mapped, "r") if mapped and math.prod(shape) else npy_format.read_array(file)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{where} is cut short or damaged: its header claims {shape} values of {dtype}") from error
    file.read(1)  # a compressed stream verifies its checksum at its end
    return array


def _read_npy_header(file: IO[bytes], where: object) -> tuple[tuple[int, ...], np.dtype]:
    try:
        is_old = npy_format.read_magic(file) == (1, 0)
        return (npy_format.read_array_header_1_0 if is_old else npy_format.read_array_header_2_0)(file)[::2]
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError) as error:
        raise ValueError(f"{where} is cut short or damaged: its .npy header cannot be read") from error


def _open_npz(path: Path) -> Entries:
    entries: Entries = {}
    with zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    for name in names:
        with _npz_member(path, name) as file:
            entries[name] = _read_npy_header(file, f"{path}:{name}")[0], partial(_read_npz_array, path, name)
    if {"format", "shape", "data"} <= entries.keys():
        for name in entries.keys() & _SPARSE_PARTS:
            entries.pop(name)[1]()  # SciPy would trust the sizes in their headers
        entries |= _loaded({"X": _read_scipy_sparse(path)})
    return entries


@contextmanager
def _npz_member(path: Path, name: str) -> Iterator[IO[bytes]]:
    errors = zipfile.BadZipFile, zlib.error, EOFError, RuntimeError
    with reporting_damage(path, *errors), zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as file:
        yield file


def _read_npz_array(path: Path, name: str) -> Any:
    with _npz_member(path, name) as file:
        return _read_npy_stream(file, f"{path}:{name}")


def _read_scipy_sparse(path: Path) -> Any:
    import scipy.sparse

    try:
        matrix = scipy.sparse.load_npz(path)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
    except (ValueError, KeyError, TypeError, AttributeError, NotImplementedError, OverflowError) as error:
        raise ValueError(f"{path} is a damaged SciPy sparse matrix: {error}") from error
    return matrix


def _open_safetensors(path: Path) -> Entries:
    with reporting_damage(path, safetensors.SafetensorError):
        file = safetensors.safe_open(str(path), framework="pt")
    if "tracenorm_torch" in (file.metadata() or {}):
        raise ValueError(f"{path} is a model or checkpoint, where data is needed")
    names = file.keys()
    return {name: (tuple(file.get_slice(name).get_shape()), partial(file.get_tensor, name)) for name in names}


def _open_hdf5(path: Path) -> Entries:
    return {name: (shape, partial(open_hdf5_array, path, name)) for name, shape in list_hdf5(path).items()}


def _open_torch(path: Path) -> Entries:
    return _loaded(read_torch(path))


def _open_matlab(path: Path) -> Entries:
    """A file before version 7.3. A row or a column is a vector, and a struct's fields have names such as a/b."""
    import scipy.io

    errors = scipy.io.matlab.MatReadError, OSError, ValueError, TypeError, IndexError, zlib.error
    with reporting_damage(path, *errors):
        listing = scipy.io.whosmat(path)
    check_memory(path, sum(8 * math.prod(shape) for _, shape, kind in listing if kind != "sparse"))
    with reporting_damage(path, *errors):
        return _loaded(_flatten(scipy.io.loadmat(path, simplify_cells=True)))


def _loaded(arrays: dict[str, Any]) -> Entries:
    return {name: (tuple(getattr(array, "shape", ())), partial(arrays.get, name)) for name, array in arrays.items()}


def _flatten(fields: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    for name, value in fields.items():
        if isinstance(value, dict):
            arrays |= _flatten(value, f"{prefix}{name}/")
        elif not name.startswith("__"):
            array = value if hasattr(value, "tocsr") else np.asarray(value)
            arrays[prefix + name] = np.char.strip(array) if array.dtype.kind == "U" else array  # text is padded
    return arrays
