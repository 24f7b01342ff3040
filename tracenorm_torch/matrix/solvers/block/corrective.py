"""The corrective move: L-BFGS on the factors within a subspace, with ‖U‖²/2 + ‖V‖²/2 standing for the norm."""

import torch
from torch import Tensor

from tracenorm_torch.driver.solver import Goal
from tracenorm_torch.linalg.lbfgs import Probe, descend
from tracenorm_torch.linalg.small import on_host
from tracenorm_torch.matrix.risk.base import Curvature, Point, Risk
from tracenorm_torch.matrix.solvers.block.merit import Price
from tracenorm_torch.matrix.solvers.block.subspace import Subspace
from tracenorm_torch.runtime.kernels import product, summing_dtype

_MOST_STEPS = 60
_LEAST_GAIN = 0.015


class Correction:
    """The smooth problem in (U, V, b), laid out as one vector, from a point with factors U√S and V√S."""

    def __init__(self, risk: Risk, space: Subspace, point: Point, price: Price, lam: float) -> None:
        self.risk, self.space, self.price, self.start = risk, space, price, point
        self.risk_within = risk.within(space.rows)
        self.curvature = risk.curvature(point, space.rows)
        self.precondition = _Preconditioner(self.curvature, point, lam, risk)

    def solved(self, goal: Goal, least_steps: int) -> Point:
        """Descend until the last few iterations add little to what this step has gained."""
        bias = self.start.right.new_zeros(self.risk.shape[1]) if self.start.bias is None else self.start.bias
        first = self.evaluate(_packed(self.start.left, self.start.right, bias))
        position, gains = first.position, []
        for probe, gain in descend(first, self.evaluate, self._preconditioned, _MOST_STEPS, self.risk.ranks):
            position = probe.position
            gains.append(gain)
            if goal.expired() or (len(gains) >= least_steps and sum(gains[-3:]) <= _LEAST_GAIN * sum(gains)):
                break
        return self.point(position)

    def _preconditioned(self, gradient: Tensor) -> Tensor:
        return self.precondition(*self.parts(gradient))

    def parts(self, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        left, right, bias = vector.split([self.start.left.numel(), self.start.right.numel(), self.risk.shape[1]])
        return left.view(self.start.left.shape), right.view(self.start.right.shape), bias

    def point(self, position: Tensor) -> Point:
        left, right, bias = self.parts(position)
        return Point(left, right, bias if self.risk.has_intercept else None, product(self.space.rows, left))

    def evaluate(self, position: Tensor) -> Probe:
        left, right, bias = self.parts(position)
        found = self.risk_within(left, right, bias if self.risk.has_intercept else None)
        factors = position[: -self.risk.shape[1]]
        norm = factors.square().sum(dtype=summing_dtype(factors.device)) / 2
        value, risk_slope, norm_slope = self.price.total(found.value, norm)
        gradient = _packed(found.embedded, found.right, found.bias * self.risk.has_intercept).mul_(risk_slope)
        gradient[: len(factors)].addcmul_(factors, norm_slope.to(factors.dtype))
        return Probe(position, value, gradient)


class _Preconditioner:
    """A separable guess at the inverse Hessian, in each factor.

    Each intercept follows its class's weights, so that the scores at the class's centre stay put: that removes the
    stiffest directions. Two more terms speed up the slackest: changes of small singular values, on which lam has no
    hold, and moves of all classes together, on which only lam has one.
    """

    def __init__(self, curvature: Curvature, point: Point, lam: float, risk: Risk) -> None:
        left, covariance, along = on_host(point.left), on_host(curvature.covariance), on_host(curvature.along)
        sizes = left.square().sum(0)
        spread = left.T @ covariance @ left
        (variances, axes), (spreads, spread_axes) = risk.ranks.agree((_spectrum(covariance), _spectrum(spread)))
        floor = torch.finfo(risk.dtype).eps * float(variances.max() * along.max()) if point.rank else 0.0
        lam = max(lam, floor, torch.finfo(risk.dtype).tiny ** 0.5)
        own = (spread.diagonal().clamp(min=0) / sizes)[:, None] * (along / sizes)
        core = (own + own.T) * (sizes[:, None] + sizes)
        self.mass, self.centres, self.right = curvature.mass, curvature.centres, point.right
        self.axes, self.spread_axes = axes.to(self.mass), spread_axes.to(self.mass)
        self.left_scale = (1 / (variances[:, None] * along + lam)).to(self.mass)
        self.right_scale = 1 / (self.mass[:, None] * spreads.to(self.mass) + lam)
        typical = self.mass.mean() * spreads.to(self.mass)
        self.common_scale = (1 / (curvature.common * typical + lam) - 1 / (typical + lam)).clamp(min=0)
        self.core_scale = (1 / (core + lam / 100) - 1 / (core + 2 * lam)).to(self.mass) / 4
        self.class_centres = product(self.centres, point.left)
        roots = sizes.sqrt().to(self.mass)
        self.unit_left, self.unit_right = point.left / roots, point.right / roots

    def __call__(self, in_left: Tensor, in_right: Tensor, in_bias: Tensor) -> Tensor:
        common = self.spread_axes @ (in_right.mean(0) @ self.spread_axes * self.common_scale)
        in_left = in_left - product(self.centres.T, in_bias[:, None] * self.right)
        in_right = in_right - in_bias[:, None] * self.class_centres
        core = self.unit_left.T @ in_left + product(self.unit_right.T, in_right)
        core = (core + core.T) * self.core_scale
        left = self.axes @ (self.axes.T @ in_left * self.left_scale) + self.unit_left @ core
        right = product(product(in_right, self.spread_axes) * self.right_scale, self.spread_axes.T)
        right += product(self.unit_right, core)
        followed = (product(self.centres, left) * self.right + self.class_centres * right).sum(1)
        return _packed(left, right + common, in_bias / self.mass - followed)


def _spectrum(matrix: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(matrix)
    return values.abs(), vectors


def _packed(*parts: Tensor) -> Tensor:
    return torch.cat([part.flatten() for part in parts])
