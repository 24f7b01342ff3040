"""The one module that talks to torch.distributed.

Every exchange opens with a roll call of one fixed size, in which each process says what it is about to send. One that
has failed can therefore always answer with its error, wherever the others have got to, and none is left waiting.
Small values travel in the roll call itself. "Rank" is here torch's term: a process's number in its group.
"""

import os
import pickle
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from itertools import chain, repeat
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary, WeakSet

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")

_SLOT, _LENGTH = 256, 8  # bytes of one process's answer in a roll call, and of the length that it starts with
_FEW = 8  # numbers that fit in an answer
_failed_groups: WeakSet[Any] = WeakSet()  # their processes are all leaving on an error, so none awaits a report
_gpus: WeakKeyDictionary[Any, torch.device] = WeakKeyDictionary()  # this process's GPU in each group


class RankLostError(RuntimeError):
    """Another process of the group failed, died or stopped answering."""


class _Failure(NamedTuple):
    message: str
    is_bad_input: bool  # as against a crash


class _Outline(NamedTuple):
    """It stands in a roll call for a tensor that follows by broadcast."""

    shape: torch.Size
    dtype: torch.dtype


@dataclass(frozen=True)
class Processes:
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
        return self._combined(tensor, "SUM")

    def max(self, tensor: Tensor) -> Tensor:
        return self._combined(tensor, "MAX")

    def first(self, tensor: Tensor) -> Tensor:
        """The first process's copy of a tensor that has one shape everywhere."""
        return self._combined(tensor, "FIRST")

    def sum_each(self, *tensors: Tensor) -> list[Tensor]:
        """Several sums in one exchange."""
        if self.size == 1:
            return list(tensors)
        parts = self.sum(torch.cat([t.flatten() for t in tensors])).split([t.numel() for t in tensors])
        return [part.view(t.shape).to(t.dtype) for part, t in zip(parts, tensors, strict=True)]

    def any(self, flag: bool) -> bool:
        return any(self.gather(bool(flag)))

    def gather(self, value: T) -> list[T]:
        """Every process's small Python value, in the group's order."""
        return [value] if self.size == 1 else self._roll_call("gather", value)

    def agree(self, value: T) -> T:
        """The first process's copy of a small value, for results that rounding could make differ.

        Its shapes may differ between processes. A tensor on a GPU, alone or in a plain tuple, stays on the GPU.
        """
        if self.size == 1:
            return value
        parts: Any = value if type(value) is tuple else (value,)
        said = tuple(_Outline(part.shape, part.dtype) if _is_on_gpu(part) else part for part in parts)
        is_tuple, said = self._roll_call("agree", (type(value) is tuple, said) if self.is_first else None)[0]
        agreed: Any = tuple(
            self._received(part, own) for part, own in zip(said, chain(parts, repeat(None)), strict=False)
        )
        return agreed if is_tuple else agreed[0]

    def read(self, *scalars: Tensor) -> list[float]:
        """The first process's copies of scalar tensors: decisions are taken on these."""
        widest = max((scalar.dtype for scalar in scalars), key=lambda dtype: dtype.itemsize)
        return self.agree(torch.stack([scalar.to(widest) for scalar in scalars]).tolist())

    def share(self, count: int) -> slice:
        """This process's part of `count` rows, split evenly and in order."""
        return slice(count * self.index // self.size, count * (self.index + 1) // self.size)

    def check_same(self, arguments: dict[str, object]) -> None:
        """Refuse, by name, an argument that is not the same in every process."""
        first, *others = self.gather(arguments)
        for index, other in enumerate(others, 1):
            for name in (name for name in first | other if first.get(name) != other.get(name)):
                raise ValueError(
                    f"every rank must pass the same {name}, but rank 0 has {first.get(name)} "
                    f"and rank {index} has {other.get(name)}"
                )

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """An error that any process meets inside the block ends it on all, and leaves the group fit for use.

        Bad input is a ValueError everywhere. Any other error stays as it is in its process, and is a RankLostError
        in the others.
        """
        if self.size == 1:
            yield
            return
        _failed_groups.discard(self.group)
        try:
            yield
        except Exception as error:
            if self.group not in _failed_groups:
                self._report_failure(error)
            raise
        self._roll_call("end of a block", None)

    def _received(self, said: Any, own: Any) -> Any:
        """One part of an agreed value. A tensor goes where this process has its own."""
        device = own.device if isinstance(own, Tensor) else "cpu"
        if isinstance(said, _Outline):
            return self.first(own if self.is_first else torch.empty(said.shape, dtype=said.dtype, device=device))
        return said.to(device) if isinstance(said, Tensor) else said

    def _report_failure(self, error: Exception) -> None:
        is_bad_input = isinstance(error, ValueError | OSError)
        own = _Failure(str(error) if is_bad_input else f"{type(error).__name__}: {error}", is_bad_input)
        try:
            answers = self._answers(own)
        except RankLostError:
            return  # this process's own error says more
        _failed_groups.add(self.group)
        if is_bad_input and any(answer != own for answer in answers):
            raise _first_error(answers) from error

    def _roll_call(self, purpose: str, value: Any) -> list[Any]:
        _failed_groups.discard(self.group)
        answers = self._answers((purpose, value))
        if any(isinstance(answer, _Failure) or answer[0] != purpose for answer in answers):
            _failed_groups.add(self.group)
            raise _first_error(answers)
        return [answer[1] for answer in answers]

    def _answers(self, own: Any) -> list[Any]:
        """What each process says. An answer too long for its slot follows by broadcast."""
        content = pickle.dumps(own)
        slot = (len(content).to_bytes(_LENGTH) + content[:_SLOT]).ljust(_SLOT)[:_SLOT]
        sent = self._staged(_as_tensor(slot))
        slots = sent.new_empty(self.size, _SLOT)
        with self._exchange():
            dist.all_gather(list(slots), sent, group=self.group)
        answers = []
        for index, row in enumerate(slots.cpu().numpy()):
            length, said = int.from_bytes(row[:_LENGTH].tobytes()), row[_LENGTH:]
            if length > len(said):
                whole = self._staged(_as_tensor(content if index == self.index else bytes(length)))
                said = self._broadcast(whole, index).cpu().numpy()
            answers.append(own if index == self.index else pickle.loads(said.tobytes()))
        return answers

    def _combined(self, tensor: Tensor, operation: str) -> Tensor:
        if self.size == 1:
            return tensor
        purpose = f"{operation} of {tuple(tensor.shape)} {tensor.dtype}"
        if tensor.numel() <= _FEW:
            rows = torch.tensor(self._roll_call(purpose, tensor.flatten().tolist()), dtype=tensor.dtype, device="cpu")
            found = rows[0] if operation == "FIRST" else rows.sum(0) if operation == "SUM" else rows.amax(0)
            return found.view(tensor.shape).to(tensor.device)
        staged = self._staged(tensor)
        self._roll_call(f"{purpose} by {self._backends().get(staged.device.type)}", None)
        if operation == "FIRST":
            return self._broadcast(staged, 0).to(tensor.device)
        with self._exchange():
            dist.all_reduce(staged, getattr(dist.ReduceOp, operation), group=self.group)
        return staged.to(tensor.device)

    def _broadcast(self, staged: Tensor, source: int) -> Tensor:
        with self._exchange():
            dist.broadcast(staged, dist.get_global_rank(self.group, source), group=self.group)
        return staged

    def _staged(self, tensor: Tensor) -> Tensor:
        """A contiguous copy where the backend wants it: gloo ignores strides, and NCCL takes only its own GPU."""
        device, backends = tensor.device, self._backends()
        if device.type not in backends:
            device = torch.device("cpu" if "cpu" in backends else "cuda")
        if backends.get(device.type) == "nccl":
            device = _choose_gpu(self.group, device)
        return tensor.detach().to(device).clone(memory_format=torch.contiguous_format)

    def _backends(self) -> dict[str, str]:
        """The backend for each type of device. A group made without naming one has only NCCL on a GPU machine."""
        if dist.get_backend(self.group) == "nccl":
            return {"cuda": "nccl"}
        return dict(pair.split(":") for pair in dist.get_backend_config(self.group).split(","))

    @contextmanager
    def _exchange(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            _failed_groups.add(self.group)
            raise RankLostError(f"rank {self.index} lost contact with another rank: {error}") from error


def _choose_gpu(group: Any, wanted: torch.device) -> torch.device:
    """The GPU that the group is bound to, else the wanted one, else the current one.

    The first choice stands: another GPU needs a new NCCL communicator, which all processes would have to make at once.
    """
    if group not in _gpus:
        index = torch.cuda.current_device() if wanted.index is None else wanted.index
        _gpus[group] = group.bound_device_id or torch.device("cuda", index)
    return _gpus[group]


def _find_gpu(places: tuple[object, ...]) -> torch.device | None:
    """The first GPU among devices and things that have one. A bad device is for the call's own checks to refuse."""
    for place in places:
        named: Any = place if isinstance(place, torch.device | str | int) else getattr(place, "device", None)
        with suppress(RuntimeError, TypeError):
            device = torch.device(named)
            if device.type == "cuda" and (device.index or 0) < torch.cuda.device_count():
                return device
    return None


def _is_on_gpu(value: object) -> bool:
    return isinstance(value, Tensor) and value.is_cuda


def _as_tensor(content: bytes) -> Tensor:
    return torch.frombuffer(bytearray(content), dtype=torch.uint8)


def _first_error(answers: list[Any]) -> Exception:
    for index, answer in enumerate(answers):
        if isinstance(answer, _Failure) and answer.is_bad_input:
            return ValueError(f"rank {index}: {answer.message}")
        if isinstance(answer, _Failure):
            return RankLostError(f"rank {index} failed with {answer.message}")
    doing = ", ".join(f"rank {index} at {purpose!r}" for index, (purpose, _) in enumerate(answers))
    return RankLostError(f"the ranks are out of step ({doing}): all must make the same calls with the same settings")


ALONE = Processes()


def processes_of(process_group: object, *places: object) -> Processes:
    """The processes behind a user's `process_group=` argument.

    `places` are the call's `device=` and its data. They say which GPU is this process's, before any tensor is sent.
    """
    if process_group is not None and not (dist.is_available() and isinstance(process_group, dist.ProcessGroup)):
        raise ValueError(f"process_group must be a group such as torch.distributed.group.WORLD, not {process_group!r}")
    if process_group is not None and (gpu := _find_gpu(places)) is not None:
        _choose_gpu(process_group, gpu)
    return Processes(process_group)


def running_processes() -> Processes:
    """All processes of the job that the caller has already joined, if any."""
    return Processes(dist.group.WORLD) if dist.is_available() and dist.is_initialized() else ALONE


@contextmanager
def launched_processes(use_gpu: bool) -> Iterator[Processes]:
    """Join the job that torchrun started, if it started one: NCCL on GPUs, gloo on CPUs."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "RANK" not in os.environ or dist.is_initialized():
        yield running_processes()
        return
    if use_gpu:
        local_rank, gpus = int(os.environ.get("LOCAL_RANK", "0")), torch.cuda.device_count()
        if local_rank >= gpus:
            raise ValueError(
                f"this machine has {gpus} GPU(s), too few for process {local_rank}: lower --nproc-per-node"
            )
        torch.cuda.set_device(local_rank)
    with _stdout_to_stderr():  # torch 2.9's gloo announces its peers there, ahead of a command's results
        dist.init_process_group("nccl" if use_gpu else "gloo", timeout=timedelta(minutes=30))
    try:
        yield running_processes()
    finally:
        dist.destroy_process_group()


@contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """For what native code writes, which `redirect_stdout` does not reach."""
    saved = os.dup(1)
    try:
        os.dup2(2, 1)
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
