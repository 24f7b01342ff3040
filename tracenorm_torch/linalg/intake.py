"""From the matrix that a user hands to `tn.linalg` to a checked operator."""

import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.base import LinearOperator, whole_shape
from tracenorm_torch.linalg.operators.centered import center_columns, column_moments
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.linalg.operators.rows import RowMatrix
from tracenorm_torch.linalg.operators.streamed import Streamed, as_tensor
from tracenorm_torch.runtime.collectives import Processes, processes_of
from tracenorm_torch.runtime.devices import Device, as_device
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.runtime.memory import budget_bytes


def as_operator(
    A: Any,
    *,
    center: bool = False,
    device: Device = None,
    process_group: object = None,
    memory_budget: float | str | None = None,
) -> LinearOperator:
    """A checked operator for a matrix, in float64 for float64 input and else in float32.

    The input is never modified, and sparse or mapped data is not densified. Every function of `tn.linalg` takes its
    matrix in this way, with these keywords. Where one also takes a `seed`, that makes its result repeatable.

    Args:
        A: A tensor, array, memory map, sparse matrix or DataFrame; a list of arrays or memory maps that hold
            consecutive rows; or a LinearOperator, ours or SciPy's, which cannot be centred or moved.
        center: Take each column's mean off, implicitly, as PCA needs.
        device: Where to work. By default, where A is.
        process_group: A holds only this process's rows. Results with a row for each row of A are distributed alike.
        memory_budget: Bytes, or text such as "4GiB". By default, half of the free memory.

    Examples:
        >>> import torch
        >>> import tracenorm_torch as tn
        >>> tn.linalg.as_operator([[1, 0], [3, 4]], center=True) @ torch.ones(2)
        tensor([-3.,  3.])
    """
    operator = unscanned_operator(A, center, device, process_group, memory_budget)
    if not center:
        check_entries(operator)
    return operator


def unscanned_operator(
    A: Any, center: bool, device: Device, process_group: object, memory_budget: float | str | None
) -> LinearOperator:
    """`as_operator` without the pass that looks for NaN, unless centring has to read the data anyway."""
    has_own_group = isinstance(A, LinearOperator) and process_group is None
    processes = A.processes if has_own_group else processes_of(process_group, device, A)
    with processes.failing_together():
        operator = _local_operator(A, device, processes, memory_budget)
    if len(kinds := set(processes.gather((operator.shape[1], str(operator.dtype))))) > 1:
        raise ValueError(f"every rank's rows must have one width and precision, not {sorted(kinds)}")
    rows, columns = whole_shape(operator)
    if rows == 0 or columns == 0:
        raise ValueError(f"A has no {'rows' if rows == 0 else 'columns'}")
    if not center:
        return operator
    if not isinstance(operator, RowMatrix):
        raise ValueError("center=True needs a data matrix: an operator must take the mean off in its own products")
    check_entries(operator)
    with solving():
        weights = torch.full(operator.shape[:1], 1 / rows, dtype=operator.dtype, device=operator.device)
        return center_columns(operator, column_moments(operator, weights))


def check_entries(operator: LinearOperator) -> None:
    """Name the first row of a data matrix that holds NaN or infinity, in all processes."""
    with operator.processes.failing_together():
        if isinstance(operator, RowMatrix):
            as_matrix(operator, "A")


def shared_budget(operator: LinearOperator, memory_budget: float | str | None) -> int:
    """The least budget of any process, so that all of them plan alike."""
    return min(operator.processes.gather(budget_bytes(memory_budget, operator.device)))


def _local_operator(A: Any, device: Device, processes: Processes, memory_budget: float | str | None) -> LinearOperator:
    budget = None if memory_budget is None else budget_bytes(memory_budget, torch.device("cpu"))
    if "scipy.sparse.linalg" in sys.modules and isinstance(A, sys.modules["scipy.sparse.linalg"].LinearOperator):
        A = _FromScipy(A)
    if isinstance(A, LinearOperator) and not isinstance(A, RowMatrix):
        if A.processes != processes:
            raise ValueError("process_group= distributes the rows of a data matrix, not those of an operator")
        if device is not None and as_device(device) != as_device(A.device):
            raise ValueError(f"an operator cannot be moved: it works on {A.device}, not on {device}")
        return A
    if isinstance(A, list | tuple) and A and all(isinstance(s, np.ndarray | Tensor) and s.ndim == 2 for s in A):
        A = _from_shards(A)
    return as_matrix(A, "A", device=device, processes=processes, budget=budget, check_finite=False)


def _from_shards(shards: Any) -> Streamed:
    for index, shard in enumerate(shards):
        if isinstance(shard, Tensor):
            is_plain = shard.device.type == "cpu" and shard.layout == torch.strided and not shard.is_complex()
        else:
            is_plain = shard.dtype.kind in "biuf" and not isinstance(shard, np.ma.MaskedArray)
        if not is_plain:
            raise ValueError(f"shard {index} of A must be a dense array of real numbers, in host memory or on disk")
    return Streamed(shards)


class _FromScipy(LinearOperator):
    def __init__(self, operator: Any) -> None:
        if operator.dtype.kind == "c":
            raise ValueError("A holds complex numbers. Complex data not supported")
        self.operator, self.shape = operator, operator.shape
        self.dtype = torch.float32 if operator.dtype == np.float32 else torch.float64

    def matmul(self, block: Tensor) -> Tensor:
        return as_tensor(np.array(self.operator.matmat(block.numpy()))).to(self.dtype)

    def rmatmul(self, block: Tensor) -> Tensor:
        return as_tensor(np.array(self.operator.rmatmat(block.numpy()))).to(self.dtype)
