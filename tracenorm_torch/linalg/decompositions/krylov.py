"""Leading singular triplets by block Lanczos bidiagonalisation, with an estimate of each value's error."""

import math

import torch
from torch import Tensor

from tracenorm_torch.linalg.decompositions.basis import Basis
from tracenorm_torch.linalg.decompositions.power import Triplets
from tracenorm_torch.linalg.operators.base import LinearOperator
from tracenorm_torch.linalg.small import check_products, eigh, on_host, orthonormalize, placed, qr, svd, svdvals
from tracenorm_torch.runtime.kernels import product


class Bidiagonalization:
    """Block Golub-Kahan with full reorthogonalisation. A full basis restarts from its leading Ritz vectors."""

    def __init__(self, operator: LinearOperator, start: Tensor, blocks: int) -> None:
        self.operator, self.width = operator, start.shape[1]
        self.left = Basis(start.new_empty(operator.shape[0], 0), blocks * self.width, operator.processes)
        self.right = Basis(orthonormalize(start), (blocks + 1) * self.width)
        self._kept = max(1, blocks // 3) * self.width
        self._projected = torch.zeros(0, 0, dtype=torch.float64, device="cpu")  # Uᵀ A V

    def step(self) -> None:
        """Two passes over the data, after which `values` and `residuals` are in float64 on the host."""
        skip = max(0, self.left.width - self.width)  # each product meets only the other basis's last block
        if self.left.room == 0:
            self._restart()
            skip = 0
        column = self.left.extend(self.operator.matmul(self.right.columns[:, -self.width :]), skip)
        image = self.operator.rmatmul(self.left.columns[:, -self.width :])
        coupling = self.right.extend(image, self.right.width - self.width)[-self.width :]
        column, coupling = check_products(on_host(torch.cat([column, coupling]))).split([len(column), self.width])
        below = column.new_zeros(self.width, self._projected.shape[1])  # torch 2.9 cannot pad an empty matrix
        self._projected = torch.cat([torch.cat([self._projected, below]), column], 1)
        self._ritz = _leading_svd(self._projected, self.width, self.operator)
        left, self.values, _ = self._ritz  # a block's worth of Ritz values
        self.residuals = coupling @ on_host(left[-self.width :])  # Aᵀu − σv, in the next block's coordinates

    def value_errors(self, rank: int, size: int) -> Tensor:
        """How far each of the first `rank` singular values may lie above its Ritz value. The matrix has `size` of them.

        A random block of width b finds the first b singular values, so what it has not found is taken to lie under the
        b-th Ritz value plus its residual. Putting all the rest at that frontier gives the most that the values can be.
        """
        unit = float(self.values[0] + self.residuals.abs().max()) or 1.0
        values, residuals = self.values / unit, self.residuals / unit
        lengths = residuals.norm(dim=0)
        frontier = values[-1] + lengths[-1]
        rest = frontier * torch.eye(self.width, dtype=values.dtype, device=values.device)
        worst = torch.cat([torch.cat([values.diag(), residuals.T], 1), torch.cat([torch.zeros_like(rest), rest], 1)])
        errors = (svdvals(placed(worst, device=self.operator.device))[:rank] - values[:rank]).clamp(min=0)
        # On a plateau wider than the block, a higher value shows in the residuals only by its share of the start.
        on_plateau = values[:rank] - frontier < 2 * lengths[:rank]
        hidden = 2 * math.sqrt(size / self.width) * (lengths[:rank] * on_plateau).max()
        return unit * torch.maximum(errors, hidden * on_plateau)

    def triplets(self, count: int) -> Triplets:
        left, values, right = (part[..., :count].to(self.right.columns) for part in self._ritz)
        return product(self.left.columns, left), values, product(self.right.columns[:, : -self.width], right)

    def _restart(self) -> None:
        self._ritz = _leading_svd(self._projected, self._kept, self.operator)
        left, _, right = self.triplets(self._kept)
        self.left.restart(left)
        self.right.restart(torch.cat([right, self.right.columns[:, -self.width :]], 1))
        self._projected = torch.diag(self._ritz[1])


def _leading_svd(matrix: Tensor, count: int, operator: LinearOperator) -> Triplets:
    matrix = placed(matrix, device=operator.device)
    if operator.dtype == torch.float32:  # float64 has digits to spare for squaring, and eigh is three times as fast
        right = eigh(matrix.T @ matrix)[1][:, -count:].flip(1)
        left, triangle = qr(matrix @ right)
        values, order = triangle.diagonal().abs().sort(descending=True, stable=True)
        return (left * torch.where(triangle.diagonal() < 0, -1, 1))[:, order], on_host(values), right[:, order]
    left, values, right = svd(matrix)
    return left[:, :count], values[:count], right[:count].T
