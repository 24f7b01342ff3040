"""Run a contender alone in a new process, under a cap, and keep what it found even if it must be killed."""

import argparse
import json
import math
import multiprocessing
import os
import pickle
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import psutil
from gpu import Report
from tasks import load

CAP_TIMES_OURS, SHORTEST_CAP, LONGEST_CAP = 20, 10.0, 1800.0
POLLING_SECONDS = 0.02
EXIT_SECONDS = 5.0  # for a contender that has ended to tidy up
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
SLOWING_VARIABLES = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")  # they override the kernels that OpenBLAS would pick

Point = dict[str, Any]  # a contender's progress: `seconds`, and whatever else it tells


def default_cap(our_seconds: float) -> float:
    return min(max(CAP_TIMES_OURS * our_seconds, SHORTEST_CAP), LONGEST_CAP)


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--cap",
        type=float,
        help=f"seconds for each peer (default: {CAP_TIMES_OURS} times ours, from {SHORTEST_CAP:g} to {LONGEST_CAP:g})",
    )
    parser.add_argument("--out", type=Path, help="a JSON file of rows, written as they end; its rows are not run again")
    parser.add_argument("--again", action="store_true", help="run ours and the named peers even if --out has them")
    parser.add_argument("--plot", type=Path)


class Results(Report):
    """Rows by name, starting from those of an earlier run."""

    def __init__(self, path: Path | None) -> None:
        super().__init__(path)
        if path is not None and path.exists():
            self.parts = json.loads(path.read_text())

    def lacks(self, name: str) -> bool:
        return name not in self.parts or self.parts[name]["error"] is not None

    def put(self, name: str, **facts: Any) -> None:
        self.parts.pop(name, None)
        self.add(name, **facts)


@dataclass
class Job:
    """A contender's view of its run: the training rows, a clock, and a line to the process that judges it."""

    X: Any
    y: np.ndarray
    cap: float  # seconds
    line: Connection
    started: float = 0.0

    def count_memory_from_here(self) -> None:
        self.line.send(("loaded", psutil.Process().memory_info().rss))

    def start(self) -> None:
        """Set the clock to zero, as after imports."""
        self.line.send(("start", None))
        self.started = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def record(self, **facts: Any) -> Point:
        """Hand over a point, and get it back as judged. The clock stands still meanwhile."""
        seconds = self.seconds
        self.line.send(("pause", None))
        self.line.send_bytes(pickle.dumps(("point", {"seconds": seconds, **facts})))  # `send` would share tensors
        judged = self.line.recv()
        self.started = time.perf_counter() - seconds
        return judged


@dataclass
class Outcome:
    """`memory` is the peak in bytes beyond the loaded data. `killed` says that the limit ended the run."""

    points: list[Point] = field(default_factory=list)
    memory: int = 0
    killed: bool = False
    error: str | None = None


def run(
    contender: Callable[[Job], None],
    task: Path,
    judge: Callable[[Point], Point],
    cap: float = math.inf,
    overrun: float = 0.0,
    threads: int | None = None,
) -> Outcome:
    """The contender is killed `overrun` seconds after its cap. `judge` runs here, and adds nothing to its memory."""
    context = multiprocessing.get_context("spawn")
    line, other_end = context.Pipe()
    process = context.Process(target=_work, args=(contender, task, cap, other_end))
    with patch.dict(os.environ, dict.fromkeys(THREAD_VARIABLES, str(threads)) if threads else {}):
        for name in SLOWING_VARIABLES:
            os.environ.pop(name, None)
        process.start()
    other_end.close()
    try:
        outcome = _follow(psutil.Process(process.pid), line, judge, cap + overrun)
        process.join(0 if outcome.killed else EXIT_SECONDS)
        return outcome
    finally:
        process.kill()
        process.join()
        line.close()


def _follow(process: psutil.Process, line: Connection, judge: Callable[[Point], Point], limit: float) -> Outcome:
    outcome, loaded, deadline = Outcome(), math.inf, math.inf
    while time.monotonic() < deadline:
        with suppress(psutil.NoSuchProcess):
            outcome.memory = max(outcome.memory, process.memory_info().rss - loaded)
        if not line.poll(POLLING_SECONDS):
            continue
        try:
            kind, content = line.recv()
            if kind == "pause":  # read the point at once, so that the copies made to send it count as no memory
                kind, content = line.recv()
        except (EOFError, OSError):
            kind, content = "end", "its process died, perhaps for lack of memory"
        if kind == "loaded":
            loaded, outcome.memory = content, 0
        elif kind == "start":
            deadline = time.monotonic() + limit
        elif kind == "point":
            outcome.points.append(judge(content))
            line.send(outcome.points[-1])
            deadline = time.monotonic() + limit - content["seconds"]
        else:
            outcome.error = content
            return outcome
    outcome.killed = True
    return outcome


def _work(contender: Callable[[Job], None], task: Path, cap: float, line: Connection) -> None:
    os.dup2(2, 1)  # some peers print from C, and the standard output is for the table
    try:
        job = Job(*load(task)[:2], cap, line)
        job.count_memory_from_here()
        contender(job)
    except Exception as error:
        traceback.print_exc()
        line.send(("end", f"{type(error).__name__}: {error}".splitlines()[0]))
    else:
        line.send(("end", None))
