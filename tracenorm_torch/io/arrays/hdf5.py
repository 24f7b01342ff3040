"""HDF5 files, whose matrices stay on disk."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tracenorm_torch.io.files import reporting_damage
from tracenorm_torch.io.limits import check_memory

_ERRORS = (OSError, RuntimeError, KeyError)


@dataclass(frozen=True)
class Hdf5Rows:
    """A run of rows of a chunked or compressed dataset. Indexing reads them, which is all that `Streamed` needs."""

    path: Path
    dataset: Any
    rows: range
    dtype: np.dtype
    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), math.prod(self.dataset.shape[1:])

    def __len__(self) -> int:
        return len(self.rows)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, wanted: slice | np.ndarray) -> np.ndarray:
        with reporting_damage(self.path, *_ERRORS):
            if isinstance(wanted, slice):
                return self.dataset[self.rows[wanted].start : self.rows[wanted].stop].reshape(-1, self.shape[1])
            height = (self.dataset.chunks or (1,))[0]  # h5py's own lists of rows are very slow, so chunks are read
            chunks, within = np.divmod(wanted + self.rows.start, height)
            gathered = np.empty((len(wanted), self.shape[1]), self.dtype)
            for chunk in np.unique(chunks):
                block = self.dataset[chunk * height : (chunk + 1) * height].reshape(-1, self.shape[1])
                gathered[chunks == chunk] = block[within[chunks == chunk]]
            return gathered


def list_hdf5(path: Path) -> dict[str, tuple[int, ...]]:
    """The shape of each dataset, at any depth. MATLAB stores its arrays transposed, and a vector as a matrix."""
    h5py, shapes = _import_h5py(path), dict[str, tuple[int, ...]]()

    def visit(name: str, node: Any) -> None:
        if "pandas_type" in node.attrs:
            raise ValueError(f"{path} is a pandas store: load it with pandas.read_hdf, and save it with to_parquet")
        if "MATLAB_sparse" in node.attrs:
            shapes[name] = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        elif isinstance(node, h5py.Dataset) and not name.startswith("#") and "MATLAB_sparse" not in node.parent.attrs:
            is_matlabs = "MATLAB_class" in node.attrs
            shapes[name] = tuple(side for side in node.shape[::-1] if side != 1) if is_matlabs else node.shape or ()

    with reporting_damage(path, *_ERRORS), h5py.File(path, "r") as file:
        file.visititems(visit)
    return shapes


def open_hdf5_array(path: Path, name: str) -> Any:
    """A matrix of numbers as a memory map, or as `Hdf5Rows` if it is not stored in one piece. All else in memory."""
    h5py = _import_h5py(path)
    with reporting_damage(path, *_ERRORS):
        dataset = h5py.File(path, "r")[name]  # the file closes with the last reference to its dataset
        if "MATLAB_class" in dataset.attrs:
            return _read_matlab(dataset, f"{path}:{name}")
        for source in dataset.virtual_sources() if dataset.is_virtual else ():  # h5py would fill a lost one with zeros
            places = [path] if source.file_name == "." else [path.parent / source.file_name, Path(source.file_name)]
            if not any(place.is_file() and source.dset_name in h5py.File(place, "r") for place in places):
                raise ValueError(f"{path}:{name} takes rows from {source.file_name}:{source.dset_name}, which is gone")
        if h5py.check_string_dtype(dataset.dtype):
            return np.asarray(dataset.asstr("utf-8", "backslashreplace")[()])
        if dataset.ndim < 2 or dataset.dtype.kind not in "biuf" or dataset.size == 0:
            check_memory(f"{path}:{name}", dataset.nbytes)
            return np.asarray(dataset[()])
        offset = dataset.id.get_offset()
        if offset is not None and dataset.id.get_storage_size() == dataset.nbytes:
            return np.memmap(path, dataset.dtype, "r", offset, dataset.shape)
        return Hdf5Rows(path, dataset, range(len(dataset)), dataset.dtype)


def _import_h5py(path: Path) -> Any:
    try:
        import h5py
    except ImportError as error:
        raise ValueError(f"reading {path} needs h5py: pip install 'tracenorm-torch[hdf5]'") from error
    return h5py


def _read_matlab(node: Any, where: str) -> Any:
    if "MATLAB_sparse" in node.attrs:
        import scipy.sparse

        parts = tuple(node[part][()] for part in ("data", "ir", "jc"))
        return scipy.sparse.csc_array(parts, (int(node.attrs["MATLAB_sparse"]), len(parts[2]) - 1))
    check_memory(where, node.nbytes)
    values = np.squeeze(node[()].T)
    if values.dtype == object:  # a cell array, which refers to its cells
        return np.array([_read_matlab(node.file[cell], where) for cell in values.ravel()], object).squeeze()
    is_text = node.attrs["MATLAB_class"] == b"char"
    return np.array(["".join(map(chr, row)).strip() for row in np.atleast_2d(values)]) if is_text else values
