"""An operator with its known leading directions taken out, and what a bound on the rest proves about the whole.

In an orthonormal basis [V, V⊥], AᵀA = [[H, Cᵀ], [C, D]]. One pair of products gives H and CᵀC exactly. If D ≤ τ·I, then
AᵀA ≤ [[H, Cᵀ], [C, τ·I]], whose top eigenvalue is at most t once τ ≤ t − ‖C (t − H)^(−1/2)‖² (a Schur complement).
Near an optimum V is nearly invariant, so C is small, and a loose bound on D gives a tight one on AᵀA.
"""

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.base import LinearOperator
from tracenorm_torch.linalg.small import (
    check_products,
    eigh,
    eigvalsh,
    largest_entry,
    on_host,
    orthonormalize,
    placed,
    svdvals,
    thin_qr,
    without,
)
from tracenorm_torch.runtime.kernels import product


class Deflated(LinearOperator):
    """A (I − V Vᵀ), for an orthonormal basis V of the guesses. Eigenvalues are in units of scale²."""

    def __init__(self, operator: LinearOperator, guesses: Tensor) -> None:
        self.operator, self.known = operator, operator.peers.first(orthonormalize(guesses))
        self.shape, self.dtype, self.device = operator.shape, operator.dtype, operator.device
        self.processes, self.peers = operator.processes, operator.peers
        image = operator.matmul(self.known)
        self.scale = float(check_products(on_host(largest_entry(image, self.processes)))) or 1.0
        image = operator.rmatmul(image / self.scale) / self.scale
        inner = check_products(placed(product(self.known.T, image)))
        self._values, axes = eigh((inner + inner.T) / 2)  # H
        self._coupling = thin_qr(without(image, self.known))[1].to(axes) @ axes  # as good as C, in H's axes

    def matmul(self, block: Tensor) -> Tensor:
        return self.operator.matmul(without(block, self.known))

    def rmatmul(self, block: Tensor) -> Tensor:
        return without(self.operator.rmatmul(block), self.known)

    def least_top(self) -> float:
        """A lower bound on the top eigenvalue of AᵀA, from D ≥ 0."""
        upper = torch.cat([self._values.to(self._coupling).diag(), self._coupling.T], 1)
        lower = torch.cat([self._coupling, torch.zeros_like(self._coupling)], 1)
        return float(eigvalsh(placed(torch.cat([upper, lower]), device=self.device))[-1])

    def allowance(self, level: float) -> float:
        """The τ for which D ≤ τ·I proves AᵀA ≤ level·I. It is not positive if there is none."""
        if level <= self._values[-1]:
            return 0.0
        return level - float(svdvals(self._coupling / (level - self._values).sqrt().to(self._coupling))[0]) ** 2
