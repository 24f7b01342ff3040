"""Step sizes that are safe when τ blocks move at once: APPROX's expected separable overapproximation."""

import numpy as np
import torch

from tracenorm_torch.linalg.bounds.spectral_bound import spectral_bound
from tracenorm_torch.linalg.operators.base import LinearOperator
from tracenorm_torch.penalties.terms import Terms
from tracenorm_torch.runtime.memory import MIB


def inverse_roots(diagonal: np.ndarray) -> np.ndarray:
    return np.divide(1, np.sqrt(diagonal), out=np.zeros_like(diagonal), where=diagonal > 0)


def top_singular_value(operator: LinearOperator, generator: torch.Generator) -> float:
    """An upper bound, within 2%."""
    budget = max(32 * MIB, 2000 * max(operator.shape))
    return spectral_bound(operator, generator, slack=0.02, budget=budget, count=1).upper if min(operator.shape) else 0.0


def safe_curvatures(terms: Terms, diagonal: np.ndarray, spread: float, tau: int) -> tuple[np.ndarray, np.ndarray]:
    """For a Hessian M ⪯ spread · diag(M): each block's σ when τ blocks are drawn, and when all move.

    A uniform draw of τ among s blocks has E[hₛᵀ M hₛ] = τ/s · hᵀ((1 − β) · blockdiag(M) + β · M)h, β = (τ − 1)/(s − 1).
    """
    together = max(spread, 1.0) * terms.over_blocks(np.maximum, diagonal)
    alone, beta = np.minimum(terms.over_blocks(np.add, diagonal), together), (tau - 1) / max(terms.blocks - 1, 1)
    return (1 - beta) * alone + beta * together, together
