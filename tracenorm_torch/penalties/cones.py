"""Norms on a cone. Outside it their value is infinite."""

from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.base import LinearOperator
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.penalties.atomic import Atom, AtomicNorm
from tracenorm_torch.penalties.groups import GroupLasso
from tracenorm_torch.penalties.separable import L1

_ROUNDING = 1e-5  # relative to the trace: the error that a matrix stored in float32 may have and still be in the cone


@dataclass(frozen=True)
class NonNegative(AtomicNorm):
    """A `norm` on weights of at least 0: `L1()` by default, or a `GroupLasso`."""

    norm: L1 | GroupLasso = field(default_factory=L1)

    def __post_init__(self) -> None:
        if not isinstance(self.norm, L1 | GroupLasso):
            raise ValueError(f"NonNegative takes L1() or a GroupLasso, not {self.norm!r}")

    def value(self, weights: Tensor) -> Tensor:
        return self.norm.value(weights).masked_fill((weights < 0).any(), torch.inf)

    def prox(self, point: Tensor, step: float | Tensor) -> Tensor:
        """The norm's own prox of the point's positive part."""
        return self.norm.prox(point.clamp(min=0), step)

    def oracle(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The norm's own, for the entries that want to rise."""
        return self.norm.oracle(gradient.clamp(max=0))

    def row_scales(self, scales: Tensor) -> Tensor:
        return self.norm.row_scales(scales)


@dataclass(frozen=True)
class PositiveSemidefinite(AtomicNorm):
    """The trace of a symmetric matrix with no negative eigenvalue, which is its trace norm."""

    is_low_rank: ClassVar[bool] = True

    def value(self, weights: Tensor) -> Tensor:
        trace, lowest = weights.diagonal().sum(), torch.linalg.eigvalsh(_symmetric(weights.detach()))[0]
        error = torch.maximum(-lowest, (weights - weights.T).abs().max())
        return trace.masked_fill(error > _ROUNDING * trace, torch.inf)

    def prox(self, point: Tensor, step: float | Tensor) -> Tensor:
        """Lower the eigenvalues of the point's symmetric part by `step`, one number, or to zero."""
        values, vectors = torch.linalg.eigh(_symmetric(point))
        return _symmetric(vectors * (values - step).clamp(min=0) @ vectors.T).to(point.dtype)

    def oracle(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """v vᵀ for the gradient's lowest eigenvalue, or zero if none is negative."""
        vector, descent, error = _steepest(gradient)
        return (vector @ vector.T).to(gradient.dtype), descent + error

    def atom(self, gradient: LinearOperator, generator: torch.Generator, start: Tensor | None = None) -> Atom:
        vector, descent, _ = _steepest(gradient.to_dense())
        return Atom(Factored(vector, vector), descent)


def _steepest(gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The atom's vector as a column, its rate of descent, and the rounding error in that rate."""
    values, vectors = torch.linalg.eigh(_symmetric(gradient))
    error = 4 * torch.finfo(values.dtype).eps * values.abs().max()
    return vectors[:, :1] * (values[0] < 0), (-values[0]).clamp(min=0), error * (values[0] < error)


def _symmetric(matrix: Tensor) -> Tensor:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"PositiveSemidefinite needs square weights, but these are {tuple(matrix.shape)}: use TraceNorm()"
        )
    return (matrix + matrix.T).to(torch.promote_types(matrix.dtype, torch.float32)) / 2
