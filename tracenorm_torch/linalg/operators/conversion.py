"""From whatever holds a user's matrix to a checked RowMatrix. The input is never modified."""

import sys
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.resident import Resident, rows_that_fit, upload_rows
from tracenorm_torch.linalg.operators.rows import Dense, RowMatrix
from tracenorm_torch.linalg.operators.sparse import Sparse
from tracenorm_torch.linalg.operators.streamed import Streamed, as_tensor
from tracenorm_torch.runtime.collectives import ALONE, Processes
from tracenorm_torch.runtime.memory import budget_bytes

Device = torch.device | str | int | None
Source = Tensor | np.ndarray | RowMatrix  # a matrix of real numbers, where and as it is stored
INPUTS_ATTRIBUTE = "_tracenorm_inputs"
_SAMPLED_CELLS = 8  # enough to tell a column of vectors, though its first cells may be empty


def as_matrix(
    data: Any,
    name: str = "X",
    *,
    dtype: torch.dtype | None = None,
    device: Device = None,
    processes: Processes = ALONE,
    budget: int | None = None,
    room: int | None = None,
    check_finite: bool = True,
) -> RowMatrix:
    """A tensor, array, memory map, sparse matrix, DataFrame or RowMatrix, ready for products.

    It stays on its own device, in float64 if it is float64 and else in float32, unless told otherwise. Memory maps on
    a CPU, and data whose copy would take over half the budget, are streamed. A GPU keeps a narrower type as it is.
    Given `room`, it takes as many rows from the host as fit that many bytes. Nothing is exchanged.
    """
    source = as_source(data, name)
    matrix = place(source, dtype or dtype_of(source), device_for(source, device), budget, room)
    if check_finite:
        check_is_finite(matrix, name)
    return matrix.spread_over(processes)


def as_source(data: Any, name: str) -> Source:
    """The first half of `as_matrix`, which moves nothing. `place` is the second."""
    source = _source(data, name)
    if source.shape[1] == 0:
        raise ValueError(f"{name} has no columns")
    return source


def dtype_of(source: Source) -> torch.dtype:
    return torch.float64 if source.dtype in (torch.float64, np.dtype("<f8"), np.dtype(">f8")) else torch.float32


def device_for(source: object, wanted: Device = None) -> torch.device:
    """The wanted device, or else the source's own."""
    own = source.device if isinstance(source, Tensor | RowMatrix) else "cpu"
    return as_device(own if wanted is None else wanted)


def check_is_finite(matrix: RowMatrix, name: str) -> None:
    if (row := matrix.first_bad_row()) is not None:
        raise ValueError(f"{name} has NaN or infinity in row {row} (counting from 0)")


def as_device(device: torch.device | str | int) -> torch.device:
    """A device that exists on this machine and can do the work, with its index."""
    try:
        wanted = torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"device must be something like 'cpu' or 'cuda:0', not {device!r}") from error
    if wanted.type == "mps":
        raise ValueError("Apple's MPS is not supported, since it has no float64: use device='cpu', or data on the CPU")
    if wanted.type == "cuda" and (not torch.cuda.is_available() or (wanted.index or 0) >= torch.cuda.device_count()):
        raise ValueError(f"device {str(wanted)!r} was asked for, but torch finds no such GPU")
    try:
        return torch.empty(0, device=wanted).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"device {str(wanted)!r} is not available on this machine") from error


def is_frame(data: object) -> bool:
    return "pandas" in sys.modules and isinstance(data, sys.modules["pandas"].DataFrame)


def is_tabular(data: Any) -> bool:
    """Whether it is a DataFrame, or one column of text."""
    if is_frame(data):
        return True
    is_column = isinstance(data, list | tuple) or getattr(data, "ndim", 0) == 1 and not isinstance(data, Tensor)
    return is_column and any(isinstance(cell, str) for cell in data)


def is_frame_of_features(data: Any) -> bool:
    """Whether it is a DataFrame that holds a matrix whole: in a column of vectors, or in sparse columns."""
    return is_frame(data) and data.shape[1] > 0 and bool(_vector_positions(data) or _is_sparse_frame(data))


