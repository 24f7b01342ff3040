"""What no norm charges for: the intercept, and the weights along a direction that the norm leaves free."""

from dataclasses import replace

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.rows import Dense
from tracenorm_torch.matrix.risk.base import Point, Risk
from tracenorm_torch.matrix.risk.intercept import best_intercept
from tracenorm_torch.matrix.risk.residual import Residual
from tracenorm_torch.penalties.atomic import AtomicNorm

_UNSEEN = 1e-6  # a direction whose scores cancel to this share of their terms is lost in the data's rounding


def free_part(risk: Risk, norm: AtomicNorm, bias: Tensor | None) -> Point:
    """Zero weights with this intercept, and a column for the free direction if there is one that the data sees."""
    nothing = risk.zero_point(bias)
    if (direction := norm.free_direction(risk.shape[0])) is None:
        return nothing
    left = direction.to(risk.device, risk.dtype)[:, None]
    embedded = risk.embed(left)
    terms = left.new_zeros(()) if risk.column_squares is None else risk.column_squares @ left[:, 0] ** 2
    squares, terms_square = risk.processes.read(risk.processes.sum(embedded.square().sum()), terms)
    size = (squares / sum(risk.processes.gather(len(embedded)))) ** 0.5
    if size <= _UNSEEN * terms_square**0.5:
        return nothing
    return Point(left / size, left.new_zeros(risk.shape[1], 1), nothing.bias, embedded / size)  # scores of unit size


def best_free_part(risk: Risk, point: Point, free: Point) -> tuple[Point, float]:
    """The free part that is best beside these weights, and what a dual value must give up for rounding in it."""
    if free.rank == 0:
        best, allowance = risk.with_best_intercept(replace(point, bias=free.bias))
        return replace(free, bias=best.bias), allowance
    outputs = risk.shape[1]

    def unpack(position: Tensor) -> Point:
        return replace(free, right=position[:outputs, None], bias=None if free.bias is None else position[outputs:])

    def pack(own: Tensor, of_intercept: Tensor | None) -> Tensor:
        return own if free.bias is None or of_intercept is None else torch.cat([own, of_intercept])

    def evaluate(position: Tensor, with_sizes: bool) -> tuple[Tensor, Tensor, Tensor | None]:
        whole = point.plus(unpack(position))
        found = risk.evaluate(whole)
        gradient = pack(found.in_right[:, -1], found.in_bias)
        if not with_sizes:
            return found.value, gradient, None
        residual = risk.residual(whole)
        sizes = residual.absolute() if isinstance(residual, Residual) else Dense(residual.to_dense().abs())
        term_sizes = sizes.rmatmul(1 + free.embedded.abs())[:, 0]
        return found.value, gradient, pack(term_sizes, term_sizes)

    def hessian_diagonal(position: Tensor) -> Tensor:
        diagonal = risk.curvature(point.plus(unpack(position)), Dense(free.embedded)).diagonal
        return pack(diagonal, diagonal)

    position, allowance = best_intercept(evaluate, hessian_diagonal, pack(free.right[:, 0], free.bias), risk.processes)
    return unpack(position), allowance


def with_best_free_part(risk: Risk, norm: AtomicNorm, point: Point) -> tuple[Point, float]:
    """The best point of the same norm, and the allowance. A dual point is feasible only there."""
    free, allowance = best_free_part(risk, point, free_part(risk, norm, point.bias))
    return point.plus(free), allowance
