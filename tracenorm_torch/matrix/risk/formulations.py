"""The three ways to trade risk against norm, and the bound that a dual point gives for each.

With D(c) = −F*(c·R), and σ the dual norm of the gradient Xᵀ R, every W has risk(W) ≥ D(c) − c·σ·‖W‖.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch

from tracenorm_torch.matrix.risk.base import Point, Risk

DualValue = Callable[[float], float]  # D


@dataclass(frozen=True)
class Penalised:
    """Least risk + lam · norm."""

    lam: float

    def objective(self, risk: float, norm: float) -> float:
        return risk + self.lam * norm

    def lower_bound(self, dual_value: DualValue, dual_norm: float) -> float:
        return dual_value(1.0 if dual_norm <= self.lam else self.lam / dual_norm)

    def trivial_bound(self, risk: Risk) -> float:
        return risk.minimum

    def feasible(self, risk: Risk, point: Point, value: float, norm: float, margin: float) -> tuple[Point, float]:
        """The best feasible multiple of a point with this risk and norm, and its objective."""
        return point, self.objective(value, norm)


@dataclass(frozen=True)
class Constrained:
    """Least risk with norm ≤ radius."""

    radius: float

    def objective(self, risk: float, norm: float) -> float:
        return risk if norm <= self.radius else math.inf

    def lower_bound(self, dual_value: DualValue, dual_norm: float) -> float:
        return dual_value(1.0) - dual_norm * self.radius

    def trivial_bound(self, risk: Risk) -> float:
        return risk.minimum

    def feasible(self, risk: Risk, point: Point, value: float, norm: float, margin: float) -> tuple[Point, float]:
        if norm == 0:
            return point, value
        on_sphere = point.scaled(self.radius * (1 - margin) / norm)
        value_there = float(risk.value(on_sphere))
        return (
            (point, value)
            if norm <= self.radius * (1 - margin) and not value_there < value
            else (on_sphere, value_there)
        )


@dataclass(frozen=True)
class LeastNorm:
    """Least norm with risk ≤ target."""

    target: float

    def objective(self, risk: float, norm: float) -> float:
        return norm if risk <= self.target else math.inf

    def lower_bound(self, dual_value: DualValue, dual_norm: float) -> float:
        excess = dual_value(1.0) - self.target
        return excess / dual_norm if excess > 0 and dual_norm > 0 else 0.0

    def trivial_bound(self, risk: Risk) -> float:
        return 0.0

    def feasible(self, risk: Risk, point: Point, value: float, norm: float, margin: float) -> tuple[Point, float]:
        """Newton's method on the scale. The objective is infinite if no multiple of the point meets the target."""
        if norm == 0:
            return point, self.objective(value, norm)
        best, scale, noise = (point, math.inf), 1.0, 2 * torch.finfo(risk.dtype).eps * abs(self.target)
        for _ in range(12):
            scaled = point.scaled(scale)
            found = risk.evaluate(scaled)
            value, slope = risk.ranks.read(found.value, (found.right * scaled.right).sum() / scale)
            room = noise + margin * abs(slope) * scale
            if value <= self.target - room:
                best = (scaled, scale * norm) if scale * norm < best[1] else best
                if self.target - value <= 4 * room:
                    break
            if not slope < 0:
                break
            scale = min(max(scale - (value - self.target + 2 * room) / slope, scale / 2), 2 * scale)
        return best

    def out_of_reach(self, least: float) -> ValueError:
        return ValueError(
            f"no model reaches target_risk={self.target:g}: the least risk on this data is about {least:.6g}, "
            "so choose a target above that"
        )


Formulation = Penalised | Constrained | LeastNorm
