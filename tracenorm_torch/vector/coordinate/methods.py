"""The settings of the four methods. Each loads its compiled code when it is first run."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from tracenorm_torch.checks import check_count, check_number
from tracenorm_torch.driver.solver import Goal, Solver

if TYPE_CHECKING:
    from tracenorm_torch.vector.coordinate.task import State, Stepper, Task


class CoordinateSolver(Solver["Task", "State"]):
    """What the methods share. Unless a method says otherwise, an iteration updates each block once on average."""

    default_max_iter: ClassVar[int] = 50_000
    patience: ClassVar[int] = 200
    needs_separable: ClassVar[bool] = True

    @abstractmethod
    def stepper(self, task: "Task") -> "Stepper":
        """The method's working memory for one run."""

    def start(self, problem: "Task", goal: Goal) -> "State":
        if self.needs_separable and (coupling := problem.problem.coupling) is not None:
            raise ValueError(
                f"{type(self).__name__} needs a separable penalty, and {coupling.name} is not separable here: "
                "use the primal-dual method, solver=tn.PrimalDualCoordinateDescent()"
            )
        return problem.state_at(problem.start)

    def step(self, problem: "Task", state: "State", goal: Goal) -> "State":
        return (state.stepper or self.stepper(problem)).advance(state, goal)

    def finish(self, problem: "Task", state: "State", goal: Goal) -> "State":
        return problem.completed(state)


@dataclass(frozen=True, kw_only=True)
class CoordinateDescent(CoordinateSolver):
    """Proximal Newton steps on a working set, each solved by compiled coordinate descent. The fastest on a CPU.

    An iteration is one Newton step. `working_set` is the number of blocks in the first working set.
    """

    working_set: int = 100
    default_max_iter: ClassVar[int] = 1000
    patience: ClassVar[int] = 20

    def __post_init__(self) -> None:
        check_count("working_set", self.working_set)

    def stepper(self, task: "Task") -> "Stepper":
        from tracenorm_torch.vector.coordinate.working_set import WorkingSetNewton

        return WorkingSetNewton(task, self.working_set)


@dataclass(frozen=True, kw_only=True)
class RandomCoordinateDescent(CoordinateSolver):
    """Randomized proximal block coordinate descent (RCDC): block i is drawn in proportion to Lᵢ^theta, with step 1/Lᵢ.

    The loss is differentiated every `refresh` steps, or once an iteration by default. In between, the steps follow its
    quadratic upper bound, which for `Squared` is the loss itself.
    """

    theta: float = 0.0
    refresh: int | None = None

    def __post_init__(self) -> None:
        check_number("theta", self.theta)
        if self.refresh is not None:
            check_count("refresh", self.refresh)

    def stepper(self, task: "Task") -> "Stepper":
        from tracenorm_torch.vector.coordinate.randomized import Randomized

        return Randomized(task, self.refresh, self.theta)


@dataclass(frozen=True, kw_only=True)
class AcceleratedCoordinateDescent(CoordinateSolver):
    """APPROX (Fercoq and Richtárik, 2015), in torch on the data's device: the method for GPUs.

    Each step updates `tau` blocks at once, an eighth of all by default. With `restart`, momentum is dropped when the
    objective rises or the error has fallen well, which gives a linear rate on strongly convex problems.
    """

    tau: int | None = None
    restart: bool = True

    def __post_init__(self) -> None:
        if self.tau is not None:
            check_count("tau", self.tau)

    def stepper(self, task: "Task") -> "Stepper":
        from tracenorm_torch.vector.coordinate.accelerated import Accelerated

        return Accelerated(task, self.tau, self.restart)


@dataclass(frozen=True, kw_only=True)
class PrimalDualCoordinateDescent(CoordinateSolver):
    """The method of Fercoq and Bianchi (2019) for f(x) + g(x) + h(Ax), with step sizes that meet its condition.

    `refresh` is as in `RandomCoordinateDescent`, to which it reduces when there is no h.
    """

    refresh: int | None = None
    patience: ClassVar[int] = 2000  # its iterates circle the solution
    needs_separable: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.refresh is not None:
            check_count("refresh", self.refresh)

    def stepper(self, task: "Task") -> "Stepper":
        from tracenorm_torch.vector.coordinate.primal_dual import PrimalDual
        from tracenorm_torch.vector.coordinate.randomized import Randomized

        return Randomized(task, self.refresh) if task.problem.coupling is None else PrimalDual(task, self.refresh)


def check_solver(solver: object) -> CoordinateSolver:
    if not isinstance(solver, CoordinateSolver):
        raise ValueError(f"solver must be a coordinate descent method, such as tn.CoordinateDescent(), not {solver!r}")
    return solver
