"""The trace norm."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from tracenorm_torch.linalg.bounds.lanczos import Lanczos
from tracenorm_torch.linalg.bounds.spectral_bound import bound_with_right_vectors, spectral_bound
from tracenorm_torch.linalg.decompositions.power import power_iteration, starting_block
from tracenorm_torch.linalg.decompositions.thresholding import exact_threshold
from tracenorm_torch.linalg.operators.base import LinearOperator
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.linalg.operators.rows import Dense
from tracenorm_torch.linalg.small import orthonormalize
from tracenorm_torch.penalties.atomic import Atom, AtomicNorm, DualNorm
from tracenorm_torch.runtime.deadline import is_overdue
from tracenorm_torch.runtime.memory import budget_bytes
from tracenorm_torch.runtime.randomness import generator_from

_NARROW = 256  # up to this size a dense matrix is cheaper than iteration
_WIDTH = 64  # vectors in a block: enough to separate the top singular values, which crowd near the optimum


@dataclass(frozen=True)
class TraceNorm(AtomicNorm):
    """The sum of a matrix's singular values. It favours low rank (Fazel, Hindi and Boyd, 2001).

    Examples:
        >>> import torch, tracenorm_torch as tn
        >>> float(tn.penalties.TraceNorm()(torch.diag(torch.tensor([3.0, -4.0]))))
        7.0
    """

    is_low_rank: ClassVar[bool] = True

    def value(self, weights: Tensor) -> Tensor:
        return torch.linalg.svdvals(weights.reshape(len(weights), -1)).sum()

    def of_factors(self, weights: Factored) -> float:
        return weights.trace_norm()

    def prox(self, point: Tensor, step: float | Tensor) -> Tensor:
        """Lower the point's singular values by `step`, one number, or to zero."""
        return exact_threshold(Dense(point.reshape(len(point), -1)), float(step)).to_dense().reshape(point.shape)

    def oracle(self, gradient: Tensor) -> tuple[Tensor, float]:
        """−u vᵀ for the gradient's top singular pair, and a bound on its value."""
        matrix = Dense(gradient.reshape(len(gradient), -1).to(torch.promote_types(gradient.dtype, torch.float32)))
        bound = spectral_bound(matrix, generator_from(0), 1e-6, budget_bytes(None, matrix.device), count=8)
        return torch.outer(-bound.U[:, 0], bound.V[:, 0]).reshape(gradient.shape).to(gradient.dtype), bound.upper

    def atom(self, gradient: LinearOperator, generator: torch.Generator, start: Tensor | None = None) -> Atom:
        # Block power iteration. Near the optimum the top values crowd together, which one vector could not resolve.
        passes = 1 if gradient.shape[1] <= _WIDTH // 2 else 6 if start is None else 2
        left, values, right = power_iteration(gradient, _WIDTH // 2, passes, generator, start)
        return Atom(Factored(-left[:, :1], right[:, :1]), values[0], right)

    def dual_norm(
        self, gradient: LinearOperator, generator: torch.Generator, slack: float, budget: int, start: Tensor | None
    ) -> DualNorm:
        count = _WIDTH if start is None else max(_WIDTH // 2, start.shape[1])
        gradient = _dense_if_narrow(gradient, budget)
        return DualNorm(*bound_with_right_vectors(gradient, generator, slack, budget, start, count))

    def precise_dual_norm(
        self, gradient: LinearOperator, generator: torch.Generator, budget: int
    ) -> tuple[float, Tensor | None]:
        if min(gradient.shape) <= _NARROW:
            bound = spectral_bound(_dense_if_narrow(gradient, budget), generator, 1e-12, budget, None, 2 * _WIDTH)
            return float(bound.S[0]), bound.V
        precision = max(4 * torch.finfo(gradient.dtype).eps, 1e-12)
        first = orthonormalize(starting_block(gradient, _WIDTH // 2, generator))
        run, estimate = Lanczos(gradient, first, min(8, gradient.shape[1] // _WIDTH)), -1.0
        while True:
            run.step(precision=precision)
            previous, estimate = estimate, run.scale * run.tridiagonal.lower**0.5
            if gradient.peers.agree(estimate <= previous * (1 + 4 * precision)) or is_overdue(gradient.peers):
                return estimate, gradient.peers.first(run.leading_vectors(_WIDTH))


def _dense_if_narrow(gradient: LinearOperator, budget: int) -> LinearOperator:
    rows, columns = gradient.shape
    return Dense(gradient.to_dense()) if min(rows, columns) <= _NARROW and 16 * rows * columns <= budget else gradient
