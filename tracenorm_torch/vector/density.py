"""Density estimation by penalised likelihood, as a Newton path."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.losses import Loss
from tracenorm_torch.targets import as_numbers, as_weights, normalized
from tracenorm_torch.vector.newton_path import newton_path
from tracenorm_torch.vector.newton_result import NewtonPathResult


class _LogDensity(Loss):
    """−score for the sample (target 1), and exp(score) for a node (target 0). Each side has half of the weight."""

    minimum = -math.inf

    def __init__(self, volume: float) -> None:
        super().__init__()
        self.volume = volume

    def forward(self, scores: Tensor, targets: Tensor) -> Tensor:
        return 2 * ((1 - targets) * self.volume * scores.exp() - targets * scores)


def density_path(
    sample: Any, nodes: Any, volumes: Any, *, sample_weight: Any = None, **options: Any
) -> NewtonPathResult:
    """The densities exp(φ(x) @ coef + intercept) that minimise mean negative log-likelihood + lam·penalty.

    `sample` (n, p) holds the basis functions φ at the observations, and `nodes` (m, p) holds them at the nodes of a
    quadrature rule over the domain, whose weights are `volumes`: (m,), or one number for cells of equal size.
    The other options are those of `newton_path`.
    """
    if fixed := sorted({"loss", "intercept", "offset"} & set(options)):
        raise ValueError(f"density_path takes no {fixed[0]}: the likelihood and its normalisation set it")
    observed = as_matrix(sample, "sample", dtype=torch.float64)
    basis = as_matrix(nodes, "nodes", dtype=torch.float64, device=observed.device).to_dense()
    if observed.shape[1] != basis.shape[1]:
        raise ValueError(f"sample has {observed.shape[1]} basis functions, but nodes has {basis.shape[1]}")
    sizes = _volumes(volumes, len(basis))
    shares = normalized(as_weights(sample_weight, observed.shape[0])).to(observed.device)
    # With a free intercept, minimising −mean f(xᵢ) + ∫ exp f makes exp f integrate to one (Silverman, 1982).
    # The first term is linear in φ, so one row stands for the whole sample.
    rows = torch.cat([observed.rmatmul(shares[:, None]).T, basis])
    is_sample = torch.cat([sizes.new_ones(1), torch.zeros_like(sizes)])
    weights = torch.cat([sizes.new_ones(1), sizes / sizes.sum()])
    return newton_path(rows, is_sample, loss=_LogDensity(float(sizes.sum())), sample_weight=weights, **options)


def _volumes(volumes: Any, count: int) -> Tensor:
    given = np.asarray(volumes.detach().cpu() if isinstance(volumes, Tensor) else volumes)
    if count == 0 or given.shape not in ((), (count,)):
        raise ValueError(f"volumes must be one number or one for each of the {count} nodes, not of shape {given.shape}")
    sizes = as_numbers(np.resize(given, count), "volumes", torch.float64, torch.device("cpu"))
    if (sizes < 0).any() or not sizes.any():
        raise ValueError("volumes must be at least 0, and not all 0")
    return sizes
