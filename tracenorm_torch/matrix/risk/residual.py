"""The loss's derivatives R and the gradient Xᵀ R, as operators that are never stored."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.base import LinearOperator
from tracenorm_torch.linalg.operators.rows import Dense, RowMatrix
from tracenorm_torch.runtime.collectives import Processes
from tracenorm_torch.runtime.kernels import product
from tracenorm_torch.runtime.memory import MIB, chunks, empty_matrix, empty_matrix_after_trim, rows_per_chunk
from tracenorm_torch.runtime.summation import RowSum, group_sums

_PANEL_BYTES = 256 * MIB  # of the residual's columns, held for all rows at once
_CPU_HELD_BYTES = 96 * MIB  # on a CPU a further pass over the scores costs little beside the product with X
_FEW_FEATURES = 64  # a CPU multiplies by so few faster than it transposes
_RUNNING_COPIES = 6  # a running sum in two precisions peaks at this many times its size, when it is read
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

    def absolute(self) -> "Residual":
        def sizes() -> Iterator[tuple[slice, Tensor]]:
            return ((rows, gradient.abs()) for rows, gradient in self.gradients())

        return Residual(sizes, self.weights[:, 0], self.shape[1], self.processes)

    def columns(self, wanted: slice, by_rows: bool = False) -> Tensor:
        """Some dense columns, stored as a product with Xᵀ likes them: `by_rows` for a sparse X."""
        shape = self.shape[0], wanted.stop - wanted.start
        result = (
            empty_matrix_after_trim(self.weights, *shape)
            if by_rows
            else empty_matrix_after_trim(self.weights, *shape[::-1]).T
        )
        for rows, gradient in self.gradients():
            torch.mul(gradient[:, wanted], self.weights[rows], out=result[rows])
        return result

    def beside(self, blocks: Iterator[tuple[slice, Tensor]], wanted: slice) -> Iterator[tuple[Tensor, Tensor]]:
        """Each block of consecutive rows of another matrix, after the same rows of `columns(wanted)`."""
        gradients, have, gradient = self.gradients(), slice(0, 0), self.weights
        for rows, block in blocks:
            result, done = self.weights.new_empty(wanted.stop - wanted.start, len(block)).T, rows.start
            while done < rows.stop:
                if done == have.stop:
                    have, gradient = next(gradients)
                end = min(have.stop, rows.stop)
                part = gradient[done - have.start : end - have.start, wanted]
                torch.mul(part, self.weights[done:end], out=result[done - rows.start : end - rows.start])
                done = end
            yield result, block

    def to_dense(self) -> Tensor:
        return self.columns(slice(0, self.shape[1]))


class NullResidual(Residual):
    """That of labels under a softmax with no weights: all rows have the same probabilities, so no product is n × k."""

    def __init__(self, residual: Residual, probabilities: Tensor, codes: Tensor) -> None:
        super().__init__(residual.gradients, residual.weights[:, 0], residual.shape[1], residual.processes)
        self.probabilities, self.codes = probabilities, codes

    def matmul(self, block: Tensor) -> Tensor:
        return block[self.codes].sub_(self.probabilities @ block).mul_(-self.weights)

    def rmatmul(self, block: Tensor) -> Tensor:
        sums = self.processes.sum(group_sums(block * self.weights, self.codes, self.shape[1]))
        return sums.addr_(self.probabilities.to(sums), sums.sum(0), beta=-1).to(self.dtype)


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
        """It reads X once, if the budget can hold the running sums."""
        held, summed = self._panel_widths()
        (features, outputs), is_cpu = self.shape, self.peers.agree(self.device.type == "cpu")
        is_wide = is_cpu and features <= _FEW_FEATURES < outputs // 4  # transposing the residual would be the main cost
        if features <= held and (is_wide or max(held, summed) < outputs):  # one pass over the scores, not one a panel
            return self.rmatmul(torch.eye(self.shape[0], dtype=self.dtype, device=self.device)).T
        return self._by_panels(self.peers.sum, held, summed)

    def stored(self) -> LinearOperator:
        """For many products, none of which reads X. Each process keeps its own dense term, so no d×k matrix travels."""
        return _SumOverProcesses(Dense(self._by_panels(lambda term: term, *self._panel_widths())), self.peers)

    def can_sum_in_one_pass(self) -> bool:
        """Whether X is dense, and there is room for running sums of the gradient's size. All peers must ask."""
        return self._panel_widths()[1] >= self.shape[1]

    def _panel_widths(self) -> tuple[int, int]:
        """How many columns one pass over X can give: from the residual's columns held whole, and from running sums."""
        room, itemsize = min(self.budget // 8, _PANEL_BYTES), self.dtype.itemsize
        held_room = min(room, _CPU_HELD_BYTES) if self.device.type == "cpu" else room
        held = max(1, held_room // (max(self.features.shape) * itemsize))
        room = room if self.device.type == "cpu" else self.budget // 2  # a CPU spends its time on products, not passes
        summed = 0 if self.features.is_sparse else room // (_RUNNING_COPIES * self.shape[0] * itemsize)
        helds, summeds = zip(*self.peers.gather((held, summed)), strict=True)
        return min(helds), min(summeds)

    def _by_panels(self, combine: Callable[[Tensor], Tensor], held: int, summed: int) -> Tensor:
        panels = math.ceil(self.shape[1] / max(held, summed))
        width = math.ceil(self.shape[1] / panels)

        def panel(columns: slice) -> Tensor:
            if held >= width:
                return combine(self.features.local_rmatmul(self.residual.columns(columns, self.features.is_sparse)))
            return combine(self.features.local_rmatmul_by(partial(self._sum_over_rows, columns))[0])

        if panels == 1:
            return panel(slice(0, self.shape[1]))
        dense = torch.empty(self.shape[::-1], dtype=self.dtype, device=self.device).T
        for columns in chunks(self.shape[1], width):
            dense[:, columns] = panel(columns)
        return dense

    def _sum_over_rows(self, columns: slice, matrix: RowMatrix) -> tuple[Tensor, Tensor]:
        """A `RowPass` for these columns of the residual."""
        width, like = columns.stop - columns.start, self.residual.weights
        size = rows_per_chunk(width * self.dtype.itemsize, self.device, self.budget, cpu_bytes=16 * MIB)
        products, sums = RowSum(like, width, self.shape[0]), RowSum(like, width)
        for residual, block in self.residual.beside(matrix.pieces(size), columns):
            products.add_product(residual.T, block)
            sums.add(residual.sum(0))
        return products.total().T, sums.total()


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
