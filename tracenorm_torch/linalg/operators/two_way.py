"""Rows that are also stored as columns, for many products in both directions."""

from collections.abc import Iterator

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.rows import RowMatrix, View
from tracenorm_torch.runtime.kernels import transposing_copy
from tracenorm_torch.runtime.summation import PIECE_ROWS, RowSum


class TwoWay(View):
    """A dense matrix with a transposed copy in `dtype`, which spares oneDNN a transposition in each product with Xᵀ."""

    def __init__(self, matrix: RowMatrix, dtype: torch.dtype) -> None:
        super().__init__(matrix)
        self.columns = [(rows, transposing_copy(piece.T).to(dtype)) for rows, piece in matrix.pieces(PIECE_ROWS)]

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        return self.matrix.blocks()

    def take(self, rows: Tensor) -> RowMatrix:
        return self.matrix.take(rows)

    def matmul(self, block: Tensor) -> Tensor:
        return self.matrix.matmul(block)

    def local_rmatmul(self, block: Tensor) -> Tensor:
        total = RowSum(block, self.shape[1], block.shape[1])
        for rows, columns in self.columns:
            total.add_product(columns, block[rows])
        return total.total()
