"""Approximations of a covariance matrix: its leading eigenpairs to whiten with, and a sketch to precondition with."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from tracenorm_torch.linalg.decompositions.power import power_iteration
from tracenorm_torch.linalg.operators.base import LinearOperator
from tracenorm_torch.linalg.operators.rows import RowMatrix
from tracenorm_torch.linalg.small import check_products, eigh, on_host, orthonormalize, placed, solve, without
from tracenorm_torch.runtime.kernels import product
from tracenorm_torch.runtime.randomness import gaussian, generator_from

_SEED = 1623  # fixed, so that a spectrum depends on the data alone
_OVERSAMPLING = 16
_TRACE_PROBES = 32  # they put the sum of the other eigenvalues within about 1%


@dataclass(frozen=True)
class Spectrum:
    """Leading eigenpairs of a positive semidefinite matrix, and the mean of all its eigenvalues."""

    vectors: Tensor  # (d, m), orthonormal
    values: Tensor  # (m,), falling, in float64 on the host
    mean: float

    @classmethod
    def of(cls, operator: LinearOperator, count: int) -> Self:
        """About `count` pairs by a randomized SVD, or all of them where that takes no more products."""
        size, peers = operator.shape[0], operator.peers
        if size <= 2 * count:
            dense = check_products(placed(operator.to_dense()))
            values, vectors = eigh((dense + dense.T) / 2)
            values = peers.agree(values.flip(0).clamp(min=0))
            return cls(peers.first(vectors.flip(1).to(operator.device, operator.dtype)), values, float(values.mean()))

        generator = generator_from(_SEED)
        left, values, right = power_iteration(operator, count + _OVERSAMPLING, 1, generator)
        # Hutch++ (Meyer, Musco, Musco and Woodruff, 2021): the trace within the sketch, and an estimate of the rest.
        probes = without(gaussian(size, _TRACE_PROBES, generator, operator.dtype, operator.device), left)
        trace = (left * right).sum(0) @ values + (probes * operator.matmul(probes)).sum() / _TRACE_PROBES
        values, mean = peers.agree((on_host(values[:count]), max(float(trace), 0.0) / size))
        return cls(peers.first(right[:, :count].contiguous()), values, mean)

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        return type(self)(self.vectors.to(device, dtype), self.values, self.mean)


@dataclass(frozen=True)
class Covariance:
    """A low-rank plus diagonal model: factor @ factor.T + diag(diagonal)."""

    diagonal: Tensor  # (d,)
    factor: Tensor  # (d, m); m may be 0

    @classmethod
    def of_diagonal(cls, diagonal: Tensor) -> "Covariance":
        return cls(diagonal, diagonal.new_zeros(len(diagonal), 0))

    @classmethod
    def sketched(cls, matrix: RowMatrix, weights: Tensor, width: int, generator: torch.Generator) -> "Covariance":
        """Nyström's approximation of Xᵀ diag(weights) X, with the diagonal made exact. It reads X three times."""
        squares = matrix.column_squares(weights, weights.new_zeros(matrix.shape[1]))
        sketch = gaussian(matrix.shape[1], width, generator, matrix.dtype, matrix.device)
        sketch *= torch.where(squares > 0, squares.rsqrt(), 0)[:, None]  # the diagonal deals with scale by itself
        roots = weights.sqrt()[:, None]
        factor = matrix.rmatmul(orthonormalize(matrix.matmul(sketch).mul_(roots), matrix.processes) * roots)
        least = squares * torch.finfo(matrix.dtype).eps ** 0.5
        return cls(torch.maximum(squares - torch.linalg.vector_norm(factor, dim=1) ** 2, least), factor)

    @property
    def width(self) -> int:
        return self.factor.shape[1]

    def solve(self, block: Tensor, shifts: Tensor) -> Tensor:
        """Roughly (covariance + shift·I)⁻¹ times each column, for positive shifts (r,) on the host."""
        if not self.width:
            return block / (self.diagonal[:, None] + shifts.to(block))
        result, levels = torch.empty_like(block), (shifts.log2() / 3).round()  # like shifts share a factorisation
        for level in levels.unique():
            columns = (levels == level).nonzero()[:, 0].to(block.device)
            result[:, columns] = self._woodbury(block[:, columns], 8 ** float(level))
        return result

    def _woodbury(self, block: Tensor, shift: float) -> Tensor:
        scale = (self.diagonal + shift).rsqrt()[:, None]
        factor, block = self.factor * scale, block * scale
        core = placed(product(factor.T, factor))
        core.diagonal().add_(1 + 4 * torch.finfo(block.dtype).eps * core.trace())
        mixture = solve(core, product(factor.T, block))
        return block.sub_(product(factor, mixture.to(block))).mul_(scale)
