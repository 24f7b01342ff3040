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
from tracenorm_torch.matrix.risk.free import with_best_free_part
from tracenorm_torch.matrix.solvers.base import MatrixSolver, Problem
from tracenorm_torch.matrix.solvers.monitor import GapMonitor, MonitoredState
from tracenorm_torch.matrix.solvers.one_atom import ask_oracle, compact, update_monitor
from tracenorm_torch.matrix.solvers.proximal.variables import DenseVariables, ThinVariables
from tracenorm_torch.penalties.atomic import AtomicNorm
from tracenorm_torch.penalties.trace_norm import TraceNorm
from tracenorm_torch.runtime.randomness import gaussian

T = TypeVar("T")

_ESTIMATE_EVERY = 10  # steps; an estimate of the gap costs another gradient
_TRIES = 60  # of the backtracking search
_LOOSEST_PROX = 1e-2  # the accuracy asked of an iterative prox, relative to the weights, while steps are long
_PROX_SHARE = 0.05  # and later, relative to the last step


class ProximalPoint(NamedTuple):
    variables: Any  # in the state's `space`
    point: Point


@dataclass(frozen=True)
class ProximalState(MonitoredState):
    space: Any  # ThinVariables or DenseVariables
    now: ProximalPoint
    last: ProximalPoint
    step: float
    bias_scale: float  # the intercept's step is this many times as long
    level: float  # the lam of the last prox
    accuracy: float = _LOOSEST_PROX  # asked of an iterative prox, relative to the weights
    age: int = 0  # steps since momentum was restarted
    count: int = 0
    leading: Tensor | None = None


@dataclass(frozen=True, kw_only=True)
class ProximalGradient(MatrixSolver[ProximalState]):
    """Accelerated proximal gradient, for any norm with a prox. It is the default for those other than the trace norm.

    It is FISTA (Beck and Teboulle, 2009), with backtracking and adaptive restarts (O'Donoghue and Candès, 2015).

    Args:
        svd: How the trace norm's prox, singular value thresholding, is taken: "randomized" by warm-started power
            iteration on the factors, or "exact" from the SVD of the dense matrix.
    """

    svd: str = "randomized"

    default_max_iter: ClassVar[int] = 20_000
    patience: ClassVar[int] = 200

    def __post_init__(self) -> None:
        check_choice("svd", self.svd, ("randomized", "exact"))

    @staticmethod
    def suits(norm: AtomicNorm) -> bool:
        """Whether the norm has both a value and a prox."""
        return norm.has_value and hasattr(norm, "prox")

    def start(self, problem: Problem, goal: Goal) -> ProximalState:
        if not self.suits(problem.norm):
            raise ValueError(
                f"ProximalGradient needs value and prox, which {type(problem.norm).__name__} lacks: "
                "use ConditionalGradient()"
            )
        is_thin = isinstance(problem.norm, TraceNorm)
        space: Any = ThinVariables(problem, self.svd == "exact") if is_thin else DenseVariables(problem)
        monitor, variables = GapMonitor.first(problem), space.of(problem.start)
        now = ProximalPoint(variables, space.point(variables, problem.start.bias))
        lipschitz = _lipschitz_guess(problem, space.scales)
        state = ProximalState(monitor, space, now, now, 1 / lipschitz, lipschitz, monitor.lam)
        return _consult_oracle(problem, goal, state, problem.start, monitor.norm)

    def step(self, problem: Problem, state: ProximalState, goal: Goal) -> ProximalState:
        """A gradient step from beyond the iterate, then the prox, shortened until the risk is below its model."""
        risk, space, ahead, step = problem.risk, state.space, _extrapolate(state), state.step
        found = risk.evaluate(ahead.point)
        gradient = space.gradient(ahead.point, found)
        for _ in range(_TRIES):
            prox = space.prox(ahead.variables, gradient, step, state.now.variables, state.accuracy)
            variables, norm, level = _prox_within_ball(problem, state, prox)
            bias_move = -step * state.bias_scale * found.in_bias * risk.has_intercept
            point = space.point(variables, None if ahead.point.bias is None else ahead.point.bias + bias_move)
            move = variables + ahead.variables * -1.0
            before, value, slope, square, size, turn = risk.processes.read(
                found.value,
                risk.value(point),
                space.pairing(gradient, move) + found.in_bias @ bias_move,
                space.inner(move, move) + bias_move @ bias_move / state.bias_scale,
                space.inner(variables, variables),
                space.inner(move, variables + state.now.variables * -1.0),
            )
            excess, noise = value - before - slope, 16 * torch.finfo(risk.dtype).eps * (abs(before) + level * norm)
            if excess <= square / (2 * step) + noise:
                break
            step *= min(max(square / (2 * step * excess), 0.01), 0.5) if math.isfinite(excess) else 0.01
        else:
            return replace(state, last=state.now, age=0)
        if square / (2 * step) > 4 * noise:  # a longer step next time, where rounding lets us see that there is room
            step *= 1.1 if excess > 0.01 * square / step or state.count > 10 else 4
        moved = replace(state, now=ProximalPoint(variables, point), last=state.now, step=step, level=level)
        accuracy = min(_LOOSEST_PROX, _PROX_SHARE * math.sqrt(abs(square) / size)) if size > 0 else _LOOSEST_PROX
        moved = replace(moved, accuracy=accuracy, age=0 if turn < 0 else state.age + 1, count=state.count + 1)
        if moved.count % _ESTIMATE_EVERY == 0:
            return _consult_oracle(problem, goal, moved, point, norm)
        point, norms = compact(problem, point, norm)
        return replace(moved, monitor=state.monitor.move(problem, point, value, norms, level))

    def finish(self, problem: Problem, state: ProximalState, goal: Goal) -> ProximalState:
        if state.count % _ESTIMATE_EVERY:
            state = _consult_oracle(problem, goal, state, state.now.point, state.monitor.norm)
        return state.with_last_proof(problem, goal)


