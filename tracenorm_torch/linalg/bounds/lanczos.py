"""Block Lanczos on AᵀA in bounded memory."""

import torch
from torch import Tensor

from tracenorm_torch.linalg.bounds.tridiagonal import Tridiagonal
from tracenorm_torch.linalg.decompositions.basis import Basis
from tracenorm_torch.linalg.operators.base import LinearOperator
from tracenorm_torch.linalg.small import check_products, largest_entry, on_host, orthonormalize
from tracenorm_torch.runtime.kernels import product


class Lanczos:
    """The recurrence for B = AᵀA / scale², with full reorthogonalisation among `capacity` stored blocks.

    When they are used up it carries on from the last two, in a new stretch. The recurrence holds throughout, but only
    the blocks within a stretch are known to be orthogonal.
    """

    def __init__(self, operator: LinearOperator, first: Tensor, capacity: int) -> None:
        self.operator, self.width, self.scale, self.stretches = operator, first.shape[1], 0.0, 1
        self.basis, self.tridiagonal = Basis(first, capacity * self.width), Tridiagonal()
        self._summary = first[:, :0]  # the dropped blocks, times `_coordinates`
        self._coordinates = torch.zeros(0, 0, dtype=torch.float64, device="cpu")

    def step(self, precision: float) -> None:
        """One product with A and one with Aᵀ. The top Ritz value is then known to a relative `precision`."""
        if self.basis.room == 0:
            self._begin_stretch()
        # Peers that round differently would drift apart, so all work for the first one's recurrence.
        block = self.operator.peers.first(self.basis.columns[:, -self.width :].contiguous())
        image = self.operator.matmul(block)
        if not self.scale:
            self.scale = float(check_products(on_host(largest_entry(image, self.operator.processes))))
        unit = self.scale or 1.0
        image = self.operator.rmatmul(image / unit) / unit
        coefficients = self.basis.extend(image, skip=max(0, self.basis.width - 2 * self.width))
        coefficients = check_products(on_host(coefficients[-2 * self.width :]))
        self.tridiagonal.append(coefficients[: self.width], coefficients[self.width :], precision)

    def leading_vectors(self, count: int) -> Tensor:
        """Orthonormal columns close to the leading Ritz vectors."""
        return orthonormalize(self._combine(self.tridiagonal.leading_space(count)))

    def _combine(self, coordinates: Tensor) -> Tensor:
        """Q @ coordinates, in which the summary stands for the dropped blocks."""
        dropped, recent = coordinates[: len(self._coordinates)], coordinates[len(self._coordinates) :]
        older = self._summary @ (self._coordinates.T @ dropped).to(self._summary)
        return older + product(self.basis.columns[:, : len(recent)], recent.to(older))

    def _begin_stretch(self) -> None:
        useful = torch.cat([self.tridiagonal.leading_space(self.width), self.tridiagonal.continuation()], 1)
        coordinates = orthonormalize(useful[: -self.width])
        self._summary, self._coordinates = self._combine(coordinates), coordinates
        self.basis.restart(self.basis.columns[:, -2 * self.width :])
        self.stretches += 1
