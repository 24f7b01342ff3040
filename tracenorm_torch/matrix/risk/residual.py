"""The loss's derivatives R and the gradient Xᵀ R, as operators that are never stored."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.base import LinearOperator
from tracenorm_torch.linalg.operators.rows import Dense, RowMatrix
from tracenorm_torch.runtime.collectives import Processes
from tracenorm_torch.runtime.kernels import product
from tracenorm_torch.runtime.memory import chunks, empty_matrix
from tracenorm_torch.runtime.summation import RowSum

_PANEL_BYTES = 2**28
_WORK_PER_NUMBER = 4096  # multiply-adds that outlast the exchange of one number, on CPUs and on GPUs


class Residual(LinearOperator):
    """Each example's derivative in its scores, times its weight, (n, k). Every product computes it anew."""

    def __init__(
        self,
        gradients: Callable[[], Iterator[tuple[slice, Tensor]]],
        weights: Tensor,
        outputs: int,
        processes: Processes,
    ) -> None:
        self.gradients, self.weights, self.processes = gradients, weights[:, None], processes
        self.shape, self.dtype, self.device = (len(weights), outputs), weights.dtype, weights.device

    def matmul(self, block: Tensor) -> Tensor:
        result, block = empty_matrix(block, self.shape[0], block.shape[1]), block.contiguous()
        for rows, gradient in self.gradients():
            result[rows] = product(gradient, block)
        return result.mul_(self.weights)

    def rmatmul(self, block: Tensor) -> Tensor:
        total = RowSum(block, block.shape[1], self.shape[1])
        for rows, gradient in self.gradients():
            total.add_product((block[rows] * self.weights[rows]).T, gradient)
        return self.processes.sum(total.total()).T

    def columns(self, wanted: slice) -> Tensor:
        """Some dense columns, stored column by column, as a product with Xᵀ likes them."""
        result = self.weights.new_empty(wanted.stop - wanted.start, self.shape[0]).T
        for rows, gradient in self.gradients():
            torch.mul(gradient[:, wanted], self.weights[rows], out=result[rows])
        return result

    def to_dense(self) -> Tensor:
        return self.columns(slice(0, self.shape[1]))


class Gradient(LinearOperator):
    """Xᵀ R, (d, k), the same on every process."""

    def __init__(self, features: RowMatrix, residual: Residual, budget: int) -> None:
        self.features, self.residual, self.budget, self.peers = features, residual, budget, features.processes
        self.shape, self.dtype, self.device = (features.shape[1], residual.shape[1]), features.dtype, features.device

    def matmul(self, block: Tensor) -> Tensor:
        return self.features.rmatmul(self.residual.matmul(block))

    def rmatmul(self, block: Tensor) -> Tensor:
        return self.residual.rmatmul(self.features.matmul(block))

    def is_costly_to_gather(self) -> bool:
        work = max(self.peers.gather(self.features.shape[0] * self.features.row_cost / self.shape[0]))
        return self.peers.size > 1 and work < _WORK_PER_NUMBER

    def to_dense(self) -> Tensor:
        if self.shape[0] <= self._panel_width() < self.shape[1]:  # one pass over the scores, not one a panel
            return self.rmatmul(torch.eye(self.shape[0], dtype=self.dtype, device=self.device)).T
        return self._by_panels(self.features.rmatmul)

    def stored(self) -> LinearOperator:
        """For many products, none of which reads X. Each process keeps its own dense term, so no d×k matrix travels."""
        return _SumOverProcesses(Dense(self._by_panels(self.features.local_rmatmul)), self.peers)

    def _panel_width(self) -> int:
        longest = max(self.peers.gather(max(self.features.shape)))
        return max(1, min(self.budget // 8, _PANEL_BYTES) // (longest * self.dtype.itemsize))

    def _by_panels(self, pull_back: Callable[[Tensor], Tensor]) -> Tensor:
        width = self._panel_width()
        if width >= self.shape[1]:
            return pull_back(self.residual.to_dense())
        dense = torch.empty(self.shape[::-1], dtype=self.dtype, device=self.device).T
        panels = math.ceil(self.shape[1] / width)
        for columns in chunks(self.shape[1], math.ceil(self.shape[1] / panels)):
            dense[:, columns] = pull_back(self.residual.columns(columns))
        return dense


class _SumOverProcesses(LinearOperator):
    def __init__(self, term: LinearOperator, peers: Processes) -> None:
        self.term, self.peers = term, peers
        self.shape, self.dtype, self.device = term.shape, term.dtype, term.device

    def matmul(self, block: Tensor) -> Tensor:
        return self.peers.sum(self.term.matmul(block))

    def rmatmul(self, block: Tensor) -> Tensor:
        return self.peers.sum(self.term.rmatmul(block))

    def to_dense(self) -> Tensor:
        return self.peers.sum(self.term.to_dense())
