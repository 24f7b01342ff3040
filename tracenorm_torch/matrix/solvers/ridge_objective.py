"""The objective of a ridge alone, and L-BFGS on it: on the true risk, or on shortlists of many classes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from tracenorm_torch.linalg.lbfgs import ValueAndGradient, descend
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.matrix.risk.base import Point
from tracenorm_torch.matrix.risk.examples import ExampleRisk
from tracenorm_torch.matrix.risk.shortlist import FAR, FINE, NEAR_GAIN, TRUSTED, Shortlists, dense_shortlist_room
from tracenorm_torch.matrix.solvers.dense_preconditioner import DensePreconditioner, remove_common_shift
from tracenorm_torch.matrix.solvers.row_covariance import RowCovariance
from tracenorm_torch.runtime.kernels import sum_of_squares
from tracenorm_torch.runtime.memory import MIB, empty_matrix

_MOST_COPIED = 256 * MIB  # of X, for the shortlists
_ON_EVERY_LIST = 8  # classes that are about to move furthest
_GOOD = 0.8  # of the gain that a model forecast: with less, a second pass over the scores is worth its cost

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
        matrix = self._by_class(vector)
        return matrix[:-1], matrix[-1]

    def evaluate(self, position: Tensor) -> ValueAndGradient:
        return self._with_ridge(position, *self.risk.evaluate_dense(*self.unpack(position)))

    def preconditioner(
        self, position: Tensor, covariance: RowCovariance | None, wants_hard_rows: bool = False
    ) -> DensePreconditioner:
        return DensePreconditioner(self.risk, self.ridge, *self.unpack(position), covariance, wants_hard_rows)

    def minimise(
        self, start: ValueAndGradient, inverse: DensePreconditioner, steps: int, memory: int, is_done: IsDone
    ) -> Descent:
        """L-BFGS until it `is_done`, on shortlists where they pay, and else on the true risk."""
        arguments = start, inverse, steps, memory, is_done
        return self._on_shortlists(*arguments) or self.descend(self.evaluate, *arguments)

    def descend(
        self,
        function: Callable[[Tensor], ValueAndGradient],
        start: ValueAndGradient,
        inverse: DensePreconditioner,
        steps: int,
        memory: int,
        is_done: IsDone,
    ) -> Descent:
        """L-BFGS on the objective or a model of it, with as much of `memory` as the budget allows."""
        memory = max(2, min(memory, self.risk.budget // (8 * start.position.nbytes)))
        end, gains, precondition = start, list[float](), partial(self._precondition, inverse)
        for end, gain in descend(start, function, precondition, steps, self.risk.processes, memory):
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
        step = self._precondition(inverse, start.gradient)
        scalars = start.value, start.gradient @ step / 2, inverse.diagonal.sum()
        before, decrement, impurity = risk.processes.read(*scalars)
        sampling = FINE if decrement <= NEAR_GAIN * abs(before) else FAR
        moving = risk.processes.agree(self.unpack(step)[0].norm(dim=0).topk(_ON_EVERY_LIST).indices)
        scores, room = risk.scores(Point(weights, weights.T, bias, rows)), dense_shortlist_room(*risk.shape)
        lists = Shortlists.draw(scores, risk.codes, risk.weights, sampling, impurity, room, risk.budget, moving)
        if risk.processes.any(lists is None) or lists is None:
            return None

        end, gains = self.descend(self._model(lists, rows, start), start, inverse, steps, memory, is_done)
        if not gains:
            return None
        reached = self.evaluate(end.position)
        if before - risk.processes.read(reached.value)[0] < _GOOD * sum(gains):
            shorter = self.evaluate(self._held_back(start, end, reached))
            values = risk.processes.read(shorter.value, reached.value)
            reached = shorter if not values[0] >= values[1] else reached
        return (reached, gains) if before - risk.processes.read(reached.value)[0] >= TRUSTED * sum(gains) else None

    def _model(self, lists: Shortlists, rows: Tensor, start: ValueAndGradient) -> Callable[[Tensor], ValueAndGradient]:
        """The objective on the lists, corrected to first order at the start.

        A linear correction would reward a class without end, so each class's also has the curvature of one row.
        """
        risk = self.risk

        def sampled(position: Tensor) -> ValueAndGradient:
            weights, bias = self.unpack(position)
            value, in_right, in_bias, _ = lists.evaluate(rows, weights.T.contiguous(), bias, risk.weights)
            value, in_right, in_bias = risk.processes.sum_each(value, in_right, in_bias)
            return self._with_ridge(position, value, in_right.T, in_bias)

        first = sampled(start.position)
        offset, slopes = start.value - first.value, self._by_class(start.gradient - first.gradient)
        row_length = risk.processes.sum(risk.weights @ rows.norm(dim=1))
        curvatures = (row_length / slopes[:-1].norm(dim=0)).nan_to_num_(0, 0)

        def model(position: Tensor) -> ValueAndGradient:
            found, linear = sampled(position), (slopes * self._by_class(position - start.position)).sum(0)
            self._by_class(found.gradient).addcmul_(slopes, 1 + curvatures * linear)
            value = found.value + offset + linear @ (1 + curvatures * linear / 2)
            return ValueAndGradient(position, value, found.gradient)

        return model

    def _held_back(self, start: ValueAndGradient, end: ValueAndGradient, reached: ValueAndGradient) -> Tensor:
        """A model errs in a few classes, which it lifted on rows that do not list them. They move less far."""
        move = self._by_class(end.position - start.position)
        errors = (self._by_class(reached.gradient - end.gradient) * move).sum(0)
        gains = -(self._by_class(start.gradient) * move).sum(0)
        shares = (gains.abs().maximum(gains.mean()) / errors.clamp(min=0)).nan_to_num_(0).clamp_(max=1) ** 0.25
        return start.position + (move * shares).flatten()

    def _by_class(self, vector: Tensor) -> Tensor:
        return vector.view(-1, self.risk.shape[1])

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
    return torch.cat([weights, bias[None]], out=empty_matrix(bias, len(weights) + 1, len(bias))).flatten()
