"""Ctrl-C and SIGTERM, put off until the solver is between steps."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from types import FrameType


@dataclass
class Signals:
    interrupted: bool = False
    terminated: bool = False


_ENCLOSING: ContextVar[Signals | None] = ContextVar("signals", default=None)


@contextmanager
def deferred_signals(catch_termination: bool) -> Iterator[Signals]:
    """Note signals instead of acting on them. A second Ctrl-C acts at once, and SIGTERM acts when the block ends.

    Nested blocks share their notes, so a path learns of a Ctrl-C that came in a fit's last step.
    """
    seen = _ENCLOSING.get() or Signals()

    def note(number: int, frame: FrameType | None) -> None:
        if number == signal.SIGTERM:
            seen.terminated = True
        elif seen.interrupted:
            raise KeyboardInterrupt
        else:
            seen.interrupted = True

    numbers = []
    if threading.current_thread() is threading.main_thread():
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            numbers.append(signal.SIGINT)
        if catch_termination and signal.getsignal(signal.SIGTERM) not in (None, signal.SIG_IGN):
            numbers.append(signal.SIGTERM)
    previous = {number: signal.signal(number, note) for number in numbers}
    token = _ENCLOSING.set(seen)
    try:
        yield seen
    finally:
        _ENCLOSING.reset(token)
        for number, handler in previous.items():
            signal.signal(number, handler)
        if seen.terminated and signal.SIGTERM in previous:
            signal.raise_signal(signal.SIGTERM)
