"""One run's problem and starting point, and the states that the methods pass to the driver."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import torch

from tracenorm_torch.driver.solver import Goal, Report
from tracenorm_torch.vector.risk.certificate import OptimalityResidual, lower_bound
from tracenorm_torch.vector.risk.problem import CompositeProblem, LinearIterate, ProfiledIterate


class Stepper(Protocol):
    def advance(self, state: "CoordinateState", goal: Goal) -> "CoordinateState":
        """One iteration, from the state that it returned last."""


@dataclass(frozen=True)
class CoordinateState:
    report: Report
    point: LinearIterate
    stepper: Stepper | None = None
    duals: np.ndarray | None = None  # of h(Ax)
    features: np.ndarray | None = None  # if set, the point is in these coordinates only, and is not yet certified

    @property
    def iterate(self) -> ProfiledIterate:
        assert isinstance(self.point, ProfiledIterate) and self.features is None
        return self.point

    def error(self, goal: Goal) -> float:
        """What is compared with tol."""
        report = self.report
        return goal.gap(report.objective, report.lower_bound) if report.residual is None else report.residual


class ProblemInstance:
    """A problem, its null model, and where to start."""

    def __init__(
        self, problem: CompositeProblem, null_model: ProfiledIterate, start: ProfiledIterate, generator: torch.Generator
    ) -> None:
        self.problem, self.start, self.generator = problem, start, generator
        self.residual = OptimalityResidual(problem, null_model)
        self.random = np.random.default_rng(generator.initial_seed())

    def state_at(
        self, iterate: ProfiledIterate, stepper: Stepper | None = None, duals: np.ndarray | None = None
    ) -> CoordinateState:
        """An iterate with its certificate."""
        problem = self.problem
        support = int(np.count_nonzero(iterate.coef != 0))
        is_plain = problem.coupling is None and problem.smooth.linear is None
        is_zero_dual = is_plain and not iterate.gradient.any() and problem.penalty.minimum > -np.inf  # always feasible
        if problem.has_bound or is_zero_dual:
            report = Report(problem.objective(iterate), lower_bound(problem, iterate, duals), rank=support)
        else:
            report = Report(problem.objective(iterate), rank=support, residual=self.residual.measure(iterate, duals))
        return CoordinateState(report, iterate, stepper, duals)

    def complete(self, state: CoordinateState) -> CoordinateState:
        """The state in all coordinates, with its certificate."""
        if state.features is None:
            return state
        point, coef = state.point, np.zeros(self.problem.smooth.design.width)
        coef[state.features] = point.coef
        whole = self.state_at(self.problem.profile(coef, point.intercept, point.evaluation), state.stepper)
        # Another order of summation must not make the same point look worse than before.
        objective = min(whole.report.objective, state.report.objective)
        return replace(whole, report=replace(whole.report, objective=objective))
