"""The settings of the four methods. Each loads its compiled code when it is first run."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from tracenorm_torch.checks import check_count, check_number
from tracenorm_torch.driver.solver import Goal, Solver

if TYPE_CHECKING:
    from tracenorm_torch.vector.coordinate.state import CoordinateState, ProblemInstance, Stepper


class CoordinateSolver(Solver["ProblemInstance", "CoordinateState"]):
    """What the methods share. Unless a method says otherwise, an iteration updates each block once on average."""

    default_max_iter: ClassVar[int] = 50_000
    patience: ClassVar[int] = 200
    needs_separable: ClassVar[bool] = True
    runs_on_device: ClassVar[bool] = False  # whether its copy of X is on X's device, and not on the host

    def uses_working_set(self, blocks: int) -> bool:
        """Whether, for a penalty of this many blocks, the method copies only the columns of X that are in use."""
        return False

    @abstractmethod
    def make_stepper(self, instance: "ProblemInstance") -> "Stepper":
        """The object that takes the steps of one run."""

    def start(self, problem: "ProblemInstance", goal: Goal) -> "CoordinateState":
        if self.needs_separable and (coupling := problem.problem.coupling) is not None:
            raise ValueError(
                f"{type(self).__name__} needs a separable penalty, and {coupling.name} is not separable here: "
                "use the primal-dual method, solver=tn.PrimalDualCoordinateDescent()"
            )
        return problem.state_at(problem.start)

    def step(self, problem: "ProblemInstance", state: "CoordinateState", goal: Goal) -> "CoordinateState":
        return (state.stepper or self.make_stepper(problem)).advance(state, goal)

    def finish(self, problem: "ProblemInstance", state: "CoordinateState", goal: Goal) -> "CoordinateState":
        return problem.complete(state)


@dataclass(frozen=True, kw_only=True)
class CoordinateDescent(CoordinateSolver):
    """Proximal Newton steps on a working set, each solved by compiled coordinate descent. The fastest on a CPU.

    An iteration is one Newton step (Lee, Sun and Saunders, 2014). The sweeps that minimise its quadratic model use
    Anderson extrapolation (Bertrand and Massias, 2021).

    Args:
        working_set: The number of blocks in the first working set. A block is a coefficient, or a group of them.

    Examples:
        >>> import tracenorm_torch as tn
        >>> tn.fit_linear([[0.0], [1.0], [2.0]], [0, 2, 4], solver=tn.CoordinateDescent(working_set=10)).converged
        True
    """

    working_set: int = 100
    default_max_iter: ClassVar[int] = 1000
    patience: ClassVar[int] = 20

    def __post_init__(self) -> None:
        check_count("working_set", self.working_set)

    def uses_working_set(self, blocks: int) -> bool:
        return blocks > self.working_set

    def make_stepper(self, instance: "ProblemInstance") -> "Stepper":
        from tracenorm_torch.vector.coordinate.working_set import WorkingSetNewton

        return WorkingSetNewton(instance, self.working_set)


@dataclass(frozen=True, kw_only=True)
class RandomCoordinateDescent(CoordinateSolver):
    """Randomized proximal block coordinate descent (RCDC; Nesterov, 2012, and Richtárik and Takáč, 2014).

    A block with the Lipschitz constant Lᵢ takes steps of 1/Lᵢ. An iteration is as many steps as there are blocks.

    Args:
        theta: Block i is drawn in proportion to Lᵢ^theta. With 0, all are equally likely.
        refresh: The steps between differentiations of the loss, by default an iteration's. In between, the steps follow
            its quadratic upper bound, which for `Squared` is the loss itself.
    """

    theta: float = 0.0
    refresh: int | None = None

    def __post_init__(self) -> None:
        check_number("theta", self.theta)
        if self.refresh is not None:
            check_count("refresh", self.refresh)

    def make_stepper(self, instance: "ProblemInstance") -> "Stepper":
        from tracenorm_torch.vector.coordinate.randomized import Randomized

        return Randomized(instance, self.refresh, self.theta)


@dataclass(frozen=True, kw_only=True)
class AcceleratedCoordinateDescent(CoordinateSolver):
    """APPROX (Fercoq and Richtárik, 2015), in torch on the data's device: the method for GPUs.

    Args:
        tau: The number of blocks that a step updates at once, an eighth of all by default.
        restart: Whether to drop the momentum when the objective rises or the error has fallen well. That gives a
            linear rate on strongly convex problems.
    """

    tau: int | None = None
    restart: bool = True
    runs_on_device: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.tau is not None:
            check_count("tau", self.tau)

    def make_stepper(self, instance: "ProblemInstance") -> "Stepper":
        from tracenorm_torch.vector.coordinate.accelerated import Accelerated

        return Accelerated(instance, self.tau, self.restart)


@dataclass(frozen=True, kw_only=True)
class PrimalDualCoordinateDescent(CoordinateSolver):
    """The method of Fercoq and Bianchi (2019) for f(x) + g(x) + h(Ax), with step sizes that meet its condition.

    It takes the penalties that are not separable, and reduces to `RandomCoordinateDescent` when there is no h.

    Args:
        refresh: The steps between differentiations of the loss, by default an iteration's.
    """

    refresh: int | None = None
    patience: ClassVar[int] = 2000  # its iterates circle the solution
    needs_separable: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.refresh is not None:
            check_count("refresh", self.refresh)

    def make_stepper(self, instance: "ProblemInstance") -> "Stepper":
        from tracenorm_torch.vector.coordinate.randomized import PrimalDual, Randomized

        if instance.problem.coupling is None:
            return Randomized(instance, self.refresh)
        return PrimalDual(instance, self.refresh)


def check_solver(solver: object) -> CoordinateSolver:
    if not isinstance(solver, CoordinateSolver):
        raise ValueError(f"solver must be a coordinate descent method, such as tn.CoordinateDescent(), not {solver!r}")
    return solver
