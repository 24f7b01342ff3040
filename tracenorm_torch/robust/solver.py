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
from tracenorm_torch.linalg.small import eigh, placed, without
from tracenorm_torch.runtime.memory import MIB, chunks, rows_per_chunk

_WATCHED = 12  # leading vectors of Y beyond L's own, followed from step to step: they are the next to enter L
_FIRST_STEP = 1.25  # over ‖M‖₂, as in the inexact augmented Lagrangian method of Lin, Chen and Ma
_GROW_ABOVE, _SHRINK_BELOW = 0.3, 0.01  # primal share of the gap over its dual share; between them the step stays
_BOLD_FACTOR, _GENTLE_FACTOR = 1.6, 1.3  # by which the step changes; unequal, so that it does not cycle
_SVD_SHARE, _LOOSEST_SVD = 0.1, 0.01  # a partial SVD's error, as a share of the last residual and at most
_PROVE_BELOW = 0.8  # times tol: the estimated gap then leaves room for the spectral bound's own slack
_MILESTONE_FACTOR, _FIRST_MILESTONE = 10, 1e-4  # a proof at each tenfold gain from this gap on
_RESIDUAL_FACTOR = 100  # ‖M − L − S‖ / ‖L‖ must be this much smaller than tol
_ROUNDING_IN_EPS = 16  # a relative residual under this many eps is rounding error


@dataclass(frozen=True)
class Pursuit:
    """The problem for M = unit·matrix, where `matrix` is zero outside `observed`. Only reports are in M's own units."""

    matrix: Tensor
    unit: float
    observed: Tensor | None
    lam: float
    generator: torch.Generator
    budget: int

    def split(self, state: "PursuitState", tol: float) -> tuple[Factored, Tensor]:
        """L, and M − L with zeros in place of what is only the iteration's residual."""
        low_rank = state.low_rank
        rest = torch.addmm(self.matrix, low_rank.left, low_rank.right.T, alpha=-1)
        if self.observed is not None:
            rest *= self.observed
        typical = _frobenius(low_rank) / math.sqrt(rest.numel())
        rounding = _ROUNDING_IN_EPS * torch.finfo(rest.dtype).eps * typical
        sparse = torch.nn.functional.hardshrink(rest, min(state.update.largest_residual, tol * typical) + rounding)
        root = math.sqrt(self.unit)
        return Factored(low_rank.left * root, low_rank.right * root), sparse.mul_(self.unit)


@dataclass(frozen=True)
class MultiplierUpdate:
    """Sums from one update of Y, with D = M − L on the observed entries."""

    penalty: float  # lam·‖D‖₁
    slackness: float  # lam·‖D‖₁ − ⟨Y, D⟩, the part of the gap that a larger step closes
    dual_value: float  # ⟨Y, M⟩
    residual: float  # ‖D − S‖ in the Frobenius norm, for the sparse part S that the update implies
    largest_residual: float


@dataclass(frozen=True)
class PursuitState:
    """An iterate. The next step overwrites `dual` and `lookahead`, which are no part of the answer."""

    low_rank: Factored
    dual: Tensor  # Y
    lookahead: Tensor  # 2Y − the Y before it
    step_size: float  # the augmented Lagrangian's μ
    watched: Tensor  # right vectors of Y, the next to enter L
    update: MultiplierUpdate
    report: Report
    dual_norm: float = 1.0  # an estimate of ‖Y‖₂
    bound: float = 0.0  # the best proven so far; the report shows it only once L has settled
    probabilistic: bool = False


@dataclass(frozen=True)
class AlternatingDirections(Solver[Pursuit, PursuitState]):
    """With `exact`, every step takes a full SVD."""

    exact: bool = False
    patience = 50

    def start(self, problem: Pursuit, goal: Goal) -> PursuitState:
        matrix = problem.matrix
        _, values, watched = power_iteration(Dense(matrix), _WATCHED, 2, problem.generator)
        step_size = _FIRST_STEP / (float(values[0]) or 1.0)
        low_rank = Factored.zeros((len(matrix), matrix.shape[1]), matrix.dtype, matrix.device)
        dual, lookahead = torch.zeros_like(matrix), torch.empty_like(matrix)
        blank = PursuitState(
            low_rank, dual, lookahead, step_size, watched, MultiplierUpdate(0, 0, 0, 0, 0), Report(math.inf)
        )
        return _complete_step(problem, blank, goal)

    def step(self, problem: Pursuit, state: PursuitState, goal: Goal) -> PursuitState:
        level, previous = 1 / state.step_size, state.low_rank
        target = Sum((1.0, previous), (level, Dense(state.lookahead)))
        if self.exact:
            low_rank = exact_threshold(target, level)
        else:
            tol = min(_SVD_SHARE * state.update.residual / (_frobenius(previous) + level), _LOOSEST_SVD)
            start = torch.cat([previous.right, state.watched], 1)
            low_rank = threshold(target, level, problem.generator, start, tol, enough_passes=2)
        step_size = _next_step_size(problem, state, goal)
        return _complete_step(problem, replace(state, low_rank=low_rank, step_size=step_size), goal)

    def finish(self, problem: Pursuit, state: PursuitState, goal: Goal) -> PursuitState:
        dual_value = float((state.dual * problem.matrix).sum(1).double().sum())  # Y may be a later iterate's
        state = _prove_bound(problem, state, dual_value, goal)
        return replace(state, report=replace(state.report, lower_bound=state.bound, probabilistic=state.probabilistic))


