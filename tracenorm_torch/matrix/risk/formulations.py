"""The three ways to trade risk against norm. Each answers for itself what a solver needs to know of it.

With D(c) = −F*(c·R), and σ the dual norm of the gradient Xᵀ R, every W has risk(W) ≥ D(c) − c·σ·‖W‖.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from tracenorm_torch.driver.solver import gap_floor
from tracenorm_torch.matrix.risk.base import Point, Risk
from tracenorm_torch.matrix.risk.null_model import NullModel

DualValue = Callable[[float], float]  # D

_LAMBDA_MAX_ROUNDING = 1e-6  # a lam this close below lambda_max counts as lambda_max
_SCALING_STEPS = 12  # of Newton's method, which takes three or four


class Constraint(NamedTuple):
    """A formulation's constraint, as an augmented Lagrangian needs it."""

    is_on_norm: bool  # else on the risk
    limit: float
    scale: float  # of a change in the constrained amount that matters


class Formulation(ABC):
    """What is minimised, and under what constraint. "Risk" includes any ridge term."""

    ridge: float = 0.0

    @property
    def given_lam(self) -> float | None:
        """The penalty's weight, or None where a solver must find the one that meets the constraint."""
        return None

    def ridge_term(self, singular_values: Tensor) -> float:
        """ridge · ‖W‖²_F / 2."""
        return self.ridge * float(singular_values.square().sum()) / 2

    @abstractmethod
    def objective(self, risk: float, norm: float) -> float:
        """The objective of a feasible point."""

    @abstractmethod
    def make_feasible(self, risk: Risk, point: Point, value: float, norm: float, margin: float) -> tuple[Point, float]:
        """The best feasible multiple of a point with this risk and norm, and its objective: infinite if there is none.

        It stays inside the constraint by a relative `margin`, so that the constraint holds for the rounded model.
        """

    @abstractmethod
    def lower_bound(self, dual_value: DualValue, dual_norm: float) -> float:
        """The bound that a dual point gives."""

    def trivial_bound(self, risk: Risk) -> float:
        """The bound that needs no dual point."""
        return risk.minimum

    @abstractmethod
    def is_solved_by_zero(self, null: NullModel) -> bool:
        """Whether W = 0 is the answer."""

    def gap_floor(self, null: NullModel) -> float:
        return gap_floor(null.value, null.value_at_zero)

    def bound_sensitivity(self, objective: float, lam: float, norm: float) -> float:
        """The relative change in the bound for a relative change in the dual norm, or 1 if it is less."""
        return max(1.0, lam * norm / abs(objective)) if objective else 1.0

    def risk_scale(self, null: NullModel) -> float:
        """A generous guess at how far the risk can fall, for a risk that has no minimum."""
        return abs(null.value)

    def search_radius(self, norm: float) -> float:
        """The ball to search, from a feasible point of this norm."""
        return math.inf

    def constraint(self, lam: float, risk: float, norm: float) -> Constraint | None:
        """The constraint, as seen from a point with this risk and norm."""
        return None

    def shortfall(self, risk: float) -> float:
        """By how much this risk misses a target."""
        return 0.0

    def check_reachable(self, risk: Risk, null: NullModel) -> None:  # noqa: B027
        """Raise ValueError if it is plain from the start that no model is feasible."""

    def out_of_reach(self, least_risk: float, least_norm: float) -> ValueError:
        """The error for a `shortfall` that is proven to stay, for all weights up to this norm."""
        raise NotImplementedError

    def with_floor(self, find_floor: Callable[[float], float]) -> "Formulation":
        """The same for a risk that has no minimum. `find_floor(lam)` bounds the risk at the penalised optimum."""
        return self


@dataclass(frozen=True)
class Penalised(Formulation):
    """Least risk + lam · norm + ridge · ‖W‖²_F / 2."""

    lam: float
    ridge: float = 0.0
    floor: float | None = None  # below the risk at the optimum; it stands in for a minimum that the risk lacks

    @property
    def given_lam(self) -> float:
        return self.lam

    def objective(self, risk: float, norm: float) -> float:
        return risk + self.lam * norm

    def make_feasible(self, risk: Risk, point: Point, value: float, norm: float, margin: float) -> tuple[Point, float]:
        return point, self.objective(value, norm)

    def lower_bound(self, dual_value: DualValue, dual_norm: float) -> float:
        shrink = 1.0 if dual_norm <= self.lam else self.lam / dual_norm
        if self.floor is None or shrink == 1:
            return dual_value(shrink)
        return shrink * dual_value(1.0) + (1 - shrink) * self.floor

    def trivial_bound(self, risk: Risk) -> float:
        return risk.minimum if self.floor is None else self.floor

    def is_solved_by_zero(self, null: NullModel) -> bool:
        return self.lam >= null.lambda_max * (1 - _LAMBDA_MAX_ROUNDING)

    def risk_scale(self, null: NullModel) -> float:
        return abs(null.value) if self.floor is None or self.floor == -math.inf else null.value - self.floor

    def with_floor(self, find_floor: Callable[[float], float]) -> "Penalised":
        return replace(self, floor=find_floor(self.lam)) if self.lam > 0 and not self.ridge else self


