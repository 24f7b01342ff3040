"""Penalties as Newton's method sees them: Σ kinkⱼ·|βⱼ| plus a smooth remainder. All in float64, on the host."""

import torch
from torch import Tensor

from tracenorm_torch.penalties.base import Penalty
from tracenorm_torch.penalties.quadratic import QuadraticForm
from tracenorm_torch.penalties.separable import L1, L2, ElasticNet, Lq, power_prox

_NEAR_ZERO = 1e-150


class Derivatives:
    """The derivatives of a user's penalty, by autograd. Its kinks are the jumps of its gradient across zero."""

    def __init__(self, penalty: Penalty, features: int) -> None:
        self.penalty = penalty
        self.kinks = self._kinks(torch.ones(features, dtype=torch.float64, device="cpu"))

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

    def moved(self, coef: Tensor, step: Tensor, softness: Tensor) -> Tensor:
        """Where a Newton step leads. `softness` is lam over the loss's curvature in each coefficient."""
        return coef + step

    def _kinks(self, ones: Tensor) -> Tensor:
        jumps = (self._whole_gradient(_NEAR_ZERO * ones) - self._whole_gradient(-_NEAR_ZERO * ones)) / 2
        return jumps.masked_fill(jumps <= 1e-12 * self._whole_gradient(ones).abs().max(), 0)

    def _whole_gradient(self, coef: Tensor) -> Tensor:
        with torch.enable_grad():
            coef = coef.clone().requires_grad_()
            value = self.penalty.value(coef)
            if not isinstance(value, Tensor) or value.ndim or not value.requires_grad:
                raise ValueError(f"{type(self.penalty).__name__}.value must compute one number from weights, in torch")
            return torch.autograd.grad(value, coef)[0]


class _Power(Derivatives):
    """kink·Σ|βⱼ| + factor·Σ|βⱼ|^q."""

    def __init__(self, penalty: Penalty, features: int, kink: float, factor: float, q: float = 2) -> None:
        self.kink, self.factor, self.q = kink, factor, q
        super().__init__(penalty, features)

    def gradients(self, coefs: Tensor) -> Tensor:
        return self.factor * self.q * (coefs if self.q == 2 else coefs.sign() * coefs.abs() ** (self.q - 1))

    def hessian(self, coef: Tensor, index: Tensor) -> Tensor:
        return self._curvatures(coef[index]).diag()

    def moved(self, coef: Tensor, step: Tensor, softness: Tensor) -> Tensor:
        if self.q >= 2:
            return coef + step
        # The curvature is unbounded at 0, where straight steps overshoot. β + softness·∇J(β) varies gently instead.
        slopes = self.gradients(coef) + self._curvatures(coef) * step
        return power_prox(coef + step + softness * slopes, softness * self.factor, self.q)

    def _curvatures(self, coef: Tensor) -> Tensor:
        return self.factor * self.q * (self.q - 1) * coef.abs().clamp(min=_NEAR_ZERO) ** (self.q - 2)

    def _kinks(self, ones: Tensor) -> Tensor:
        return self.kink * ones


class _Quadratic(Derivatives):
    penalty: QuadraticForm

    def gradients(self, coefs: Tensor) -> Tensor:
        return 2 * coefs @ self.penalty.matrix

    def hessian(self, coef: Tensor, index: Tensor) -> Tensor:
        return 2 * self.penalty.matrix[index][:, index]


def derivatives_of(penalty: object, features: int) -> Derivatives:
    """Closed forms for the built-in penalties that have them, and autograd for a user's own."""
    if not isinstance(penalty, Penalty):
        raise ValueError(f"penalty must be an instance of tn.penalties.Penalty, such as L1(), not {penalty!r}")
    kind = type(penalty).value  # a subclass with another value has other derivatives
    if kind is L1.value or (isinstance(penalty, Lq) and kind is Lq.value and penalty.q == 1):
        return _Power(penalty, features, kink=1, factor=0)
    if kind is L2.value:
        return _Power(penalty, features, kink=0, factor=1 / 2)
    if isinstance(penalty, ElasticNet) and kind is ElasticNet.value:
        return _Power(penalty, features, kink=penalty.l1_ratio, factor=(1 - penalty.l1_ratio) / 2)
    if isinstance(penalty, Lq) and kind is Lq.value:
        return _Power(penalty, features, kink=0, factor=1, q=penalty.q)
    if kind is QuadraticForm.value:
        return _Quadratic(penalty, features)
    if kind.__module__.startswith(f"{__package__}."):
        raise ValueError(
            f"Newton paths take L1, L2, ElasticNet, Lq, QuadraticForm or a twice differentiable penalty of your own, "
            f"not {type(penalty).__name__}: use tn.fit_linear for it, or tn.fit_path for a matrix norm"
        )
    return Derivatives(penalty, features)
