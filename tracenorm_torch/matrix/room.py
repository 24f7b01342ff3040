"""How a device's memory is shared among X, a solver's state and temporaries, and what happens if it runs out."""

import gc
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch

from tracenorm_torch.linalg.operators.streamed import Streamed
from tracenorm_torch.linalg.placement import Source, device_for
from tracenorm_torch.matrix.risk.base import Risk
from tracenorm_torch.matrix.risk.examples import ExampleRisk
from tracenorm_torch.runtime.memory import GIB, MIB, budget_bytes, free_bytes

P = ParamSpec("P")
R = TypeVar("R")

# What a solver holds at once. tests/matrix/test_gpu_memory.py holds fits to these counts.
_EMBEDDED_COPIES = 5  # of X @ left: the best state's, the iterate's, the atoms', and the correction's two
_ROW_VECTORS = 28  # numbers a row: weights and values in both precisions, labels, curvatures
_FACTOR_COPIES = 48  # of the factors or dense weights: 36 in L-BFGS's memory, its points and the preconditioner
_DENSE_COPIES = 22  # of dense weights, where they are so large that L-BFGS keeps only two pairs
_SUBSPACE_COPIES = 3  # of X in a subspace: the last step's, the expanded one, and its new or its kept columns
_SUBSPACE_WIDTH = 5  # times the rank: U and the last U, as many probes, and the gradient's products with both halves
KEPT_SIZE = 64  # a subspace up to this size is not shrunk. It keeps more than its rank needs only if it finds room
_SQUARE_COPIES = 16  # of a d × d matrix in the whole space: its basis, and a covariance's eigenvectors in float64
_AXES, _AXES_COPIES = 512, 12  # of a covariance, which whitening and preconditioners find by QR in float64
_COLUMNS = 8  # tensor cores pad a factor to a multiple of this

_USUAL_RANK = 128  # X always leaves room for it
_WORKSPACE = 1 / 8  # of a GPU's free memory: half for temporaries, and half for the allocator's waste
_SECOND_BUDGET = 1 / 16  # of it, after it has run out
_GPU_SHORTAGE = re.compile(r"OutOfMemoryError|CUDA.{0,20}out of memory|CU[A-Z]+_STATUS_ALLOC_FAILED")

# What no solver does without, so that a job that could run is never refused.
_LEAST_COLUMNS = 32  # of an oracle's block
_LEAST_COPIES = 2  # of the factors and of X @ left: the iterate's, and the next one's
_LEAST_DENSE_COPIES = 6  # of dense weights, in L-BFGS: two positions, their gradients, and two directions
_REMEDIES = "use more GPUs or fewer rows, or a smaller memory_budget, which keeps less of X on the GPU"


def state_bytes(rows: int, shape: tuple[int, int], rank: int, dtype: torch.dtype) -> int:
    """What a solver holds for weights of this shape and rank, with this many rows in its process, but a subspace."""
    width = rank + -rank % _COLUMNS
    return (rows * (_EMBEDDED_COPIES * width + _ROW_VECTORS) + _FACTOR_COPIES * sum(shape) * width) * dtype.itemsize


