"""Matrices known only through their products."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from tracenorm_torch.runtime.collectives import ALONE, Processes


class LinearOperator(ABC):
    """A matrix A that is known only through its products.

    A subclass sets `shape` (and `dtype` and `device` if need be) and writes `matmul` and `rmatmul`. When rows are
    distributed over processes, `shape` and `matmul` speak of this process's rows, and `rmatmul` of all rows.

    Attributes:
        shape: The numbers of rows and columns.
        dtype: The type of the blocks that it takes and gives. By default float32.
        device: Where they lie. By default the CPU.
        processes: The processes over which the rows are distributed.
        peers: Processes that each see the whole of A, and take every product together.
    """

    shape: tuple[int, int]
    dtype: torch.dtype = torch.float32
    device: torch.device = torch.device("cpu")
    processes: Processes = ALONE
    peers: Processes = ALONE

    @abstractmethod
    def matmul(self, block: Tensor) -> Tensor:
        """A @ block, from (columns, m) to (rows, m). The operator `@` does the same, and also takes a vector."""

    @abstractmethod
    def rmatmul(self, block: Tensor) -> Tensor:
        """Aᵀ @ block, from (rows, m) to (columns, m)."""

    def __matmul__(self, block: Tensor) -> Tensor:
        return self.matmul(block[:, None])[:, 0] if block.ndim == 1 else self.matmul(block)

    @property
    def T(self) -> "LinearOperator":
        """The transposed operator."""
        return Transposed(self)

    def is_costly_to_gather(self) -> bool:
        """Whether the peers would spend much of `to_dense` on exchanging it. All of them must ask together."""
        return False

    def to_dense(self) -> Tensor:
        """The whole matrix, (rows, columns)."""
        if is_wide(self):
            return self.rmatmul(torch.eye(self.shape[0], dtype=self.dtype, device=self.device)).T
        return self.matmul(torch.eye(self.shape[1], dtype=self.dtype, device=self.device))


class Transposed(LinearOperator):
    def __init__(self, operator: LinearOperator) -> None:
        self.operator, self.peers = operator, operator.peers
        self.shape, self.dtype, self.device = operator.shape[::-1], operator.dtype, operator.device

    def matmul(self, block: Tensor) -> Tensor:
        return self.operator.rmatmul(block)

    def rmatmul(self, block: Tensor) -> Tensor:
        return self.operator.matmul(block)

    def is_costly_to_gather(self) -> bool:
        return self.operator.is_costly_to_gather()

    @property
    def T(self) -> LinearOperator:
        return self.operator


class Sum(LinearOperator):
    """Σ weight · operator, over operators of one shape whose rows are not distributed."""

    def __init__(self, *terms: tuple[float, LinearOperator]) -> None:
        self.terms = terms
        self.shape, self.dtype, self.device = terms[0][1].shape, terms[0][1].dtype, terms[0][1].device

    def matmul(self, block: Tensor) -> Tensor:
        total = block.new_zeros(self.shape[0], block.shape[1])
        for weight, operator in self.terms:
            total.add_(operator.matmul(block), alpha=weight)
        return total

    def to_dense(self) -> Tensor:
        total = torch.zeros(self.shape, dtype=self.dtype, device=self.device)
        for weight, operator in self.terms:
            total.add_(operator.to_dense(), alpha=weight)
        return total

    def rmatmul(self, block: Tensor) -> Tensor:
        return Sum(*((weight, operator.T) for weight, operator in self.terms)).matmul(block)


def whole_shape(operator: LinearOperator) -> tuple[int, int]:
    """The shape, with the rows of all processes."""
    return sum(operator.processes.gather(operator.shape[0])), operator.shape[1]


def longest_side(operator: LinearOperator) -> int:
    """The most rows or columns that any process has, so that all of them choose one width for their blocks."""
    return max(operator.processes.gather(max(operator.shape)))


def is_wide(operator: LinearOperator) -> bool:
    """Whether its transpose is the better one to work on. Distributed rows cannot be transposed."""
    return operator.shape[0] < operator.shape[1] and operator.processes.size == 1


def unit_columns(operator: LinearOperator, indices: Tensor) -> Tensor:
    """The block whose product with the operator is its columns with these indices."""
    return (torch.arange(operator.shape[1], device=operator.device)[:, None] == indices).to(operator.dtype)
