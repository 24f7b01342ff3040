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
from tracenorm_torch.matrix.solvers.monitor import GapMonitor
from tracenorm_torch.matrix.solvers.simplicial.active_set import ActiveSet, Search
from tracenorm_torch.matrix.solvers.simplicial.solver import (
    SimplicialState,
    first_state,
    next_state,
    search_settings,
)

_ITERATES = 4  # remembered


@dataclass(frozen=True, kw_only=True)
class StochasticConditionalGradient(MatrixSolver[SimplicialState]):
    """Conditional gradient that finds its atoms on mini-batches, for many more examples than `batch_size`.

    An iteration takes the full gradient once, and holds it as a dense matrix. Then each of `steps` batches, corrected
    by it, gives an atom and a search. Last, the atoms are re-weighed on all the examples, so noise never does harm.
    It follows Hazan and Luo, "Variance-reduced and projection-free stochastic optimization" (2016).

    Args:
        batch_size: The rows in a mini-batch.
        steps: The mini-batches, and so the atoms, in an iteration.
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
        return first_state(problem, goal, GapMonitor.first(problem))

    def step(self, problem: Problem, state: SimplicialState, goal: Goal) -> SimplicialState:
        risk, active = problem.risk, state.active
        if active.is_searched:
            active = active.keep_latest(risk, state.monitor.norm, _ITERATES, self.steps)
        active = active.with_atom(risk, state.atom.weights)
        search = search_settings(problem, goal, state.monitor)
        explored = self._explore(problem, state, active, search)
        weights = np.append(active.weights, np.zeros(len(explored.weights) - len(active.weights)))
        active = replace(explored.seen_by(risk), weights=weights, hessian=active.hessian)
        return next_state(problem, goal, active.search(risk, search), state)

    def finish(self, problem: Problem, state: SimplicialState, goal: Goal) -> SimplicialState:
        return state.with_last_proof(problem, goal)

    def _explore(self, problem: Problem, state: SimplicialState, active: ActiveSet, search: Search) -> ActiveSet:
        """The active set with an atom from each batch, whose risk is tilted to start with the full gradient."""
        assert isinstance(problem.risk, ExampleRisk)
        snapshot, leading = state.active.point, state.atom.leading
        full = problem.risk.gradient(snapshot).stored()
        for rows, batch in self._batches(problem.risk, problem.generator):
            before = held_gradient(batch, replace(snapshot, embedded=snapshot.embedded[rows]))
            tilt = Sum((1.0, full), (-1.0, before))
            active = active.seen_by(batch).search(batch, replace(search, tilt=tilt, steps=2))
            gradient = Sum((1.0, held_gradient(batch, active.point)), *tilt.terms)
            atom = problem.norm.atom(gradient, problem.generator, leading)
            active, leading = active.with_atom(batch, atom.weights), atom.leading
            if search.expired():
                break
        return active

    def _batches(self, risk: ExampleRisk, generator: torch.Generator) -> Iterator[tuple[Tensor, ExampleRisk]]:
        """This process's rows of each batch, and their risk. Batches are drawn from the rows of all processes."""
        counts = risk.processes.gather(len(risk.targets))
        total, first = sum(counts), sum(counts[: risk.processes.index])
        order, size = torch.randperm(total, generator=generator, device="cpu"), min(self.batch_size, total)
        for turn in range(self.steps):
            rows = order[torch.arange(turn * size, (turn + 1) * size, device="cpu") % total].sort().values - first
            rows = rows[(rows >= 0) & (rows < len(risk.targets))].to(risk.device)
            targets, weights = risk.targets[rows], risk.weights[rows] * (total / size)
            settings = risk.loss, risk.shape[1], risk.has_intercept, risk.budget
            yield rows, ExampleRisk(risk.features.take(rows), targets, weights, *settings)