@dataclass(frozen=True)
class Constrained(Formulation):
    """Least risk with norm ≤ radius."""

    radius: float

    def objective(self, risk: float, norm: float) -> float:
        return risk

    def make_feasible(self, risk: Risk, point: Point, value: float, norm: float, margin: float) -> tuple[Point, float]:
        if norm == 0:
            return point, value
        radius = self.radius * (1 - margin)
        on_sphere = point.scaled(radius / norm)
        value_there = float(risk.value(on_sphere))
        if norm <= radius and not value_there < value:
            return point, value
        return on_sphere, value_there

    def lower_bound(self, dual_value: DualValue, dual_norm: float) -> float:
        return dual_value(1.0) - dual_norm * self.radius

    def is_solved_by_zero(self, null: NullModel) -> bool:
        return self.radius == 0 or null.lambda_max == 0

    def risk_scale(self, null: NullModel) -> float:
        return null.lambda_max * self.radius

    def search_radius(self, norm: float) -> float:
        return self.radius

    def constraint(self, lam: float, risk: float, norm: float) -> Constraint:
        return Constraint(True, self.radius, self.radius)


@dataclass(frozen=True)
class LeastNorm(Formulation):
    """Least norm with risk ≤ target."""

    target: float

    def objective(self, risk: float, norm: float) -> float:
        return norm

    def make_feasible(self, risk: Risk, point: Point, value: float, norm: float, margin: float) -> tuple[Point, float]:
        """Newton's method on the scale."""
        if norm == 0:
            return point, 0.0 if value <= self.target else math.inf
        best, least_norm, scale = point, math.inf, 1.0
        rounding = 2 * torch.finfo(risk.dtype).eps * abs(self.target)
        for _ in range(_SCALING_STEPS):
            scaled = point.scaled(scale)
            found = risk.evaluate(scaled)
            value, derivative = risk.processes.read(found.value, (found.in_right * scaled.right).sum() / scale)
            room = rounding + margin * abs(derivative) * scale
            if value <= self.target - room:
                if scale * norm < least_norm:
                    best, least_norm = scaled, scale * norm
                if self.target - value <= 4 * room:
                    break
            if not derivative < 0:
                break
            scale = min(max(scale - (value - self.target + 2 * room) / derivative, scale / 2), 2 * scale)
        return best, least_norm

    def lower_bound(self, dual_value: DualValue, dual_norm: float) -> float:
        excess = dual_value(1.0) - self.target
        return excess / dual_norm if excess > 0 and dual_norm > 0 else 0.0

    def trivial_bound(self, risk: Risk) -> float:
        return 0.0

    def is_solved_by_zero(self, null: NullModel) -> bool:
        return self.target >= null.value

    def gap_floor(self, null: NullModel) -> float:
        return 0.0

    def bound_sensitivity(self, objective: float, lam: float, norm: float) -> float:
        return 1.0

    def risk_scale(self, null: NullModel) -> float:
        return self.shortfall(null.value)

    def search_radius(self, norm: float) -> float:
        """The target is met from above: each step lowers the risk in the ball of the last feasible norm."""
        return norm

    def constraint(self, lam: float, risk: float, norm: float) -> Constraint:
        return Constraint(False, self.target, max(lam * norm, abs(risk - self.target) / 4))

    def shortfall(self, risk: float) -> float:
        return max(risk - self.target, 0.0)

    def check_reachable(self, risk: Risk, null: NullModel) -> None:
        if self.target < risk.minimum:
            raise ValueError(f"no model reaches target_risk={self.target:g}: the loss is never below {risk.minimum:g}")
        if null.lambda_max == 0 and self.target < null.value:
            raise self.out_of_reach(null.value, math.inf)

    def out_of_reach(self, least_risk: float, least_norm: float) -> ValueError:
        proven = "" if least_norm == math.inf else f" with a norm under {least_norm:.2g}"
        return ValueError(
            f"no model reaches target_risk={self.target:g}{proven}: the least risk on this data is about "
            f"{least_risk:.6g}, so choose a target above that"
        )
