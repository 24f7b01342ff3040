"""Matrices known only through their products."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from tracenorm_torch.runtime.collectives import ALONE, Ranks


class LinearOperator(ABC):
    """A matrix A. A subclass sets `shape` (and `dtype`, `device` if need be) and writes the two products.

    When rows are spread over `ranks`, `shape` and `matmul` speak of this rank's rows, and `rmatmul` of all rows.
    """

    shape: tuple[int, int]
    dtype: torch.dtype = torch.float32
    device: torch.device = torch.device("cpu")
    ranks: Ranks = ALONE
    peers: Ranks = ALONE  # ranks that each see the whole of A, and take every product together

    @abstractmethod
    def matmul(self, block: Tensor) -> Tensor:
        """A @ block: (columns, m) to (rows, m)."""

    @abstractmethod
    def rmatmul(self, block: Tensor) -> Tensor:
        """Aᵀ @ block: (rows, m) to (columns, m)."""

    def __matmul__(self, block: Tensor) -> Tensor:
        return self.matmul(block[:, None])[:, 0] if block.ndim == 1 else self.matmul(block)

    @property
    def T(self) -> "LinearOperator":
        return Transposed(self)

    def is_costly_to_gather(self) -> bool:
        """Whether peers would spend much of `to_dense` on exchanging it. All must ask together."""
        return False

    def to_dense(self) -> Tensor:
        """The whole matrix."""
        if self.shape[0] < self.shape[1] and self.ranks.size == 1:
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
    """Σ weight · operator, over operators of one shape whose rows are not spread."""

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
