"""Products in bfloat16, for directions that need only three digits."""

from collections.abc import Iterator

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.centered import Centered
from tracenorm_torch.linalg.operators.rows import RowMatrix, View
from tracenorm_torch.linalg.operators.whitening import Whitened
from tracenorm_torch.runtime.kernels import has_fast_bfloat16
from tracenorm_torch.runtime.summation import RowSum


class LowPrecision(View):
    """A dense matrix whose product with Xᵀ rounds each block on the way, so that no second copy of X is kept."""

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        return self.matrix.blocks()

    def take(self, rows: Tensor) -> RowMatrix:
        return LowPrecision(self.matrix.take(rows))

    def matmul(self, block: Tensor) -> Tensor:
        return self.matrix.matmul(block)

    def local_rmatmul(self, block: Tensor) -> Tensor:
        total = RowSum(block, block.shape[1], self.shape[1])
        for rows, part in self.matrix.stored_blocks():
            total.add_product(block[rows].to(torch.bfloat16).T, part)
        return total.total().T


class NearProducts:
    """Products with blocks that are near the first ones. Only the changes are rounded, so errors shrink with them.

    It keeps a copy of the rows in bfloat16. `image` is matrix @ block.
    """

    def __init__(self, matrix: RowMatrix, block: Tensor, image: Tensor) -> None:
        self.matrix, self.block, self.image = matrix, block, image
        self.rounded = block.new_empty(matrix.shape, dtype=torch.bfloat16)
        for rows, part in matrix.blocks():
            self.rounded[rows] = part
        self._first_pull_back: tuple[Tensor, Tensor] | None = None

    def matmul(self, block: Tensor) -> Tensor:
        return self.image + self.rounded @ (block - self.block).to(torch.bfloat16)

    def local_rmatmul(self, block: Tensor) -> Tensor:
        """The first is exact."""
        if self._first_pull_back is None:
            self._first_pull_back = block, self.matrix.local_rmatmul(block)
            return self._first_pull_back[1].clone()
        first, result = self._first_pull_back
        change = torch.sub(block, first, out=torch.empty_like(block, dtype=torch.bfloat16))
        return result + (change.T @ self.rounded).T


def has_low_precision(dtype: torch.dtype, device: torch.device) -> bool:
    return dtype == torch.float32 and has_fast_bfloat16(device)


def in_low_precision(matrix: RowMatrix) -> RowMatrix:
    """The matrix with a quicker product with Xᵀ, if the hardware has one for it."""
    if matrix.is_sparse or not has_low_precision(matrix.dtype, matrix.device):
        return matrix
    if isinstance(matrix, Centered):
        return Centered(LowPrecision(matrix.matrix), matrix.mean, matrix.scale)
    if isinstance(matrix, Whitened):
        return Whitened(in_low_precision(matrix.matrix), matrix.whitening)
    return LowPrecision(matrix)
