"""Data that stays where it is, on disk or in host memory, and reaches the device a block at a time."""

import mmap
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial, reduce
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.rows import RowMatrix, rows_per_block
from tracenorm_torch.runtime.memory import chunks

Shard = np.ndarray | Tensor
_CPU = torch.device("cpu")
# torch cannot index these unsigned types, so they are read as the others.
_SIGNED = {torch.uint16: torch.int32, torch.uint32: torch.int64, torch.uint64: torch.float32}


class Streamed(RowMatrix):
    """Shards of rows, one after another: NumPy arrays, memory maps or CPU tensors of any real type.

    While one block is in use, a thread reads the next from disk, into pinned memory if the device is a GPU.
    """

    def __init__(
        self,
        shards: Sequence[Shard],
        dtype: torch.dtype | None = None,
        device: torch.device = _CPU,
        budget: int | None = None,
        selection: Tensor | None = None,
    ) -> None:
        if not shards or any(shard.ndim != 2 or shard.shape[1] != shards[0].shape[1] for shard in shards):
            raise ValueError(f"shards must be matrices of one width, not {[tuple(shard.shape) for shard in shards]}")
        self.shards, self.budget, self.selection = list(shards), budget, selection
        dtypes = (as_tensor(shard[:0]).dtype for shard in shards)
        self.stored_dtype = reduce(torch.promote_types, (_SIGNED.get(dtype, dtype) for dtype in dtypes))
        self._ends = np.cumsum([len(shard) for shard in shards])
        self.shape = (int(self._ends[-1]) if selection is None else len(selection), shards[0].shape[1])
        self.dtype = dtype or (torch.float64 if self.stored_dtype == torch.float64 else torch.float32)
        self.device = device

    @property
    def is_half(self) -> bool:
        return self.stored_dtype in (torch.float16, torch.bfloat16)

    @property
    def device_dtype(self) -> torch.dtype:
        """The type in which rows travel to a GPU and stay there: the stored one, if that is the narrower."""
        return self.stored_dtype if self.stored_dtype.itemsize < self.dtype.itemsize else self.dtype

    def read_as(self, dtype: torch.dtype, device: torch.device, budget: int | None) -> "Streamed":
        return Streamed(self.shards, dtype, device, budget, self.selection).distributed_over(self.processes)

    def take(self, rows: Tensor) -> "Streamed":
        selection = rows.cpu() if self.selection is None else self.selection[rows.cpu()]
        return Streamed(self.shards, self.dtype, self.device, self.budget, selection).distributed_over(self.processes)

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        return ((rows, block.to(self.dtype)) for rows, block in self.stored_blocks())

    def stored_blocks(self) -> Iterator[tuple[slice, Tensor]]:
        return self.read(slice(0, self.shape[0]))

    def read(self, wanted: slice) -> Iterator[tuple[slice, Tensor]]:
        """Blocks of these rows from the shards. A GPU gets them in `device_dtype`."""
        size = rows_per_block(self.shape[1] * max(4, self.dtype.itemsize), self.device, self.budget)
        if not (spans := list(self._spans(wanted, size))):
            return
        shape = (min(size, wanted.stop - wanted.start), self.shape[1])
        is_gpu = self.device.type == "cuda"
        with torch.inference_mode(False):  # the reading thread is outside that mode, and could not fill its tensors
            buffers = (_Uploader if is_gpu else _Converter)(self, shape)
        # A new thread's current GPU is the first, where its waiting would leave a context for every process.
        choose_gpu = partial(torch.cuda.set_device, self.device) if is_gpu else None
        with ThreadPoolExecutor(1, initializer=choose_gpu) as reader:
            ahead = reader.submit(buffers.prepare, spans[0], 0)
            for turn, rows in enumerate(spans):
                block = buffers.deliver(ahead.result(), turn)
                if turn + 1 < len(spans):
                    ahead = reader.submit(buffers.prepare, spans[turn + 1], turn + 1)
                yield rows, block

    def stored(self, rows: slice) -> Tensor:
        """One span of rows in the stored type: a view, unless rows were selected."""
        if self.selection is None:
            index = int(np.searchsorted(self._ends, rows.start, side="right"))
            first = int(self._ends[index]) - len(self.shards[index])
            return as_tensor(self.shards[index][rows.start - first : rows.stop - first])
        wanted = self.selection[rows].numpy()
        owners = np.searchsorted(self._ends, wanted, side="right")
        gathered = torch.empty(len(wanted), self.shape[1], dtype=self.stored_dtype, device="cpu")
        for index in np.unique(owners):
            shard, here = self.shards[index], np.flatnonzero(owners == index)
            gathered[here] = as_tensor(shard[wanted[here] - self._ends[index] + len(shard)]).to(self.stored_dtype)
        return gathered

    def _spans(self, wanted: slice, size: int) -> Iterator[slice]:
        """No span crosses the end of a shard."""
        start = wanted.start
        for end in map(int, self._ends.clip(start, wanted.stop)) if self.selection is None else [wanted.stop]:
            yield from (slice(start + rows.start, start + rows.stop) for rows in chunks(end - start, size))
            start = end


