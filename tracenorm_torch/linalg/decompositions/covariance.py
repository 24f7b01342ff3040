"""A low-rank plus diagonal model of a covariance matrix, to precondition with."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.rows import RowMatrix
from tracenorm_torch.linalg.small import orthonormalize, placed, solve
from tracenorm_torch.runtime.kernels import product
from tracenorm_torch.runtime.randomness import gaussian


@dataclass(frozen=True)
class Covariance:
    """factor @ factor.T + diag(diagonal)."""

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
