"""Principal component pursuit (Candès, Li, Ma and Wright, 2011) by alternating directions.

It minimises ‖L‖* + lam·‖M − L‖₁ over the observed entries. The dual is to maximise ⟨Y, M⟩ with ‖Y‖₂ ≤ 1,
|Y| ≤ lam, and Y = 0 where M is missing. Each multiplier Y meets the last two, so one spectral bound certifies it.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tracenorm_torch.driver.solver import Goal, Report, Solver
from tracenorm_torch.linalg.bounds.spectral_bound import spectral_bound
from tracenorm_torch.linalg.decompositions.power import power_iteration
from tracenorm_torch.linalg.decompositions.thresholding import exact_threshold, threshold
from tracenorm_torch.linalg.operators.base import Sum
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.linalg.operators.rows import Dense
from tracenorm_torch.linalg.small import on_host, without
from tracenorm_torch.runtime.memory import MIB, chunks, rows_per_chunk

_WATCHED = 12  # leading vectors of Y beyond L's own, followed from step to step: they are the next to enter L


@dataclass(frozen=True)
class Pursuit:
    """The problem for M = unit·matrix, where `matrix` is zero outside `observed`. Only reports are in M's own units."""

    matrix: Tensor
    unit: float
    observed: Tensor | None
    lam: float
    generator: torch.Generator
    budget: int

    def split(self, state: "State", tol: float) -> tuple[Factored, Tensor]:
        """L, and M − L with zeros in place of what is only the iteration's misfit."""
        low_rank = state.low_rank
        rest = torch.addmm(self.matrix, low_rank.left, low_rank.right.T, alpha=-1)
        if self.observed is not None:
            rest *= self.observed
        typical = _frobenius(low_rank) / math.sqrt(rest.numel())
        rounding = 16 * torch.finfo(rest.dtype).eps * typical
        sparse = torch.nn.functional.hardshrink(rest, min(state.sweep.largest_misfit, tol * typical) + rounding)
        root = math.sqrt(self.unit)
        return Factored(low_rank.left * root, low_rank.right * root), sparse.mul_(self.unit)


@dataclass(frozen=True)
class Sweep:
    """Sums from one update of Y, with D = M − L on the observed entries."""

    penalty: float  # lam·‖D‖₁
    slackness: float  # lam·‖D‖₁ − ⟨Y, D⟩, the part of the gap that a larger step closes
    dual_value: float  # ⟨Y, M⟩
    misfit: float  # ‖D − S‖ in the Frobenius norm, for the sparse part S that the update implies
    largest_misfit: float


@dataclass(frozen=True)
class State:
    """An iterate. The next step overwrites `dual` and `lookahead`, which are no part of the answer."""

    low_rank: Factored
    dual: Tensor  # Y
    lookahead: Tensor  # 2Y − the Y before it
    step_size: float  # the augmented Lagrangian's μ
    watched: Tensor
    sweep: Sweep
    report: Report
    dual_norm: float = 1.0  # an estimate of ‖Y‖₂
    bound: float = 0.0  # the best proven so far; the report shows it only once L has settled
    probabilistic: bool = False


@dataclass(frozen=True)
class AlternatingDirections(Solver[Pursuit, State]):
    """With `exact`, every step takes a full SVD."""

    exact: bool = False
    patience = 50

    def start(self, problem: Pursuit, goal: Goal) -> State:
        matrix = problem.matrix
        _, values, watched = power_iteration(Dense(matrix), _WATCHED, 2, problem.generator)
        step_size = 1.25 / (float(values[0]) or 1.0)
        low_rank = Factored.zeros((len(matrix), matrix.shape[1]), matrix.dtype, matrix.device)
        dual, lookahead = torch.zeros_like(matrix), torch.empty_like(matrix)
        blank = State(low_rank, dual, lookahead, step_size, watched, Sweep(0, 0, 0, 0, 0), Report(math.inf))
        return _updated(problem, blank, goal)

    def step(self, problem: Pursuit, state: State, goal: Goal) -> State:
        level, previous = 1 / state.step_size, state.low_rank
        target = Sum((1.0, previous), (level, Dense(state.lookahead)))
        if self.exact:
            low_rank = exact_threshold(target, level)
        else:
            tol = 0.1 * state.sweep.misfit / (_frobenius(previous) + level)
            start = torch.cat([previous.right, state.watched], 1)
            low_rank = threshold(target, level, problem.generator, start, min(tol, 0.01), enough_passes=2)
        return _updated(
            problem, replace(state, low_rank=low_rank, step_size=_next_step_size(problem, state, goal)), goal
        )

    def finish(self, problem: Pursuit, state: State, goal: Goal) -> State:
        dual_value = float((state.dual * problem.matrix).sum(1).double().sum())  # Y may be a later iterate's
        state = _certified(problem, state, dual_value, goal)
        return replace(state, report=replace(state.report, lower_bound=state.bound, probabilistic=state.probabilistic))


