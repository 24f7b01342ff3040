"""The model with no weights, where every fit and every path begins."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.matrix.risk.base import Point, Risk
from tracenorm_torch.matrix.risk.free import with_best_free_part
from tracenorm_torch.penalties.atomic import AtomicNorm
from tracenorm_torch.runtime.deadline import is_overdue
from tracenorm_torch.runtime.randomness import generator_from


@dataclass(frozen=True)
class Origin:
    point: Point  # W = 0, with the best intercept, and whatever else the norm leaves free
    value: float
    value_at_zero: float  # with no intercept either
    lambda_max: float  # the gradient's dual norm: the least lam at which this point is optimal
    leading: Tensor | None  # what the oracle found there, as a warm start
    is_hurried: bool  # whether time ran out on the way, so that lambda_max may be only an estimate


def find_origin(risk: Risk, norm: AtomicNorm) -> Origin:
    zero = risk.point(Factored.zeros(risk.shape, risk.dtype, risk.device))
    risk.check_minimum(zero)
    risk.check_closed_forms(zero)
    point, _ = with_best_free_part(risk, norm, replace(zero, bias=risk.guess_intercept()))
    (value,) = risk.processes.read(risk.value(point))
    (value_at_zero,) = [value] if is_overdue(risk.processes) else risk.processes.read(risk.value(zero))
    if not abs(value) < torch.inf:
        raise ValueError("the loss is not finite at zero weights: are the targets too large for this precision?")
    lambda_max, leading = norm.precise_dual_norm(risk.gradient(point), generator_from(0), risk.budget)
    return Origin(point, value, value_at_zero, risk.processes.agree(lambda_max), leading, is_overdue(risk.processes))
