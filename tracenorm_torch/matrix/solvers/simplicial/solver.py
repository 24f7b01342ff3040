"""Conditional gradient as Harchaoui, Juditsky and Nemirovski give it: one atom a step."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.checks import check_choice, check_count, check_number
from tracenorm_torch.driver.solver import Goal
from tracenorm_torch.matrix.solvers.base import MatrixSolver, Problem
from tracenorm_torch.matrix.solvers.monitor import GapMonitor, MonitoredState
from tracenorm_torch.matrix.solvers.one_atom import ask_oracle, update_monitor
from tracenorm_torch.matrix.solvers.simplicial.active_set import ActiveSet, Search
from tracenorm_torch.penalties.atomic import Atom

_MOST_MEMBERS = 512  # of an active set: the search's work grows as their cube
_LEAST_RADIUS = 1e-150  # its square is still a number


@dataclass(frozen=True)
class SimplicialState(MonitoredState):
    active: ActiveSet
    atom: Atom  # the oracle's answer at the present point
    count: int  # of steps


@dataclass(frozen=True, kw_only=True)
class ConditionalGradient(MatrixSolver[SimplicialState]):
    """The paper's method, for any norm with an oracle: add one atom, then search among the remembered points.

    It is the memory-M simplicial method of Harchaoui, Juditsky and Nemirovski, "Conditional gradient algorithms for
    norm-regularized smooth convex optimization" (2015).

    Args:
        memory: how many iterates and atoms a search covers. With 0 it is a line search on a ball, and the search over
            Conv{0, iterate, D⁺ · atom} under a penalty. None keeps every atom that has weight.
        norm_bound: D⁺, a bound on the norm of a penalised solution, which may be very loose. By default it is
            (risk at zero − the loss's minimum) / lam. One that proves too small is raised.
        search: "projected" quasi-Newton steps, or the paper's "ellipsoid" method, which takes far more evaluations.
    """

    memory: int | None = 5
    norm_bound: float | None = None
    search: str = "projected"

    default_max_iter: ClassVar[int] = 10_000
    patience: ClassVar[int] = 50

    def __post_init__(self) -> None:
        if self.memory is not None:
            check_count("memory", self.memory, least=0)
        if self.norm_bound is not None:
            check_number("norm_bound", self.norm_bound, above=0)
        if check_choice("search", self.search, ("projected", "ellipsoid")) == "ellipsoid" and self.memory is None:
            raise ValueError("the ellipsoid search needs a small memory: give memory=5, or search='projected'")

    def start(self, problem: Problem, goal: Goal) -> SimplicialState:
        monitor = GapMonitor.first(problem)
        if self.search == "ellipsoid" and search_settings(problem, goal, monitor, self.norm_bound).radius == math.inf:
            raise ValueError(
                "this problem gives no bound on its norm, which the ellipsoid search needs: set norm_bound"
            )
        return first_state(problem, goal, monitor)

    def step(self, problem: Problem, state: SimplicialState, goal: Goal) -> SimplicialState:
        """Add the best atom, re-weigh the active set, and ask the oracle again."""
        active = self._prune(problem, state)
        is_new = self._is_new(problem, active, state.atom)
        if is_new:
            active = active.with_atom(problem.risk, state.atom.weights)
        is_segment = self.memory == 0 and state.monitor.radius < math.inf and is_new and bool(active.weights.any())
        search = search_settings(problem, goal, state.monitor, self.norm_bound)
        search = replace(search, has_origin=not is_segment, method=self.search)
        return next_state(problem, goal, active.search(problem.risk, search), state)

    def finish(self, problem: Problem, state: SimplicialState, goal: Goal) -> SimplicialState:
        return state.with_last_proof(problem, goal)

    def _prune(self, problem: Problem, state: SimplicialState) -> ActiveSet:
        """The active set, cut down to what `memory` and the budget allow."""
        risk, active = problem.risk, state.active
        if not active.is_searched:
            return active
        if self.memory is not None:
            return active.keep_latest(risk, state.monitor.norm, max(self.memory, 1), max(self.memory - 1, 0))
        rows = max(risk.processes.gather(len(active.free.embedded)))
        member_bytes = (rows + risk.shape[0]) * risk.shape[1] * risk.dtype.itemsize
        if len(active.weights) >= min(_MOST_MEMBERS, max(4, risk.budget // (4 * member_bytes))):
            norms = active.weights * active.norms
            is_light = norms <= np.median(norms)
            active = active.merge(is_light, math.fsum(norms[is_light]))
        return active.keep(risk, active.weights > 0)

    def _is_new(self, problem: Problem, active: ActiveSet, atom: Atom) -> bool:
        """Whether the atom descends at all, and, if all atoms are kept, by more than one of those."""
        risk, known = problem.risk, 0.0
        if self.memory is None and active.is_atom.any():
            _, gradient = active.evaluate(risk, active.weights)
            known = max(0.0, -float(gradient[active.is_atom].min()))
        return risk.processes.agree(float(atom.slope) > known * (1 + torch.finfo(risk.dtype).eps ** 0.75))


def search_settings(problem: Problem, goal: Goal, monitor: GapMonitor, norm_bound: float | None = None) -> Search:
    """What a search pays for norm (nothing inside a ball), and how far along an atom it may go: the radius, or D⁺."""
    lam = problem.form.given_lam
    if lam is None:
        return Search(0.0, max(monitor.radius, _LEAST_RADIUS), expired=goal.expired)
    least_risk = problem.form.trivial_bound(problem.risk)
    bound = norm_bound or ((problem.null.value - least_risk) / lam if lam else math.inf)
    return Search(lam, max(bound, 2 * monitor.norm, _LEAST_RADIUS), expired=goal.expired)


def first_state(problem: Problem, goal: Goal, monitor: GapMonitor) -> SimplicialState:
    active = ActiveSet.at(problem.risk, problem.norm, problem.start.weights, problem.start.bias, monitor.norm)
    return _consult_oracle(problem, goal, active, monitor, problem.null.leading, 0)


def next_state(problem: Problem, goal: Goal, active: ActiveSet, last: SimplicialState) -> SimplicialState:
    return _consult_oracle(problem, goal, active, last.monitor, last.atom.leading, last.count + 1)


def _consult_oracle(
    problem: Problem, goal: Goal, active: ActiveSet, monitor: GapMonitor, leading: Tensor | None, count: int
) -> SimplicialState:
    active = active.with_best_free_part(problem.risk)
    point = active.point if active.weights.any() else active.free
    atom = ask_oracle(problem, point, leading)
    monitor = update_monitor(problem, goal, monitor, point, active.norm_bound, atom, count)
    return SimplicialState(monitor, active, atom, count)
