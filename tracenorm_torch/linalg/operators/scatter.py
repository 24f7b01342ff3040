"""The weighted covariance of a matrix's rows, as an operator."""

from typing import NamedTuple

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.base import LinearOperator
from tracenorm_torch.linalg.operators.rows import RowMatrix
from tracenorm_torch.runtime.memory import chunks
from tracenorm_torch.runtime.summation import RowSum, group_sums

_LEAST_PANEL = 128  # columns in one pass over X, if the budget allows; narrower products run well below full speed


class Groups(NamedTuple):
    codes: Tensor  # (n,)
    number: int


class Scatter(LinearOperator):
    """Σ wᵢ (xᵢ − mᵢ)(xᵢ − mᵢ)ᵀ, (d, d), where mᵢ is the mean of row i's group, or zero if there are no groups.

    It is the same on every process. A product reads X twice, and forms neither the means nor a copy of X.
    """

    def __init__(self, matrix: RowMatrix, weights: Tensor, groups: Groups | None, budget: int) -> None:
        self.matrix, self.weights, self.groups, self.peers = matrix, weights[:, None], groups, matrix.processes
        self.shape, self.dtype, self.device = (matrix.shape[1], matrix.shape[1]), matrix.dtype, matrix.device
        rows = max(1, *matrix.processes.gather(matrix.shape[0]))
        affordable = budget // (8 * rows * self.dtype.itemsize)
        self._most_means = budget // (64 * matrix.shape[1])
        self._panel = max(8, min(affordable, max(_LEAST_PANEL, matrix.shape[1] // 8)))

    def matmul(self, block: Tensor) -> Tensor:
        result = block.new_empty(block.shape)
        for columns in chunks(block.shape[1], self._panel):
            result[:, columns] = self.matrix.rmatmul(self._weigh_deviations(self.matrix.matmul(block[:, columns])))
        return result

    def rmatmul(self, block: Tensor) -> Tensor:
        return self.matmul(block)

    def to_dense(self) -> Tensor:
        """Dense rows take one product, not two for each panel."""
        if self.peers.any(self.matrix.is_sparse or (self.groups is not None and self.groups.number > self._most_means)):
            return super().to_dense()
        total, means = RowSum(self.weights, *self.shape), None if self.groups is None else self._means(self.groups)
        for rows, block in self.matrix.blocks():
            if means is not None and self.groups is not None:
                block = block - means[self.groups.codes[rows]]
            total.add_product((block * self.weights[rows]).T, block)
        return self.peers.sum(total.total())

    def _means(self, groups: Groups) -> Tensor:
        totals = group_sums(self.weights, *groups)
        sums = totals.new_zeros(groups.number, self.shape[0])
        for rows, block in self.matrix.blocks():
            sums.index_add_(0, groups.codes[rows], (block * self.weights[rows]).to(sums.dtype))
        sums, totals = self.peers.sum_each(sums, totals)
        return (sums / totals.clamp(min=torch.finfo(totals.dtype).tiny)).to(self.dtype)

    def _weigh_deviations(self, rows: Tensor) -> Tensor:
        rows.mul_(self.weights)
        if self.groups is None:
            return rows
        sums, totals = self.peers.sum_each(group_sums(rows, *self.groups), group_sums(self.weights, *self.groups))
        means = (sums / totals.clamp(min=torch.finfo(totals.dtype).tiny)).to(self.dtype)
        return rows.addcmul_(means[self.groups.codes], self.weights, value=-1)
