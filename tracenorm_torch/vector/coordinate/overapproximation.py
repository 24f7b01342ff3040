"""Step sizes that are safe when τ blocks move at once: APPROX's expected separable overapproximation."""

import numpy as np
import torch

from tracenorm_torch.linalg.bounds.spectral_bound import spectral_bound
from tracenorm_torch.linalg.operators.base import LinearOperator
from tracenorm_torch.runtime.memory import MIB
from tracenorm_torch.vector.risk.splitting import SeparablePenalty

_SLACK = 0.02  # of the bound on a singular value: steps are then at most 4% shorter than they could be
_LEAST_BUDGET, _BUDGET_A_ROW = 32 * MIB, 2000  # bytes for that bound's blocks of vectors


def inverse_roots(diagonal: np.ndarray) -> np.ndarray:
    return np.divide(1, np.sqrt(diagonal), out=np.zeros_like(diagonal), where=diagonal > 0)


def top_singular_value(operator: LinearOperator, generator: torch.Generator) -> float:
    """An upper bound, within 2%."""
    rows, columns = operator.shape
    budget = max(_LEAST_BUDGET, min(_BUDGET_A_ROW * max(rows, columns), rows * columns // 2))  # an eighth of float32 X
    return (
        spectral_bound(operator, generator, slack=_SLACK, budget=budget, count=1).upper if min(operator.shape) else 0.0
    )


def safe_curvatures(
    penalty: SeparablePenalty, diagonal: np.ndarray, top_eigenvalue: float, tau: int
) -> tuple[np.ndarray, np.ndarray]:
    """For a Hessian M ⪯ top_eigenvalue · diag(M): each block's σ when τ blocks are drawn, and when all move.

    A uniform draw of τ among s blocks has E[hₛᵀ M hₛ] = τ/s · hᵀ((1 − β) · blockdiag(M) + β · M)h, β = (τ − 1)/(s − 1).
    """
    together = max(top_eigenvalue, 1.0) * penalty.over_blocks(np.maximum, diagonal)
    alone, beta = np.minimum(penalty.over_blocks(np.add, diagonal), together), (tau - 1) / max(penalty.blocks - 1, 1)
    return (1 - beta) * alone + beta * together, together
