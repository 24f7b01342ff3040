"""What comes before a path: its tolerances, the lam that it can start from, and its first point."""

import math
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from tracenorm_torch.penalties.derivatives import Derivatives
from tracenorm_torch.vector.newton.equations import Equations, solver_for
from tracenorm_torch.vector.newton.loss_term import LossTerm
from tracenorm_torch.vector.newton.settle import settle

_DEFAULT_TOL = 1e-8  # of a typical column's spread times a typical slope of the loss
_ROUNDING = 1e-13  # no gap can be held below this share of the terms that it sums
_STAGE_RATIO = 10


@dataclass(frozen=True)
class Setup:
    """A problem's equations, and what its model without features shows."""

    equations: Equations
    wanted: Tensor  # the tolerance asked for; that of the equations is no finer than rounding allows
    finest: Tensor
    null_point: Tensor
    top: float  # a lam at which the coefficients are zero, or nearly so

    def solution(self, lam: float) -> Tensor:
        """The optimum, approached from above, so that at lam = 0 it is the limit of the path."""
        point, stage = self.null_point, self.top
        while (stage := stage / _STAGE_RATIO) > max(lam, _DEFAULT_TOL * self.top / _STAGE_RATIO**2):
            rough = self.finest * max(1.0, 1e-3 * stage / self.top / _ROUNDING)
            point = settle(replace(self.equations, tolerance=rough), stage, point).point
        point = settle(replace(self.equations, tolerance=self.finest), lam, point).point
        if lam == 0 and _runs_away(self.equations, point, self.equations.free(self.equations.signs(point))):
            raise ValueError(
                "the data are separable, wholly or in part, so at lam = 0 the coefficients are infinite: keep start "
                f"and stop above 0, for example at {1e-4 * self.top:.1g}"
            )
        return point


def set_up(risk: LossTerm, penalty: Derivatives, tol: float | None) -> Setup:
    zeros = torch.zeros_like(risk.sizes)
    equations = Equations(risk, penalty, F.pad(penalty.kinks, (0, 1)), zeros)
    null_point = _null_point(equations) if risk.has_intercept else zeros
    slope, rounding = risk.slope_sizes(null_point)
    if not math.isfinite(slope + rounding):
        raise ValueError(f"{type(risk.loss).__name__} has no finite derivatives at the model without features")
    finest = (_ROUNDING * rounding * risk.sizes).clamp(min=1e-200)
    if tol is None:
        varying = risk.spreads[:-1][risk.spreads[:-1] > 0]
        spreads = risk.spreads.clamp(max=float(varying.median()) if len(varying) else 1.0)
        spreads[-1] = 1.0
        wanted = torch.maximum(_DEFAULT_TOL * slope * torch.where(spreads > 0, spreads, risk.sizes), finest)
    else:
        wanted = torch.full_like(finest, tol)
    equations = replace(equations, tolerance=torch.maximum(wanted, finest))
    return Setup(equations, wanted, finest, null_point, _top(equations, null_point))


def _null_point(equations: Equations) -> Tensor:
    """The best intercept for zero coefficients."""
    point = torch.zeros_like(equations.kinks)
    alone = torch.arange(len(point), device="cpu") == len(point) - 1
    tolerance = torch.full_like(point, math.inf).masked_fill(alone, 1e-200)
    point = settle(replace(equations, tolerance=tolerance), 0.0, point, alone).point
    if _runs_away(equations, point, alone):
        raise ValueError("the best intercept is infinite, as it is when every count is 0: check y, or fit no intercept")
    return point


def _runs_away(equations: Equations, point: Tensor, free: Tensor) -> bool:
    """Whether a point of tiny gradient lies on the loss's tail: Newton's step is still long, and flattens the loss."""
    risk = equations.risk
    curvatures = risk.curvatures(point)
    step = -solver_for(risk.hessian(curvatures, free), free)(risk.gradient(point))
    moves = risk.scores(step[None])[0]
    before, after = (torch.stack([curvatures, risk.curvatures(point + step)]) @ (risk.weights * moves**2)).tolist()
    return float(moves.abs().max()) > 0.1 and 0 < after < 0.7 * before


def _top(equations: Equations, point: Tensor) -> float:
    """The lam at which the first variable enters. Without kinks, one that holds each to 1% of its lone fit."""
    risk, kinked = equations.risk, equations.kinks > 0
    gradient = risk.gradient(point)
    if kinked.any():
        top = float((gradient[kinked].abs() / equations.kinks[kinked]).max())
    else:
        curvature = float(risk.curvatures(point) @ risk.weights) or 1.0
        small = torch.where(risk.spreads > 0, -0.01 * gradient / (curvature * risk.spreads**2), 0)
        top = float(-(gradient @ small) / (equations.pull(small) @ small))
    return top if 0 < top < math.inf else 1.0  # else the path is constant