def _extrapolate(state: ProximalState) -> ProximalPoint:
    now, last, momentum = state.now, state.last, state.age / (state.age + 3)
    if momentum == 0:
        return now
    point = state.space.beyond(now.point, last.point, momentum)
    if now.point.bias is not None and last.point.bias is not None:
        point = replace(point, bias=now.point.bias.lerp(last.point.bias, -momentum))
    return ProximalPoint(now.variables * (1 + momentum) + last.variables * -momentum, point)


def _prox_within_ball(
    problem: Problem, state: ProximalState, prox: Callable[[float], tuple[T, float]]
) -> tuple[T, float, float]:
    """The prox at lam, or at the least lam that brings it into the ball. Also its norm, and that lam."""
    if (given := problem.form.given_lam) is not None:
        return *prox(given), given
    from scipy.optimize import brentq

    @cache
    def excess(lam: float) -> float:
        return prox(lam)[1] - state.monitor.radius

    precision = max(16 * torch.finfo(problem.risk.dtype).eps, state.accuracy / 100, 1e-12)
    least, factor = 1e-12 * problem.null.lambda_max, 1.02
    low = high = max(state.level / factor, least)
    while excess(low) <= 0:
        if low == least:
            return *prox(0.0), 0.0
        low, high, factor = max(low / factor, least), low, factor**4
    while excess(high) > 0 and factor < 1e60:
        low, high, factor = high, high * factor**2, factor**4
    lam = brentq(excess, low, high, xtol=1e-300, rtol=precision, disp=False) if excess(high) < 0 else high
    return *prox(lam), lam


def _consult_oracle(problem: Problem, goal: Goal, state: ProximalState, point: Point, norm: float) -> ProximalState:
    point = with_best_free_part(problem.risk, problem.norm, point)[0]
    atom = ask_oracle(problem, point, state.leading)
    monitor = update_monitor(problem, goal, state.monitor, point, norm, atom, state.count // _ESTIMATE_EVERY)
    return replace(state, monitor=monitor, leading=atom.leading)


def _lipschitz_guess(problem: Problem, scales: Tensor | None) -> float:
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
    total, size_read = risk.processes.read(risk.processes.sum(scores.square().sum()), size)
    square = total / size_read**2 / sum(risk.processes.gather(len(scores)))
    return square if square > 0 else 1.0
