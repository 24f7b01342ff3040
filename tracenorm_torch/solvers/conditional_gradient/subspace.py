"""The few directions in feature space that a step searches."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tracenorm_torch.linalg.collectives import Ranks
from tracenorm_torch.linalg.kernels import product
from tracenorm_torch.linalg.small import on_host
from tracenorm_torch.risk.base import Point, Risk


@dataclass(frozen=True)
class Subspace:
    """An orthonormal basis and the data in it. Inside, a point's `left` holds coordinates, and X is never touched."""

    basis: Tensor  # (d, q)
    rows: Tensor  # (n, q): X @ basis

    @classmethod
    def empty(cls, risk: Risk) -> "Subspace":
        basis = torch.zeros(risk.shape[0], 0, dtype=risk.dtype, device=risk.device)
        return cls(basis, risk.embed(basis))

    @classmethod
    def whole(cls, risk: Risk) -> "Subspace":
        basis = torch.eye(risk.shape[0], dtype=risk.dtype, device=risk.device)
        return cls(basis, risk.embed(basis))

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    @property
    def is_whole(self) -> bool:
        return self.size == len(self.basis)

    def extended(self, risk: Risk, directions: Tensor) -> "Subspace":
        """With what is new in these directions, at the cost of one product with X."""
        for least in (64 * torch.finfo(risk.dtype).eps, 0.25):  # the second round mends the first's rounding
            directions = directions - product(self.basis, product(self.basis.T, directions))
            if least < 0.25:
                directions = directions / directions.abs().amax(0).clamp(min=torch.finfo(risk.dtype).tiny)
                directions = directions / directions.norm(dim=0).clamp(min=1)
            squares, vectors = risk.ranks.agree(tuple(torch.linalg.eigh(on_host(product(directions.T, directions)))))
            kept = squares > least
            directions = product(directions, (vectors[:, kept] / squares[kept].sqrt()).to(directions))
        return Subspace(torch.cat([self.basis, directions], 1), torch.cat([self.rows, risk.embed(directions)], 1))

    def restricted(self, kept: list[Tensor], ranks: Ranks) -> "Subspace":
        """The part that these blocks of coordinates span. The whole space stays whole."""
        coordinates = torch.cat(kept, 1)
        if self.is_whole or coordinates.shape[1] >= self.size:
            return self
        rotation = ranks.agree(torch.linalg.qr(on_host(coordinates)).Q).to(self.basis)
        return Subspace(product(self.basis, rotation), product(self.rows, rotation))

    def inside(self, point: Point) -> Point:
        coordinates = product(self.basis.T, point.left)
        return Point(coordinates, point.right, point.bias, product(self.rows, coordinates))

    def outside(self, point: Point) -> Point:
        return replace(point, left=product(self.basis, point.left))
