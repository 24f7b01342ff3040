"""Conditional gradient on mini-batches, with variance reduction (Hazan and Luo, 2016)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.checks import check_count
from tracenorm_torch.driver.solver import Goal
from tracenorm_torch.linalg.operators.base import Sum
from tracenorm_torch.matrix.risk.dense import held_gradient
from tracenorm_torch.matrix.risk.examples import ExampleRisk
from tracenorm_torch.matrix.solvers.base import MatrixSolver, Problem
from tracenorm_torch.matrix.solvers.monitor import Standing
from tracenorm_torch.matrix.solvers.simplicial.active_set import Memory, Search
from tracenorm_torch.matrix.solvers.simplicial.solver import (
    SimplicialState,
    first_state,
    price_of,
    reach_of,
    surveyed,
)

_ITERATES = 4  # remembered


@dataclass(frozen=True, kw_only=True)
class StochasticConditionalGradient(MatrixSolver[SimplicialState]):
    """Conditional gradient that finds its atoms on mini-batches, for many more examples than `batch_size`.

    An iteration takes the full gradient once, and holds it as a dense matrix. Then each of `steps` batches, corrected
    by it, gives an atom and a search. Last, the atoms are re-weighed on all the examples, so noise never does harm.
    """

    batch_size: int = 512
    steps: int = 10

    default_max_iter: ClassVar[int] = 2000
    patience: ClassVar[int] = 20

    def __post_init__(self) -> None:
        check_count("batch_size", self.batch_size)
        check_count("steps", self.steps)

    def start(self, problem: Problem, goal: Goal) -> SimplicialState:
        risk = problem.risk
        if not isinstance(risk, ExampleRisk):
            raise ValueError("StochasticConditionalGradient needs rows of examples: use ConditionalGradient()")
        if (size := risk.shape[0] * risk.shape[1] * risk.dtype.itemsize) > risk.budget:
            raise ValueError(
                f"StochasticConditionalGradient holds a dense gradient of {size:,} bytes, which is over memory_budget: "
                "use the default solver"
            )
        return first_state(problem, goal, Standing.first(problem))

    def step(self, problem: Problem, state: SimplicialState, goal: Goal) -> SimplicialState:
        risk, standing, memory = problem.risk, state.standing, state.memory
        if memory.is_searched:
            memory = memory.latest(risk, standing.norm, _ITERATES, self.steps)
        memory = memory.with_atom(risk, state.atom.weights)
        search = Search(price_of(problem), reach_of(problem, standing), expired=goal.expired)
        explored = self._explored(problem, state, memory, search)
        shares = np.append(memory.shares, np.zeros(len(explored.shares) - len(memory.shares)))
        memory = replace(explored.seen_by(risk), shares=shares, hessian=memory.hessian)
        return surveyed(problem, goal, memory.searched(risk, search), standing, state.atom.leading)

    def finish(self, problem: Problem, state: SimplicialState, goal: Goal) -> SimplicialState:
        return state.proved(problem, goal)

    def _explored(self, problem: Problem, state: SimplicialState, memory: Memory, search: Search) -> Memory:
        """The memory with an atom from each batch. A batch's risk is tilted to have the full gradient at the start."""
        assert isinstance(problem.risk, ExampleRisk)
        snapshot, leading = state.memory.point, state.atom.leading
        full = problem.risk.gradient(snapshot).stored()
        for rows, batch in self._batches(problem.risk, problem.generator):
            before = held_gradient(batch, replace(snapshot, embedded=snapshot.embedded[rows]))
            tilt = Sum((1.0, full), (-1.0, before))
            memory = memory.seen_by(batch).searched(batch, replace(search, tilt=tilt, steps=2))
            gradient = Sum((1.0, held_gradient(batch, memory.point)), *tilt.terms)
            atom = problem.norm.atom(gradient, problem.generator, leading)
            memory, leading = memory.with_atom(batch, atom.weights), atom.leading
            if search.expired():
                break
        return memory

    def _batches(self, risk: ExampleRisk, generator: torch.Generator) -> Iterator[tuple[Tensor, ExampleRisk]]:
        """This rank's rows of each batch, and their risk. Batches are drawn from the rows of all ranks."""
        counts = risk.ranks.gather(len(risk.targets))
        total, first = sum(counts), sum(counts[: risk.ranks.index])
        order, size = torch.randperm(total, generator=generator, device="cpu"), min(self.batch_size, total)
        for turn in range(self.steps):
            rows = order[torch.arange(turn * size, (turn + 1) * size, device="cpu") % total].sort().values - first
            rows = rows[(rows >= 0) & (rows < len(risk.targets))].to(risk.device)
            targets, weights = risk.targets[rows], risk.weights[rows] * (total / size)
            settings = risk.loss, risk.shape[1], risk.has_intercept, risk.budget
            yield rows, ExampleRisk(risk.features.take(rows), targets, weights, *settings)
