"""Rosset's Algorithms 1 and 2 as published: one Newton step for each lam of a grid."""

import math
import sys
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tracenorm_torch.driver.solver import Goal, Solver, Status
from tracenorm_torch.vector.newton.damped import TrialPoint, evaluate
from tracenorm_torch.vector.newton.equations import Equations, factorize
from tracenorm_torch.vector.newton.state import PathPoints, PathProblem, PathState, list_events


@dataclass(frozen=True)
class PlainState(PathState):
    at: TrialPoint
    signs: Tensor
    hessian: Tensor | None = None  # the loss's, on the present face
    age: int = 0  # steps that have used it


@dataclass(frozen=True)
class PlainSteps(Solver[PathProblem, PlainState]):
    """The loss's Hessian is refreshed every `hessian_every` steps, at events, and when it fails to halve a gap."""

    hessian_every: int = 1
    default_max_iter = patience = sys.maxsize

    def start(self, problem: PathProblem, goal: Goal) -> PlainState:
        first = evaluate(problem.equations, problem.start, problem.first)
        recorded = (PathPoints.single(problem.start, first),)
        return PlainState(
            problem.report(problem.start, first), recorded, (), first, problem.equations.signs(first.point)
        )

    def step(self, problem: PathProblem, state: PlainState, goal: Goal) -> PlainState:
        assert problem.grid is not None
        equations, signs, hessian, age = problem.equations, state.signs, state.hessian, state.age
        lam, at = float(problem.grid[len(state.recorded)]), None
        if hessian is not None and age < self.hessian_every:
            at = _take_newton_step(equations, lam, state, hessian)
            unmoved = equations.scaled_gap(equations.gaps(lam, state.at.point, state.at.gradient))
            if not at.scaled_gap <= max(1.0, float(unmoved) / 2):  # kept longer, the old Hessian would lose the path
                at = None
        if at is None:
            hessian, age = equations.risk.hessian(equations.risk.curvatures(state.at.point), equations.free(signs)), 0
            at = _take_newton_step(equations, lam, state, hessian)
        if not math.isfinite(at.objective + at.scaled_gap):
            return replace(state, report=replace(state.report, halt=Status.STALLED))
        enters = (equations.kinks > 0) & (at.point == 0) & (at.gaps.abs() > equations.tolerance)
        new_signs = torch.where(enters, -at.gaps.sign(), equations.signs(at.point))
        events = list_events(signs, new_signs, lam)
        recorded = (*state.recorded, PathPoints.single(lam, at))
        kept = None if events else hessian
        return PlainState(problem.report(lam, at), recorded, state.events + events, at, new_signs, kept, age + 1)


def _take_newton_step(equations: Equations, lam: float, state: PlainState, hessian: Tensor) -> TrialPoint:
    point, signs, free = state.at.point, state.signs, equations.free(state.signs)
    solve = factorize(equations.with_penalty(hessian, lam, point, free), free)
    point = point - solve(state.at.gradient + lam * equations.penalty_gradient(point, signs))
    crossed = signs * point < 0  # a coefficient can step over any band around zero, so its sign is the test
    return evaluate(equations, lam, point.masked_fill(crossed, 0))
