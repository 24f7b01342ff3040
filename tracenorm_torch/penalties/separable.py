"""Penalties that are a sum over single weights."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from tracenorm_torch.checks import check_number
from tracenorm_torch.penalties.atomic import AtomicNorm
from tracenorm_torch.penalties.base import Penalty, TableRows
from tracenorm_torch.penalties.derivatives import Derivatives, PowerDerivatives
from tracenorm_torch.penalties.prox import power_prox, soft_threshold


@dataclass(frozen=True)
class L1(AtomicNorm):
    """Σ |βⱼ|: the lasso's penalty (Tibshirani, 1996). It favours few non-zero weights.

    Examples:
        >>> import torch, tracenorm_torch as tn
        >>> tn.penalties.L1().prox(torch.tensor([3.0, -0.5]), 1.0).tolist()
        [2.0, 0.0]
    """

    def value(self, weights: Tensor) -> Tensor:
        return weights.abs().sum()

    def prox(self, point: Tensor, step: float | Tensor) -> Tensor:
        """Minimise step · penalty(x) + ‖x − point‖² / 2. `step` is a number, or a tensor that broadcasts."""
        return soft_threshold(point, step)

    def oracle(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """One entry, against the gradient's largest, and that entry's size."""
        flat = gradient.flatten()
        largest, index = flat.abs().max(0, keepdim=True)
        return torch.zeros_like(flat).scatter_(0, index, -flat[index].sign()).view(gradient.shape), largest[0]

    def row_scales(self, scales: Tensor) -> Tensor:
        return scales

    def tabulate(self, features: int) -> TableRows:
        return TableRows(norm=1.0)

    def differentiate(self, features: int) -> Derivatives:
        return PowerDerivatives(self, features, kink=1, factor=0)


@dataclass(frozen=True)
class L2(Penalty):
    """‖β‖² / 2: the penalty of ridge regression (Hoerl and Kennard, 1970)."""

    def value(self, weights: Tensor) -> Tensor:
        return weights.square().sum() / 2

    def prox(self, point: Tensor, step: float | Tensor) -> Tensor:
        """Minimise step · penalty(x) + ‖x − point‖² / 2. `step` is a number, or a tensor that broadcasts."""
        return point / (1 + step)

    def tabulate(self, features: int) -> TableRows:
        return TableRows(square=1.0)

    def differentiate(self, features: int) -> Derivatives:
        return PowerDerivatives(self, features, kink=0, factor=1 / 2)


@dataclass(frozen=True)
class ElasticNet(Penalty):
    """l1_ratio · ‖β‖₁ + (1 − l1_ratio) · ‖β‖² / 2, for `l1_ratio` from 0 to 1 (Zou and Hastie, 2005)."""

    l1_ratio: float = 0.5

    def __post_init__(self) -> None:
        object.__setattr__(self, "l1_ratio", check_number("l1_ratio", self.l1_ratio, least=0, most=1))

    def value(self, weights: Tensor) -> Tensor:
        return self.l1_ratio * L1().value(weights) + (1 - self.l1_ratio) * L2().value(weights)

    def prox(self, point: Tensor, step: float | Tensor) -> Tensor:
        """Minimise step · penalty(x) + ‖x − point‖² / 2. `step` is a number, or a tensor that broadcasts."""
        return soft_threshold(point, step * self.l1_ratio) / (1 + step * (1 - self.l1_ratio))

    def tabulate(self, features: int) -> TableRows:
        return TableRows(norm=self.l1_ratio, square=1 - self.l1_ratio)

    def differentiate(self, features: int) -> Derivatives:
        return PowerDerivatives(self, features, kink=self.l1_ratio, factor=(1 - self.l1_ratio) / 2)


@dataclass(frozen=True)
class Lq(Penalty):
    """Σ |βⱼ|^q, for `q` of at least 1: the penalty of bridge regression (Frank and Friedman, 1993)."""

    q: float = 1.5

    def __post_init__(self) -> None:
        object.__setattr__(self, "q", check_number("q", self.q, least=1))

    def value(self, weights: Tensor) -> Tensor:
        # Through abs, autograd would find a second derivative of 0 at 0.
        return weights.square().sum() if self.q == 2 else weights.abs().pow(self.q).sum()

    def prox(self, point: Tensor, step: float | Tensor) -> Tensor:
        """Minimise step · penalty(x) + ‖x − point‖² / 2. `step` is a number, or a tensor that broadcasts."""
        if self.q == 1:
            return soft_threshold(point, step)
        return point / (1 + 2 * step) if self.q == 2 else power_prox(point, step, self.q)

    def tabulate(self, features: int) -> TableRows:
        if self.q == 1:
            return TableRows(norm=1.0)
        return TableRows(square=2.0) if self.q == 2 else TableRows(power=1.0, exponent=self.q)

    def differentiate(self, features: int) -> Derivatives:
        if self.q == 1:
            return PowerDerivatives(self, features, kink=1, factor=0)
        return PowerDerivatives(self, features, kink=0, factor=1, q=self.q)


@dataclass(frozen=True)
class Box(Penalty):
    """The constraint lower ≤ β ≤ upper: 0 inside, infinite outside. By default it is β ≥ 0.

    Args:
        lower: One number, or one for each feature. It may be −inf.
        upper: Likewise. It may be inf.
    """

    lower: float | Sequence[float] = 0.0
    upper: float | Sequence[float] = math.inf

    def __post_init__(self) -> None:
        lower, upper = _bound("lower", self.lower), _bound("upper", self.upper)
        if lower.ndim == upper.ndim == 1 and len(lower) != len(upper):
            raise ValueError(f"Box has {len(lower)} lower bounds but {len(upper)} upper bounds")
        if ((lower > upper) | (lower == math.inf) | (upper == -math.inf)).any():
            raise ValueError("this Box is empty: every lower bound must be at most its upper bound")
        for name, bound in (("lower", lower), ("upper", upper)):
            object.__setattr__(self, name, tuple(bound.tolist()) if bound.ndim else bound.item())

    def value(self, weights: Tensor) -> Tensor:
        outside = (self.prox(weights.detach(), 1.0) != weights).any()
        return (0 * weights).sum().masked_fill(outside, math.inf)

    def prox(self, point: Tensor, step: float | Tensor) -> Tensor:
        """The nearest point of the box, whatever the step."""
        return point.clamp(*self.bounds_like(point))

    def tabulate(self, features: int) -> TableRows:
        lower, upper = self.bounds_like(torch.zeros((), dtype=torch.float64, device="cpu").expand(features))
        return TableRows(lower=lower.numpy(), upper=upper.numpy())

    def bounds_like(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The lower and the upper bound, on the point's device and ready to broadcast against it."""
        lower, upper = self._bounds
        if lower.ndim and point.shape[:1] != lower.shape:
            raise ValueError(f"Box has bounds for {len(lower)} features, but the weights are {tuple(point.shape)}")
        shape = (-1, *[1] * (point.ndim - 1)) if lower.ndim else ()
        return lower.to(point.device, point.dtype).reshape(shape), upper.to(point.device, point.dtype).reshape(shape)

    @cached_property
    def _bounds(self) -> Sequence[Tensor]:
        return torch.broadcast_tensors(_bound("lower", self.lower), _bound("upper", self.upper))


def _bound(name: str, bound: object) -> Tensor:
    try:
        values = torch.tensor(bound.tolist() if hasattr(bound, "tolist") else bound, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be a number, or one number per feature, not {bound!r}") from error
    if values.ndim > 1 or values.isnan().any():
        raise ValueError(f"{name} must be a number, or one number per feature, and never NaN")
    return values
