"""A time limit for the searches that lie outside a solver's steps: the set-up before them, and the proof after."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tracenorm_torch.runtime.collectives import ALONE, Processes

_DEADLINE: ContextVar[float] = ContextVar("deadline", default=math.inf)


@contextmanager
def finishing_by(moment: float) -> Iterator[None]:
    """Inside the block, searches settle for less once `time.perf_counter()` has passed this moment."""
    token = _DEADLINE.set(moment)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def has_deadline() -> bool:
    return _DEADLINE.get() < math.inf


def is_overdue(processes: Processes = ALONE, ahead: float = 0.0) -> bool:
    """Whether the deadline has passed, or will in so many seconds, on any of the processes. They must all ask."""
    return processes.any(time.perf_counter() + ahead > _DEADLINE.get())
