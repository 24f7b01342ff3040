"""The loss's derivatives R and the gradient Xᵀ R, as operators that are never stored."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from tracenorm_torch.linalg.collectives import Ranks
from tracenorm_torch.linalg.kernels import product
from tracenorm_torch.linalg.memory import chunks
from tracenorm_torch.linalg.operators import LinearOperator
from tracenorm_torch.linalg.rows import RowMatrix


class Residual(LinearOperator):
    """Each example's derivative in its scores, times its weight, (n, k). Every product computes it anew."""

    def __init__(
        self, slopes: Callable[[], Iterator[tuple[slice, Tensor]]], weights: Tensor, outputs: int, ranks: Ranks
    ) -> None:
        self.slopes, self.weights, self.ranks = slopes, weights[:, None], ranks
        self.shape, self.dtype, self.device = (len(weights), outputs), weights.dtype, weights.device

    def matmul(self, block: Tensor) -> Tensor:
        result, block = block.new_empty(self.shape[0], block.shape[1]), block.contiguous()
        for rows, slopes in self.slopes():
            result[rows] = product(slopes, block)
        return result.mul_(self.weights)

    def rmatmul(self, block: Tensor) -> Tensor:
        result = block.new_zeros(block.shape[1], self.shape[1])
        for rows, slopes in self.slopes():
            result += product((block[rows] * self.weights[rows]).T, slopes)
        return self.ranks.sum(result).T

    def columns(self, wanted: slice) -> Tensor:
        """Some dense columns, stored column by column, as a product with Xᵀ likes them."""
        result = self.weights.new_empty(wanted.stop - wanted.start, self.shape[0]).T
        for rows, slopes in self.slopes():
            torch.mul(slopes[:, wanted], self.weights[rows], out=result[rows])
        return result

    def to_dense(self) -> Tensor:
        return self.columns(slice(0, self.shape[1]))


class Gradient(LinearOperator):
    """Xᵀ R, (d, k), the same on every rank."""

    def __init__(self, features: RowMatrix, residual: Residual, budget: int) -> None:
        self.features, self.residual, self.budget = features, residual, budget
        self.shape, self.dtype, self.device = (features.shape[1], residual.shape[1]), features.dtype, features.device

    def matmul(self, block: Tensor) -> Tensor:
        return self.features.rmatmul(self.residual.matmul(block))

    def rmatmul(self, block: Tensor) -> Tensor:
        return self.residual.rmatmul(self.features.matmul(block))

    def to_dense(self) -> Tensor:
        longest = max(self.features.ranks.gather(max(self.features.shape)))
        width = max(1, min(self.budget // 8, _PANEL_BYTES) // (longest * self.dtype.itemsize))
        if width >= self.shape[1]:
            return self.features.rmatmul(self.residual.to_dense())
        dense = torch.empty(self.shape[::-1], dtype=self.dtype, device=self.device).T
        for columns in chunks(self.shape[1], -(-self.shape[1] // -(-self.shape[1] // width))):
            dense[:, columns] = self.features.rmatmul(self.residual.columns(columns))
        return dense


_PANEL_BYTES = 2**28
