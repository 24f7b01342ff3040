"""Norms that conditional gradient can use."""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from tracenorm_torch.linalg.factored import Factored
from tracenorm_torch.linalg.operators import LinearOperator
from tracenorm_torch.penalties.base import Penalty


@dataclass(frozen=True)
class DualNorm:
    """An upper bound on the largest ⟨gradient, W⟩ over the unit ball."""

    upper: float
    probabilistic: bool = False
    leading: Tensor | None = None  # a warm start for the next call


class AtomicNorm(Penalty):
    """A norm whose unit ball is the convex hull of simple atoms."""

    def of_factors(self, weights: Factored) -> float:
        """The norm of factored weights."""
        return float(self.value(weights.to_dense()))

    @abstractmethod
    def dual_norm(
        self, gradient: LinearOperator, generator: torch.Generator, slack: float, budget: int, start: Tensor | None
    ) -> DualNorm:
        """A proven bound, within a factor 1 + slack, using about `budget` bytes."""

    def precise_dual_norm(
        self, gradient: LinearOperator, generator: torch.Generator, budget: int
    ) -> tuple[float, Tensor | None]:
        """The dual norm to working precision, which need not be a proven bound, and a warm start."""
        found = self.dual_norm(gradient, generator, 1e-9, budget, None)
        return found.upper, found.leading
