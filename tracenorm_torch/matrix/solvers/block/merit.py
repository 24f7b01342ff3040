"""The smooth function that a step of the block method lowers."""

import math
from dataclasses import dataclass
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from tracenorm_torch.matrix.risk.formulations import Constraint, Formulation
from tracenorm_torch.matrix.solvers.base import Problem
from tracenorm_torch.matrix.solvers.block.state import Iterate

_STIFFNESS = 16  # a constraint's scale over the width of its bend: stiffer meets it sooner, but slows L-BFGS
_LEAST_SLOPE = 0.25  # of the constrained amount, far inside the constraint
_SLOPE_RANGE = 3.0  # and how much steeper it is far outside


@dataclass(frozen=True)
class AugmentedLagrangian:
    """Merit function for the penalised, radius and target-risk problems.

    It is risk + lam · norm, in which a constraint bends the slope of its own side, as in the method of multipliers.
    The slope is unchanged where the constraint is just met. So each step finds the next lam along with its solution,
    and the right lam is a fixed point. With no constraint it is the objective itself.
    """

    form: Formulation
    lam: float
    constraint: Constraint | None

    @classmethod
    def near(cls, problem: Problem, iterate: Iterate) -> Self:
        return cls(problem.form, iterate.lam, problem.form.constraint(iterate.lam, iterate.risk, iterate.norm))

    def evaluate(self, risk: Tensor, norm: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The value, and its derivatives in the risk (which includes any ridge term) and in the norm."""
        norm = norm.to(risk.dtype)
        in_risk = in_norm = torch.ones_like(risk)
        if self.constraint is not None and self.constraint.is_on_norm:
            norm, in_norm = _penalise(norm, self.constraint)
        elif self.constraint is not None:
            risk, in_risk = _penalise(risk, self.constraint)
        return risk + self.lam * norm, in_risk, self.lam * in_norm

    def value_and_lam(self, risk: float, singular_values: Tensor) -> tuple[float, float]:
        """The value at weights with this risk and these singular values, and the lam in effect there."""
        norm = singular_values.sum()
        value, in_risk, in_norm = self.evaluate(norm.new_tensor(risk + self.form.ridge_term(singular_values)), norm)
        return float(value), float(in_norm / in_risk)

    def value(self, iterate: Iterate) -> float:
        return self.value_and_lam(iterate.risk, iterate.singular_values)[0]


def _penalise(amount: Tensor, constraint: Constraint) -> tuple[Tensor, Tensor]:
    """A convex function of the constrained amount, whose derivative is 1 at the limit, and that derivative."""
    width = max(constraint.scale, 1e-300) / _STIFFNESS
    excess = (amount - constraint.limit) / width - math.log(_SLOPE_RANGE / (1 - _LEAST_SLOPE) - 1)
    value = _LEAST_SLOPE * amount + _SLOPE_RANGE * width * F.softplus(excess, threshold=40)
    return value, _LEAST_SLOPE + _SLOPE_RANGE * torch.sigmoid(excess)