def column_names(data: Any) -> list[str] | None:
    """A DataFrame's, if they are all text, or those of a table that `tn.io.read_data` read."""
    if not is_frame(data):
        return recorded_inputs(data).get("columns")
    are_features = all(isinstance(name, str) for name in data.columns) and not _vector_positions(data)
    return list(data.columns) if are_features else None


def recorded_inputs(data: Any) -> dict[str, Any]:
    """For a model's `inputs`: what `tn.io.read_data` noted on a matrix, or a DataFrame's column of vectors."""
    if is_frame(data):
        vectors = _vector_positions(data)
        return {"columns": None, "vector_column": str(data.columns[vectors[0]])} if vectors else {}
    return dict(getattr(data, INPUTS_ATTRIBUTE, {}))


def _source(data: Any, name: str) -> Source:
    if isinstance(data, RowMatrix):
        return data
    if is_frame(data):
        data = _frame_values(data, name)
    is_scipy = "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(data)
    if not is_scipy and not isinstance(data, Tensor):
        data = _numbers(data, name)
    if data.ndim != 2:
        raise ValueError(f"{name} must be a matrix with one example a row, but its shape is {tuple(data.shape)}")
    if data.is_complex() if isinstance(data, Tensor) else data.dtype.kind == "c":
        raise ValueError(f"{name} holds complex numbers. Complex data not supported")
    if is_scipy:
        return _from_scipy(data)
    if isinstance(data, Tensor):
        return data.detach() if data.layout == torch.strided else _from_torch_sparse(data.detach())
    return data


def _numbers(data: Any, name: str) -> np.ndarray:
    if isinstance(data, np.ma.MaskedArray):
        data = np.where(np.ma.getmaskarray(data), np.nan, data.data)
    try:
        array = data if isinstance(data, np.memmap) else np.asarray(data)
        if array.dtype == object and array.ndim == 1 and any(map(_is_vector, array[:_SAMPLED_CELLS])):
            array = _stack_vectors(array)
        return array if array.dtype.kind in "biufc" else array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a matrix of numbers: {error}") from error


def _is_vector(cell: object) -> bool:
    return isinstance(cell, list | tuple) or (isinstance(cell, np.ndarray | Tensor) and cell.ndim > 0)


def _stack_vectors(cells: np.ndarray) -> np.ndarray:
    vectors: list[np.ndarray] = []
    for row, cell in enumerate(cells):
        if isinstance(cell, Tensor):
            cell = cell.detach().to("cpu", torch.promote_types(cell.dtype, torch.float32)).numpy()
        vector = np.atleast_1d(np.squeeze(cell))
        if not _is_vector(cell) or vector.ndim != 1:
            raise ValueError(f"row {row} (counting from 0) holds no vector")
        if vectors and len(vector) != len(vectors[0]):
            raise ValueError(f"row {row} (counting from 0) has {len(vector)} numbers, and the first {len(vectors[0])}")
        vectors.append(vector)
    return np.stack(vectors)


def _vector_positions(frame: Any) -> list[int]:
    """The columns whose cells are lists of numbers."""

    def holds_numbers(cell: Any) -> bool:
        return _is_vector(cell) and len(cell) > 0 and not isinstance(cell[0], str | bytes | dict)

    candidates = (position for position, kind in enumerate(frame.dtypes) if kind.kind == "O")
    return [position for position in candidates if any(map(holds_numbers, frame.iloc[:_SAMPLED_CELLS, position]))]


def _frame_vectors(frame: Any, positions: list[int], name: str) -> np.ndarray:
    column = frame.columns[positions[0]]
    if len(positions) > 1:
        found = ", ".join(repr(frame.columns[position]) for position in positions)
        raise ValueError(f"{name} has several columns of vectors, {found}: pass one, as in {name}[[{column!r}]]")
    if frame.shape[1] > 1:
        message = f"the features are the vectors in column {column!r}, and the other columns of {name} are skipped"
        warnings.warn(message, stacklevel=1)
    return _numbers(frame.iloc[:, positions[0]], f"column {column!r} of {name}")


def _is_sparse_frame(frame: Any) -> bool:
    return hasattr(frame, "sparse") and all(kind.fill_value == 0 for kind in frame.dtypes)