@dataclass(frozen=True)
class MemoryPlan:
    """The shares of a GPU for fits with this many rows and weights of this shape."""

    rows: int
    shape: tuple[int, int]
    dtype: torch.dtype
    device: torch.device
    states: int  # of a solver, held at once

    def room_for_data(self, source: Source, budget: int | None) -> int | None:
        """What X may take. If all of it stays, the solver can work on X itself; if not, it needs a subspace."""
        if self.device.type != "cuda":
            return None
        stored = source.stored_dtype if isinstance(source, Streamed) else source.dtype
        stored_bytes = self.rows * self.shape[0] * min(stored.itemsize, self.dtype.itemsize)
        free = free_bytes(self.device)
        usable = int(free * (1 - _WORKSPACE))
        room = usable - self._reserve(free, is_streamed=False)
        room = room if stored_bytes <= room else usable - self._reserve(free, is_streamed=True)
        return max(0, room if budget is None else min(room, budget // 2))

    def default_budget(self) -> int:
        """For temporaries, once X is in place: half of what the solver's state leaves."""
        if self.device.type != "cuda":
            return budget_bytes(None, self.device)
        free = free_bytes(self.device)
        return max(free - self._reserve(free, is_streamed=False), int(free * _WORKSPACE)) // 2

    def _reserve(self, free: int, is_streamed: bool) -> int:
        """The state at a usual rank, and up to half of the rest for what only some fits come to need."""
        if not self.states:
            return state_bytes(self.rows, self.shape, 0, self.dtype)
        features, rank, itemsize = self.shape[0], min(self.shape), self.dtype.itemsize
        space = _SUBSPACE_COPIES * self.rows * min(features, KEPT_SIZE + _SUBSPACE_WIDTH * rank) * itemsize
        space = space if is_streamed else min(space, _whole_space_bytes(features, self.dtype))
        axes = _AXES_COPIES * features * min(features, _AXES) * itemsize
        most = self.states * state_bytes(self.rows, self.shape, rank, self.dtype) + max(space, axes)
        usual = self.states * state_bytes(self.rows, self.shape, min(rank, _USUAL_RANK), self.dtype)
        return min(most, max(usual, (free + usual) // 2))


def has_room_for_subspace(risk: Risk, size: int, copies: int = _SUBSPACE_COPIES - 1) -> bool:
    """Whether every GPU can store its rows in a subspace of this size, or gains nothing without. All must ask.

    The `copies` come on top of the last step's subspace, which is there already.
    """
    rows, (features, outputs) = _own_rows(risk), risk.shape
    needed = copies * rows * size * risk.dtype.itemsize
    lacks_room = risk.device.type == "cuda" and needed > _whole_space_bytes(features, risk.dtype)
    if lacks_room:
        free, state = free_bytes(risk.device), state_bytes(rows, risk.shape, min(size // 2, outputs), risk.dtype)
        lacks_room = needed + state + min(risk.budget, free // 4) > free
    return not risk.processes.any(lacks_room)


def has_room_for_dense_weights(risk: Risk) -> bool:
    """Whether every process can hold the L2 solver's state, at the least memory of L-BFGS. All must ask."""
    needed = _DENSE_COPIES * risk.shape[0] * risk.shape[1] * risk.dtype.itemsize
    return not risk.processes.any(needed > free_bytes(risk.device))


def streaming_if_memory_runs_out(call: Callable[P, R]) -> Callable[P, R]:
    """If a GPU runs out of memory, the call begins again under a `memory_budget` so small that X is streamed.

    All processes do so, as each hears of the error. A checkpoint is resumed, and `max_seconds` is for both attempts.
    """

    @wraps(call)
    def with_second_attempt(*args: P.args, **options: P.kwargs) -> R:
        started = time.perf_counter()
        try:
            return call(*args, **options)
        except RuntimeError as error:
            if not _GPU_SHORTAGE.search(f"{type(error).__name__}: {error}"):
                raise
        gc.collect()  # the failed attempt's tensors may be in cycles with its frames
        torch.cuda.empty_cache()
        given: dict[str, Any] = options
        device = device_for(args[0] if args else given["X"], given.get("device"))
        budget = min(budget_bytes(given.get("memory_budget"), device), int(_SECOND_BUDGET * free_bytes(device)))
        given["memory_budget"] = budget = max(1, budget)
        if given.get("max_seconds") is not None:
            given["max_seconds"] = max(0.0, given["max_seconds"] - (time.perf_counter() - started))
        result: Any = call(*args, **options)
        note = f"a GPU ran out of memory, so the run began again with memory_budget='{budget / MIB:.3g}MiB'"
        return replace(result, note="; ".join(filter(None, (result.note, note))))

    return with_second_attempt


def check_room(risk: Risk, is_dense: bool, rank: int) -> None:
    """Refuse a fit from this rank whose first step cannot fit some process's GPU. All must ask together."""
    rows, (features, outputs) = _own_rows(risk), risk.shape
    if is_dense:
        entries = (rows + _LEAST_DENSE_COPIES * features) * outputs
    else:
        entries = _LEAST_COPIES * (rows + features + outputs) * min(max(rank, _LEAST_COLUMNS), features, outputs)
    needed = entries * risk.dtype.itemsize
    free = free_bytes(risk.device) if risk.device.type == "cuda" else needed  # a host may swap
    needed, free = max(risk.processes.gather((needed, free)), key=lambda sizes: sizes[0] - sizes[1])
    if needed > free:
        raise ValueError(
            f"the solver needs at least {needed / GIB:.3g} GiB of GPU memory beside X, and {free / GIB:.3g} GiB is "
            f"free: {_REMEDIES}"
        )


@contextmanager
def advising_on_memory(risk: Risk) -> Iterator[None]:
    """If a GPU runs out of memory as the rank grows, torch's error also says what would fit."""
    free = free_bytes(risk.device) if risk.device.type == "cuda" else None
    try:
        yield
    except torch.OutOfMemoryError as error:
        if free is not None:
            rank = max(1, _USUAL_RANK * free // state_bytes(_own_rows(risk), risk.shape, _USUAL_RANK, risk.dtype))
            error.add_note(
                f"The fit began with {free / GIB:.3g} GiB free, which holds a rank of about {rank:,}. Limit the rank "
                f"by max_rank or a larger lam, or {_REMEDIES}."
            )
        raise


def _whole_space_bytes(features: int, dtype: torch.dtype) -> int:
    return _SQUARE_COPIES * features**2 * dtype.itemsize


def _own_rows(risk: Risk) -> int:
    return risk.features.shape[0] if isinstance(risk, ExampleRisk) else 0
