"""Data matrices that are read in blocks of rows."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from copy import copy
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.base import LinearOperator
from tracenorm_torch.runtime.collectives import Processes
from tracenorm_torch.runtime.kernels import product
from tracenorm_torch.runtime.memory import MIB, chunks, empty_matrix, free_bytes, rows_per_chunk
from tracenorm_torch.runtime.summation import RowSum, row_product
from tracenorm_torch.runtime.tensor_cores import is_in_bfloat16

_MOST_ROUNDED = 256 * MIB  # of a matrix that gets a copy in bfloat16 on a CPU

# Given rows X, it makes one pass over them, and returns Xᵀ B (d, m) and B's column sums (m,), for a B of its own.
RowPass = Callable[["RowMatrix"], tuple[Tensor, Tensor]]
# Given which rows they are, it turns their products (rows, m), which it may overwrite, into a block of the same shape.
RowMap = Callable[[slice, Tensor], Tensor]


class RowMatrix(LinearOperator):
    """A matrix with one example a row. The rows may be one process's share."""

    is_sparse = False

    @property
    def is_resident(self) -> bool:
        """Whether the rows are dense, and a product reads only the device's own memory."""
        return False

    @property
    def is_half(self) -> bool:
        """Whether products are taken with entries that are stored in half precision, which TF32 holds exactly."""
        return False

    @abstractmethod
    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        """Dense blocks of rows, in order. A block is read-only, and valid until the next is asked for."""

    def stored_blocks(self) -> Iterator[tuple[slice, Tensor]]:
        """`blocks`, left in their stored type where a GPU holds or receives them in it."""
        return self.blocks()

    def pieces(self, size: int) -> Iterator[tuple[slice, Tensor]]:
        """`blocks`, cut to at most this many rows."""
        for rows, block in self.blocks():
            for piece in chunks(len(block), size):
                yield slice(rows.start + piece.start, rows.start + piece.stop), block[piece]

    @abstractmethod
    def take(self, rows: Tensor) -> "RowMatrix":
        """The rows with these local indices, in that order."""

    @property
    def row_cost(self) -> float:
        """What one row's product with one column costs, in dense multiply-adds."""
        return self.shape[1]

    def distributed_over(self, processes: Processes) -> Self:
        """The same rows, as this process's share of a larger matrix."""
        share = copy(self)
        share.processes = processes
        return share

    def matmul(self, block: Tensor) -> Tensor:
        result = empty_matrix(block, self.shape[0], block.shape[1])
        for rows, part in self.blocks():
            result[rows] = product(part, block)
        return result

    def matmul_plus(self, block: Tensor, row: Tensor) -> Tensor:
        """`matmul`, with a row (m,) added to each of the result's."""
        return self.matmul(block).add_(row)

    def rmatmul(self, block: Tensor) -> Tensor:
        return self.processes.sum(self.local_rmatmul(block))

    def local_rmatmul(self, block: Tensor) -> Tensor:
        """This process's term of `rmatmul`."""
        total = RowSum(block, block.shape[1], self.shape[1])
        for rows, part in self.blocks():
            total.add_product(block[rows].T, part)
        return total.total().T

    def local_rmatmul_by(self, row_pass: RowPass) -> tuple[Tensor, Tensor]:
        """`local_rmatmul` and the column sums of a block that is never whole. Centring and whitening come after."""
        return row_pass(self)

    def local_round_trip(self, block: Tensor, row: Tensor, through: RowMap, budget: int) -> tuple[Tensor, Tensor]:
        """`local_rmatmul` and the column sums of through(X @ block + row), which is never whole. It reads X once."""
        width = block.shape[1]
        products, sums = RowSum(block, width, self.shape[1]), RowSum(block, width)
        for rows, piece in self._operand().pieces(rows_per_chunk(width * self.dtype.itemsize, self.device, budget)):
            mapped = through(rows, product(piece, block, row))
            products.add_product(mapped.T, piece)
            sums.add(mapped.sum(0))
        return products.total().T, sums.total()

    def _operand(self) -> "RowMatrix":
        """The rows as products want them."""
        return self

    def shifted(self, shift: Tensor) -> "RowMatrix":
        """The matrix less a row, taken off before any product, so that a large shift cancels no digits."""
        return Shifted(self, shift)

    def to_dense(self) -> Tensor:
        result = torch.empty(self.shape, dtype=self.dtype, device=self.device)
        for rows, part in self.blocks():
            result[rows] = part
        return result

    def column_squares(self, weights: Tensor, centre: Tensor) -> Tensor:
        """Σᵢ wᵢ (xᵢⱼ − centreⱼ)² for each column, over all processes."""
        total = RowSum(centre, len(centre))
        for _, deviations in self._weighted_deviations(weights, centre):
            total.add(deviations.square_().sum(0))  # `sum` adds pairwise
        return self.processes.sum(total.total())

    def local_moments_about(self, weights: Tensor, centre: Tensor) -> tuple[Tensor, Tensor]:
        """This process's Σᵢ wᵢ (xᵢⱼ − centreⱼ) and its term of `column_squares`, from one pass."""
        sums, squares = RowSum(centre, 1, len(centre)), RowSum(centre, len(centre))
        for roots, deviations in self._weighted_deviations(weights, centre):
            sums.add_product(roots[None], deviations)
            squares.add(deviations.square_().sum(0))
        return sums.total()[0], squares.total()

    def _weighted_deviations(self, weights: Tensor, centre: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """√wᵢ and √wᵢ (xᵢ − centre), in pieces that stay in cache."""
        size = rows_per_chunk(self.shape[1] * self.dtype.itemsize, self.device, cpu_bytes=2 * MIB)
        for rows, piece in self.pieces(size):
            roots = weights[rows].sqrt()
            yield roots, (piece - centre).mul_(roots[:, None])

    def first_bad_row(self) -> int | None:
        """The first local row that holds NaN or infinity."""
        if self.device.type != "cpu":  # one sync for good data, and not one a block
            sums = [block.sum(dtype=self.dtype) for _, block in self.stored_blocks()]
            if not sums or torch.stack(sums).isfinite().all():
                return None
        for rows, part in self.blocks():
            if (row := Dense(part).first_bad_row()) is not None:
                return rows.start + row
        return None


class Dense(RowMatrix):
    """A tensor that is already on its device, in its working precision."""

    def __init__(self, tensor: Tensor, budget: int | None = None) -> None:
        self.tensor = tensor if tensor.is_contiguous() or tensor.T.is_contiguous() else tensor.contiguous()
        self.shape, self.dtype, self.device = (tensor.shape[0], tensor.shape[1]), tensor.dtype, tensor.device
        self.budget = budget

    @property
    def is_resident(self) -> bool:
        return True

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        size = rows_per_block(self.shape[1] * self.dtype.itemsize, self.device, self.budget)
        return ((rows, self.tensor[rows]) for rows in chunks(self.shape[0], size))

    def take(self, rows: Tensor) -> RowMatrix:
        room = empty_matrix(self.tensor, len(rows), self.shape[1])
        taken = torch.index_select(self.tensor.detach(), 0, rows.to(self.device), out=room)
        return Dense(taken, self.budget).distributed_over(self.processes)

    def matmul(self, block: Tensor) -> Tensor:
        return product(self._operand().tensor, block)

    def matmul_plus(self, block: Tensor, row: Tensor) -> Tensor:
        if self.device.type == "cpu":
            return super().matmul_plus(block, row)
        return product(self._operand().tensor, block, row)  # a GPU's product adds the row for free

    def local_rmatmul(self, block: Tensor) -> Tensor:
        return row_product(block, self._operand().tensor).T

    def _operand(self) -> "Dense":
        return (self._rounded or self) if is_in_bfloat16() and self.dtype == torch.float32 else self

    @cached_property
    def _rounded(self) -> "Dense | None":
        """A small matrix is rounded to bfloat16 once, and a large one in each product."""
        most = _MOST_ROUNDED if self.device.type == "cpu" else free_bytes(self.device) / 8
        is_small = self.tensor.nbytes <= min(most, (self.budget or math.inf) / 4)
        return Dense(self.tensor.bfloat16(), self.budget) if is_small else None

    def to_dense(self) -> Tensor:
        return self.tensor

    def first_bad_row(self) -> int | None:
        if self.tensor.sum().isfinite():
            return None
        suspects = (~self.tensor.sum(1).isfinite()).nonzero()[:, 0].tolist()  # a sum may also overflow
        return next((row for row in suspects if not self.tensor[row].isfinite().all()), None)


class View(RowMatrix):
    """Another matrix's rows, changed on the way. Products cost what that matrix's do."""

    def __init__(self, matrix: RowMatrix) -> None:
        self.matrix, self.processes, self.is_sparse = matrix, matrix.processes, matrix.is_sparse
        self.shape, self.dtype, self.device = matrix.shape, matrix.dtype, matrix.device

    @property
    def is_resident(self) -> bool:
        return self.matrix.is_resident

    @property
    def is_half(self) -> bool:
        return self.matrix.is_half

    @property
    def row_cost(self) -> float:
        return self.matrix.row_cost


class Shifted(View):
    """A dense matrix less a row, a block at a time."""

    def __init__(self, matrix: RowMatrix, shift: Tensor) -> None:
        super().__init__(matrix)
        self.shift = shift

    @property
    def is_half(self) -> bool:
        return False  # the differences need all of float32's digits

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        buffer = self.shift.new_empty(0, self.shape[1])
        for rows, part in self.matrix.blocks():
            if len(part) > len(buffer):
                buffer = self.shift.new_empty(part.shape)
            yield rows, torch.sub(part, self.shift, out=buffer[: len(part)])

    def take(self, rows: Tensor) -> RowMatrix:
        return Shifted(self.matrix.take(rows), self.shift)


def rows_per_block(row_bytes: int, device: torch.device, budget: int | None) -> int:
    """Rows of X to read at once. Wide rows get a larger block: each one costs a pass over the other operand."""
    return rows_per_chunk(row_bytes, device, budget, cpu_bytes=min(max(16 * MIB, 512 * row_bytes), 128 * MIB))
