"""Proven lower bounds on the optimum."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tracenorm_torch.matrix.risk.base import Point, Risk
from tracenorm_torch.matrix.risk.dense import thin_gradient
from tracenorm_torch.matrix.risk.formulations import Formulation
from tracenorm_torch.matrix.risk.free import with_best_free_part
from tracenorm_torch.matrix.risk.ridge import Split, ridge_bound, split_gradient
from tracenorm_torch.penalties.atomic import AtomicNorm

_VALUE_ROUNDING = 8  # machine epsilons given up in the dual value, which is summed in float64
_GRADIENT_ROUNDING = 64  # and in the dual norm, whose sums take a few thousand rows in the working precision


@dataclass(frozen=True)
class Certificate:
    point: Point  # the one certified, with its intercept optimised
    lower_bound: float
    probabilistic: bool
    leading: Tensor | None  # the gradient's leading right vectors, if the proof found them
    gradient: Tensor | None = None  # (d, k), at `point`, if it is thin

    def rounded(self, dtype: torch.dtype) -> "Certificate":
        """For a solver in a lower precision. The bound allows for columns' scales that were measured in it."""
        leading, gradient = (None if part is None else part.to(dtype) for part in (self.leading, self.gradient))
        bound = self.lower_bound - _VALUE_ROUNDING * torch.finfo(dtype).eps * abs(self.lower_bound)
        return Certificate(self.point.to(dtype), bound, self.probabilistic, leading, gradient)


def certify(
    risk: Risk,
    norm: AtomicNorm,
    form: Formulation,
    point: Point,
    generator: torch.Generator,
    slack: float,
    start: Tensor | None = None,
    null_value: float = 0.0,
) -> Certificate:
    """The bound from the residual at a point, with the gradient's dual norm bounded within a factor 1 + slack.

    It is true for any scores, even if `point.embedded` has drifted from X @ left.
    """
    risk.check_minimum(point)
    point, allowance = with_best_free_part(risk, norm, point)
    trivial = form.trivial_bound(risk)
    if allowance == torch.inf:
        return Certificate(point, trivial, False, None)
    eps = torch.finfo(risk.dtype).eps
    enlargement = 1 + _GRADIENT_ROUNDING * eps
    least_size = abs(null_value) / 2 if risk.may_cancel else 0.0  # of the terms whose rounding is in the dual value

    exact = risk.dual_function(point)

    def dual_value(shrink: float) -> float:
        value = exact(shrink)
        return value - _VALUE_ROUNDING * eps * max(abs(value), least_size) - shrink * allowance

    gradient, dense = thin_gradient(risk, norm, point)
    if form.ridge:
        splits, dual_norm = split_gradient(risk, form, point, gradient, generator, slack, start)
        enlarged = [Split(excess * enlargement, rest * enlargement) for excess, rest in splits]
        bound = max(ridge_bound(form, dual_value, split) for split in enlarged)
    else:
        dual_norm = norm.dual_norm(gradient, generator, slack, risk.budget, start)
        bound = form.lower_bound(dual_value, risk.processes.agree(dual_norm.upper) * enlargement)
    return Certificate(point, bound if bound > trivial else trivial, dual_norm.probabilistic, dual_norm.leading, dense)
