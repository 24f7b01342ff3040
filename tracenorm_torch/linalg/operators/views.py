"""Views of a data matrix: with some rows left out, or with its rows also stored as columns."""

from collections.abc import Iterator

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.rows import RowMap, RowMatrix, View
from tracenorm_torch.runtime.kernels import transposing_copy
from tracenorm_torch.runtime.summation import PIECE_ROWS, RowSum


class Masked(View):
    """The matrix with zeros in the rows that `is_left_out` (n,) marks. It is never formed."""

    def __init__(self, matrix: RowMatrix, is_left_out: Tensor) -> None:
        super().__init__(matrix)
        self.is_left_out = is_left_out[:, None]

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        return ((rows, block.masked_fill(self.is_left_out[rows], 0)) for rows, block in self.matrix.blocks())

    def take(self, rows: Tensor) -> RowMatrix:
        return Masked(self.matrix.take(rows), self.is_left_out[rows.to(self.device), 0])

    def matmul(self, block: Tensor) -> Tensor:
        return self.matrix.matmul(block).masked_fill_(self.is_left_out, 0)

    def local_rmatmul(self, block: Tensor) -> Tensor:
        return self.matrix.local_rmatmul(block.masked_fill(self.is_left_out, 0))

    def local_round_trip(self, block: Tensor, row: Tensor, through: RowMap, budget: int) -> tuple[Tensor, Tensor]:
        """`through` must give zeros for the rows that are left out."""

        def masked(rows: slice, products: Tensor) -> Tensor:
            return through(rows, products.masked_fill_(self.is_left_out[rows], 0))

        return self.matrix.local_round_trip(block, row, masked, budget)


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
