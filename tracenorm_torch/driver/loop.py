"""The one loop behind all solvers: stopping, history, progress, callbacks, time limits, signals and checkpoints."""

import contextlib
import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic

import torch
from tqdm import tqdm

from tracenorm_torch.checks import check_count, check_number, warn_at_caller
from tracenorm_torch.driver.signals import Signals, deferred_signals
from tracenorm_torch.driver.solver import (
    ROUNDING,
    Goal,
    ProblemT,
    Report,
    Solver,
    StateT,
    Status,
    check_bound,
    relative_gap,
)
from tracenorm_torch.runtime.collectives import ALONE, Processes
from tracenorm_torch.runtime.deadline import finishing_by
from tracenorm_torch.runtime.kernels import solving

_GRACE = 0.1  # of max_seconds, in which a proof is still as tight as ever
_LEAST_GRACE = 0.5  # seconds, so that a small problem never hurries
SAVING_SHARE = 0.05  # of the time may go into checkpoints


@dataclass(frozen=True)
class Iteration:
    """One line of a run's history: the iterate's objective, and the best bound and gap proven so far.

    A fit's `callback` is called with one after each step.

    Attributes:
        iteration: The steps taken, counting from 1, with those of a checkpoint.
        seconds: The time since the run began.
        objective: This iterate's objective. It is infinite while the iterate is infeasible.
        lower_bound: The best proven bound below the optimum.
        gap: The relative gap between that bound and the best objective so far.
        rank: The iterate's rank, or for a vector its number of non-zeros. None if the solver does not count it.
        residual: The optimality residual of a problem that has no lower bound, and else None.
        estimated_gap: An unproven gap, where a proof at every step would cost too much, and else None.
    """

    iteration: int
    seconds: float
    objective: float
    lower_bound: float
    gap: float
    rank: int | None = None
    residual: float | None = None
    estimated_gap: float | None = None


@dataclass(frozen=True)
class Controls:
    """When to stop, and whom to tell. A callback that returns True ends the run."""

    tol: float = 1e-3
    max_iter: int | None = None
    max_seconds: float | None = None
    callback: Callable[[Iteration], object] | None = None
    progress: bool | None = None  # None: only on a terminal
    processes: Processes = ALONE
    gap_floor: float = 0.0
    rounding: float = ROUNDING  # by this share of the objective a bound may exceed it, and still be no error
    started: float = field(default_factory=time.perf_counter)

    def __post_init__(self) -> None:
        check_number("tol", self.tol, least=0)
        if self.max_iter is not None:
            check_count("max_iter", self.max_iter, least=0)
        if self.max_seconds is not None and self.max_seconds != math.inf:
            check_number("max_seconds", self.max_seconds, least=0)
        if self.callback is not None and not callable(self.callback):
            raise ValueError(f"callback must be a function of one argument, not {self.callback!r}")

    def elapsed(self) -> float:
        return time.perf_counter() - self.started

    def time_limit(self) -> contextlib.AbstractContextManager[None]:
        """A block in which the set-up and the last proof hurry, once `max_seconds` and a little grace have run out."""
        limit = math.inf if self.max_seconds is None else self.max_seconds
        return finishing_by(self.started + limit + max(_LEAST_GRACE, _GRACE * limit))

    def restarted(self) -> "Controls":
        """For one of several fits: its clock starts now, and its limit is the time that is left."""
        now = time.perf_counter()
        left = math.inf if self.max_seconds is None else max(0.0, self.max_seconds - (now - self.started))
        return replace(self, max_seconds=left, started=now)

    def sooner(self, seconds: float) -> "Controls":
        """With the time limit brought forward."""
        return self if self.max_seconds is None else replace(self, max_seconds=max(self.max_seconds - seconds, 0))

    @property
    def shows_progress(self) -> bool:
        shown = sys.stderr is not None and sys.stderr.isatty() if self.progress is None else self.progress
        return shown and self.processes.is_first


@dataclass
class Tally:
    """What a run has come to, apart from its iterate. A checkpoint carries it over."""

    lower_bound: float = -math.inf
    probabilistic: bool = False
    iterations: int = 0
    history: list[Iteration] = field(default_factory=list)
    seconds: float = 0.0


@dataclass(kw_only=True)
class Run(Tally, Generic[StateT]):
    """A run so far: its best state, and the best lower bound from any state."""

    state: StateT
    gap: float = math.inf
    status: Status = Status.INTERRUPTED

    def include(self, state: StateT, controls: Controls) -> None:
        new, best = state.report, self.state.report
        if math.isnan(new.objective):
            return
        if new.residual is not None and best.residual is not None:
            is_better = new.residual <= best.residual
        else:
            is_better = new.objective <= best.objective + 1e-15 * abs(best.objective)  # a tie goes to the later
        if is_better:
            self.state = state
        if new.lower_bound > self.lower_bound:
            self.lower_bound, self.probabilistic = new.lower_bound, new.probabilistic
        check_bound(self.state.report.objective, self.lower_bound, controls.gap_floor, controls.rounding)
        self.lower_bound = min(self.lower_bound, self.state.report.objective)
        self.gap = relative_gap(self.state.report.objective, self.lower_bound, controls.gap_floor)

    def add_step(self, state: StateT, seconds: float, controls: Controls) -> None:
        """`include` the state, and give it a line in the history."""
        self.include(state, controls)
        self.iterations, self.seconds, report = self.iterations + 1, seconds, state.report
        extras = report.rank, report.residual, report.estimated_gap
        self.history.append(Iteration(self.iterations, seconds, report.objective, self.lower_bound, self.gap, *extras))

    def success(self, tol: float) -> Status | None:
        if self.gap <= tol:
            return Status.CONVERGED
        residual = self.state.report.residual
        return Status.STATIONARY if residual is not None and residual <= tol else None


