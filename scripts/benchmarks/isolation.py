"""Measure a job alone in a new process, under a time limit, and keep what it reported even if it must be killed."""

import math
import multiprocessing
import os
import signal
import threading
import time
import traceback
from contextlib import contextmanager
from dataclasses import dataclass, field
from types import SimpleNamespace

import psutil


class Clock:
    """A job's stopwatch, and its line to the process that waits for it."""

    def __init__(self, line):
        self.line = line

    def start(self, seconds=0.0):
        """To be called once the data and the libraries are loaded."""
        self.line.send(("running", seconds))
        self.zero = time.perf_counter() - seconds

    @property
    def seconds(self):
        return time.perf_counter() - self.zero

    def report(self, measure):
        """Hand over the time and the facts that `measure()` returns. The clock stands still meanwhile."""
        seconds = self.seconds
        self.line.send(("paused", None))
        facts = {"seconds": seconds} | measure()
        self.line.send(("facts", facts))
        self.start(seconds)
        return facts


@dataclass
class Outcome:
    status: str  # "done", "stopped" at the limit, or "failed: " and why
    reports: list = field(default_factory=list)


def run_alone(job, *arguments, limit=math.inf):
    """Call `job(clock, *arguments)`, and kill it when its clock shows `limit` seconds."""
    context = multiprocessing.get_context("spawn")
    line, other_end = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(job, arguments, other_end))
    process.start()
    other_end.close()
    reports, wait = [], None
    try:
        while line.poll(wait):
            kind, content = line.recv()
            if kind == "end":
                process.join(5)  # to let it tidy up
                return Outcome(content, reports)
            if kind == "facts":
                reports.append(content)
            wait = max(0.0, limit - content) if kind == "running" and limit < math.inf else None
        return Outcome("stopped", reports)
    except EOFError:
        process.join()
        return Outcome(f"failed: its process died with exit code {process.exitcode}", reports)
    finally:
        process.kill()
        process.join()
        line.close()


def _work(job, arguments, line):
    os.dup2(2, 1)  # some rivals print from C, and the standard output is for the table
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # or Ctrl-C would make a fit return early, as if it were done
    try:
        job(Clock(line), *arguments)
    except Exception as error:
        traceback.print_exc()
        line.send(("end", f"failed: {type(error).__name__}: {error}".splitlines()[0]))
    else:
        line.send(("end", "done"))


@contextmanager
def watching_memory():
    """Gives `before` and `peak`: the resident bytes, sampled every 5 ms, without the mapped files that Linux lists."""
    process, done = psutil.Process(), threading.Event()

    def resident():
        usage = process.memory_info()
        return usage.rss - getattr(usage, "shared", 0)

    def watch():
        while not done.wait(0.005):
            memory.peak = max(memory.peak, resident())

    memory, watcher = SimpleNamespace(before=resident(), peak=resident()), threading.Thread(target=watch)
    watcher.start()
    try:
        yield memory
    finally:
        done.set()
        watcher.join()
