"""Files of named arrays, which are opened unread: .npz, safetensors, .pt, HDF5, MATLAB's, and an .npy with its one."""

import math
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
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
Entry = tuple[tuple[int, ...], Callable[[], Any]]  # an array's shape, and the way to it


class Archive:
    """Arrays by name, read when they are asked for. Those within groups or dicts have names such as a/b."""

    def __init__(self, path: Path, kind: str) -> None:
        entries = _OPENERS[kind](path)
        self.path, self.kind, self.names = path, kind, list(entries)
        self.shapes = {name: shape for name, (shape, _) in entries.items()}
        self._loaders = {name: loader for name, (_, loader) in entries.items()}

    def __getitem__(self, name: str) -> Any:
        return self._loaders[self.check_name(name)]()

    def check_name(self, name: str) -> str:
        """The archive's own spelling of a name that a user gave."""
        if (own := name if name in self._loaders else name.removeprefix("/")) not in self._loaders:
            if self.kind == "npy":
                raise ValueError(f"there is no file {quoted(name)}, and {self.path} has no named arrays")
            content = listed(self.names) + suggestion(name, self.names)
            raise ValueError(f"{quoted(name)} is neither a file nor an array of {self.path}, which holds {content}")
        return own

    def describe(self, name: str) -> str:
        return str(self.path) if self.kind == "npy" else f"{self.path}:{name}"


def read_npy(path: Path) -> np.ndarray:
    """A read-only memory map, or an array in memory if the file is compressed."""
    return Archive(path, "npy")["arr_0"]


def _npy_entry(open_file: Callable[[], AbstractContextManager[IO[bytes]]], where: Any, mapped: bool = False) -> Entry:
    with open_file() as file, reporting_damage(where, ValueError, TypeError, SyntaxError, tokenize.TokenError):
        is_old = npy_format.read_magic(file) == (1, 0)
        shape, _, dtype = (npy_format.read_array_header_1_0 if is_old else npy_format.read_array_header_2_0)(file)

    def load() -> np.ndarray:
        if dtype.hasobject:
            raise ValueError(
                f"{where} holds pickled Python objects, which are never loaded because they can run code: "
                "save array.astype(float), or array.astype(str) for labels"
            )
        check_memory(where, 0 if mapped else math.prod(shape) * dtype.itemsize)
        claim = f"{where}, whose header claims {shape} values of {dtype},"
        with open_file() as file, reporting_damage(claim, ValueError, OverflowError):
            array = np.load(where, "r") if mapped and 0 not in shape else npy_format.read_array(file)
            file.read(1)  # a compressed stream verifies its checksum at its end
        return array

    return shape, load


def _open_npz(path: Path) -> dict[str, Entry]:
    @contextmanager
    def member(name: str) -> Iterator[IO[bytes]]:
        errors = zipfile.BadZipFile, zlib.error, EOFError, RuntimeError
        with reporting_damage(path, *errors), zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as file:
            yield file

    with zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    entries = {name: _npy_entry(partial(member, name), f"{path}:{name}") for name in names}
    if {"format", "shape", "data"} <= entries.keys():
        import scipy.sparse

        for name in entries.keys() & _SPARSE_PARTS:
            entries.pop(name)[1]()  # SciPy would trust the sizes in their headers
        with reporting_damage(f"{path}, a SciPy sparse matrix,", Exception):
            if hasattr(matrix := scipy.sparse.load_npz(path), "check_format"):
                matrix.check_format(full_check=True)
        entries |= _loaded({"X": matrix})
    return entries


def _open_safetensors(path: Path) -> dict[str, Entry]:
    with reporting_damage(path, safetensors.SafetensorError):
        file = safetensors.safe_open(str(path), framework="pt")
    if "tracenorm_torch" in (file.metadata() or {}):
        raise ValueError(f"{path} is a model or checkpoint, where data is needed")
    names = file.keys()
    return {name: (tuple(file.get_slice(name).get_shape()), partial(file.get_tensor, name)) for name in names}


def _open_matlab(path: Path) -> dict[str, Entry]:
    """A file before version 7.3. A row or a column is a vector, and a struct's fields have names such as a/b."""
    import scipy.io

    with reporting_damage(path, Exception):
        listing = scipy.io.whosmat(path)
    check_memory(path, sum(8 * math.prod(shape) for _, shape, kind in listing if kind != "sparse"))
    with reporting_damage(path, Exception):
        return _loaded(dict(_struct_fields(scipy.io.loadmat(path, simplify_cells=True))))


def _struct_fields(struct: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _struct_fields(value, f"{prefix}{name}/")
        elif not name.startswith("__"):
            array = value if hasattr(value, "tocsr") else np.asarray(value)
            yield prefix + name, np.char.strip(array) if array.dtype.kind == "U" else array  # text is padded


def _loaded(arrays: dict[str, Any]) -> dict[str, Entry]:
    return {name: (tuple(getattr(array, "shape", ())), partial(arrays.get, name)) for name, array in arrays.items()}


_OPENERS: dict[str, Callable[[Path], dict[str, Entry]]] = {
    "npy": lambda path: {"arr_0": _npy_entry(partial(opened, path), path, not is_compressed(path))},
    "npz": _open_npz,
    "safetensors": _open_safetensors,
    "torch": lambda path: _loaded(read_torch(path)),
    "hdf5": lambda path: {
        name: (shape, partial(open_hdf5_array, path, name)) for name, shape in list_hdf5(path).items()
    },
    "matlab": _open_matlab,
}
