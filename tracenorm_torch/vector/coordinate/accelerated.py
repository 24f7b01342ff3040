"""APPROX: accelerated, parallel, proximal coordinate descent, in torch on the data's device."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.driver.solver import Goal
from tracenorm_torch.linalg.operators.columns import spans
from tracenorm_torch.vector.coordinate.device import DeviceColumns, DeviceTerms
from tracenorm_torch.vector.coordinate.overapproximation import inverse_roots, safe_curvatures, top_singular_value
from tracenorm_torch.vector.coordinate.quadratic import step_sizes
from tracenorm_torch.vector.coordinate.randomized import CurvatureBound
from tracenorm_torch.vector.coordinate.task import State, Task
from tracenorm_torch.vector.risk.problem import Position

_RESTART_GAIN = 0.1  # momentum is dropped once the error has fallen to this share
_MOST_ENTRIES = 2**25  # in the dense columns of one step, by default


class Accelerated:
    """The point is α²·u + z. A step changes u and z in τ blocks only, and keeps their products with X and Q up to date.

    Columns are centred, which parts the intercept from them. It moves in every step, at the pace of an average block.
    """

    alpha: float
    z: Tensor
    u: Tensor
    xz: Tensor  # the scores of z, with its intercept and the offset
    xu: Tensor
    qz: Tensor
    qu: Tensor

    def __init__(self, task: Task, tau: int | None, restart: bool) -> None:
        self.task, self.restart, self.bound = task, restart, CurvatureBound(task)
        self.smooth, self.terms = smooth, terms = task.problem.smooth, task.problem.terms
        self.columns = columns = DeviceColumns(smooth.design, smooth.moments[0])
        self.quadratic = None if smooth.quadratic is None else DeviceColumns(smooth.quadratic, 0 * smooth.moments[0])
        most = terms.blocks if columns.counts is not None else max(_MOST_ENTRIES // max(columns.shape[0], 1), 1)
        self.tau = min(tau or min(math.ceil(terms.blocks / 8), most), terms.blocks)
        self.weights, self.targets = columns.upload(smooth.risk.weights), smooth.risk.targets.to(columns.device)
        self.linear = columns.upload(smooth.with_linear(np.zeros(smooth.design.width)))
        self.varies, self.owners = columns.upload(smooth.moments[1] > 0), columns.upload(terms.owners())
        self.penalty = DeviceTerms(terms, columns.device)
        self.of_loss, self.of_quadratic = self._curvatures()
        self._set_steps()
        self._begin(task.start, math.inf)

    def advance(self, state: State, goal: Goal) -> State:
        for chosen, slots, on_host in self._draws():
            self._step(chosen, slots, on_host)
            if goal.expired():
                break
        coef, intercept = self._answer()
        scored = self.smooth.score(coef, intercept)
        if not self.bound.holds(state.position.scored, scored):
            self._set_steps()
            self._begin(state.position, self.first_error)
            return self.task.state_at(state.position, self)
        new = self.task.state_at(self.task.problem.locate(coef, intercept, scored), self)
        has_risen = new.report.objective > state.report.objective + 1e-13 * abs(state.report.objective)
        if self.restart and (has_risen or new.error(goal) <= _RESTART_GAIN * self.first_error):
            self._begin(new.position, new.error(goal))
        return new

    def _step(self, chosen: Tensor, slots: Tensor, on_host: np.ndarray) -> None:
        alpha, pace = self.alpha, self.alpha * self.terms.blocks / self.tau
        lag = (pace - 1) / alpha**2  # what u gains from a change in z
        pulls, few = self._pulls(alpha**2), self.columns.take(chosen, on_host)
        slopes = few.dots(pulls) * self.varies[chosen] + self.linear[chosen]
        if self.quadratic is not None:
            slopes += self.qz[chosen] + alpha**2 * self.qu[chosen]
        steps, old = self.steps[chosen] / pace, self.z[chosen]
        new = self.penalty.prox(chosen, slots, old - steps * slopes, steps)
        change = new - old
        self.z[chosen] = new
        self.u.index_add_(0, chosen, change, alpha=lag)
        self.xz += (moved := few.times(change))
        self.xu.add_(moved, alpha=lag)
        if self.quadratic is not None:
            self.qz += (moved := self.quadratic.take(chosen, on_host).times(change))
            self.qu.add_(moved, alpha=lag)
        if self.smooth.has_intercept:
            shift = pulls.sum() * (-self.tau / self.terms.blocks / (pace * self.bound.value))
            self.xz += shift
            self.xu.add_(shift, alpha=lag)
        self.last_alpha, self.alpha = alpha, (math.sqrt(alpha**4 + 4 * alpha**2) - alpha**2) / 2

    def _pulls(self, momentum: float) -> Tensor:
        scores = self.xz.add(self.xu, alpha=momentum)
        return self.weights * self.smooth.risk.given_loss.value_and_gradient(scores, self.targets)[1]

    def _answer(self) -> tuple[np.ndarray, float]:
        """The iterate after one proximal gradient step, which cannot raise the objective and makes zeros exact."""
        momentum = self.last_alpha**2
        point, slopes = self.z + momentum * self.u, (self.columns.T @ self._pulls(momentum)) * self.varies + self.linear
        if self.quadratic is not None:
            slopes += self.qz + momentum * self.qu
        everything = torch.arange(len(point), device=point.device)
        point = self.penalty.prox(everything, self.owners, point - self.full_steps * slopes, self.full_steps)
        level = self.weights @ (self.xz + momentum * self.xu) - self.columns.means @ point
        found = torch.cat([point, level[None]]).cpu().numpy()
        offset = float((self.smooth.risk.weights * self.smooth.offset).sum())
        return found[:-1], float(found[-1]) - offset if self.smooth.has_intercept else 0.0

    def _draws(self) -> Iterator[tuple[Tensor, Tensor, np.ndarray]]:
        """For each step of an iteration, its coordinates and their blocks' numbers. One upload serves them all."""
        count, random, tau = self.terms.blocks, self.task.random, self.tau
        blocks = np.concatenate([random.choice(count, tau, replace=False) for _ in range(math.ceil(count / tau))])
        bounds, positions = spans(self.terms.starts, blocks)
        features = self.terms.members[positions]
        there = self.columns.upload(np.stack([features, np.repeat(np.arange(len(blocks)) % tau, np.diff(bounds))]))
        for first, last in zip(bounds[:-1:tau].tolist(), bounds[tau::tau].tolist(), strict=True):
            yield there[0, first:last], there[1, first:last], features[first:last]

    def _begin(self, position: Position, error: float) -> None:
        self.alpha = self.last_alpha = self.tau / self.terms.blocks
        self.z, self.xz = self.columns.upload(position.coef.copy()), self.columns.upload(position.scored.scores.copy())
        self.u, self.xu, self.qu = torch.zeros_like(self.z), torch.zeros_like(self.xz), torch.zeros_like(self.z)
        self.qz = self.qu if self.quadratic is None else self.quadratic @ self.z
        self.first_error = error

    def _curvatures(self) -> tuple[np.ndarray, np.ndarray]:
        """σ for a draw and for all blocks (2, blocks): of a loss with curvature 1, and of the quadratic term."""
        squares, diagonal, generator = self.smooth.moments[1], self.smooth.diagonal, self.task.generator
        top = top_singular_value(
            self.columns.rescaled(np.sqrt(self.smooth.risk.weights), inverse_roots(squares)), generator
        )
        of_loss = np.array(safe_curvatures(self.terms, squares, top**2, self.tau))
        if self.quadratic is None or diagonal is None:
            return of_loss, np.zeros_like(of_loss)
        top = top_singular_value(self.quadratic.rescaled(inverse_roots(diagonal), inverse_roots(diagonal)), generator)
        return of_loss, np.array(safe_curvatures(self.terms, diagonal, top, self.tau))

    def _set_steps(self) -> None:
        both = self.bound.value * self.of_loss + self.of_quadratic
        self.steps, self.full_steps = (self.columns.upload(step_sizes(part))[self.owners] for part in both)
