"""One run's problem and starting point, and the states that the methods pass to the driver."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import torch

from tracenorm_torch.driver.solver import Goal, Report
from tracenorm_torch.vector.risk.certificate import Residual, lower_bound
from tracenorm_torch.vector.risk.problem import Point, Position, Problem


class Stepper(Protocol):
    def advance(self, state: "State", goal: Goal) -> "State":
        """One iteration, from the state that it returned last."""


@dataclass(frozen=True)
class State:
    report: Report
    point: Point
    stepper: Stepper | None = None
    duals: np.ndarray | None = None  # of h(Ax)
    features: np.ndarray | None = None  # if set, the point is in these coordinates only, and is not yet certified

    @property
    def position(self) -> Position:
        assert isinstance(self.point, Position) and self.features is None
        return self.point

    def error(self, goal: Goal) -> float:
        """What is compared with tol."""
        report = self.report
        return goal.gap(report.objective, report.lower_bound) if report.residual is None else report.residual


class Task:
    """A problem, its position at zero, and where to start."""

    def __init__(self, problem: Problem, origin: Position, start: Position, generator: torch.Generator) -> None:
        self.problem, self.start, self.generator = problem, start, generator
        self.residual = Residual(problem, origin)
        self.random = np.random.default_rng(generator.initial_seed())

    def state_at(self, position: Position, stepper: Stepper | None = None, duals: np.ndarray | None = None) -> State:
        """A position with its certificate."""
        problem, support = self.problem, int(np.count_nonzero(position.coef != 0))
        is_plain = problem.coupling is None and problem.smooth.linear is None
        if problem.has_bound or (is_plain and not position.gradient.any()):  # zero is always a feasible dual
            report = Report(problem.objective(position), lower_bound(problem, position, duals), rank=support)
        else:
            report = Report(problem.objective(position), rank=support, residual=self.residual.at(position, duals))
        return State(report, position, stepper, duals)

    def completed(self, state: State) -> State:
        """The state in all coordinates, with its certificate."""
        if state.features is None:
            return state
        point, coef = state.point, np.zeros(self.problem.smooth.design.width)
        coef[state.features] = point.coef
        whole = self.state_at(self.problem.locate(coef, point.intercept, point.scored), state.stepper)
        # Another order of summation must not make the same point look worse than before.
        return replace(
            whole, report=replace(whole.report, objective=min(whole.report.objective, state.report.objective))
        )
