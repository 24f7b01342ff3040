"""A data matrix with some rows left out."""

from collections.abc import Iterator

from torch import Tensor

from tracenorm_torch.linalg.operators.rows import RowMap, RowMatrix, View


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