def _frame_values(frame: Any, name: str) -> Any:
    if positions := _vector_positions(frame):
        return _frame_vectors(frame, positions, name)
    if frame.shape[1] and _is_sparse_frame(frame):
        return frame.sparse.to_coo()
    for position, (column, kind) in enumerate(frame.dtypes.items()):
        if kind.kind not in "biuf":
            try:
                if kind.kind != "O":
                    raise TypeError(f"it holds {kind}")
                frame.iloc[:, position].astype(np.float64)
            except (TypeError, ValueError) as error:
                advice = "tn.tune and tn.features.TableEncoder encode categories and text"
                raise ValueError(f"column {column!r} of {name} is not numeric: {error}. {advice}") from error
    is_double = any(kind.kind == "O" or str(kind).lower() == "float64" for kind in frame.dtypes)
    return frame.astype(np.float64 if is_double else np.float32).to_numpy()


def _from_scipy(data: Any) -> Sparse:
    rows = data.tocsr()
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return Sparse(as_tensor(rows.indptr), as_tensor(rows.indices), as_tensor(rows.data), rows.shape)


def _from_torch_sparse(data: Tensor) -> Sparse:
    shape = (data.shape[0], data.shape[1])
    if data.layout == torch.sparse_csr:
        return Sparse(data.crow_indices(), data.col_indices(), data.values(), shape)
    entries = data.to_sparse_coo().coalesce()
    rows, columns = entries.indices().contiguous()
    starts = torch.searchsorted(rows, torch.arange(shape[0] + 1, device=data.device))
    return Sparse(starts, columns, entries.values(), shape)


def place(source: Source, dtype: torch.dtype, device: torch.device, budget: int | None, room: int | None) -> RowMatrix:
    """The source as a matrix in this precision on this device: a view, a copy or a stream, as `as_matrix` says."""
    if isinstance(source, Sparse):
        return Sparse(
            source.starts.to(device), source.columns.to(device), source.values.to(device, dtype), source.shape
        )
    if isinstance(source, Dense):
        source = source.tensor
    if isinstance(source, RowMatrix) and not isinstance(source, Streamed):
        return source
    if not isinstance(source, Streamed | np.memmap):
        tensor = as_tensor(source)
        if tensor.device.type != "cpu":
            return _from_device(tensor.to(device), dtype, budget, room)
        is_ready = (
            tensor.dtype == dtype and tensor.device == device and (tensor.is_contiguous() or tensor.T.is_contiguous())
        )
        is_copied_whole = device.type == "cpu" or tensor.dtype == dtype
        if is_ready or (is_copied_whole and _fits(tensor, dtype, device, budget, room)):
            return Dense(tensor.to(device).to(dtype), budget)
        source = Streamed([tensor])
    streamed = (source if isinstance(source, Streamed) else Streamed([source])).read_as(dtype, device, budget)
    if device.type == "cpu" or isinstance(streamed, Resident):
        return streamed
    count = rows_that_fit(streamed, _room_for_copy(device, budget, room))
    if count == streamed.shape[0]:
        return _from_device(upload_rows(streamed, count), dtype, budget, room)
    return streamed if room is None or not count else Resident(streamed, upload_rows(streamed, count))


def _from_device(tensor: Tensor, dtype: torch.dtype, budget: int | None, room: int | None) -> RowMatrix:
    """A GPU never holds a wider copy of half-precision data, nor of any other if there is no room for it."""
    if tensor.dtype == dtype or tensor.device.type == "cpu":
        return Dense(tensor.to(dtype), budget)
    if tensor.itemsize >= torch.float32.itemsize and _fits(tensor, dtype, tensor.device, budget, room):
        return Dense(tensor.to(dtype), budget)
    return Resident.of(tensor, dtype, budget)


def _fits(tensor: Tensor, dtype: torch.dtype, device: torch.device, budget: int | None, room: int | None) -> bool:
    return tensor.numel() * dtype.itemsize <= _room_for_copy(device, budget, room)


def _room_for_copy(device: torch.device, budget: int | None, room: int | None) -> int:
    return budget_bytes(budget, device) // 2 if room is None or device.type == "cpu" else room
