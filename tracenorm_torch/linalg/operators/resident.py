"""Data that is kept on a GPU in its stored type, as much of it as there is room for."""

from collections.abc import Iterator

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.rows import rows_per_block
from tracenorm_torch.linalg.operators.streamed import Streamed
from tracenorm_torch.runtime.kernels import product
from tracenorm_torch.runtime.memory import GIB, budget_bytes, chunks
from tracenorm_torch.runtime.summation import PIECE_ROWS
from tracenorm_torch.runtime.tensor_cores import is_precision_reduced

_LARGEST_BLOCK, _BLOCKS_IN_BUDGET = GIB, 16  # for very wide rows, in the working precision
_SUMMED_COLUMNS = 4096  # tensor cores may truncate as they add; over this many terms that costs about 1e-5 at most
_SAME_SIZE_SIGNED = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}


class Resident(Streamed):
    """A streamed matrix whose first rows, or all, are already on its device. Products convert a block at a time."""

    def __init__(self, source: Streamed, kept: Tensor, positions: Tensor | None = None) -> None:
        """`kept` holds the source's first rows. With `positions`, on the host, those rows are kept[positions]."""
        super().__init__(source.shards, source.dtype, source.device, source.budget, source.selection)
        self.kept, self.positions, self.processes = kept, positions, source.processes
        self._device_positions = None if positions is None else positions.to(kept.device)

    @property
    def kept_rows(self) -> int:
        return len(self.kept if self.positions is None else self.positions)

    @property
    def is_resident(self) -> bool:
        return self.kept_rows == self.shape[0]

    def read_as(self, dtype: torch.dtype, device: torch.device, budget: int | None) -> Streamed:
        if device == self.device:
            return Resident(super().read_as(dtype, device, budget), self.kept, self.positions)
        shards = [shard.cpu() if isinstance(shard, Tensor) else shard for shard in self.shards]
        return Streamed(shards, dtype, device, budget, self.selection).distributed_over(self.processes)

    def take(self, rows: Tensor) -> Streamed:
        """It copies nothing. From the first of these rows that is not on the device, the rest are streamed."""
        rows = rows.cpu()
        leading = rows[: int((rows < self.kept_rows).cumprod(0).sum())]
        return Resident(super().take(rows), self.kept, leading if self.positions is None else self.positions[leading])

    def matmul(self, block: Tensor) -> Tensor:
        if not is_precision_reduced():
            return super().matmul(block)
        result = block.new_zeros(self.shape[0], block.shape[1])
        for rows, part in self.blocks():
            for columns in chunks(self.shape[1], _SUMMED_COLUMNS):
                result[rows].add_(product(part[:, columns], block[columns]))
        return result

    def stored_blocks(self) -> Iterator[tuple[slice, Tensor]]:
        row_bytes = self.shape[1] * self.dtype.itemsize
        affordable = min(budget_bytes(self.budget, self.device) // _BLOCKS_IN_BUDGET, _LARGEST_BLOCK) // row_bytes
        size = rows_per_block(row_bytes, self.device, self.budget)
        size = max(size, PIECE_ROWS) if affordable >= PIECE_ROWS else size  # each block passes over the other operand
        for rows in chunks(self.kept_rows, size):
            positions = self._device_positions
            yield rows, self.kept[rows] if positions is None else select_rows(self.kept, positions[rows])
        if not self.is_resident:
            yield from self.read(slice(self.kept_rows, self.shape[0]))


def select_rows(tensor: Tensor, rows: Tensor) -> Tensor:
    """tensor[rows], also for the unsigned types that CUDA cannot index."""
    if tensor.dtype in _SAME_SIZE_SIGNED:
        return tensor.view(_SAME_SIZE_SIGNED[tensor.dtype])[rows].view(tensor.dtype)
    return tensor[rows]
