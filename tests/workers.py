"""Real processes on loopback, started once and given any number of jobs."""

import gc
import itertools
import multiprocessing
import os
import sys
import traceback
import warnings
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from multiprocessing.connection import wait
from pathlib import Path
from subprocess import CompletedProcess
from tempfile import TemporaryDirectory

import pytest
import torch
import torch.distributed as dist

from tests.pretend_cuda import pretend_cuda

_PATIENCE = 240  # seconds; it only ends a hang


@dataclass
class Raised:
    kind: type
    message: str
    trace: str


@dataclass
class Died:
    exit_code: int


class Workers:
    """`run(job, ...)` calls job(group, ...) on the last `size` processes, and `job` must be importable.

    If `is_piped`, roll calls go through pipes, at a fraction of gloo's cost. All other exchanges still go through gloo.
    """

    def __init__(self, count, folder, cuda=False, is_piped=False):
        context = multiprocessing.get_context("forkserver")
        self.pipes, self.processes = [], []
        store = next(path for n in itertools.count() if not (path := folder / f"store{n}").exists())
        peers = [{} for _ in range(count)]
        for one, other in itertools.combinations(range(count), 2) if is_piped else ():
            peers[one][other], peers[other][one] = context.Pipe()
        for rank in range(count):
            ours, theirs = context.Pipe()
            self.pipes.append(ours)
            args = rank, count, store, cuda, theirs, peers[rank]
            self.processes.append(context.Process(target=_serve, args=args, daemon=True))
            self.processes[-1].start()
            for end in (theirs, *peers[rank].values()):
                end.close()

    def outcomes(self, job, *args, size=None, **options):
        """For each process, what the job returned, or Raised, or Died."""
        size = size or len(self.pipes)
        for pipe in self.pipes[-size:]:
            pipe.send((job, size, args, options))
        return [self._outcome(rank) for rank in range(-size, 0)]

    def run(self, job, *args, **options):
        outcomes = self.outcomes(job, *args, **options)
        for outcome in outcomes:
            assert not isinstance(outcome, Raised | Died), getattr(outcome, "trace", outcome)
        return outcomes

    def _outcome(self, rank):
        if not wait([self.pipes[rank]], _PATIENCE):
            self.close()
            raise TimeoutError("a rank hangs")
        try:
            return self.pipes[rank].recv()
        except EOFError:
            self.processes[rank].join()
            return Died(self.processes[rank].exitcode)

    def close(self):
        for process, pipe in zip(self.processes, self.pipes, strict=True):
            process.kill()
            process.join()
            pipe.close()


@contextmanager
def started(count, folder, cuda=False, is_piped=False):
    processes = Workers(count, folder, cuda, is_piped)
    try:
        yield processes
    finally:
        processes.close()


def torchrun(arguments, environment):
    """What `python -m torch.distributed.run` would give. Its ranks are new interpreters, but it is only a fork."""
    with TemporaryDirectory() as folder:
        outputs = Path(folder, "stdout"), Path(folder, "stderr")
        context = multiprocessing.get_context("forkserver")
        launcher = context.Process(target=_launch, args=(arguments, environment, outputs))
        launcher.start()
        launcher.join(_PATIENCE)
        launcher.terminate()  # if it hangs; it then ends its ranks
        launcher.join()
        return CompletedProcess(arguments, launcher.exitcode, *(file.read_text("utf-8") for file in outputs))


def _launch(arguments, environment, outputs):
    os.environ.clear()
    os.environ.update(environment)
    for descriptor, file in enumerate(outputs, 1):
        os.dup2(os.open(file, os.O_WRONLY | os.O_CREAT | os.O_APPEND), descriptor)
    from torch.distributed.run import main

    main(arguments)


def _gather_by_pipes(peers, parts, sent, group):
    """`dist.all_gather` of a few bytes. All send before they receive, so a pipe must hold the whole message."""
    assert sent.dtype == torch.uint8 and len(sent) <= 4096
    ends, message = [peers.get(rank) for rank in dist.get_process_group_ranks(group)], sent.numpy().tobytes()
    for end in filter(None, ends):
        end.send_bytes(message)
    for part, end in zip(parts, ends, strict=True):
        memoryview(part.numpy())[:] = end.recv_bytes() if end else message


def _serve(rank, count, store, cuda, pipe, peers):
    gc.freeze()
    if peers:
        dist.all_gather = partial(_gather_by_pipes, peers)
    with suppress(AttributeError, OSError):  # else gloo's thread interrupts the holder of a lock, and spins on it
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    warnings.simplefilter("error")
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    with pretend_cuda(count) if cuda and torch.cuda.device_count() < count else nullcontext():
        if cuda:
            torch.cuda.set_device(rank)
        backend, timeout = "nccl" if cuda else "gloo", timedelta(seconds=2 * _PATIENCE)
        dist.init_process_group(backend, f"file://{store}", timeout, world_size=count, rank=rank)
        groups = {size: dist.new_group(range(count - size, count), timeout) for size in range(1, count)}
        while True:
            job, size, args, options = pipe.recv()
            try:
                outcome = job(groups.get(size, dist.group.WORLD), *args, **options)
            except (Exception, pytest.fail.Exception) as error:
                outcome = Raised(type(error), str(error), traceback.format_exc())
            pipe.send(outcome)
