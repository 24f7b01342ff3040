"""Block Lanczos on AᵀA in bounded memory."""

import torch
from torch import Tensor

from tracenorm_torch.linalg.kernels import product
from tracenorm_torch.linalg.operators import LinearOperator
from tracenorm_torch.linalg.small import check_products, on_host, orthonormalize
from tracenorm_torch.linalg.tridiagonal import Tridiagonal


class Basis:
    """Orthonormal columns that grow by blocks. They are stored as rows, so that the filled part is contiguous."""

    def __init__(self, first: Tensor, capacity: int, generator: torch.Generator) -> None:
        self._rows, self.width, self.generator = first.new_empty(capacity, len(first)), 0, generator
        self.append(first)

    @property
    def columns(self) -> Tensor:
        return self._rows[: self.width].T

    @property
    def room(self) -> int:
        return len(self._rows) - self.width

    def append(self, block: Tensor) -> None:
        self._rows[self.width : self.width + block.shape[1]] = block.T
        self.width += block.shape[1]

    def restart(self, kept: Tensor) -> None:
        self.width = 0
        self.append(kept.clone())

    def without(self, block: Tensor) -> Tensor:
        return block - product(self.columns, product(self.columns.T, block))

    def beyond(self, block: Tensor) -> Tensor:
        """As many new orthonormal columns as the block has, which span what it adds to the basis."""
        # Noise below the rounding level turns a column that adds nothing into a random direction.
        tiny, eps = torch.finfo(block.dtype).tiny, torch.finfo(block.dtype).eps
        sizes = block.abs().amax(0).clamp(min=tiny)
        offsets = torch.randint(len(block), (block.shape[1],), generator=self.generator, device="cpu")
        noise = torch.randn(2 * len(block), generator=self.generator, dtype=torch.float32, device="cpu").to(block)
        noise = noise.unfold(0, len(block), 1)[offsets.to(block.device)].T
        fresh = self.without(block / sizes).add_(noise, alpha=eps / len(block) ** 0.5)
        return orthonormalize(self.without(orthonormalize(self.without(fresh))))


class Lanczos:
    """The recurrence for B = AᵀA / scale², with full reorthogonalisation among `capacity` stored blocks.

    When they are used up it carries on from the last two, in a new stretch. The recurrence holds throughout, but only
    the blocks within a stretch are known to be orthogonal.
    """

    def __init__(self, operator: LinearOperator, first: Tensor, capacity: int, generator: torch.Generator) -> None:
        self.operator, self.width, self.scale, self.stretches = operator, first.shape[1], 0.0, 1
        self.basis, self.tridiagonal = Basis(first, capacity * self.width, generator), Tridiagonal()
        self._summary = first[:, :0]  # the dropped blocks, times `_coordinates`
        self._coordinates = torch.zeros(0, 0, dtype=torch.float64, device="cpu")

    def step(self, precision: float) -> None:
        """One product with A and one with Aᵀ. The top Ritz value is then known to a relative `precision`."""
        if self.basis.room == 0:
            self._begin_stretch()
        block = self.basis.columns[:, -self.width :].contiguous()
        image = self.operator.matmul(block)
        if not self.scale:
            largest = torch.cat([image.abs().flatten(), image.new_zeros(1)]).max()
            self.scale = float(check_products(on_host(self.operator.ranks.max(largest))))
        unit = self.scale or 1.0
        image = self.operator.rmatmul(image / unit) / unit
        self.basis.append(self.basis.beyond(image))
        coefficients = check_products(on_host(product(self.basis.columns[:, -2 * self.width :].T, image)))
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
