"""Products on a GPU's tensor cores, for work that only chooses where a solver goes next.

TF32 keeps 11 bits of each factor and sums in float32. It is on only during a call of `kernels.product` inside a
`reduced_precision` block, so that all other arithmetic, and a user's loss or callback, stays in true float32.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
import torch.nn.functional as F
from torch import Tensor

from tracenorm_torch.runtime.memory import chunks, rows_per_chunk
from tracenorm_torch.runtime.tf32 import with_tf32

_MULTIPLE = 8  # of the entries in a row as it is stored; cuBLAS's fast kernels load 16 bytes at a time
_ALIGNMENT = 16  # bytes
_DROPPED_BITS = 13  # of float32's 24
_is_reduced, _in_bfloat16 = ContextVar("is_precision_reduced", default=False), ContextVar("in_bfloat16", default=False)


@contextmanager
def reduced_precision(is_allowed: bool, in_bfloat16: bool = False) -> Iterator[None]:
    """A block in which products need only three digits. Nothing computed in it may be reported or enter a proof.

    `in_bfloat16` asks for two digits, on a CPU too. It is for hardware that has such products.
    """
    tokens = _is_reduced.set(is_allowed or in_bfloat16), _in_bfloat16.set(in_bfloat16)
    try:
        yield
    finally:
        _is_reduced.reset(tokens[0])
        _in_bfloat16.reset(tokens[1])


def is_precision_reduced() -> bool:
    return _is_reduced.get()


def is_in_bfloat16() -> bool:
    return _in_bfloat16.get()


def has_tf32(device: torch.device) -> bool:
    """Whether the device is a GPU of NVIDIA's Ampere generation or later."""
    return device.type == "cuda" and torch.cuda.get_device_capability(device) >= (8, 0)


def suits_tensor_cores(factor: Tensor) -> bool:
    """Whether a product with this factor may go to them."""
    return _is_reduced.get() and factor.dtype != torch.float64 and has_tf32(factor.device)


def aligned_columns(factor: Tensor) -> Tensor:
    """With the zero columns that spare tensor cores a padded copy of every product that it goes into."""
    return F.pad(factor, (0, -factor.shape[1] % _MULTIPLE)) if suits_tensor_cores(factor) else factor


def tensor_core_product(a: Tensor, b: Tensor, bias: Tensor | None = None, *, may_round_b: bool = False) -> Tensor:
    """a @ b (+ bias), with zeros to fill up each dimension that is contiguous in a, in b or in the result.

    Rounding errors in the examples' rows are independent, and average out. But weights are rounded alike for every
    row, which would stall a fit at a gap of about 1e-4 · lambda_max / lam. So b goes in as two terms, which hold 22 of
    its bits, unless `may_round_b`.
    """
    (rows, inner), columns = a.shape, b.shape[1]
    more_rows = -rows % _MULTIPLE if _is_by_columns(a) else 0
    more_inner = -inner % _MULTIPLE if _is_by_columns(b) or not _is_by_columns(a) else 0
    more_columns = -columns % _MULTIPLE
    for first_axis, (factor, more) in enumerate([(a, more_rows + more_inner), (b, more_inner + more_columns)]):
        size = _MULTIPLE * rows_per_chunk(_MULTIPLE * min(factor.shape) * factor.itemsize, factor.device)
        if max(factor.shape) > size and (more or not _is_aligned(factor)):
            return _product_in_pieces(a, b, bias, first_axis + (factor.shape[1] > len(factor)), size, may_round_b)
    a, b = _padded(a, more_rows, more_inner), _padded(b, more_inner, more_columns)
    if bias is not None and more_columns:
        bias = F.pad(bias, (0, more_columns))
    leading = b if may_round_b or b.dtype != torch.float32 else _leading_bits(b)
    with with_tf32():
        result = a @ leading if bias is None else torch.addmm(bias, a, leading)
        if leading is not b:
            result.addmm_(a, b - leading)
    return result[:rows, :columns]


def _product_in_pieces(a: Tensor, b: Tensor, bias: Tensor | None, axis: int, size: int, may_round_b: bool) -> Tensor:
    """Cut along a's rows (axis 0), the inner dimension (1) or b's columns (2), so that padding copies only a piece."""
    sizes = (*a.shape, b.shape[1])
    result = a.new_zeros(len(a), b.shape[1], dtype=torch.float32)
    for piece in chunks(sizes[axis], size):
        rows, inner, columns = (piece if own == axis else slice(None) for own in range(3))
        result[rows, columns].add_(tensor_core_product(a[rows, inner], b[inner, columns], may_round_b=may_round_b))
    return (result if bias is None else result.add_(bias)).to(a.dtype)


def _leading_bits(matrix: Tensor) -> Tensor:
    """The part that TF32 holds exactly."""
    return (matrix.view(torch.int32) & -(2**_DROPPED_BITS)).view(torch.float32)


def _is_by_columns(matrix: Tensor) -> bool:
    return matrix.stride(0) == 1 and matrix.stride(1) != 1


def _is_aligned(matrix: Tensor) -> bool:
    matrix, entries = matrix.T if _is_by_columns(matrix) else matrix, _ALIGNMENT // matrix.itemsize
    return bool(matrix.stride(1) == 1 and matrix.stride(0) % entries == matrix.storage_offset() % entries == 0)


def _padded(matrix: Tensor, more_rows: int, more_columns: int) -> Tensor:
    """In the same layout, with every stored row aligned. It is copied only if it must be."""
    if _is_by_columns(matrix):
        return _padded(matrix.T, more_columns, more_rows).T
    if _is_aligned(matrix) and not more_rows and not more_columns:
        return matrix
    rows, columns = matrix.shape
    padded = matrix.new_empty(rows + more_rows, columns + more_columns)
    padded[:rows, :columns] = matrix
    padded[rows:].zero_()
    padded[:rows, columns:].zero_()
    return padded
