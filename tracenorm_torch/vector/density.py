"""Density estimation by penalised likelihood, as a Newton path."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.driver.loop import Iteration
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.losses import Loss
from tracenorm_torch.penalties import Penalty
from tracenorm_torch.runtime.devices import Device
from tracenorm_torch.targets import as_numbers, as_weights, normalized
from tracenorm_torch.vector.newton_path import NewtonPathResult, newton_path


class _LogDensity(Loss):
    """−score for the sample (target 1), and exp(score) for a node (target 0). Each side has half of the weight."""

    minimum = -math.inf

    def __init__(self, volume: float) -> None:
        super().__init__()
        self.volume = volume

    def forward(self, scores: Tensor, targets: Tensor) -> Tensor:
        return 2 * ((1 - targets) * self.volume * scores.exp() - targets * scores)


def density_path(
    sample: Any,
    nodes: Any,
    volumes: Any,
    *,
    sample_weight: Any = None,
    penalty: Penalty | None = None,
    start: float | None = None,
    stop: float | None = None,
    step: float | None = None,
    tol: float | None = None,
    method: str = "corrected",
    hessian_every: int = 1,
    max_seconds: float | None = None,
    device: Device = None,
    callback: Callable[[Iteration], object] | None = None,
    progress: bool | None = None,
) -> NewtonPathResult:
    """Follow the densities exp(φ(x) @ coef + intercept) that minimise mean negative log-likelihood + lam·penalty.

    The intercept makes each density integrate to one (Silverman, 1982). `start`, `stop`, `step`, `method`,
    `hessian_every` and the other keywords are as in `newton_path`.

    Args:
        sample: (n, p): the basis functions φ at the observations.
        nodes: (m, p): the basis functions at the nodes of a quadrature rule over the domain.
        volumes: That rule's (m,) weights, or one number for cells of equal size.
        sample_weight: (n,) weights of at least 0, for the observations.

    Examples:
        >>> import tracenorm_torch as tn
        >>> path = tn.density_path([[0.0], [1.0], [1.0], [1.0]], [[0.0], [1.0]], 1.0, start=0, stop=0)
        >>> (path.coefs[0] + path.intercepts[0]).exp().round(decimals=4).tolist()
        [0.75]
    """
    observed = as_matrix(sample, "sample", dtype=torch.float64)
    basis = as_matrix(nodes, "nodes", dtype=torch.float64, device=observed.device).to_dense()
    if observed.shape[1] != basis.shape[1]:
        raise ValueError(f"sample has {observed.shape[1]} basis functions, but nodes has {basis.shape[1]}")
    sizes = _check_volumes(volumes, len(basis))
    shares = normalized(as_weights(sample_weight, observed.shape[0])).to(observed.device)
    # With a free intercept, minimising −mean f(xᵢ) + ∫ exp f makes exp f integrate to one.
    # The first term is linear in φ, so one row stands for the whole sample.
    rows = torch.cat([observed.rmatmul(shares[:, None]).T, basis])
    is_sample = torch.cat([sizes.new_ones(1), torch.zeros_like(sizes)])
    weights = torch.cat([sizes.new_ones(1), sizes / sizes.sum()])
    return newton_path(
        rows,
        is_sample,
        loss=_LogDensity(float(sizes.sum())),
        sample_weight=weights,
        penalty=penalty,
        start=start,
        stop=stop,
        step=step,
        tol=tol,
        method=method,
        hessian_every=hessian_every,
        max_seconds=max_seconds,
        device=device,
        callback=callback,
        progress=progress,
    )


def _check_volumes(volumes: Any, count: int) -> Tensor:
    given = np.asarray(volumes.detach().cpu() if isinstance(volumes, Tensor) else volumes)
    if count == 0 or given.shape not in ((), (count,)):
        raise ValueError(f"volumes must be one number or one for each of the {count} nodes, not of shape {given.shape}")
    sizes = as_numbers(np.resize(given, count), "volumes", torch.float64, torch.device("cpu"))
    if (sizes < 0).any() or not sizes.any():
        raise ValueError("volumes must be at least 0, and not all 0")
    return sizes
