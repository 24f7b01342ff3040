"""Penalties as Newton's method sees them: Σ kinkⱼ·|βⱼ| plus a smooth remainder. All in float64, on the host."""

from typing import Any

import torch
from torch import Tensor

from tracenorm_torch.penalties.prox import power_prox

_NEAR_ZERO = 1e-150  # as near as a number can be while its square is still a float64
_LEAST_KINK = 1e-12  # of the gradient's size at 1: a smaller jump is rounding


class Derivatives:
    """The derivatives of a user's penalty, by autograd. Its kinks are the jumps of its gradient across zero."""

    def __init__(self, penalty: Any, features: int) -> None:
        self.penalty = penalty  # a `Penalty`, whose module imports this one
        self.kinks = self._find_kinks(torch.ones(features, dtype=torch.float64, device="cpu"))

    def gradients(self, coefs: Tensor) -> Tensor:
        """The remainder's gradient at each row of (m, p)."""
        return torch.stack([self._whole_gradient(coef) for coef in coefs]) - self.kinks * coefs.sign()

    def hessian(self, coef: Tensor, index: Tensor) -> Tensor:
        """The remainder's Hessian in the listed coefficients."""
        if not len(index):
            return coef.new_zeros(0, 0)
        return torch.autograd.functional.hessian(
            lambda part: self.penalty.value(coef.index_put((index,), part)), coef[index]
        )

    def move(self, coef: Tensor, step: Tensor, prox_steps: Tensor) -> Tensor:
        """Where a Newton step leads. `prox_steps` is lam over the loss's curvature in each coefficient."""
        return coef + step

    def _find_kinks(self, ones: Tensor) -> Tensor:
        jumps = (self._whole_gradient(_NEAR_ZERO * ones) - self._whole_gradient(-_NEAR_ZERO * ones)) / 2
        return jumps.masked_fill(jumps <= _LEAST_KINK * self._whole_gradient(ones).abs().max(), 0)

    def _whole_gradient(self, coef: Tensor) -> Tensor:
        with torch.enable_grad():
            coef = coef.clone().requires_grad_()
            value = self.penalty.value(coef)
            if not isinstance(value, Tensor) or value.ndim or not value.requires_grad:
                raise ValueError(f"{type(self.penalty).__name__}.value must compute one number from weights, in torch")
            return torch.autograd.grad(value, coef)[0]


class PowerDerivatives(Derivatives):
    """kink·Σ|βⱼ| + factor·Σ|βⱼ|^q."""

    def __init__(self, penalty: Any, features: int, kink: float, factor: float, q: float = 2) -> None:
        self.kink, self.factor, self.q = kink, factor, q
        super().__init__(penalty, features)

    def gradients(self, coefs: Tensor) -> Tensor:
        return self.factor * self.q * (coefs if self.q == 2 else coefs.sign() * coefs.abs() ** (self.q - 1))

    def hessian(self, coef: Tensor, index: Tensor) -> Tensor:
        return self._curvatures(coef[index]).diag()

    def move(self, coef: Tensor, step: Tensor, prox_steps: Tensor) -> Tensor:
        if self.q >= 2:
            return coef + step
        # The curvature is unbounded at 0, where straight steps overshoot. β + prox_steps·∇J(β) varies gently instead.
        gradient = self.gradients(coef) + self._curvatures(coef) * step
        return power_prox(coef + step + prox_steps * gradient, prox_steps * self.factor, self.q)

    def _curvatures(self, coef: Tensor) -> Tensor:
        return self.factor * self.q * (self.q - 1) * coef.abs().clamp(min=_NEAR_ZERO) ** (self.q - 2)

    def _find_kinks(self, ones: Tensor) -> Tensor:
        return self.kink * ones


class QuadraticDerivatives(Derivatives):
    """βᵀ M β, for the penalty's matrix M."""

    def gradients(self, coefs: Tensor) -> Tensor:
        return 2 * coefs @ self.penalty.matrix

    def hessian(self, coef: Tensor, index: Tensor) -> Tensor:
        return 2 * self.penalty.matrix[index][:, index]