def drive(
    solver: Solver[ProblemT, StateT],
    problem: ProblemT,
    controls: Controls,
    *,
    save: Callable[[Run[StateT]], None] | None = None,
    resumed: Tally | None = None,
) -> Run[StateT]:
    """Step the solver until it converges or must stop. `save` writes a checkpoint; `resumed` continues one's tally."""
    before = resumed or Tally()
    with solving(), deferred_signals(catch_termination=save is not None) as signals, _progress_bar(controls) as bar:
        must_stop = partial(_signal_or_time_limit, controls, signals)
        goal = Goal(controls.tol, controls.gap_floor, lambda: must_stop() is not None)
        state = solver.start(problem, goal)
        run = Run(before.lower_bound, before.probabilistic, before.iterations, list(before.history), state=state)
        run.include(state, controls)
        last = run.iterations + solver.default_max_iter if controls.max_iter is None else controls.max_iter
        stall, next_save = _Stall(solver.patience), -math.inf
        status: Status | None = None
        try:
            while not (status := run.success(controls.tol) or status or state.report.halt or must_stop()):
                if run.iterations >= last:
                    status = Status.MAX_ITER
                    break
                state = solver.step(problem, state, goal)
                run.add_step(state, before.seconds + controls.elapsed(), controls)
                if bar is not None:
                    _show_progress(bar, run, state.report, controls.tol)
                if save is not None and controls.processes.any((began := time.perf_counter()) >= next_save):
                    save(run)
                    next_save = began + (time.perf_counter() - began) / SAVING_SHARE
                if _callback_stops(controls, run.history[-1], signals):
                    status = Status.CALLBACK
                elif stall.after(state.report):
                    status = Status.STALLED
        except KeyboardInterrupt:
            if controls.processes.size > 1:  # the other processes are in the middle of a step
                raise
            status = Status.INTERRUPTED
        if save is not None and run.iterations:
            save(run)
        if controls.processes.any(signals.terminated):
            signals.terminated = True  # on one process, it ends all
        elif not status.converged:
            run.include(solver.finish(problem, run.state, goal), controls)
        run.status = status if status is Status.INTERRUPTED else run.success(controls.tol) or status
        run.seconds = before.seconds + controls.elapsed()
    return run


def warn_if_short(run: Run[Any], tol: float, cause: str | None = None) -> None:
    """Warn, at the user's own line, if the run ended short of `tol`."""
    if run.status.converged:
        return
    residual = run.state.report.residual
    reached = f"a gap of {run.gap:.2g}" if residual is None else f"an optimality residual of {residual:.2g}"
    message = f"stopped after {run.iterations} iterations at {reached}, short of tol={tol:g}"
    warn_at_caller(f"{message}: {cause or run.status.explanation}")


def _signal_or_time_limit(controls: Controls, signals: Signals) -> Status | None:
    """Either one counts on any process, so all must ask together."""
    is_late = controls.max_seconds is not None and controls.elapsed() >= controls.max_seconds
    urgency = 2 if signals.interrupted or signals.terminated else int(is_late)
    if controls.processes.size > 1:
        urgency = int(controls.processes.max(torch.tensor([urgency], device="cpu")))
    return (None, Status.MAX_SECONDS, Status.INTERRUPTED)[urgency]


class _Stall:
    """Counts iterations in which neither the objective nor any measure of optimality set a record."""

    def __init__(self, patience: int) -> None:
        self.patience, self.idle, self.records = patience, 0, [math.inf] * 4

    def after(self, report: Report) -> bool:
        self.idle += 1
        measures = (report.objective, -report.lower_bound, report.residual, report.estimated_gap)
        for index, (value, margin) in enumerate(zip(measures, (1e-14, 1e-14, 1e-3, 1e-2), strict=True)):
            if value is not None and value + margin * abs(value) < self.records[index]:
                self.records[index], self.idle = value, 0
        return self.idle >= self.patience


def says_stop(answer: Any) -> bool:
    """Whether a callback's answer is True, also as NumPy or torch give it. Any other value is not meant as one."""
    return answer is True or (getattr(answer, "shape", None) == () and bool(answer))


def _callback_stops(controls: Controls, line: Iteration, signals: Signals) -> bool:
    stops = False
    if controls.callback is not None:
        try:
            with torch.enable_grad():
                stops = says_stop(controls.callback(line))
        except KeyboardInterrupt:
            signals.interrupted = True
    return controls.processes.any(stops)


def _progress_bar(controls: Controls) -> contextlib.AbstractContextManager[tqdm | None]:
    if not controls.shows_progress:
        return contextlib.nullcontext()
    return tqdm(bar_format="iteration {n} [{elapsed}{postfix}]")


def _show_progress(bar: tqdm, run: Run[Any], report: Report, tol: float) -> None:
    accuracy = f"gap {run.gap:.1e}"
    if report.residual is not None:
        accuracy = f"residual {report.residual:.1e}"
    elif report.estimated_gap is not None and report.estimated_gap < run.gap and not run.success(tol):
        accuracy = f"gap ~{report.estimated_gap:.1e}"
    rank = "" if report.rank is None else f", rank {report.rank}"
    bar.set_postfix_str(f"objective {report.objective:.6g}, {accuracy}{rank}", refresh=False)
    bar.update(run.iterations - bar.n)
