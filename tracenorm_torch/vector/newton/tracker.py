"""The default path solver: long adaptive steps, with the grid's points between them predicted and checked in batches.

A Hessian costs as much as tens of gradients, so it is computed only at the ends of a step. The cubic through both ends
and their tangents predicts the points between, and the step's length keeps that cubic's gap near the tolerance.
"""

import math
import sys
from dataclasses import dataclass

import torch
from torch import Tensor

from tracenorm_torch.driver.solver import Goal, Solver
from tracenorm_torch.vector.newton.corrector import Linearization, advance, linearize
from tracenorm_torch.vector.newton.damped import evaluate, solve_damped
from tracenorm_torch.vector.newton.segment import Segment
from tracenorm_torch.vector.newton.state import PathPoints, PathProblem, PathState, list_events

_SHORTEST_STEP = 0.01  # of lam. A loss whose curvature jumps makes a path that no cubic fits, however short.
_CORRECTABLE = 3e3  # tolerances: the cubic may miss a grid's points by this much, as correcting them is cheap
_FIRST_STEP, _FIRST_STEP_FROM_ZERO = 0.1, 1e-3  # of lam, and of the whole way
_STANDS_FOR_ZERO = 1e-6  # of the larger end, as the scale of steps near lam = 0
_SAFETY = 0.8  # of the longest step that the last error allows, so that the next is seldom rejected
_MOST_CHANGE = 4  # the factor by which a step grows at most, and shrinks after a failure
_LEAST_GAP = 1e-12  # tolerances: a smaller gap says nothing of the cubic's error


@dataclass(frozen=True)
class PredictorState(PathState):
    here: Linearization
    length: float  # of the next step
    idle: int = 0  # steps in a row that stayed at this lam, as they do when events tie


@dataclass(frozen=True)
class PredictorCorrector(Solver[PathProblem, PredictorState]):
    default_max_iter = patience = sys.maxsize

    def start(self, problem: PathProblem, goal: Goal) -> PredictorState:
        equations, lam = problem.equations, problem.start
        first = evaluate(equations, lam, problem.first)
        here = linearize(equations, lam, first, equations.signs(first.point))
        length = _FIRST_STEP * lam if lam else _FIRST_STEP_FROM_ZERO * problem.stop
        return PredictorState(problem.report(lam, first), (PathPoints.single(lam, first),), (), here, length)

    def step(self, problem: PathProblem, state: PredictorState, goal: Goal) -> PredictorState:
        equations, origin = problem.equations, state.here
        end, signs, next_length = _take_step(problem, state)
        here = end if torch.equal(signs, end.signs) else linearize(equations, end.lam, end.at, signs)
        return PredictorState(
            problem.report(end.lam, end.at),
            state.recorded + _record_points(problem, origin, end),
            state.events + list_events(origin.signs, signs, end.lam),
            here,
            next_length,
            state.idle + 1 if end.lam == origin.lam else 0,
        )


def _take_step(problem: PathProblem, state: PredictorState) -> tuple[Linearization, Tensor, float]:
    """One step, shortened until Newton's method converges and the cubic holds the gap.

    Returns its end, the signs of the face that follows, and the next step's length.
    """
    equations, origin = problem.equations, state.here
    lower_end = min(problem.start, problem.stop) or _STANDS_FOR_ZERO * max(problem.start, problem.stop)
    shortest = _SHORTEST_STEP * max(origin.lam, lower_end)
    spacing, allowed = (
        (0.0, 1.0) if problem.grid is None else (abs(float(problem.grid[1] - problem.grid[0])), _CORRECTABLE)
    )
    length = max(state.length, shortest)
    while state.idle <= 2 * len(origin.signs):
        found = advance(equations, origin, _step_towards(origin.lam, problem.stop, length))
        if found is None:
            if length <= shortest:
                break
            length = max(min(length, abs(problem.stop - origin.lam)) / _MOST_CHANGE, shortest)
            continue
        end, stop = found
        taken, scaled_gap = abs(end.lam - origin.lam), Segment(equations, origin, end).midway_gap()
        longest = max(taken * (allowed / max(scaled_gap, _LEAST_GAP)) ** 0.25, spacing, shortest)  # order 4
        if min(taken, length) <= longest:
            next_length = min(_SAFETY * longest, _MOST_CHANGE * length) if stop.feature is None else length
            return end, stop.apply_to(origin.signs), next_length
        length = max(_SAFETY * longest, shortest)
    # The path jumps or branches here, so cross the place with the method that needs no tangent.
    lam = _step_towards(origin.lam, problem.stop, shortest)
    beyond = solve_damped(equations, lam, origin.at.point)
    signs = equations.signs(beyond.point)
    return linearize(equations, lam, beyond, signs), signs, 2 * shortest


def _step_towards(lam: float, stop: float, length: float) -> float:
    return stop if length >= abs(stop - lam) else lam + math.copysign(length, stop - lam)


def _record_points(problem: PathProblem, origin: Linearization, end: Linearization) -> tuple[PathPoints, ...]:
    if problem.grid is None:
        return () if end.lam == origin.lam else (PathPoints.single(end.lam, end.at),)
    direction = math.copysign(1, problem.stop - problem.start)
    lams = problem.grid[(direction * (problem.grid - origin.lam) > 0) & (direction * (problem.grid - end.lam) <= 0)]
    return (Segment(problem.equations, origin, end).solve_at(lams),) if len(lams) else ()
