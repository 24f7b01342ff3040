"""What comes before a path: its tolerances, the lam that it can start from, and its first point."""

import math
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from tracenorm_torch.penalties.derivatives import Derivatives
from tracenorm_torch.vector.newton.damped import solve_damped
from tracenorm_torch.vector.newton.equations import Equations, factorize
from tracenorm_torch.vector.risk.linear import LinearRisk

_DEFAULT_TOL = 1e-8  # of a typical column's spread times a typical derivative of the loss
_ROUNDING = 1e-13  # no gap can be held below this share of the terms that it sums
_STAGE_RATIO = 10  # between the lams through which a first solution is approached
_STAGE_TOL = 1e-3  # relative: those need only be near enough for the next to converge fast
_LEAST_TOLERANCE = 1e-200  # so that a gap can be divided by it
_SAFE_RATIO = 1e-4  # of lambda_max, as the lam to suggest for separable data
_LONG_STEP, _FLATTENING = 0.1, 0.7  # on an exponential tail, Newton's step has length 1, and divides curvature by e
_LEAST_RISE = 1e-6  # relative: a smaller one may come from the step's own error
_SMALL_FIT = 0.01  # of a coefficient's lone fit: with a smooth penalty, that counts as zero


class PathSetup:
    """A problem's equations, and what its null model shows: the tolerances, and a lam that holds the coefficients at 0.

    `requested` is the tolerance asked for. That of the equations is no finer than the `finest` that rounding allows.
    """

    def __init__(self, risk: LinearRisk, penalty: Derivatives, tol: float | None) -> None:
        zeros = torch.zeros_like(risk.spreads)
        equations = Equations(risk, penalty, F.pad(penalty.kinks, (0, 1)), zeros)
        self.null_point = _fit_intercept(equations) if risk.has_intercept else zeros
        derivative, rounding = _measure_derivatives(risk, self.null_point)
        if not math.isfinite(derivative + rounding):
            name = type(risk.loss.function).__name__
            raise ValueError(f"{name} has no finite derivatives at the model without features")
        risk.loss.function.check_closed_forms(risk.scores(self.null_point), risk.loss.targets)
        self.finest = (_ROUNDING * rounding * risk.magnitudes).clamp(min=_LEAST_TOLERANCE)
        if tol is None:
            varying = risk.spreads[:-1][risk.spreads[:-1] > 0]
            spreads = risk.spreads.clamp(max=float(varying.median()) if len(varying) else 1.0)
            spreads[-1] = 1.0
            sizes = torch.where(spreads > 0, spreads, risk.magnitudes)
            self.requested = torch.maximum(_DEFAULT_TOL * derivative * sizes, self.finest)
        else:
            self.requested = torch.full_like(self.finest, tol)
        self.equations = replace(equations, tolerance=torch.maximum(self.requested, self.finest))
        self.lambda_max = _find_lambda_max(self.equations, self.null_point)

    def solve(self, lam: float) -> Tensor:
        """The optimum, approached from above, so that at lam = 0 it is the limit of the path."""
        point, stage = self.null_point, self.lambda_max
        while (stage := stage / _STAGE_RATIO) > max(lam, _DEFAULT_TOL * self.lambda_max / _STAGE_RATIO**2):
            loose = self.finest * max(1.0, _STAGE_TOL * stage / self.lambda_max / _ROUNDING)
            point = solve_damped(replace(self.equations, tolerance=loose), stage, point).point
        point = solve_damped(replace(self.equations, tolerance=self.finest), lam, point).point
        if lam == 0 and _runs_away(self.equations, point, self.equations.free(self.equations.signs(point))):
            raise ValueError(
                "the data are separable, wholly or in part, so at lam = 0 the coefficients are infinite: keep start "
                f"and stop above 0, for example at {_SAFE_RATIO * self.lambda_max:.1g}"
            )
        return point


def _measure_derivatives(risk: LinearRisk, point: Tensor) -> tuple[float, float]:
    """The root mean squares of the loss's derivatives, and of their rounding errors in units of epsilon."""
    scores = risk.scores(point)
    derivatives = risk.loss.derivatives(scores)
    both = torch.stack([derivatives, derivatives.abs() + risk.loss.curvatures(scores) * scores.abs()])
    size, rounding = risk.loss.mean(both.square()).sqrt().tolist()
    return size, rounding


def _fit_intercept(equations: Equations) -> Tensor:
    """The best intercept for zero coefficients."""
    point = torch.zeros_like(equations.kinks)
    alone = torch.arange(len(point), device="cpu") == len(point) - 1
    tolerance = torch.full_like(point, math.inf).masked_fill(alone, _LEAST_TOLERANCE)
    point = solve_damped(replace(equations, tolerance=tolerance), 0.0, point, alone).point
    if _runs_away(equations, point, alone):
        raise ValueError("the best intercept is infinite, as it is when every count is 0: check y, or fit no intercept")
    return point


def _runs_away(equations: Equations, point: Tensor, free: Tensor) -> bool:
    """Whether a point of tiny gradient lies on the loss's tail, and so stands for a minimum at infinity.

    There Newton's step is still long, it flattens the loss, and the risk does not rise however far it is continued.
    """
    risk = equations.risk
    scores, (value, gradient) = risk.scores(point), risk.value_and_gradient(point)
    curvatures = risk.loss.curvatures(scores)
    step = -factorize(risk.hessian(curvatures, free), free)(gradient)
    moves = risk.score_changes(step[None])[0]
    before, after = risk.loss.mean(torch.stack([curvatures, risk.loss.curvatures(scores + moves)]) * moves**2).tolist()
    length = float(moves.abs().max())
    if not (length > _LONG_STEP and 0 < after < _FLATTENING * before):
        return False
    past_all_targets = 1 + 2 * float((scores - risk.loss.targets).abs().max()) / length
    far_value = float(risk.loss.value_and_derivatives(scores + past_all_targets * moves)[0])
    return far_value <= value + _LEAST_RISE * abs(value)


def _find_lambda_max(equations: Equations, point: Tensor) -> float:
    """The lam at which the first variable enters. Without kinks, one that holds each to 1% of its lone fit."""
    risk, kinked = equations.risk, equations.kinks > 0
    gradient = risk.gradients(point[None])[0]
    if kinked.any():
        lambda_max = float((gradient[kinked].abs() / equations.kinks[kinked]).max())
    else:
        curvature = risk.typical_curvature(point, risk.curvatures(point))
        small = torch.where(risk.spreads > 0, -_SMALL_FIT * gradient / (curvature * risk.spreads**2), 0)
        lambda_max = float(-(gradient @ small) / (equations.penalty_gradient(small) @ small))
    return lambda_max if 0 < lambda_max < math.inf else 1.0  # else the path is constant
