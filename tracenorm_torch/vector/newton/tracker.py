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
from tracenorm_torch.vector.newton.course import Course, Points, Progress, events_between
from tracenorm_torch.vector.newton.settle import evaluate, settle
from tracenorm_torch.vector.newton.stretch import Stretch

_SHORTEST_STEP = 0.01  # of lam. A loss whose curvature jumps makes a path that no cubic fits, however short.
_CORRECTABLE = 3e3  # tolerances: the cubic may miss a grid's points by this much, as correcting them is cheap


@dataclass(frozen=True)
class Tracking(Progress):
    here: Linearization
    length: float  # of the next step
    idle: int = 0  # steps in a row that stayed at this lam, as they do when events tie


@dataclass(frozen=True)
class _Stride:
    end: Linearization
    signs: Tensor  # of the face that follows
    next_length: float


@dataclass(frozen=True)
class Tracker(Solver[Course, Tracking]):
    default_max_iter = patience = sys.maxsize

    def start(self, problem: Course, goal: Goal) -> Tracking:
        equations, lam = problem.equations, problem.start
        first = evaluate(equations, lam, problem.first)
        here = linearize(equations, lam, first, equations.signs(first.point))
        length = max(lam / 10, abs(problem.stop - lam) / 1000 if lam == 0 else 0)
        return Tracking(problem.report(lam, first), (Points.single(lam, first),), (), here, length)

    def step(self, problem: Course, state: Tracking, goal: Goal) -> Tracking:
        equations, origin = problem.equations, state.here
        stride = _stride(problem, state)
        end = here = stride.end
        if not torch.equal(stride.signs, end.signs):
            here = linearize(equations, end.lam, end.at, stride.signs)
        return Tracking(
            problem.report(end.lam, end.at),
            state.recorded + _points_passed(problem, origin, end),
            state.events + events_between(origin.signs, stride.signs, end.lam),
            here,
            stride.next_length,
            state.idle + 1 if end.lam == origin.lam else 0,
        )


def _stride(course: Course, state: Tracking) -> _Stride:
    """One step, shortened until Newton's method converges and the cubic holds the gap."""
    equations, origin = course.equations, state.here
    shortest = _SHORTEST_STEP * max(origin.lam, min(course.start, course.stop) or 1e-6 * max(course.start, course.stop))
    spacing, allowed = (
        (0.0, 1.0) if course.grid is None else (abs(float(course.grid[1] - course.grid[0])), _CORRECTABLE)
    )
    length = max(state.length, shortest)
    while state.idle <= 2 * len(origin.signs):
        found = advance(equations, origin, _towards(origin.lam, course.stop, length))
        if found is None:
            if length <= shortest:
                break
            length = max(min(length, abs(course.stop - origin.lam)) / 4, shortest)
            continue
        end, stop = found
        taken, excess = abs(end.lam - origin.lam), Stretch(equations, origin, end).midway_excess()
        longest = max(taken * (allowed / max(excess, 1e-12)) ** 0.25, spacing, shortest)  # the error is of order 4
        if min(taken, length) <= longest:
            next_length = min(0.8 * longest, 4 * length) if stop.feature is None else length
            return _Stride(end, stop.applied_to(origin.signs), next_length)
        length = max(0.8 * longest, shortest)
    # The path jumps or branches here, so cross the place with the method that needs no tangent.
    lam = _towards(origin.lam, course.stop, shortest)
    beyond = settle(equations, lam, origin.at.point)
    signs = equations.signs(beyond.point)
    return _Stride(linearize(equations, lam, beyond, signs), signs, 2 * shortest)


def _towards(lam: float, stop: float, length: float) -> float:
    return stop if length >= abs(stop - lam) else lam + math.copysign(length, stop - lam)


def _points_passed(course: Course, origin: Linearization, end: Linearization) -> tuple[Points, ...]:
    if course.grid is None:
        return () if end.lam == origin.lam else (Points.single(end.lam, end.at),)
    direction = math.copysign(1, course.stop - course.start)
    lams = course.grid[(direction * (course.grid - origin.lam) > 0) & (direction * (course.grid - end.lam) <= 0)]
    return (Stretch(course.equations, origin, end).solved(lams),) if len(lams) else ()
