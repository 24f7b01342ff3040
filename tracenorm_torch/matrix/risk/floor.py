"""What stands in for the minimum of a risk that declares none, and may have none."""

import math
from itertools import chain

import torch
from torch import Tensor

from tracenorm_torch.linalg.lbfgs import ValueAndGradient, descend
from tracenorm_torch.matrix.risk.base import Point, Risk
from tracenorm_torch.matrix.risk.dense import dense_gradient, dense_point
from tracenorm_torch.matrix.risk.free import with_best_free_part
from tracenorm_torch.matrix.risk.null_model import NullModel
from tracenorm_torch.penalties.atomic import AtomicNorm
from tracenorm_torch.runtime.deadline import is_overdue
from tracenorm_torch.runtime.randomness import generator_from

_MOST_STEPS = 2000
_SLACK = 1e-2  # of the dual norm, which only has to be well under lam


def floor_at_optimum(risk: Risk, norm: AtomicNorm, null: NullModel, lam: float) -> float:
    """A lower bound on the risk f at the minimiser W of f + lam·‖·‖, which is all that a certificate asks of a minimum.

    It descends f until it has a tangent plane a + ⟨G, ·⟩ whose slope σ, in the dual norm, is below lam. Then
    f(W) ≥ a − σ‖W‖, and f(W) + lam‖W‖ ≤ f(0) gives ‖W‖ ≤ (f(0) − a) / (lam − σ). It is −∞ if time runs out first.
    """
    entries, generator = math.prod(risk.shape), generator_from(0)

    def unpack(position: Tensor) -> Point:
        return dense_point(risk, position[:entries].view(risk.shape), position[entries:])

    def evaluate(position: Tensor) -> ValueAndGradient:
        found = risk.evaluate(unpack(position))
        gradient = torch.cat([dense_gradient(risk, found).flatten(), found.in_bias * risk.has_intercept])
        return ValueAndGradient(position, found.value, gradient)

    def bound_at(at: ValueAndGradient) -> tuple[float, float]:
        point, allowance = with_best_free_part(risk, norm, unpack(at.position))
        slope = risk.processes.agree(norm.dual_norm(risk.gradient(point), generator, _SLACK, risk.budget, None).upper)
        offset = risk.dual_value(point, 1.0) - allowance
        return (offset - slope * (null.value - offset) / (lam - slope) if slope < lam else -math.inf), slope

    start = torch.zeros(entries + risk.shape[1], dtype=risk.dtype, device=risk.device)
    if null.point.bias is not None:
        start[entries:] = null.point.bias
    scales = torch.ones_like(start)
    if risk.column_squares is not None:
        scales[:entries].view(risk.shape).copy_(torch.where(risk.column_squares > 0, risk.column_squares, 1)[:, None])
    flattest = evaluate(start)
    steps = descend(flattest, evaluate, lambda gradient: gradient / scales, _MOST_STEPS, risk.processes)
    next_check = 0
    for step, (current, _) in enumerate(chain([(flattest, 0.0)], steps)):
        if risk.processes.agree(bool(current.gradient.norm() < flattest.gradient.norm())):
            flattest = current
        if is_overdue(risk.processes):
            return bound_at(flattest)[0]
        if step >= next_check:  # the dual norm may cost much more than a step
            floor, slope = bound_at(flattest)
            next_check = 1 + step * 3 // 2
            if slope <= lam / 2 and floor > -math.inf:
                return floor
    floor, _ = bound_at(flattest)
    if not floor > -math.inf:
        raise ValueError(
            f"the function's slope stayed above lam={lam:g} wherever it was tried, so the objective may have no "
            "minimum: raise lam, use radius=, or give minimum= if the function has a lower bound"
        )
    return floor
