"""The one module that talks to torch.distributed."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")


class RankLostError(RuntimeError):
    """Another process of the group died or stopped answering."""


@dataclass(frozen=True)
class Ranks:
    """The processes that share a matrix's rows. Without a group there is one, and every exchange is free."""

    group: Any = None

    @property
    def size(self) -> int:
        return 1 if self.group is None else dist.get_world_size(self.group)

    @property
    def index(self) -> int:
        return 0 if self.group is None else dist.get_rank(self.group)

    @property
    def is_first(self) -> bool:
        return self.index == 0

    def sum(self, tensor: Tensor) -> Tensor:
        return self._reduce(tensor, "SUM")

    def max(self, tensor: Tensor) -> Tensor:
        return self._reduce(tensor, "MAX")

    def sum_each(self, *tensors: Tensor) -> list[Tensor]:
        """Several sums in one exchange."""
        if self.size == 1:
            return list(tensors)
        parts = self.sum(torch.cat([t.flatten() for t in tensors])).split([t.numel() for t in tensors])
        return [part.view(t.shape).to(t.dtype) for part, t in zip(parts, tensors, strict=True)]

    def any(self, flag: bool) -> bool:
        return flag if self.size == 1 else bool(self.max(torch.tensor([int(flag)])))

    def first(self, tensor: Tensor) -> Tensor:
        """The first rank's copy of a tensor that has one shape everywhere."""
        if self.size == 1:
            return tensor
        staged = self._staged(tensor)
        with self._exchange():
            dist.broadcast(staged, dist.get_global_rank(self.group, 0), group=self.group)
        return staged.to(tensor.device)

    def gather(self, value: T) -> list[T]:
        """Every rank's small Python value, in rank order."""
        values = [value] * self.size
        if self.size > 1:
            with self._exchange():
                dist.all_gather_object(values, value, group=self.group)
        return values

    def agree(self, value: T) -> T:
        """The first rank's copy of a small value on the host, for results that rounding could make differ."""
        values = [value]
        if self.size > 1:
            with self._exchange():
                dist.broadcast_object_list(values, dist.get_global_rank(self.group, 0), group=self.group)
        return values[0]

    def read(self, *scalars: Tensor) -> list[float]:
        """The first rank's copies of scalar tensors, with one sync: decisions are taken on these."""
        widest = max((scalar.dtype for scalar in scalars), key=lambda dtype: dtype.itemsize)
        return self.first(torch.stack([scalar.to(widest) for scalar in scalars])).tolist()

    def share(self, count: int) -> slice:
        """This rank's part of `count` rows, split evenly and in order."""
        return slice(count * self.index // self.size, count * (self.index + 1) // self.size)

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Bad input met by any rank inside the block is raised on all. The block must exchange nothing itself."""
        if self.size == 1:
            yield
            return
        failure = None
        try:
            yield
        except (ValueError, OSError) as error:
            failure = error
        for index, message in enumerate(self.gather(None if failure is None else str(failure))):
            if message is not None:
                raise ValueError(f"rank {index}: {message}") from failure

    def _reduce(self, tensor: Tensor, operation: str) -> Tensor:
        if self.size == 1:
            return tensor
        staged = self._staged(tensor)
        with self._exchange():
            dist.all_reduce(staged, getattr(dist.ReduceOp, operation), group=self.group)
        return staged.to(tensor.device)

    def _staged(self, tensor: Tensor) -> Tensor:
        """A contiguous copy where the backend wants it: gloo ignores strides, and NCCL takes only its own GPU."""
        device = tensor.device
        if dist.get_backend(self.group) == "nccl":
            device = torch.device("cuda", torch.cuda.current_device())
        return tensor.detach().to(device).clone(memory_format=torch.contiguous_format)

    @contextmanager
    def _exchange(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise RankLostError(f"rank {self.index} lost contact with another rank: {error}") from error


ALONE = Ranks()


def ranks_of(process_group: object) -> Ranks:
    """The ranks behind a user's `process_group=` argument."""
    if process_group is not None and not (dist.is_available() and isinstance(process_group, dist.ProcessGroup)):
        raise ValueError(f"process_group must be a group such as torch.distributed.group.WORLD, not {process_group!r}")
    return Ranks(process_group)


def running_ranks() -> Ranks:
    """All ranks of the job that the caller has already joined, if any."""
    return Ranks(dist.group.WORLD) if dist.is_available() and dist.is_initialized() else ALONE


@contextmanager
def launched_ranks(use_gpu: bool) -> Iterator[Ranks]:
    """Join the job that torchrun started, if it started one: NCCL on GPUs, gloo on CPUs."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "RANK" not in os.environ or dist.is_initialized():
        yield running_ranks()
        return
    if use_gpu:
        local_rank, gpus = int(os.environ.get("LOCAL_RANK", "0")), torch.cuda.device_count()
        if local_rank >= gpus:
            raise ValueError(
                f"this machine has {gpus} GPU(s), too few for process {local_rank}: lower --nproc-per-node"
            )
        torch.cuda.set_device(local_rank)
    dist.init_process_group("nccl" if use_gpu else "gloo", timeout=timedelta(minutes=30))
    try:
        yield running_ranks()
    finally:
        dist.destroy_process_group()
