"""The model with no weights, where every fit and every path begins."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.base import LinearOperator
from tracenorm_torch.linalg.operators.rows import Dense, RowMatrix
from tracenorm_torch.matrix.risk.base import Point, Risk
from tracenorm_torch.matrix.risk.dense import thin_gradient
from tracenorm_torch.matrix.risk.examples import ExampleRisk
from tracenorm_torch.matrix.risk.free import with_best_free_part
from tracenorm_torch.matrix.risk.residual import Gradient, NullResidual
from tracenorm_torch.penalties.atomic import AtomicNorm
from tracenorm_torch.runtime.deadline import is_overdue
from tracenorm_torch.runtime.memory import rows_per_chunk
from tracenorm_torch.runtime.randomness import generator_from

_FEW_OUTPUTS = 256  # up to here a norm takes the dense gradient by itself, and one product is the quickest way to it
_SHORT_SUM = 512  # rows of a class that float32 adds accurately one by one, which spares a host the float64 sums


@dataclass(frozen=True)
class NullModel:
    point: Point  # W = 0, with the best intercept, and whatever else the norm leaves free
    value: float
    value_at_zero: float  # with no intercept either
    lambda_max: float  # the gradient's dual norm: the least lam at which this point is optimal
    leading: Tensor | None  # what the oracle found there, as a warm start
    is_hurried: bool  # whether time ran out on the way, so that lambda_max may be only an estimate
    gradient: Tensor | None = None  # (d, k), if it is thin


def fit_null_model(risk: Risk, norm: AtomicNorm) -> NullModel:
    zero = risk.zero_point()
    risk.check_minimum(zero)
    risk.check_closed_forms(zero)
    point = replace(zero, bias=risk.guess_intercept())
    if not (_has_many_plain_labels(risk) and norm.free_direction(risk.shape[0]) is None):  # else the guess is exact
        point, _ = with_best_free_part(risk, norm, point)
    (value,) = risk.processes.read(risk.value(point))
    (value_at_zero,) = [value] if is_overdue(risk.processes) else risk.processes.read(risk.value(zero))
    if not abs(value) < torch.inf:
        raise ValueError("the loss is not finite at zero weights: are the targets too large for this precision?")
    gradient, dense = thin_gradient(risk, norm, point)
    lambda_max, leading = norm.precise_dual_norm(_read_once(risk, point, gradient), generator_from(0), risk.budget)
    lambda_max = risk.processes.agree(lambda_max)
    return NullModel(point, value, value_at_zero, lambda_max, leading, is_overdue(risk.processes), dense)


def _has_many_plain_labels(risk: Risk) -> bool:
    return isinstance(risk, ExampleRisk) and risk.has_plain_labels and risk.shape[1] > _FEW_OUTPUTS


def _read_once(risk: Risk, point: Point, gradient: LinearOperator) -> LinearOperator:
    """The gradient, in a form that reads X once for all its products, where that pays and there is room."""
    if not isinstance(risk, ExampleRisk) or risk.shape[1] <= _FEW_OUTPUTS:
        return gradient
    assert isinstance(gradient, Gradient)
    if not gradient.can_sum_in_one_pass():
        return gradient
    if risk.targets.ndim == 1 and point.rank == 0:
        return _gradient_from_class_sums(risk, point)
    # On a CPU, the few thin products of a Lanczos run cost less than the dense gradient.
    return gradient if risk.processes.any(risk.device.type == "cpu") else gradient.stored()


def _gradient_from_class_sums(risk: ExampleRisk, point: Point) -> LinearOperator:
    """With no weights all rows of a class have one residual, so their weighted sum stands for them: k rows, not n."""
    classes = risk.shape[1]
    sums, _ = risk.features.local_rmatmul_by(partial(_sum_by_class, risk))
    if risk.processes.size == 1 and isinstance(residual := risk.residual(point), NullResidual):
        return Dense(sums.addr_(sums.sum(1), residual.probabilities, beta=-1))
    rows, codes = Dense(sums.T, risk.budget).distributed_over(risk.processes), torch.arange(classes, device=risk.device)
    merged = ExampleRisk(rows, codes, sums.new_ones(classes), risk.loss, classes, risk.has_intercept, risk.budget)
    return merged.gradient(merged.point(point.weights, point.bias))


def _sum_by_class(risk: ExampleRisk, matrix: RowMatrix) -> tuple[Tensor, Tensor]:
    """A `RowPass` for the classes' indicators times the rows' weights."""
    codes = risk.codes
    are_short = risk.device.type == "cpu" and not (torch.bincount(codes) > _SHORT_SUM).any()
    dtype = risk.dtype if are_short else torch.float64
    weights = risk.weights.to(dtype)
    sums = weights.new_zeros(risk.shape[::-1])
    for rows, piece in matrix.pieces(rows_per_chunk(risk.shape[0] * dtype.itemsize, risk.device, risk.budget)):
        sums.index_add_(0, codes[rows], piece * weights[rows, None])
    return sums.to(risk.dtype).T, weights.new_zeros(len(sums)).index_add_(0, codes, weights).to(risk.dtype)
