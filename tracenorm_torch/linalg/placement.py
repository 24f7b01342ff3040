"""Where a matrix lies during the work, and in which precision: as a view, a copy or a stream."""

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.resident import Resident
from tracenorm_torch.linalg.operators.rows import Dense, RowMatrix
from tracenorm_torch.linalg.operators.sparse import Sparse
from tracenorm_torch.linalg.operators.streamed import Streamed, as_tensor
from tracenorm_torch.runtime.devices import Device, as_device
from tracenorm_torch.runtime.memory import budget_bytes

Source = Tensor | np.ndarray | RowMatrix  # a matrix of real numbers, where and as it is stored


def dtype_of(source: Source) -> torch.dtype:
    return torch.float64 if source.dtype in (torch.float64, np.dtype("<f8"), np.dtype(">f8")) else torch.float32


def device_for(source: object, wanted: Device = None) -> torch.device:
    """The wanted device, or else the source's own."""
    own = source.device if isinstance(source, Tensor | RowMatrix) else "cpu"
    return as_device(own if wanted is None else wanted)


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
    rows, columns = streamed.shape
    fitting = _room_for_copy(device, budget, room) // (columns * streamed.device_dtype.itemsize)
    if fitting >= rows:
        return _from_device(_upload(streamed, rows), dtype, budget, room)
    return streamed if room is None or not fitting else Resident(streamed, _upload(streamed, fitting))


def _upload(source: Streamed, count: int) -> Tensor:
    """The first rows on the device, a block at a time, so that neither side holds a second copy."""
    kept = torch.empty(count, source.shape[1], dtype=source.device_dtype, device=source.device)
    for rows, block in source.read(slice(0, count)):
        kept[rows] = block
    return kept


def _from_device(tensor: Tensor, dtype: torch.dtype, budget: int | None, room: int | None) -> RowMatrix:
    """A GPU never holds a wider copy of half-precision data, nor of any other if there is no room for it."""
    if tensor.dtype == dtype or tensor.device.type == "cpu":
        return Dense(tensor.to(dtype), budget)
    if tensor.itemsize >= torch.float32.itemsize and _fits(tensor, dtype, tensor.device, budget, room):
        return Dense(tensor.to(dtype), budget)
    return Resident(Streamed([tensor], dtype, tensor.device, budget), tensor)


def _fits(tensor: Tensor, dtype: torch.dtype, device: torch.device, budget: int | None, room: int | None) -> bool:
    return tensor.numel() * dtype.itemsize <= _room_for_copy(device, budget, room)


def _room_for_copy(device: torch.device, budget: int | None, room: int | None) -> int:
    return budget_bytes(budget, device) // 2 if room is None or device.type == "cpu" else room