class _Converter:
    """Blocks for any device but a CUDA GPU. Conversions share one buffer."""

    def __init__(self, matrix: Streamed, shape: tuple[int, int]) -> None:
        self.matrix, self.buffer = matrix, torch.empty(shape, dtype=matrix.dtype, device=matrix.device)

    def prepare(self, rows: slice, turn: int) -> Tensor:
        block = self.matrix.stored(rows)
        if block.is_contiguous() and block.numel():
            block.view(torch.uint8).numpy().ravel()[:: mmap.PAGESIZE].max()  # a byte of each page brings it in
        return block

    def deliver(self, block: Tensor, turn: int) -> Tensor:
        if block.dtype == self.buffer.dtype and block.device == self.buffer.device and block.is_contiguous():
            return block
        return self.buffer[: len(block)].copy_(block)


class _Uploader:
    """Two pairs of buffers in turn, copied on a stream of their own."""

    def __init__(self, matrix: Streamed, shape: tuple[int, int]) -> None:
        self.matrix, self.stream = matrix, torch.cuda.Stream(matrix.device)
        self.pinned = [torch.empty(shape, dtype=matrix.device_dtype, device="cpu", pin_memory=True) for _ in range(2)]
        self.uploaded = [torch.empty(shape, dtype=matrix.device_dtype, device=matrix.device) for _ in range(2)]
        self.copied: list[Any] = [None, None]
        self.released = torch.cuda.current_stream(matrix.device).record_event()

    def prepare(self, rows: slice, turn: int) -> Tensor:
        if (copied := self.copied[turn % 2]) is not None:
            copied.synchronize()
        return self.pinned[turn % 2][: rows.stop - rows.start].copy_(self.matrix.stored(rows))

    def deliver(self, block: Tensor, turn: int) -> Tensor:
        working = torch.cuda.current_stream(self.matrix.device)
        self.stream.wait_event(self.released)  # the work on the block before last, whose buffer this is
        with torch.cuda.stream(self.stream):
            uploaded = self.uploaded[turn % 2][: len(block)].copy_(block, non_blocking=True)
        self.copied[turn % 2], self.released = self.stream.record_event(), working.record_event()
        working.wait_stream(self.stream)
        return uploaded


def as_tensor(array: Shard) -> Tensor:
    """A tensor that shares the array's memory where torch can. It must never be written to."""
    if isinstance(array, Tensor):
        return array.detach()
    if array.dtype == np.longdouble:
        array = array.astype(np.float64)
    if not array.dtype.isnative or any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    if not array.flags.writeable:  # torch would warn, so it gets the same memory without that mark
        interface = array.__array_interface__ | {"data": (array.ctypes.data, False)}
        array = np.asarray(SimpleNamespace(__array_interface__=interface, owner=array))
    return torch.from_numpy(array)
