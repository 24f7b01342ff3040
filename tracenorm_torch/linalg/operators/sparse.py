"""Sparse data matrices."""

import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tracenorm_torch.linalg.operators.rows import RowMap, RowMatrix
from tracenorm_torch.runtime.memory import MIB, chunks, empty_matrix, needs_fresh_pages, rows_per_chunk
from tracenorm_torch.runtime.summation import group_sums

_PIECE_ENTRIES = 512  # a sparse kernel adds a row's terms one by one, so a longer row is summed in pieces
_SHORT_SLICE = 2**14  # rows, whose sums keep enough digits for a step even if they are not cut into pieces
_LEAST_BAG_WIDTH = 16  # columns of a block, from which the kernel for embeddings is the quicker
_BLOCK_ENTRIES = 2**21  # worked on at once: the temporaries of a sort take several times the entries' own memory


class _Pieces(NamedTuple):
    """Rows cut into pieces of bounded length. The entries stay as they are, and only `starts` is finer."""

    starts: Tensor
    firsts: Tensor  # each row's first piece
    long_rows: Tensor  # the rows of several pieces
    parts: Tensor  # those rows' pieces
    owners: Tensor  # each part's position in `long_rows`


class Sparse(RowMatrix):
    """Compressed sparse rows, with no repeated entry: row i holds values[starts[i]:starts[i + 1]]."""

    is_sparse = True
    _slice_size = 0  # of the slices that are kept

    def __init__(self, starts: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> None:
        self.starts, self.columns, self.values = starts, columns.to(starts.dtype), values
        self.shape, self.dtype, self.device = shape, values.dtype, values.device

    @cached_property
    def transposed(self) -> "Sparse":
        """This process's rows as columns: products with it are much faster than through a transposed view."""
        bounds = torch.arange(self.shape[1] + 1, dtype=self.columns.dtype, device=self.device)
        starts = F.pad(self._column_counts.cumsum(0, dtype=self.starts.dtype), (1, 0))
        rows, values, free = torch.empty_like(self.columns), torch.empty_like(self.values), starts[:-1].clone()
        for own_rows, own_columns, own_values in self._entry_blocks():  # a counting sort
            columns, order = own_columns.sort(stable=True)
            own_starts = torch.searchsorted(columns, bounds)
            places = (free - own_starts[:-1])[columns] + torch.arange(len(columns), device=self.device)
            rows[places], values[places] = own_rows[order], own_values[order]
            free += own_starts.diff()
        return Sparse(starts, rows, values, self.shape[::-1])

    @property
    def row_cost(self) -> float:
        return 10 * len(self.values) / max(1, self.shape[0])

    def row_of_each_entry(self) -> Tensor:
        return torch.repeat_interleave(self.starts.diff(), output_size=len(self.values))

    def matmul(self, block: Tensor) -> Tensor:
        if block.shape[1] == 0 or len(self.values) == 0:
            return block.new_zeros(self.shape[0], block.shape[1])
        pieces, block = self._pieces, block.contiguous()
        if self.device.type == "cpu" and block.dtype == torch.float32 and block.shape[1] >= _LEAST_BAG_WIDTH:
            sums = weighted_sums(block, self.columns, self.starts if pieces is None else pieces.starts, self.values)
        else:
            sums = self._csr_of_pieces @ block
        if pieces is None:
            return sums
        long_sums = group_sums(sums[pieces.parts], pieces.owners, len(pieces.long_rows)).to(self.dtype)
        result = torch.index_select(sums, 0, pieces.firsts) if sums.requires_grad else _compacted(sums, pieces.firsts)
        result[pieces.long_rows] = long_sums
        return result

    def with_values(self, values: Tensor) -> "Sparse":
        """Other values in the same places."""
        other = Sparse(self.starts, self.columns, values, self.shape)
        other._pieces = self._pieces
        return other

    @cached_property
    def squared(self) -> "Sparse":
        """Entry by entry."""
        return self.with_values(self.values.square()).distributed_over(self.processes)

    def shifted(self, shift: Tensor) -> "Sparse":
        """A copy with the shifted columns stored in full. A column with a large mean is nearly full as it is."""
        height = self.shape[0]
        size = max(1, _BLOCK_ENTRIES * height // max(1, len(self.values)))
        blocks = [self.take(rows)._shifted(shift) for rows in torch.arange(height, device=self.device).split(size)]
        counts, columns, values = (torch.cat(parts) for parts in zip(*blocks, strict=True))
        index_dtype = self.starts.dtype if len(values) <= torch.iinfo(self.starts.dtype).max else torch.int64
        starts = F.pad(counts.cumsum(0, dtype=index_dtype), (1, 0))
        return Sparse(starts, columns, values, self.shape).distributed_over(self.processes)

    def local_rmatmul(self, block: Tensor) -> Tensor:
        return self.transposed.matmul(block)

    def local_round_trip(self, block: Tensor, row: Tensor, through: RowMap, budget: int) -> tuple[Tensor, Tensor]:
        """Each slice of rows costs a pass over the result, so it has as many rows as that, if the budget allows."""
        row_bytes, block = block.shape[1] * self.dtype.itemsize, block.contiguous()
        size = rows_per_chunk(row_bytes, self.device, budget, cpu_bytes=max(16 * MIB, block.nbytes))
        products, sums = None, torch.zeros_like(row)
        for rows, part in self._slices(size):
            mapped = through(rows, part.matmul_plus(block, row)) if part.shape[0] else block[:0]
            products = part.local_rmatmul(mapped) if products is None else products.add_(part.local_rmatmul(mapped))
            sums += mapped.sum(0)
        assert products is not None
        return products, sums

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
        return taken.distributed_over(self.processes)

    def to_dense(self) -> Tensor:
        dense = self.values.new_zeros(self.shape)
        dense[self.row_of_each_entry(), self.columns] = self.values
        return dense

    def column_squares(self, weights: Tensor, centre: Tensor) -> Tensor:
        return self.processes.sum(self.local_moments_about(weights, centre)[1])

    def local_moments_about(self, weights: Tensor, centre: Tensor) -> tuple[Tensor, Tensor]:
        totals = centre.new_zeros(self.shape[1], 3, dtype=torch.float64)
        for rows, columns, values in self._entry_blocks():
            shares, deviations = weights[rows], values - centre[columns]
            terms = torch.stack([shares, shares * deviations, shares * deviations.square_()], 1)
            totals += group_sums(terms, columns, self.shape[1])
        stored_weight, sums, squares = totals.T
        unstored_weight = weights.sum(dtype=torch.float64) - stored_weight
        is_full = self._column_counts == self.shape[0]
        unstored_sums = unstored_weight.clamp(min=0).masked_fill(is_full, 0) * centre
        return (sums - unstored_sums).to(self.dtype), (squares + unstored_sums * centre).to(self.dtype)

    def first_bad_row(self) -> int | None:
        bad = (~self.values.isfinite()).nonzero()
        return int(self.row_of_each_entry()[bad[0]]) if len(bad) else None

    def _slices(self, size: int) -> list[tuple[slice, "Sparse"]]:
        """Consecutive rows. The last size's are kept, with their transposes."""
        if size >= self.shape[0]:
            return [(slice(0, self.shape[0]), self)]
        if self._slice_size != size:
            self._slice_size, spans = size, chunks(self.shape[0], size)
            self._kept_slices = [(at, self.take(torch.arange(at.start, at.stop, device=self.device))) for at in spans]
            for _, part in self._kept_slices if size <= _SHORT_SLICE else ():
                part.transposed._pieces = None
        return self._kept_slices

    def _entry_blocks(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """The entries' rows, columns and values, in blocks that are each worth a pass over all the columns."""
        size = max(_BLOCK_ENTRIES, self.shape[1])
        return zip(*(part.split(size) for part in (self.row_of_each_entry(), self.columns, self.values)), strict=True)

    def _shifted(self, shift: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`shifted` all at once: each row's number of entries, and their columns and values."""
        rows, columns, height = self.row_of_each_entry().long(), self.columns.long(), self.shape[0]
        moved = shift.nonzero()[:, 0]
        is_moved = (shift != 0)[columns]
        full = (-shift[moved]).repeat(height, 1)
        full[rows[is_moved], torch.searchsorted(moved, columns[is_moved])] += self.values[is_moved]
        every_row = torch.arange(height + 1, device=self.device)
        rows = torch.cat([rows[~is_moved], every_row[:-1].repeat_interleave(len(moved))])
        columns = torch.cat([columns[~is_moved], moved.repeat(height)])
        places, order = (rows * self.shape[1] + columns).sort()
        values = torch.cat([self.values[~is_moved], full.flatten()])[order]
        return torch.searchsorted(places, every_row * self.shape[1]).diff(), columns[order].to(self.columns), values

    @cached_property
    def _column_counts(self) -> Tensor:
        ones = self.columns.new_ones(()).expand(len(self.columns))
        return self.columns.new_zeros(self.shape[1]).index_add_(0, self.columns, ones)

    @cached_property
    def _pieces(self) -> _Pieces | None:
        """None if no row needs cutting."""
        if self.dtype == torch.float64 or self.shape[1] <= _PIECE_ENTRIES:
            return None
        counts = ((self.starts.diff() - 1) // _PIECE_ENTRIES + 1).clamp_(min=1).long()
        long_rows = (counts > 1).nonzero()[:, 0]
        if not len(long_rows):
            return None
        rows, firsts = torch.repeat_interleave(counts), counts.cumsum(0) - counts
        offsets = (torch.arange(len(rows), device=self.device) - firsts[rows]) * _PIECE_ENTRIES
        starts = torch.cat([self.starts[rows] + offsets.to(self.starts.dtype), self.starts[-1:]])
        parts = (counts[rows] > 1).nonzero()[:, 0]
        return _Pieces(starts, firsts, long_rows, parts, torch.searchsorted(long_rows, rows[parts]))

    @cached_property
    def _csr_of_pieces(self) -> Tensor:
        starts = self.starts if self._pieces is None else self._pieces.starts
        shape = (len(starts) - 1, self.shape[1])
        return csr_tensor(starts, self.columns, self.values, shape)


def weighted_sums(matrix: Tensor, indices: Tensor, starts: Tensor, values: Tensor) -> Tensor:
    """A sparse matrix in CSR form times `matrix`. On a CPU, torch's kernel for embeddings beats its sparse one."""
    count = len(starts) - 1
    if not needs_fresh_pages(matrix, count, matrix.shape[1]) or count == 1:
        return F.embedding_bag(indices, matrix, starts, mode="sum", per_sample_weights=values, include_last_offset=True)
    result = empty_matrix(matrix, count, matrix.shape[1])
    for rows in chunks(count, rows_per_chunk(matrix[0].nbytes, matrix.device)):
        own = starts[rows.start : rows.stop + 1]
        entries = slice(int(own[0]), int(own[-1]))
        result[rows] = weighted_sums(matrix, indices[entries], own - own[0], values[entries])
    return result


def _compacted(matrix: Tensor, rows: Tensor) -> Tensor:
    """These rows, which rise. They move up in place if a copy would need fresh pages."""
    if not needs_fresh_pages(matrix, len(rows), matrix.shape[1]) or len(matrix) > 2 * len(rows):
        return matrix.index_select(0, rows)
    for part in chunks(len(rows), rows_per_chunk(matrix[0].nbytes, matrix.device)):
        matrix[part] = matrix.index_select(0, rows[part])
    return matrix[: len(rows)].detach()  # autograd would not let a view be changed in place


def csr_tensor(starts: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    """torch's own, unchecked."""
    # torch 2.11 and 2.12 warn if the process-wide flag for checks is unset, before they read `check_invariants=`.
    with torch.sparse.check_sparse_tensor_invariants(False):
        return torch.sparse_csr_tensor(starts, columns, values, shape, device=values.device)


# torch warns of a process's first CSR tensor. That one is made on import, so that no call has to touch the filters.
with warnings.catch_warnings(action="ignore", category=UserWarning), torch.device("cpu"):
    csr_tensor(torch.tensor([0, 1]), torch.tensor([0]), torch.ones(1), (1, 1))
