"""From whatever holds a user's matrix to a checked RowMatrix. The input is never modified."""

import sys
from typing import Any

import torch
from torch import Tensor

from tracenorm_torch.linalg.frames import as_array_of_numbers, frame_values, is_frame
from tracenorm_torch.linalg.operators.rows import RowMatrix
from tracenorm_torch.linalg.operators.sparse import Sparse
from tracenorm_torch.linalg.operators.streamed import as_tensor
from tracenorm_torch.linalg.placement import Source, device_for, dtype_of, place
from tracenorm_torch.runtime.collectives import ALONE, Processes
from tracenorm_torch.runtime.devices import Device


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
    return matrix.distributed_over(processes)


def as_source(data: Any, name: str) -> Source:
    """The first half of `as_matrix`, which moves nothing. `place` is the second."""
    source = _source(data, name)
    if source.shape[1] == 0:
        raise ValueError(f"{name} has no columns")
    return source


def check_is_finite(matrix: RowMatrix, name: str) -> None:
    if (row := matrix.first_bad_row()) is not None:
        raise ValueError(f"{name} has NaN or infinity in row {row} (counting from 0)")


def _source(data: Any, name: str) -> Source:
    if isinstance(data, RowMatrix):
        return data
    if is_frame(data):
        data = frame_values(data, name)
    is_scipy = "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(data)
    if not is_scipy and not isinstance(data, Tensor):
        data = as_array_of_numbers(data, name)
    if data.ndim != 2:
        raise ValueError(f"{name} must be a matrix with one example a row, but its shape is {tuple(data.shape)}")
    if data.is_complex() if isinstance(data, Tensor) else data.dtype.kind == "c":
        raise ValueError(f"{name} holds complex numbers. Complex data not supported")
    if is_scipy:
        return _from_scipy(data)
    if isinstance(data, Tensor):
        return data.detach() if data.layout == torch.strided else _from_torch_sparse(data.detach())
    return data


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
