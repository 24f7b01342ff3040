"""Conditional gradient as Harchaoui, Juditsky and Nemirovski give it: one atom a step."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.checks import check_choice, check_count, check_number
from tracenorm_torch.driver.solver import Goal
from tracenorm_torch.matrix.risk.dense import held_gradient
from tracenorm_torch.matrix.risk.formulations import Penalised
from tracenorm_torch.matrix.solvers.base import MatrixSolver, Problem
from tracenorm_torch.matrix.solvers.monitor import Standing, StandingState
from tracenorm_torch.matrix.solvers.simplicial.active_set import Memory, Search
from tracenorm_torch.penalties.atomic import Atom

_MOST_MEMBERS = 512


@dataclass(frozen=True)
class SimplicialState(StandingState):
    memory: Memory
    atom: Atom  # the oracle's answer at the present point


@dataclass(frozen=True, kw_only=True)
class ConditionalGradient(MatrixSolver[SimplicialState]):
    """The paper's method, for any norm with an oracle: add one atom, then search among the remembered points.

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
        standing = Standing.first(problem)
        if self.search == "ellipsoid" and reach_of(problem, standing, self.norm_bound) == math.inf:
            raise ValueError(
                "this problem gives no bound on its norm, which the ellipsoid search needs: set norm_bound"
            )
        return first_state(problem, goal, standing)

    def step(self, problem: Problem, state: SimplicialState, goal: Goal) -> SimplicialState:
        """Add the best atom, re-weigh all that is remembered, and ask the oracle again."""
        risk, standing, memory = problem.risk, state.standing, self._remembered(problem, state)
        is_new = self._is_new(problem, memory, state.atom)
        if is_new:
            memory = memory.with_atom(risk, state.atom.weights)
        is_segment = self.memory == 0 and standing.radius < math.inf and is_new and bool(memory.shares.any())
        reach = reach_of(problem, standing, self.norm_bound)
        search = Search(price_of(problem), reach, not is_segment, method=self.search, expired=goal.expired)
        return surveyed(problem, goal, memory.searched(risk, search), standing, state.atom.leading)

    def finish(self, problem: Problem, state: SimplicialState, goal: Goal) -> SimplicialState:
        return state.proved(problem, goal)

    def _remembered(self, problem: Problem, state: SimplicialState) -> Memory:
        risk, memory = problem.risk, state.memory
        if not memory.is_searched:
            return memory
        if self.memory is not None:
            return memory.latest(risk, state.standing.norm, max(self.memory, 1), max(self.memory - 1, 0))
        rows = max(risk.ranks.gather(len(memory.free.embedded)))
        member_bytes = (rows + risk.shape[0]) * risk.shape[1] * risk.dtype.itemsize
        if len(memory.shares) >= min(_MOST_MEMBERS, max(4, risk.budget // (4 * member_bytes))):
            sizes = memory.shares * memory.norms
            is_light = sizes <= np.median(sizes)
            memory = memory.merged(is_light, math.fsum(sizes[is_light]))
        return memory.keeping(risk, memory.shares > 0)

    def _is_new(self, problem: Problem, memory: Memory, atom: Atom) -> bool:
        """Whether the atom descends at all, and, if all atoms are kept, by more than one of those."""
        risk, known = problem.risk, 0.0
        if self.memory is None and memory.is_atom.any():
            known = max(0.0, -float(memory.slopes(risk, memory.shares)[1][memory.is_atom].min()))
        return risk.ranks.agree(float(atom.slope) > known * (1 + torch.finfo(risk.dtype).eps ** 0.75))


def price_of(problem: Problem) -> float:
    """What a search pays for norm: nothing inside a ball."""
    return problem.form.lam if isinstance(problem.form, Penalised) else 0.0


def reach_of(problem: Problem, standing: Standing, given: float | None = None) -> float:
    """How far along an atom a search may go: the radius, or D⁺."""
    if not isinstance(problem.form, Penalised):
        return max(standing.radius, 1e-150)
    lam = problem.form.lam
    bound = given or ((problem.origin.value - problem.risk.minimum) / lam if lam else math.inf)
    return max(bound, 2 * standing.norm, 1e-150)


def first_state(problem: Problem, goal: Goal, standing: Standing) -> SimplicialState:
    memory = Memory.at(problem.risk, problem.norm, problem.start.weights, problem.start.bias, standing.norm)
    return surveyed(problem, goal, memory, standing, problem.origin.leading)


def surveyed(problem: Problem, goal: Goal, memory: Memory, last: Standing, leading: Tensor | None) -> SimplicialState:
    memory = memory.with_best_free_part(problem.risk)
    point = memory.point if memory.shares.any() else memory.free
    atom = problem.norm.atom(held_gradient(problem.risk, point), problem.generator, leading)
    return SimplicialState(last.surveyed(problem, goal, point, memory.norm_bound, atom), memory, atom)
