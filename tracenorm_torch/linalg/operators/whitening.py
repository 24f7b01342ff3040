"""A gentle whitening of features, and the data seen through it."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.base import LinearOperator
from tracenorm_torch.linalg.operators.rows import RowMap, RowMatrix, RowPass, View
from tracenorm_torch.runtime.kernels import product
from tracenorm_torch.runtime.tensor_cores import reduced_precision


class Whitening(LinearOperator):
    """diag(scale) · B, (d, d). B multiplies some orthonormal vectors by their `factors`, and the rest by the last."""

    __array_ufunc__ = None  # so that `array @ whitening` comes to `__rmatmul__`

    def __init__(self, vectors: Tensor, factors: Tensor, scale: Tensor | None = None) -> None:
        self.vectors, self.factors, self.scale = vectors, factors.to(vectors), scale
        self.shape, self.dtype, self.device = (len(vectors), len(vectors)), vectors.dtype, vectors.device

    def matmul(self, block: Tensor) -> Tensor:
        block = self._stretch(block, self.factors)
        return block if self.scale is None else block.mul_(self.scale[:, None].to(block))

    def rmatmul(self, block: Tensor) -> Tensor:
        return self._stretch(block if self.scale is None else block * self.scale[:, None].to(block), self.factors)

    def __rmatmul__(self, rows: Any) -> Any:
        """rows @ A, for a dense tensor or array (n, d), in the same form."""
        if isinstance(rows, Tensor):
            return self.rmatmul(rows.to(torch.promote_types(rows.dtype, self.dtype)).T).T
        return (torch.tensor(rows) @ self).numpy()

    def solve(self, block: Tensor) -> Tensor:
        """The inverse times a block."""
        return self._stretch(block if self.scale is None else block / self.scale[:, None].to(block), 1 / self.factors)

    @reduced_precision(False)  # its two terms cancel, which would magnify TF32's rounding
    def _stretch(self, block: Tensor, factors: Tensor) -> Tensor:
        vectors, factors = self.vectors.to(block), factors.to(block)
        along = product(vectors.T, block).mul_((factors - factors[-1])[:, None])
        return product(vectors, along).addcmul_(block, factors[-1])


class Whitened(View):
    """X @ B for a whitening B that has no scale. It is never formed."""

    def __init__(self, matrix: RowMatrix, whitening: Whitening) -> None:
        super().__init__(matrix)
        self.whitening = whitening

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        return ((rows, self.whitening.rmatmul(block.T).T) for rows, block in self.matrix.blocks())

    def take(self, rows: Tensor) -> RowMatrix:
        return Whitened(self.matrix.take(rows), self.whitening)

    def matmul(self, block: Tensor) -> Tensor:
        return self.matrix.matmul(self.whitening.matmul(block))

    def local_rmatmul(self, block: Tensor) -> Tensor:
        return self.whitening.rmatmul(self.matrix.local_rmatmul(block))

    def local_rmatmul_by(self, row_pass: RowPass) -> tuple[Tensor, Tensor]:
        products, sums = self.matrix.local_rmatmul_by(row_pass)
        return self.whitening.rmatmul(products), sums

    def local_round_trip(self, block: Tensor, row: Tensor, through: RowMap, budget: int) -> tuple[Tensor, Tensor]:
        products, sums = self.matrix.local_round_trip(self.whitening.matmul(block), row, through, budget)
        return self.whitening.rmatmul(products), sums

    def column_squares(self, weights: Tensor, centre: Tensor) -> Tensor:
        """With B = a·I + Q D Qᵀ and C the rows' second moment, diag(B C B) needs only diag(C) and C Q."""
        vectors, factors = self.whitening.vectors, self.whitening.factors
        rest, changes = factors[-1], vectors * (factors - factors[-1])
        moments = self.matrix.rmatmul(self.matrix.matmul(vectors).mul_(weights[:, None]))
        cross = 2 * rest * moments + product(changes, product(vectors.T, moments))
        squares = rest**2 * self.matrix.column_squares(weights, torch.zeros_like(centre)) + (changes * cross).sum(1)
        means = self.rmatmul(weights[:, None])[:, 0]
        return (squares + centre * (centre * self.processes.sum(weights.sum()) - 2 * means)).clamp(min=0)
