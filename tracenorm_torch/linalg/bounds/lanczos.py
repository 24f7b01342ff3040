"""Block Lanczos on B = AᵀA in bounded memory, and what a run proves about eigenvalues that it has not seen.

Let B Q = Q T + Q' β Eᵀ be the recurrence, where E picks the last block, and let B v = λ v with λ above T's spectrum.
Then y = Qᵀv and z = Q'ᵀv satisfy y = (λ − T)⁻¹ E βᵀ z, and ‖(y, z)‖ ≤ 1. That caps the overlap of v with the
starting block, while a Gaussian block is unlikely to have a small overlap with any fixed vector. This is the argument
of Kuczyński and Woźniakowski (1992), with the run's own polynomials in place of the worst case.
"""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from tracenorm_torch.linalg.bounds.gram import enclose_top
from tracenorm_torch.linalg.decompositions.basis import Basis
from tracenorm_torch.linalg.operators.base import LinearOperator
from tracenorm_torch.linalg.small import check_products, checked_scale, on_host, orthonormalize
from tracenorm_torch.runtime.kernels import product


@dataclass(frozen=True)
class Resolvent:
    """(shift − T)⁻¹, as the block Cholesky factor of shift − T: triangles on the diagonal, −links under it."""

    triangles: list[Tensor]
    links: list[Tensor]

    def __call__(self, block: Tensor) -> Tensor:
        parts = list(block.split(len(self.triangles[0])))
        for j, triangle in enumerate(self.triangles):
            known = parts[j] + self.links[j - 1] @ parts[j - 1] if j else parts[j]
            parts[j] = torch.linalg.solve_triangular(triangle, known, upper=False)
        return self._backward(parts)

    def of_last(self, block: Tensor) -> Tensor:
        """The same for a right-hand side that is zero above its last block."""
        last = torch.linalg.solve_triangular(self.triangles[-1], block, upper=False)
        return self._backward([torch.zeros_like(last)] * len(self.links) + [last])

    def _backward(self, parts: list[Tensor]) -> Tensor:
        for j in reversed(range(len(parts))):
            known = parts[j] + self.links[j].T @ parts[j + 1] if j < len(self.links) else parts[j]
            parts[j] = torch.linalg.solve_triangular(self.triangles[j].T, known, upper=True)
        return torch.cat(parts)


@dataclass
class Tridiagonal:
    """T's blocks, float64 on the host. couplings[j] lies under diagonals[j], so the last one is β."""

    diagonals: list[Tensor] = field(default_factory=list)
    couplings: list[Tensor] = field(default_factory=list)
    lower: float = 0.0  # lower ≤ T's top eigenvalue < upper
    upper: float = 0.0

    def append(self, diagonal: Tensor, coupling: Tensor, precision: float) -> None:
        self.diagonals.append((diagonal + diagonal.T) / 2)
        self.couplings.append(coupling)
        lower = max(self.lower, float(diagonal.diagonal().max()), torch.finfo(torch.float32).tiny)
        self.lower, self.upper, self._nearest = enclose_top(self.resolvent, lower, precision)

    def resolvent(self, shift: float) -> Resolvent | None:
        """None unless the shift is above T's spectrum."""
        triangles: list[Tensor] = []
        links: list[Tensor] = []
        for j, diagonal in enumerate(self.diagonals):
            pivot = diagonal.neg()
            pivot.diagonal().add_(shift)
            if j:
                links.append(torch.linalg.solve_triangular(triangles[-1], self.couplings[j - 1].T, upper=False).T)
                pivot.addmm_(links[-1], links[-1].T, alpha=-1)
            triangle, failed = torch.linalg.cholesky_ex(pivot)
            if failed:
                return None
            triangles.append(triangle)
        return Resolvent(triangles, links)

    def leading_space(self, count: int) -> Tensor:
        """Orthonormal columns close to T's leading eigenvectors, by inverse iteration from the first block."""
        width = len(self.diagonals[0])
        vectors = torch.eye(width * len(self.diagonals), min(count, width), dtype=torch.float64, device="cpu")
        for _ in range(12):
            vectors = orthonormalize(self._nearest(vectors))
        return vectors

    def continuation(self) -> Tensor:
        """Columns that nearly span what later leading eigenvectors will hold in the present blocks."""
        return self._nearest.of_last(torch.eye(len(self.diagonals[0]), dtype=torch.float64, device="cpu"))

    def excludes(self, level: float, start: Tensor, least_overlap: float) -> bool:
        """Whether every eigenvector of B with λ ≥ level must have ‖startᵀ y₀‖ < least_overlap.

        The cap is not monotone in λ, so it is checked on a grid. Between a and b = a + δ·(a − upper), interpolating y
        shows that it is at most (1 + δ/4)·max(cap(a), cap(b)) + ‖start‖·δ²/4.
        """
        cap = self._overlap_cap(level, start)
        if cap >= 0.97 * least_overlap:
            return False
        size = float(torch.linalg.matrix_norm(start, 2))
        far = self.upper + size * float(self.couplings[-1].norm()) / least_overlap  # beyond it ‖y‖ itself is too small
        while level <= far:
            room = least_overlap - cap
            stride = min(2 * room / least_overlap, math.sqrt(2 * room / size), 1)
            level += stride * (level - self.upper)
            previous, cap = cap, self._overlap_cap(level, start)
            between = (1 + stride / 4) * max(previous, cap) + size * stride**2 / 4
            if between >= least_overlap or cap >= 0.97 * least_overlap:
                return False
        return True

    def _overlap_cap(self, value: float, start: Tensor) -> float:
        """The largest ‖startᵀ y₀‖ that an eigenvector with this eigenvalue can have."""
        resolvent = self.resolvent(value) if value > self.upper else None
        if resolvent is None:
            return math.inf
        responses = resolvent.of_last(self.couplings[-1].T)  # y = responses @ z
        lengths = responses.T @ responses
        lengths.diagonal().add_(1)
        root, failed = torch.linalg.cholesky_ex(lengths)
        overlaps = torch.linalg.solve_triangular(root, responses[: len(start)].T @ start, upper=False)
        return math.inf if failed else float(torch.linalg.matrix_norm(overlaps, 2))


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
            self.scale = checked_scale(image, self.operator.processes)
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
