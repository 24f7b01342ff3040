"""APPROX: accelerated, parallel, proximal coordinate descent, in torch on the data's device."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.driver.solver import Goal
from tracenorm_torch.linalg.bounds.spectral_bound import spectral_bound
from tracenorm_torch.linalg.operators.base import LinearOperator
from tracenorm_torch.linalg.operators.columns import spans
from tracenorm_torch.runtime.memory import MIB
from tracenorm_torch.vector.coordinate.device import DeviceColumns, DevicePenalty, HostProx
from tracenorm_torch.vector.coordinate.quadratic import step_sizes
from tracenorm_torch.vector.coordinate.randomized import CurvatureBound
from tracenorm_torch.vector.coordinate.state import CoordinateState, ProblemInstance
from tracenorm_torch.vector.risk.problem import ProfiledIterate
from tracenorm_torch.vector.risk.prox_penalty import ProxPenalty
from tracenorm_torch.vector.risk.splitting import SeparablePenalty

_RESTART_GAIN = 0.1  # momentum is dropped once the error has fallen to this share
_MOST_ENTRIES = 2**25  # in the dense columns of one step, by default
_STEPS_AN_ITERATION = 8  # by default: few enough that each fills a GPU
_ROUNDING = 1e-13  # relative: a smaller rise of the objective is no reason to restart

_SLACK = 0.02  # of the bound on a singular value: steps are then at most 4% shorter than they could be
_LEAST_BUDGET, _BUDGET_A_ROW = 32 * MIB, 2000  # bytes for that bound's blocks of vectors


class Accelerated:
    """The point is α²·u + z. A step changes u and z in τ blocks only, and updates their products with X and Q.

    Columns are centred, which parts the intercept from them. It moves in every step, as far as an average block.
    """

    alpha: float
    z: Tensor
    u: Tensor
    xz: Tensor  # the scores of z, with its intercept and the offset
    xu: Tensor
    qz: Tensor
    qu: Tensor

    def __init__(self, instance: ProblemInstance, tau: int | None, restart: bool) -> None:
        self.instance, self.restart, self.bound = instance, restart, CurvatureBound(instance)
        self.smooth, self.separable = smooth, penalty = instance.problem.smooth, instance.problem.penalty
        means, squares = smooth.moments
        self.columns = columns = DeviceColumns(smooth.design, means)
        self.quadratic = None if smooth.quadratic is None else DeviceColumns(smooth.quadratic, np.zeros_like(means))
        most = penalty.blocks if columns.counts is not None else max(_MOST_ENTRIES // max(columns.shape[0], 1), 1)
        self.tau = min(tau or min(math.ceil(penalty.blocks / _STEPS_AN_ITERATION), most), penalty.blocks)
        self.loss = smooth.loss.to(columns.device)
        self.linear = columns.upload(smooth.with_linear(np.zeros(smooth.design.width)))
        self.varies = columns.upload(squares > 0)
        self.owners = columns.upload(penalty.owners())
        self.penalty = HostProx(penalty) if isinstance(penalty, ProxPenalty) else DevicePenalty(penalty, columns.device)
        self.of_loss, self.of_quadratic = self._bound_curvatures()
        self._set_steps()
        self._restart_at(instance.start, math.inf)

    def advance(self, state: CoordinateState, goal: Goal) -> CoordinateState:
        for chosen, slots, on_host in self._draw_blocks():
            self._step(chosen, slots, on_host)
            if goal.expired():
                break
        coef, intercept = self._extract_solution()
        evaluation = self.smooth.evaluate(coef, intercept)
        if not self.bound.holds(state.iterate.evaluation, evaluation):
            self._set_steps()
            self._restart_at(state.iterate, self.first_error)
            return self.instance.state_at(state.iterate, self)
        new = self.instance.state_at(self.instance.problem.profile(coef, intercept, evaluation), self)
        has_risen = new.report.objective > state.report.objective + _ROUNDING * abs(state.report.objective)
        if self.restart and (has_risen or new.error(goal) <= _RESTART_GAIN * self.first_error):
            self._restart_at(new.iterate, new.error(goal))
        return new

    def _step(self, chosen: Tensor, slots: Tensor, on_host: np.ndarray) -> None:
        alpha = self.alpha
        ratio = alpha * self.separable.blocks / self.tau
        u_factor = (ratio - 1) / alpha**2  # what u gains from a change in z
        score_gradient, selection = self._score_gradient(alpha**2), self.columns.take(chosen, on_host)
        gradient = selection.dots(score_gradient) * self.varies[chosen] + self.linear[chosen]
        if self.quadratic is not None:
            gradient += self.qz[chosen] + alpha**2 * self.qu[chosen]
        steps, old = self.steps[chosen] / ratio, self.z[chosen]
        new = self.penalty.prox(chosen, slots, old - steps * gradient, steps)
        change = new - old
        self.z[chosen] = new
        self.u.index_add_(0, chosen, change, alpha=u_factor)
        self.xz += (moved := selection.times(change))
        self.xu.add_(moved, alpha=u_factor)
        if self.quadratic is not None:
            self.qz += (moved := self.quadratic.take(chosen, on_host).times(change))
            self.qu.add_(moved, alpha=u_factor)
        if self.smooth.has_intercept:
            shift = score_gradient.sum() * (-self.tau / self.separable.blocks / (ratio * self.bound.value))
            self.xz += shift
            self.xu.add_(shift, alpha=u_factor)
        self.last_alpha, self.alpha = alpha, (math.sqrt(alpha**4 + 4 * alpha**2) - alpha**2) / 2

    def _score_gradient(self, momentum: float) -> Tensor:
        scores = self.xz.add(self.xu, alpha=momentum)
        return self.loss.weights * self.loss.derivatives(scores)

    def _extract_solution(self) -> tuple[np.ndarray, float]:
        """The iterate after one proximal gradient step, which cannot raise the objective and makes zeros exact."""
        momentum = self.last_alpha**2
        point = self.z + momentum * self.u
        gradient = (self.columns.T @ self._score_gradient(momentum)) * self.varies + self.linear
        if self.quadratic is not None:
            gradient += self.qz + momentum * self.qu
        everything = torch.arange(len(point), device=point.device)
        point = self.penalty.prox(everything, self.owners, point - self.full_steps * gradient, self.full_steps)
        level = self.loss.mean(self.xz + momentum * self.xu) - self.columns.means @ point
        found = torch.cat([point, level[None]]).cpu().numpy()
        offset = float(self.smooth.loss.mean(torch.from_numpy(self.smooth.offset)))
        return found[:-1], float(found[-1]) - offset if self.smooth.has_intercept else 0.0

    def _draw_blocks(self) -> Iterator[tuple[Tensor, Tensor, np.ndarray]]:
        """For each step of an iteration, its coordinates and their blocks' numbers. One upload serves them all."""
        count, random, tau = self.separable.blocks, self.instance.random, self.tau
        blocks = np.concatenate([random.choice(count, tau, replace=False) for _ in range(math.ceil(count / tau))])
        bounds, positions = spans(self.separable.starts, blocks)
        features = self.separable.members[positions]
        there = self.columns.upload(np.stack([features, np.repeat(np.arange(len(blocks)) % tau, np.diff(bounds))]))
        for first, last in zip(bounds[:-1:tau].tolist(), bounds[tau::tau].tolist(), strict=True):
            yield there[0, first:last], there[1, first:last], features[first:last]

    def _restart_at(self, iterate: ProfiledIterate, error: float) -> None:
        self.alpha = self.last_alpha = self.tau / self.separable.blocks
        self.z = self.columns.upload(iterate.coef.copy())
        self.xz = self.columns.upload(iterate.evaluation.scores.copy())
        self.u, self.xu, self.qu = torch.zeros_like(self.z), torch.zeros_like(self.xz), torch.zeros_like(self.z)
        self.qz = self.qu if self.quadratic is None else self.quadratic @ self.z
        self.first_error = error

    def _bound_curvatures(self) -> tuple[np.ndarray, np.ndarray]:
        """σ for a draw and for all blocks (2, blocks): of a loss with curvature 1, and of the quadratic term."""
        squares, diagonal, generator = self.smooth.moments[1], self.smooth.diagonal, self.instance.generator
        scaled = self.columns.rescale(np.sqrt(self.smooth.weights), _inverse_roots(squares))
        top = _top_singular_value(scaled, generator)
        of_loss = np.array(_safe_curvatures(self.separable, squares, top**2, self.tau))
        if self.quadratic is None or diagonal is None:
            return of_loss, np.zeros_like(of_loss)
        top = _top_singular_value(self.quadratic.rescale(_inverse_roots(diagonal), _inverse_roots(diagonal)), generator)
        return of_loss, np.array(_safe_curvatures(self.separable, diagonal, top, self.tau))

    def _set_steps(self) -> None:
        both = self.bound.value * self.of_loss + self.of_quadratic
        steps = (self.separable.round_steps(step_sizes(part)) for part in both)
        self.steps, self.full_steps = (self.columns.upload(part)[self.owners] for part in steps)


