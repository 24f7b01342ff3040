"""What a solver and the driver say to each other."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import ClassVar, Generic, Protocol, TypeVar

ROUNDING = 1e-4  # relative; float32's sums stay well within it
_FLOOR_SHARE = 1e-9  # of a trivial model's objective: an optimum below it counts as zero


class Status(StrEnum):
    """Why a run ended. It compares equal to its text, which is its name in lower case.

    Attributes:
        CONVERGED: The duality gap is within `tol`.
        STATIONARY: The problem has no lower bound, and its optimality residual is within `tol`.
        MAX_ITER: `max_iter` was reached.
        MAX_SECONDS: `max_seconds` ran out.
        MAX_RANK: The optimum has a higher rank than `max_rank` allows.
        STALLED: Progress stopped, as it does at the limit of the working precision.
        INTERRUPTED: Ctrl-C ended the run.
        CALLBACK: The callback returned True.

    Examples:
        >>> Status.MAX_ITER == "max_iter", Status.MAX_ITER.converged
        (True, False)
    """

    CONVERGED = "converged"
    STATIONARY = "stationary"
    MAX_ITER = "max_iter"
    MAX_SECONDS = "max_seconds"
    MAX_RANK = "max_rank"
    STALLED = "stalled"
    INTERRUPTED = "interrupted"
    CALLBACK = "callback"

    @property
    def converged(self) -> bool:
        """Whether the run reached `tol`."""
        return self in (Status.CONVERGED, Status.STATIONARY)

    @property
    def explanation(self) -> str:
        """The reason in words, as warnings give it."""
        return _EXPLANATIONS[self]


_EXPLANATIONS = {
    Status.CONVERGED: "the duality gap is within tol",
    Status.STATIONARY: "this problem has no lower bound to certify it, and its optimality residual is within tol",
    Status.MAX_ITER: "max_iter was reached",
    Status.MAX_SECONDS: "max_seconds ran out",
    Status.MAX_RANK: "the optimum has a higher rank than max_rank allows",
    Status.STALLED: "progress stalled, as it does at the limit of the working precision",
    Status.INTERRUPTED: "it was interrupted",
    Status.CALLBACK: "the callback asked to stop",
}


def pass_on_interrupt(status: str) -> None:
    """Raise Ctrl-C again if it ended a run, for a caller that must not go on to its next piece of work."""
    if status == Status.INTERRUPTED:
        raise KeyboardInterrupt


@dataclass(frozen=True)
class Report:
    """What a solver knows of one iterate. Every process must hold the same numbers."""

    objective: float  # infinite while the iterate is infeasible
    lower_bound: float = -math.inf  # proven, never an estimate; the driver remembers the best
    probabilistic: bool = False  # whether that bound may fail, with a stated small chance
    rank: int | None = None  # or the number of non-zeros
    residual: float | None = None  # set only where no bound exists: the run then stops on it
    estimated_gap: float | None = None  # for display, and to tell progress from a stall
    halt: Status | None = None  # the solver can go no further


@dataclass(frozen=True)
class Goal:
    """The accuracy wanted. A long step polls `expired`, on every process alike, and returns early if it is true."""

    tol: float
    gap_floor: float = 0.0
    expired: Callable[[], bool] = lambda: False

    def gap(self, objective: float, lower_bound: float) -> float:
        return relative_gap(objective, lower_bound, self.gap_floor)


def relative_gap(objective: float, lower_bound: float, floor: float = 0.0) -> float:
    """(objective − lower_bound) / max(|objective|, floor), where 0/0 is 0."""
    if objective <= lower_bound:
        return 0.0
    scale = max(abs(objective), floor)
    return (objective - lower_bound) / scale if 0 < scale < math.inf else math.inf


def check_bound(objective: float, lower_bound: float, floor: float = 0.0, rounding: float = ROUNDING) -> None:
    """Refuse a bound that is above the objective by more than rounding. `floor` is the gap's."""
    if lower_bound - objective > rounding * max(abs(objective), floor / _FLOOR_SHARE):
        raise ValueError(
            f"the lower bound ({lower_bound:.8g}) is above the objective of a real model ({objective:.8g}), so it is "
            "false. The likely cause is a loss or function that is not convex, a wrong `conjugate` or `minimum`, or "
            "a penalty whose oracle or prox does not match its value"
        )


def gap_floor(intercept_only: float, all_zero: float) -> float:
    """The gap's least denominator, from the objectives of two trivial models, so that it scales with the targets."""
    return _FLOOR_SHARE * max(abs(intercept_only), _FLOOR_SHARE * abs(all_zero))


class HasReport(Protocol):
    @property
    def report(self) -> Report: ...


ProblemT = TypeVar("ProblemT")
StateT = TypeVar("StateT", bound=HasReport)


class Solver(ABC, Generic[ProblemT, StateT]):
    """Frozen settings that make a state and step it. The answer in a returned state must never change afterwards."""

    default_max_iter: ClassVar[int] = 1000
    patience: ClassVar[int] = 10  # iterations without any progress that count as a stall

    @abstractmethod
    def start(self, problem: ProblemT, goal: Goal) -> StateT:
        """The first state. A problem that the solver does not suit is a ValueError. Only the driver calls this."""

    @abstractmethod
    def step(self, problem: ProblemT, state: StateT, goal: Goal) -> StateT:
        """The state after one more iteration."""

    def finish(self, problem: ProblemT, state: StateT, goal: Goal) -> StateT:
        """The best state of a run that ends short of its goal, with any certificate that the steps left out."""
        return state
