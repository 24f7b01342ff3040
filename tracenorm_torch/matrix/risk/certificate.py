"""Proven lower bounds on the optimum."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tracenorm_torch.matrix.risk.base import Point, Risk
from tracenorm_torch.matrix.risk.formulations import Formulation
from tracenorm_torch.matrix.risk.free import with_best_free_part
from tracenorm_torch.penalties.atomic import AtomicNorm, DualNorm

_ROUNDING = 8  # machine epsilons given up, in the dual value and again in the dual norm


@dataclass(frozen=True)
class Certificate:
    point: Point  # the one certified, with its intercept optimised
    lower_bound: float
    dual_norm: DualNorm


def certify(
    risk: Risk,
    norm: AtomicNorm,
    form: Formulation,
    point: Point,
    generator: torch.Generator,
    slack: float,
    start: Tensor | None = None,
) -> Certificate:
    """The bound from the residual at a point, with the gradient's dual norm bounded within a factor 1 + slack.

    It is true for any scores, even if `point.embedded` has drifted from X @ left.
    """
    risk.check_minimum(point)
    point, allowance = with_best_free_part(risk, norm, point)
    dual_norm = norm.dual_norm(risk.gradient(point), generator, slack, risk.budget, start)
    rounding = _ROUNDING * torch.finfo(risk.dtype).eps

    def dual_value(shrink: float) -> float:
        value = risk.dual_value(point, shrink)
        return value - rounding * abs(value) - shrink * allowance

    bound = form.lower_bound(dual_value, risk.ranks.agree(dual_norm.upper) * (1 + rounding))
    trivial = form.trivial_bound(risk)
    return Certificate(point, bound if bound > trivial else trivial, dual_norm)