def _inverse_roots(diagonal: np.ndarray) -> np.ndarray:
    return np.divide(1, np.sqrt(diagonal), out=np.zeros_like(diagonal), where=diagonal > 0)


def _top_singular_value(operator: LinearOperator, generator: torch.Generator) -> float:
    """An upper bound, within 2%."""
    rows, columns = operator.shape
    if not rows or not columns:
        return 0.0
    budget = max(_LEAST_BUDGET, min(_BUDGET_A_ROW * max(rows, columns), rows * columns // 2))  # an eighth of float32 X
    return spectral_bound(operator, generator, slack=_SLACK, budget=budget, count=1).upper


def _safe_curvatures(
    penalty: SeparablePenalty, diagonal: np.ndarray, top_eigenvalue: float, tau: int
) -> tuple[np.ndarray, np.ndarray]:
    """APPROX's expected separable overapproximation: each block's σ when τ blocks are drawn, and when all move.

    It holds for a Hessian M ⪯ top_eigenvalue · diag(M).
    A uniform draw of τ among s blocks has E[hₛᵀ M hₛ] = τ/s · hᵀ((1 − β) · blockdiag(M) + β · M)h, β = (τ − 1)/(s − 1).
    """
    together = max(top_eigenvalue, 1.0) * penalty.over_blocks(np.maximum, diagonal)
    alone, beta = np.minimum(penalty.over_blocks(np.add, diagonal), together), (tau - 1) / max(penalty.blocks - 1, 1)
    return (1 - beta) * alone + beta * together, together
