"""Runs on one problem, at one penalty strength or at several in turn."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from tracenorm_torch.driver.loop import Controls, Run, drive
from tracenorm_torch.driver.solver import gap_floor
from tracenorm_torch.penalties.terms import LOWER, NORM
from tracenorm_torch.runtime.randomness import generator_from
from tracenorm_torch.vector.coordinate.methods import CoordinateSolver
from tracenorm_torch.vector.coordinate.task import State, Task
from tracenorm_torch.vector.risk.problem import Position, Problem


class Session:
    """A problem at lam = 1, with its origin: the best point whose penalised coefficients are zero, or nearest zero."""

    def __init__(self, problem: Problem, solver: CoordinateSolver, seed: int | None) -> None:
        self.problem, self.solver, self.generator = problem, solver, generator_from(seed)
        coef = problem.terms.clip(np.zeros(problem.smooth.design.width))
        scored = problem.smooth.score(coef, 0.0)
        if not math.isfinite(scored.risk):
            raise ValueError(f"{type(problem.smooth.risk.loss).__name__} is NaN or infinite when the scores are zero")
        self.origin = problem.locate(coef, 0.0, scored)
        self.gap_floor = gap_floor(self.origin.scored.risk, scored.risk)

    @property
    def selects(self) -> bool:
        """Whether the penalty has a kink, so that a large enough lam leaves only the origin."""
        return self.problem.coupling is not None or bool(self.problem.terms.table[:, NORM].any())

    @cached_property
    def lambda_max(self) -> float:
        """A lam from which the origin is optimal, the least for separable penalties. Without a kink, that of ℓ1."""
        terms, coupling, gradient = self.problem.terms, self.problem.coupling, self.origin.gradient
        if coupling is not None and self.problem.shifts_freely:
            terms, gradient = coupling.terms, coupling.balancing(gradient)
        elif not terms.table[:, NORM].any():
            table = terms.table.copy()
            table[:, NORM] = table[:, :LOWER].sum(1) if coupling is None else coupling.terms.table[:, NORM].max()
            terms = terms._replace(table=table)
        urgency = terms.urgency(np.zeros(len(gradient)), gradient)
        return float(urgency.max(initial=0, where=np.isfinite(urgency)))

    def position_at(self, coef: np.ndarray, intercept: float) -> Position:
        return self.problem.locate(
            self.problem.terms.clip(coef), intercept if self.problem.smooth.has_intercept else 0.0
        )

    def run(self, lam: float, controls: Controls, start: Position | None = None) -> Run[State]:
        """A start that is worse than the origin is passed over, unless constraints make them hard to compare."""
        problem = self.problem.scaled(lam)
        is_constrained = problem.coupling is not None and problem.coupling.terms.has_bounds
        if start is None or not (is_constrained or problem.objective(start) < problem.objective(self.origin)):
            start = self.origin
        task = Task(problem, self.origin, start, self.generator)
        run = drive(self.solver, task, replace(controls, gap_floor=self.gap_floor))
        run.state = replace(task.completed(run.state), stepper=None)
        return run
