"""The memory that this process holds, leaving out mapped files, which the system can drop. Linux only."""

import threading
from contextlib import contextmanager
from types import SimpleNamespace

import psutil

GIB = 2**30


@contextmanager
def watching_own_memory():
    """Gives `before` and `peak` in bytes, sampled every 5 ms."""
    process, done = psutil.Process(), threading.Event()

    def own():
        usage = process.memory_info()
        return usage.rss - usage.shared

    def watch():
        while not done.wait(0.005):
            memory.peak = max(memory.peak, own())

    memory, watcher = SimpleNamespace(before=own(), peak=own()), threading.Thread(target=watch)
    watcher.start()
    try:
        yield memory
    finally:
        done.set()
        watcher.join()
