"""The few directions in feature space that a step searches."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.rows import Dense, RowMatrix
from tracenorm_torch.linalg.small import eigh, placed, qr
from tracenorm_torch.matrix.risk.base import Point, Risk
from tracenorm_torch.matrix.room import has_room_for_subspace
from tracenorm_torch.runtime.collectives import Processes
from tracenorm_torch.runtime.kernels import product
from tracenorm_torch.runtime.memory import empty_matrix_after_trim
from tracenorm_torch.runtime.tensor_cores import reduced_precision

_LEAST_NEW = 64  # machine epsilons: a direction with less of its square outside the basis is rounding noise
_REORTHOGONALISE = 0.02  # where a direction kept less of its square, rounding was magnified: a second round fixes it
_STILL_NEW = 0.25  # in that round, a real direction keeps nearly all of it
_MOST_STORED = 1 / 3  # of the features: a step holds three copies of a subspace's rows, as much again as X itself


def outgrows_gpu(risk: Risk, size: int) -> bool:
    """Whether the whole space, which needs no copy of X, is better on a GPU than a subspace of this size."""
    return (risk.is_on_gpus and size >= _MOST_STORED * risk.shape[0]) or not has_room_for_subspace(risk, size)


@dataclass(frozen=True)
class Subspace:
    """An orthonormal basis and the data in it. Inside, a point's `left` holds coordinates."""

    basis: Tensor  # (d, q)
    rows: RowMatrix  # (n, q): X @ basis. It is stored, unless it is X itself

    @classmethod
    def of(cls, risk: Risk, basis: Tensor) -> "Subspace":
        return cls(basis, Dense(risk.embed(basis)))

    @classmethod
    def empty(cls, risk: Risk) -> "Subspace":
        return cls.of(risk, torch.zeros(risk.shape[0], 0, dtype=risk.dtype, device=risk.device))

    @classmethod
    def whole(cls, risk: Risk) -> "Subspace":
        rows = risk.all_rows() if has_room_for_subspace(risk, risk.shape[0], copies=1) else risk.given_rows
        return cls(torch.eye(risk.shape[0], dtype=risk.dtype, device=risk.device), rows)

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    @property
    def is_whole(self) -> bool:
        return self.size == len(self.basis)

    def extend(self, risk: Risk, directions: Tensor, may_use_tf32: bool = False) -> "Subspace":
        """With what is new in these directions, at the cost of one product with X.

        Objectives rest on that product, so it goes to tensor cores only if they hold X's entries exactly.
        """
        largest = torch.maximum(directions.amax(0), -directions.amin(0))
        directions = directions / largest.clamp(min=torch.finfo(risk.dtype).tiny)  # so that squares stay in range
        directions, share = self._orthonormal_remainder(directions, risk.processes, is_second_round=False)
        if share < _REORTHOGONALISE:
            directions, _ = self._orthonormal_remainder(directions, risk.processes, is_second_round=True)
        rows = empty_matrix_after_trim(directions, self.rows.shape[0], self.size + directions.shape[1])
        with reduced_precision(may_use_tf32 and risk.is_half):
            rows[:, : self.size], rows[:, self.size :] = self.rows.to_dense(), risk.embed(directions)
        return Subspace(torch.cat([self.basis, directions], 1), Dense(rows))

    def restrict(self, kept: list[Tensor], processes: Processes) -> "Subspace":
        """The part that these blocks of coordinates span. The whole space stays whole."""
        coordinates = torch.cat(kept, 1)
        if self.is_whole or coordinates.shape[1] >= self.size:
            return self
        return self.rotate(processes.agree(qr(placed(coordinates))[0]).to(self.basis))

    def rotate(self, rotation: Tensor) -> "Subspace":
        """The part that these orthonormal coordinates span, with them as its basis."""
        return Subspace(product(self.basis, rotation), Dense(self.rows.matmul(rotation)))

    def inside(self, point: Point) -> Point:
        """For a point whose left factor lies in the subspace."""
        return replace(point, left=product(self.basis.T, point.left))

    def outside(self, point: Point) -> Point:
        return replace(point, left=product(self.basis, point.left))

    def _orthonormal_remainder(
        self, directions: Tensor, processes: Processes, is_second_round: bool
    ) -> tuple[Tensor, float]:
        """A basis of what is new in the directions, which are overwritten, and the least share of one that it kept."""
        known = product(self.basis.T, directions)
        directions -= product(self.basis, known)
        gram = placed(product(directions.T, directions))
        known_squares = known.square().sum(0).to(gram)
        rounding = torch.finfo(directions.dtype).eps * known_squares
        lengths = (gram.diagonal() + (known_squares if is_second_round else rounding)).sqrt().clamp(min=1e-150)
        squares, vectors = eigh(gram / lengths / lengths[:, None])
        kept = squares > (_STILL_NEW if is_second_round else _LEAST_NEW * torch.finfo(directions.dtype).eps)
        mixture = vectors[:, kept] / squares[kept].sqrt().to(vectors) / lengths[:, None]
        growth = (mixture.square().T @ (gram.diagonal() + known_squares)).max() if kept.any() else 1.0
        mixture, growth = processes.agree((mixture, float(growth)))
        return product(directions, mixture.to(directions)), 1 / growth
