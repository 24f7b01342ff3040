"""FISTA, with backtracking and adaptive restarts."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, ClassVar, NamedTuple, TypeVar

import torch
from torch import Tensor

from tracenorm_torch.checks import check_choice
from tracenorm_torch.driver.solver import Goal
from tracenorm_torch.matrix.risk.base import Point
from tracenorm_torch.matrix.risk.dense import held_gradient
from tracenorm_torch.matrix.risk.formulations import Penalised
from tracenorm_torch.matrix.risk.free import with_best_free_part
from tracenorm_torch.matrix.solvers.base import MatrixSolver, Problem
from tracenorm_torch.matrix.solvers.monitor import Standing, StandingState
from tracenorm_torch.matrix.solvers.proximal.variables import DenseVariables, ThinVariables
from tracenorm_torch.penalties.atomic import AtomicNorm
from tracenorm_torch.penalties.trace_norm import TraceNorm
from tracenorm_torch.runtime.randomness import gaussian

T = TypeVar("T")

_SURVEY_EVERY = 10  # steps; a survey costs another gradient
_TRIES = 60


class Position(NamedTuple):
    variables: Any  # in the state's `form`
    point: Point


@dataclass(frozen=True)
class ProximalState(StandingState):
    form: Any  # ThinVariables or DenseVariables
    now: Position
    last: Position
    step: float
    bias_scale: float  # the intercept's step is this many times as long
    level: float  # the lam of the last prox
    accuracy: float = 1e-2  # asked of an iterative prox, relative to the weights
    age: int = 0  # steps since momentum was restarted
    count: int = 0
    leading: Tensor | None = None


@dataclass(frozen=True, kw_only=True)
class ProximalGradient(MatrixSolver[ProximalState]):
    """Accelerated proximal gradient, for any norm with a prox. It is the default for those other than the trace norm.

    For the trace norm the prox is singular value thresholding: with `svd="randomized"` by warm-started power iteration
    on the factors, and with "exact" from the SVD of the dense matrix.
    """

    svd: str = "randomized"

    default_max_iter: ClassVar[int] = 20_000
    patience: ClassVar[int] = 200

    def __post_init__(self) -> None:
        check_choice("svd", self.svd, ("randomized", "exact"))

    @staticmethod
    def suits(norm: AtomicNorm) -> bool:
        return norm.has_value and hasattr(norm, "prox")

    def start(self, problem: Problem, goal: Goal) -> ProximalState:
        if not self.suits(problem.norm):
            raise ValueError(
                f"ProximalGradient needs value and prox, which {type(problem.norm).__name__} lacks: "
                "use ConditionalGradient()"
            )
        is_thin = isinstance(problem.norm, TraceNorm)
        form: Any = ThinVariables(problem, self.svd == "exact") if is_thin else DenseVariables(problem)
        standing, variables = Standing.first(problem), form.of(problem.start)
        now, spread = Position(variables, form.point(variables, problem.start.bias)), _spread(problem, form.scales)
        state = ProximalState(standing, form, now, now, 1 / spread, spread, standing.lam)
        return _surveyed(problem, goal, state, problem.start, standing.norm)

    def step(self, problem: Problem, state: ProximalState, goal: Goal) -> ProximalState:
        """A gradient step from beyond the iterate, then the prox, shortened until the risk is below its model."""
        risk, form, ahead, step = problem.risk, state.form, _ahead(state), state.step
        found = risk.evaluate(ahead.point)
        gradient = form.gradient(ahead.point, found)
        for _ in range(_TRIES):
            prox = form.prox(ahead.variables, gradient, step, state.now.variables, state.accuracy)
            variables, norm, level = _within(problem, state, prox)
            bias_move = -step * state.bias_scale * found.bias * risk.has_intercept
            point = form.point(variables, None if ahead.point.bias is None else ahead.point.bias + bias_move)
            move = variables + ahead.variables * -1.0
            before, value, slope, square, size, turn = risk.ranks.read(
                found.value,
                risk.value(point),
                form.pairing(gradient, move) + found.bias @ bias_move,
                form.inner(move, move) + bias_move @ bias_move / state.bias_scale,
                form.inner(variables, variables),
                form.inner(move, variables + state.now.variables * -1.0),
            )
            bend, noise = value - before - slope, 16 * torch.finfo(risk.dtype).eps * (abs(before) + level * norm)
            if bend <= square / (2 * step) + noise:
                break
            step *= min(max(square / (2 * step * bend), 0.01), 0.5) if math.isfinite(bend) else 0.01
        else:
            return replace(state, last=state.now, age=0)
        if square / (2 * step) > 4 * noise:  # a longer step next time, where rounding lets us see that there is room
            step *= 1.1 if bend > 0.01 * square / step or state.count > 10 else 4
        moved = replace(state, now=Position(variables, point), last=state.now, step=step, level=level)
        accuracy = min(1e-2, 0.05 * math.sqrt(abs(square) / size)) if size > 0 else 1e-2
        moved = replace(moved, accuracy=accuracy, age=0 if turn < 0 else state.age + 1, count=state.count + 1)
        if moved.count % _SURVEY_EVERY == 0:
            return _surveyed(problem, goal, moved, point, norm)
        return replace(moved, standing=replace(state.standing.moved(problem, point, value, norm), lam=level))

    def finish(self, problem: Problem, state: ProximalState, goal: Goal) -> ProximalState:
        if state.count % _SURVEY_EVERY:
            state = _surveyed(problem, goal, state, state.now.point, state.standing.norm)
        return state.proved(problem, goal)


def _ahead(state: ProximalState) -> Position:
    now, last, momentum = state.now, state.last, state.age / (state.age + 3)
    if momentum == 0:
        return now
    point = state.form.beyond(now.point, last.point, momentum)
    if now.point.bias is not None and last.point.bias is not None:
        point = replace(point, bias=now.point.bias.lerp(last.point.bias, -momentum))
    return Position(now.variables * (1 + momentum) + last.variables * -momentum, point)


def _within(problem: Problem, state: ProximalState, prox: Callable[[float], tuple[T, float]]) -> tuple[T, float, float]:
    """The prox at lam, or at the least lam that brings it into the ball. Also its norm, and that lam."""
    if isinstance(problem.form, Penalised):
        return *prox(problem.form.lam), problem.form.lam
    from scipy.optimize import brentq

    @cache
    def excess(lam: float) -> float:
        return prox(lam)[1] - state.standing.radius

    precision = max(16 * torch.finfo(problem.risk.dtype).eps, state.accuracy / 100, 1e-12)
    least, factor = 1e-12 * problem.origin.lambda_max, 1.02
    low = high = max(state.level / factor, least)
    while excess(low) <= 0:
        if low == least:
            return *prox(0.0), 0.0
        low, high, factor = max(low / factor, least), low, factor**4
    while excess(high) > 0 and factor < 1e60:
        low, high, factor = high, high * factor**2, factor**4
    lam = brentq(excess, low, high, xtol=1e-300, rtol=precision, disp=False) if excess(high) < 0 else high
    return *prox(lam), lam


def _surveyed(problem: Problem, goal: Goal, state: ProximalState, point: Point, norm: float) -> ProximalState:
    point = with_best_free_part(problem.risk, problem.norm, point)[0]
    atom = problem.norm.atom(held_gradient(problem.risk, point), problem.generator, state.leading)
    return replace(state, standing=state.standing.surveyed(problem, goal, point, norm, atom), leading=atom.leading)


def _spread(problem: Problem, scales: Tensor | None) -> float:
    """Roughly the largest mean square of the scores for weights of unit size. The intercept's is 1."""
    risk = problem.risk
    if scales is not None and len(scales) != risk.shape[0]:
        scales = None if risk.column_squares is None else risk.column_squares[:, None].clamp(min=scales.min())
    roots = 1.0 if scales is None else scales.rsqrt()
    vector = gaussian(risk.shape[0], 1, problem.generator, risk.dtype, risk.device)
    for _ in range(4):
        scores = risk.embed(vector / vector.abs().max().clamp(min=torch.finfo(risk.dtype).tiny) * roots)
        size = (vector / vector.abs().max()).norm()
        vector = risk.pull_back(scores) * roots
    total, size_read = risk.ranks.read(risk.ranks.sum(scores.square().sum()), size)
    spread = total / size_read**2 / sum(risk.ranks.gather(len(scores)))
    return spread if spread > 0 else 1.0