def _updated(problem: Pursuit, state: State, goal: Goal) -> State:
    """Update Y for a new L, and take stock."""
    low_rank = state.low_rank
    sweep = _sweep(problem, state)
    objective = float(low_rank.left.double().square().sum() + low_rank.right.double().square().sum()) / 2
    objective = problem.unit * (objective + sweep.penalty)
    start = torch.cat([low_rank.right, state.watched], 1)  # at the optimum, L's vectors are Y's leading ones
    _, values, right = power_iteration(Dense(state.dual), start.shape[1], 1, problem.generator, start)
    state = replace(state, sweep=sweep, dual_norm=float(values[0]), watched=_beyond(low_rank, right))
    estimate = goal.gap(objective, problem.unit * sweep.dual_value / max(1, state.dual_norm))
    proven = goal.gap(objective, state.bound)
    is_milestone = estimate <= min(proven / 10, 1e-4)  # so that a run which misses a tight goal still has a close bound
    if proven > goal.tol and (estimate <= 0.8 * goal.tol or is_milestone):
        state = _certified(problem, state, sweep.dual_value, goal)
    # Large outliers swell the objective, so that a small gap alone says little about L.
    eps = torch.finfo(low_rank.dtype).eps
    unsettled = sweep.misfit / max(_frobenius(low_rank), eps * sweep.penalty, 1e-300)
    shown = state.bound if unsettled <= max(goal.tol / 100, 16 * eps) else -math.inf
    report = Report(objective, shown, state.probabilistic, low_rank.rank, estimated_gap=max(estimate, 100 * unsettled))
    return replace(state, report=report)


def _sweep(problem: Pursuit, state: State) -> Sweep:
    """Y ← clip(Y + μ·D, ±lam), in chunks that stay in the cache. Outliers of any size cost no digits in this form."""
    matrix, lam, low_rank = problem.matrix, problem.lam, state.low_rank
    size = rows_per_chunk(matrix.shape[1] * matrix.itemsize, matrix.device, cpu_bytes=MIB)
    sums = matrix.new_empty(5, len(matrix))
    for rows in chunks(len(matrix), size):
        rest = torch.addmm(matrix[rows], low_rank.left[rows], low_rank.right.T, alpha=-1)
        if problem.observed is not None:
            rest *= problem.observed[rows]
        dual = torch.add(state.dual[rows], rest, alpha=state.step_size).clamp_(-lam, lam)
        change = dual - state.dual[rows]
        state.dual[rows] = dual
        torch.add(dual, change, out=state.lookahead[rows])
        sums[0, rows] = torch.linalg.vecdot(dual, matrix[rows])
        sums[1, rows] = dual.mul_(rest).sum(1)
        sums[2, rows] = rest.abs_().sum(1)
        sums[4, rows] = change.abs_().amax(1)
        sums[3, rows] = change.square_().sum(1)
    value, aligned, total, squares, largest = torch.cat([sums[:4].double().sum(1), sums[4:].double().amax(1)]).tolist()
    return Sweep(lam * total, lam * total - aligned, value, squares**0.5 / state.step_size, largest / state.step_size)


def _certified(problem: Pursuit, state: State, dual_value: float, goal: Goal) -> State:
    count = state.low_rank.rank + _WATCHED
    norm = spectral_bound(Dense(state.dual), problem.generator, goal.tol / 5, problem.budget, count=count)
    bound = problem.unit * dual_value * (1 - 8 * torch.finfo(state.dual.dtype).eps) / max(1, norm.upper)
    state = replace(state, dual_norm=norm.upper, watched=_beyond(state.low_rank, norm.V))
    return replace(state, bound=bound, probabilistic=norm.probabilistic) if bound > state.bound else state


def _next_step_size(problem: Pursuit, state: State, goal: Goal) -> float:
    """Keep the primal and dual shares of the gap alike. A step that only ever grows would freeze L short of optimal."""
    objective = state.report.objective
    if goal.gap(objective, state.bound) <= goal.tol:
        return 1.3 * state.step_size
    primal, dual = problem.unit * state.sweep.slackness / objective, state.dual_norm - 1
    if primal > 0.3 * dual:
        return 1.6 * state.step_size
    return state.step_size / 1.3 if primal < 0.01 * dual else state.step_size


def _beyond(low_rank: Factored, vectors: Tensor) -> Tensor:
    """The directions among these orthonormal right vectors that lie furthest from L's."""
    rest = without(vectors, low_rank.right / low_rank.right.norm(dim=0))
    directions = torch.linalg.eigh(on_host(rest.T @ rest)).eigenvectors[:, -_WATCHED:]
    return rest @ directions.to(rest)


def _frobenius(low_rank: Factored) -> float:
    """The norm of a matrix with balanced orthogonal factors."""
    return float(low_rank.right.square().sum(0).norm())
