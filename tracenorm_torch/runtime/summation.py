"""Sums over rows that stay accurate however many rows there are, in any order, on any device.

A float32 product may keep one accumulator for its whole inner dimension, as a GPU's does, and then loses a digit for
every tenfold in rows. So no product here sees more than a few thousand rows, and the pieces are added in float64.
"""

import torch
from torch import Tensor

from tracenorm_torch.runtime.kernels import add_product, product
from tracenorm_torch.runtime.tensor_cores import suits_tensor_cores

PIECE_ROWS = 4096  # in one product; fewer would spend a CPU's time on reading and writing a large result
_TENSOR_CORE_ROWS = 4 * PIECE_ROWS  # tensor cores finish a shorter piece before the next can be launched
_THIN_PIECE_ROWS = 512  # where the result is small, shorter pieces are free
_THIN_ENTRIES = 2**12  # of a result whose pieces are taken in one batched product, to spare many small calls
_RECENT_TERMS = 16  # pieces added in the working precision, which spares a short sum any float64 copy


class RowSum:
    """A running sum of terms that each cover a few rows."""

    def __init__(self, like: Tensor, *shape: int) -> None:
        self._recent = like.new_zeros(shape)
        self._recent_terms = 0
        self._earlier: Tensor | None = None  # in float64

    def add(self, term: Tensor) -> None:
        self._make_room()
        self._recent += term

    def add_product(self, a: Tensor, b: Tensor) -> None:
        """Add a @ b, whose inner dimension runs over rows. The product is taken in a's type."""
        rows = len(b)
        if a.dtype == torch.float64 or rows <= _THIN_PIECE_ROWS:
            self._add_piece(a, b)
        elif self._recent.numel() <= _THIN_ENTRIES and a.dtype == b.dtype and rows > PIECE_ROWS:
            self.add(_batched_sum(a, b))
        else:
            size = _TENSOR_CORE_ROWS if suits_tensor_cores(a) else PIECE_ROWS
            for left, right in zip(a.split(size, 1), b.split(size), strict=True):
                self._add_piece(left, right)

    def total(self) -> Tensor:
        """The sum, in the working precision."""
        return self._recent if self._earlier is None else (self._earlier + self._recent).to(self._recent.dtype)

    def _add_piece(self, a: Tensor, b: Tensor) -> None:
        self._make_room()
        add_product(self._recent, a, b)

    def _make_room(self) -> None:
        if self._recent_terms >= _RECENT_TERMS and self._recent.dtype != torch.float64:
            self._earlier = self._recent.double() if self._earlier is None else self._earlier.add_(self._recent)
            self._recent.zero_()
            self._recent_terms = 0
        self._recent_terms += 1


def row_product(a: Tensor, b: Tensor) -> Tensor:
    """aᵀ @ b for matrices that have a row for each example. Not for autograd."""
    if len(a) <= PIECE_ROWS or a.dtype == torch.float64:
        return product(a.T, b)
    total = RowSum(b, a.shape[1], b.shape[1])
    total.add_product(a.T, b)
    return total.total()


def group_sums(rows: Tensor, groups: Tensor, count: int) -> Tensor:
    """The sum of the rows (n, m) in each of `count` groups, in float64."""
    sums = rows.new_zeros(count, rows.shape[1], dtype=torch.float64)
    size = max(PIECE_ROWS, 2**20 // max(1, rows.shape[1]))  # bounds the float64 copy
    for piece, own in zip(rows.split(size), groups.split(size), strict=True):
        sums.index_add_(0, own, piece.to(sums.dtype))
    return sums


def weighted_total(values: Tensor, weights: Tensor) -> Tensor:
    """Σ weight · value in the weights' precision. A row of no weight may have overflowed."""
    return (values.to(weights.dtype) * weights).masked_fill_(weights == 0, 0).sum()


def _batched_sum(a: Tensor, b: Tensor) -> Tensor:
    total = a.new_zeros(len(a), b.shape[1], dtype=torch.float64)
    whole = len(b) - len(b) % _THIN_PIECE_ROWS
    batch = _THIN_PIECE_ROWS * 1024  # rows, whose pieces' results take at most 16 MiB
    for left, right in zip(a[:, :whole].split(batch, 1), b[:whole].split(batch), strict=True):
        shape = (len(right) // _THIN_PIECE_ROWS, _THIN_PIECE_ROWS)
        pieces = torch.bmm(left.unflatten(1, shape).transpose(0, 1), right.unflatten(0, shape))
        total += pieces.sum(0, dtype=total.dtype)
    return total.add_(a[:, whole:] @ b[whole:])