def _complete_step(problem: Pursuit, state: PursuitState, goal: Goal) -> PursuitState:
    """Update Y for a new L, estimate the gap, and prove it if it looks small enough."""
    low_rank = state.low_rank
    update = _update_multiplier(problem, state)
    objective = float(low_rank.left.double().square().sum() + low_rank.right.double().square().sum()) / 2
    objective = problem.unit * (objective + update.penalty)
    start = torch.cat([low_rank.right, state.watched], 1)  # at the optimum, L's vectors are Y's leading ones
    _, values, right = power_iteration(Dense(state.dual), start.shape[1], 1, problem.generator, start)
    state = replace(state, update=update, dual_norm=float(values[0]), watched=_directions_beyond(low_rank, right))
    estimate = goal.gap(objective, problem.unit * update.dual_value / max(1, state.dual_norm))
    proven = goal.gap(objective, state.bound)
    # So that a run which misses a tight goal still has a close bound.
    is_milestone = estimate <= min(proven / _MILESTONE_FACTOR, _FIRST_MILESTONE)
    if proven > goal.tol and (estimate <= _PROVE_BELOW * goal.tol or is_milestone):
        state = _prove_bound(problem, state, update.dual_value, goal)
    # Large outliers swell the objective, so that a small gap alone says little about L.
    eps = torch.finfo(low_rank.dtype).eps
    relative_residual = update.residual / max(_frobenius(low_rank), eps * update.penalty, 1e-300)
    shown = state.bound if relative_residual <= max(goal.tol / _RESIDUAL_FACTOR, _ROUNDING_IN_EPS * eps) else -math.inf
    estimate = max(estimate, _RESIDUAL_FACTOR * relative_residual)
    report = Report(objective, shown, state.probabilistic, low_rank.rank, estimated_gap=estimate)
    return replace(state, report=report)


def _update_multiplier(problem: Pursuit, state: PursuitState) -> MultiplierUpdate:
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
    return MultiplierUpdate(
        lam * total, lam * total - aligned, value, squares**0.5 / state.step_size, largest / state.step_size
    )


def _prove_bound(problem: Pursuit, state: PursuitState, dual_value: float, goal: Goal) -> PursuitState:
    count = state.low_rank.rank + _WATCHED
    norm = spectral_bound(
        Dense(state.dual), problem.generator, (1 - _PROVE_BELOW) * goal.tol, problem.budget, count=count
    )
    bound = problem.unit * dual_value * (1 - 8 * torch.finfo(state.dual.dtype).eps) / max(1, norm.upper)
    state = replace(state, dual_norm=norm.upper, watched=_directions_beyond(state.low_rank, norm.V))
    return replace(state, bound=bound, probabilistic=norm.probabilistic) if bound > state.bound else state


def _next_step_size(problem: Pursuit, state: PursuitState, goal: Goal) -> float:
    """Keep the primal and dual shares of the gap alike. A step that only ever grows would freeze L short of optimal."""
    objective = state.report.objective
    if goal.gap(objective, state.bound) <= goal.tol:
        return _GENTLE_FACTOR * state.step_size
    primal = problem.unit * state.update.slackness / objective
    # Y is a subgradient of ‖L‖* when ‖Y‖₂ ≤ 1 and ⟨Y, L⟩ = ‖L‖*. On a thin matrix it is the second that lags.
    misalignment = 1 - problem.unit * state.update.dual_value / objective - primal  # (‖L‖* − ⟨Y, L⟩) / objective
    dual = max(state.dual_norm - 1, misalignment)
    if primal > _GROW_ABOVE * dual:
        return _BOLD_FACTOR * state.step_size
    return state.step_size / _GENTLE_FACTOR if primal < _SHRINK_BELOW * dual else state.step_size


def _directions_beyond(low_rank: Factored, vectors: Tensor) -> Tensor:
    """The directions among these orthonormal right vectors that lie furthest from L's."""
    rest = without(vectors, low_rank.right / low_rank.right.norm(dim=0))
    directions = eigh(placed(rest.T @ rest))[1][:, -_WATCHED:]
    return rest @ directions.to(rest)


def _frobenius(low_rank: Factored) -> float:
    """The norm of a matrix with balanced orthogonal factors."""
    return float(low_rank.right.square().sum(0).norm())
