"""What the path solvers are asked, and what they have recorded so far."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from tracenorm_torch.driver.solver import Report
from tracenorm_torch.vector.newton.damped import TrialPoint
from tracenorm_torch.vector.newton.equations import Equations


class Event(NamedTuple):
    """The lam at which a feature's coefficient leaves zero (`enters`) or returns to it, in the direction of travel."""

    lam: float
    feature: int
    enters: bool


class PathPoints(NamedTuple):
    lams: Tensor  # (m,)
    points: Tensor  # (m, p + 1)
    gaps: Tensor  # (m, p + 1)

    @staticmethod
    def single(lam: float, trial: TrialPoint) -> "PathPoints":
        return PathPoints(trial.point.new_tensor([lam]), trial.point[None], trial.gaps[None])


@dataclass(frozen=True)
class PathProblem:
    """A path to follow from the solution `first`. Without a grid, the solver records its own steps."""

    equations: Equations
    first: Tensor
    start: float
    stop: float
    grid: Tensor | None

    def report(self, lam: float, trial: TrialPoint) -> Report:
        """For the driver, the residual is the share of the way that is left."""
        left = 0.0 if lam == self.stop else (self.stop - lam) / (self.stop - self.start)
        return Report(trial.objective, rank=int(trial.point[:-1].count_nonzero()), residual=left)


@dataclass(frozen=True)
class PathState:
    report: Report
    recorded: tuple[PathPoints, ...]
    events: tuple[Event, ...]


def list_events(before: Tensor, after: Tensor, lam: float) -> tuple[Event, ...]:
    """The events that turn one face's signs into another's. A change of sign is two."""
    changed = before != after
    leaving, entering = ((changed & (signs != 0)).nonzero()[:, 0].tolist() for signs in (before, after))
    return (*(Event(lam, j, False) for j in leaving), *(Event(lam, j, True) for j in entering))
