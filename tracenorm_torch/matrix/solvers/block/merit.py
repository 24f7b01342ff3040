"""One smooth trade of risk against norm that serves all three formulations."""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from tracenorm_torch.matrix.risk.formulations import Constrained, Formulation, LeastNorm

_STIFFNESS = 16


@dataclass(frozen=True)
class Price:
    """risk + lam · norm, in which a constraint bends the slope of its own side, as in the method of multipliers.

    The slope is unchanged where the constraint is just met, and from a quarter to 3.25 times as steep elsewhere. So
    each step finds the next lam along with its solution, and the right lam is a fixed point.
    """

    form: Formulation
    lam: float
    width: float  # of the bend

    @classmethod
    def near(cls, form: Formulation, lam: float, risk: float, norm: float) -> "Price":
        if isinstance(form, Constrained):
            return cls(form, lam, max(form.radius, 1e-300) / _STIFFNESS)
        if isinstance(form, LeastNorm):
            return cls(form, lam, max(lam * norm, abs(risk - form.target) / 4, 1e-300) / _STIFFNESS)
        return cls(form, lam, 0.0)

    def total(self, risk: Tensor, norm: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The value, and its slopes in risk and in norm."""
        norm, risk_slope, norm_slope = norm.to(risk.dtype), torch.ones_like(risk), torch.ones_like(risk)
        if isinstance(self.form, Constrained):
            norm, norm_slope = self._bent(norm, self.form.radius)
        if isinstance(self.form, LeastNorm):
            risk, risk_slope = self._bent(risk, self.form.target)
        return risk + self.lam * norm, risk_slope, self.lam * norm_slope

    def at(self, risk: float, norm: float) -> tuple[float, float]:
        """The value, and the lam in effect."""
        value, risk_slope, norm_slope = self.total(*torch.tensor([risk, norm], dtype=torch.float64, device="cpu"))
        return float(value), float(norm_slope / risk_slope)

    def _bent(self, amount: Tensor, limit: float) -> tuple[Tensor, Tensor]:
        excess = (amount - limit) / self.width - math.log(3)
        return amount / 4 + 3 * self.width * F.softplus(excess, threshold=40), 0.25 + 3 * torch.sigmoid(excess)
