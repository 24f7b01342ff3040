"""Sparse data matrices."""

import warnings
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.rows import RowMatrix
from tracenorm_torch.runtime.memory import chunks, rows_per_chunk


class Sparse(RowMatrix):
    """Compressed sparse rows, with no repeated entry: row i holds values[starts[i]:starts[i + 1]]."""

    is_sparse = True

    def __init__(self, starts: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> None:
        self.starts, self.columns, self.values = starts, columns.to(starts.dtype), values
        self.shape, self.dtype, self.device = shape, values.dtype, values.device

    @cached_property
    def transposed(self) -> "Sparse":
        """This rank's rows as columns: products with it are much faster than through a transposed view."""
        columns, order = self.columns.sort(stable=True)
        bounds = torch.arange(self.shape[1] + 1, dtype=columns.dtype, device=self.device)
        starts = torch.searchsorted(columns, bounds).to(self.starts.dtype)
        return Sparse(starts, self.row_of_each_entry()[order], self.values[order], self.shape[::-1])

    @property
    def row_cost(self) -> float:
        return 10 * len(self.values) / max(1, self.shape[0])

    def row_of_each_entry(self) -> Tensor:
        return torch.repeat_interleave(self.starts.diff(), output_size=len(self.values))

    def matmul(self, block: Tensor) -> Tensor:
        if block.shape[1] == 0 or len(self.values) == 0:
            return block.new_zeros(self.shape[0], block.shape[1])
        return self._csr @ block.contiguous()

    def local_rmatmul(self, block: Tensor) -> Tensor:
        return self.transposed.matmul(block)

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        for rows in chunks(self.shape[0], rows_per_chunk(self.shape[1] * self.dtype.itemsize, self.device)):
            yield rows, self.take(torch.arange(rows.start, rows.stop, device=self.device)).to_dense()

    def take(self, rows: Tensor) -> "Sparse":
        rows = rows.to(self.device)
        counts = self.starts.diff()[rows]
        starts = torch.cat([counts.new_zeros(1), counts.cumsum(0).to(counts.dtype)])
        offsets = torch.repeat_interleave(self.starts[rows] - starts[:-1], counts)
        entries = offsets + torch.arange(len(offsets), device=self.device)
        taken = Sparse(starts, self.columns[entries], self.values[entries], (len(rows), self.shape[1]))
        return taken.spread_over(self.ranks)

    def to_dense(self) -> Tensor:
        dense = self.values.new_zeros(self.shape)
        dense[self.row_of_each_entry(), self.columns] = self.values
        return dense

    def column_squares(self, weights: Tensor, centre: Tensor) -> Tensor:
        shares = weights[self.row_of_each_entry()]
        stored = torch.zeros_like(centre).index_add_(
            0, self.columns, shares * (self.values - centre[self.columns]) ** 2
        )
        unstored = weights.sum() - torch.zeros_like(centre).index_add_(0, self.columns, shares)
        is_full = self.transposed.starts.diff() == self.shape[0]
        return self.ranks.sum(stored + unstored.clamp(min=0).masked_fill(is_full, 0) * centre**2)

    def first_bad_row(self) -> int | None:
        bad = (~self.values.isfinite()).nonzero()
        return int(self.row_of_each_entry()[bad[0]]) if len(bad) else None

    @cached_property
    def _csr(self) -> Tensor:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            return torch.sparse_csr_tensor(
                self.starts, self.columns, self.values, self.shape, device=self.device, check_invariants=False
            )
