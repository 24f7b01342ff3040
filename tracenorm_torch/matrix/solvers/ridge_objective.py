"""The objective of a ridge alone, and L-BFGS on it: on the true risk, or on shortlists of many classes."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from tracenorm_torch.linalg.lbfgs import ValueAndGradient, descend
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.matrix.risk.base import Point
from tracenorm_torch.matrix.risk.examples import ExampleRisk
from tracenorm_torch.matrix.risk.shortlist import FAR, FINE, TRUSTED, Shortlists, dense_shortlist_room
from tracenorm_torch.matrix.solvers.dense_preconditioner import DensePreconditioner, remove_common_shift
from tracenorm_torch.matrix.solvers.row_covariance import RowCovariance
from tracenorm_torch.matrix.sparse_targets import as_codes
from tracenorm_torch.runtime.kernels import sum_of_squares
from tracenorm_torch.runtime.memory import MIB

_MOST_COPIED = 256 * MIB  # of X, for the shortlists
_NEAR = 0.2  # of the objective: a point is near the minimum if the preconditioner expects to gain less
_WAYPOINT = 4  # the iteration to fall back on

Descent = tuple[ValueAndGradient, list[float]]  # where L-BFGS ended, and what each iteration gained
IsDone = Callable[[ValueAndGradient, list[float]], bool]


@dataclass(frozen=True)
class RidgeObjective:
    """risk + ridge · ‖W‖²_F / 2 as a function of [W; b], (d + 1, k), flattened."""

    risk: ExampleRisk
    ridge: float

    def position_of(self, weights: Factored, bias: Tensor | None) -> Tensor:
        bias = weights.right.new_zeros(len(weights.right)) if bias is None else bias
        return _pack(remove_common_shift(self.risk, weights.to_dense()), bias)

    def unpack(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        matrix = vector.view(-1, self.risk.shape[1])
        return matrix[:-1], matrix[-1]

    def evaluate(self, position: Tensor) -> ValueAndGradient:
        return self._with_ridge(position, *self.risk.evaluate_dense(*self.unpack(position)))

    def preconditioner(
        self, position: Tensor, covariance: RowCovariance | None, wants_hard_rows: bool = False
    ) -> DensePreconditioner:
        return DensePreconditioner(self.risk, self.ridge, *self.unpack(position), covariance, wants_hard_rows)

    def descend(
        self, tangent: ValueAndGradient, inverse: DensePreconditioner, steps: int, memory: int
    ) -> Iterator[tuple[ValueAndGradient, float]]:
        return descend(tangent, self.evaluate, partial(self._precondition, inverse), steps, self.risk.processes, memory)

    def minimise(
        self, start: ValueAndGradient, inverse: DensePreconditioner, steps: int, memory: int, is_done: IsDone
    ) -> Descent:
        """L-BFGS until it `is_done`, on shortlists where they pay, and else on the true risk."""
        if (descent := self._on_shortlists(start, inverse, steps, memory, is_done)) is not None:
            return descent
        end, gains = start, list[float]()
        for end, gain in self.descend(start, inverse, steps, memory):
            gains.append(gain)
            if is_done(end, gains):
                break
        return end, gains

    def _on_shortlists(
        self, start: ValueAndGradient, inverse: DensePreconditioner, steps: int, memory: int, is_done: IsDone
    ) -> Descent | None:
        """Where L-BFGS on a cheap model leads, and its gains there, if the true objective agrees that it is better."""
        if (rows := self._rows) is None:
            return None
        risk, (weights, bias) = self.risk, self.unpack(start.position)
        decrement = start.gradient @ self._precondition(inverse, start.gradient) / 2
        before, decrement_read, spread = risk.processes.read(start.value, decrement, inverse.diagonal.sum())
        sampling = FINE if decrement_read <= _NEAR * abs(before) else FAR
        scores, room = risk.scores(Point(weights, weights.T, bias, rows)), dense_shortlist_room(*risk.shape)
        lists = Shortlists.draw(scores, as_codes(risk.targets), risk.weights, sampling, spread, room, risk.budget)
        if risk.processes.any(lists is None) or lists is None:
            return None

        def sampled(position: Tensor) -> ValueAndGradient:
            weights, bias = self.unpack(position)
            value, in_right, in_bias, _ = lists.evaluate_right(rows, weights.T.contiguous(), bias, risk.weights)
            value, in_right, in_bias = risk.processes.sum_each(value, in_right, in_bias)
            return self._with_ridge(position, value, in_right.T, in_bias)

        first = sampled(start.position)
        offset, slope = start.value - first.value, start.gradient - first.gradient  # they make it exact at the start

        def model(position: Tensor) -> ValueAndGradient:
            found = sampled(position)
            value = found.value + offset + slope @ (position - start.position)
            return ValueAndGradient(position, value, found.gradient.add_(slope))

        gains, trail, end = list[float](), [], start
        for end, gain in descend(start, model, partial(self._precondition, inverse), steps, risk.processes, memory):
            gains.append(gain)
            if is_done(end, gains):
                break
            if len(gains) == _WAYPOINT:
                trail.append((end, gains[:]))
        for tried, gained in [(end, gains), *trail] if gains else ():
            reached = self.evaluate(tried.position)
            if before - risk.processes.read(reached.value)[0] >= TRUSTED * sum(gained):
                return reached, gained
        return None

    @cached_property
    def _rows(self) -> Tensor | None:
        """A dense copy of X, if shortlists are likely to pay. They are for CPUs, as in the block method."""
        risk = self.risk
        if risk.is_cheap or not risk.has_plain_labels or not dense_shortlist_room(*risk.shape):
            return None
        is_large = math.prod(risk.features.shape) * risk.dtype.itemsize > min(risk.budget // 8, _MOST_COPIED)
        if risk.processes.any(is_large or risk.features.is_sparse or risk.device.type != "cpu"):
            return None
        return risk.given_rows.to_dense()

    def _with_ridge(self, position: Tensor, value: Tensor, in_weights: Tensor, in_bias: Tensor) -> ValueAndGradient:
        weights, _ = self.unpack(position)
        gradient = _pack(in_weights.add_(weights, alpha=self.ridge), in_bias * self.risk.has_intercept)
        return ValueAndGradient(position, value + self.ridge / 2 * sum_of_squares(weights), gradient)

    def _precondition(self, inverse: DensePreconditioner, gradient: Tensor) -> Tensor:
        return _pack(*inverse.apply(*self.unpack(gradient)))


def _pack(weights: Tensor, bias: Tensor) -> Tensor:
    return torch.cat([weights, bias[None]]).flatten()
