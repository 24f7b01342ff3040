"""A penalty given by a matrix."""

from typing import Any

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.penalties.base import Penalty
from tracenorm_torch.penalties.derivatives import Derivatives, QuadraticDerivatives
from tracenorm_torch.runtime.kernels import solving

_SLACK = 1e-5  # of the matrix's size: room for one that was computed in float32


class QuadraticForm(Penalty):
    """βᵀ M β, for a symmetric positive semidefinite M: a kernel matrix, or a measure of roughness.

    Negative eigenvalues of the size of float32's rounding are made positive, so that the penalty is convex.

    Args:
        matrix: M, of shape (p, p): a tensor, array or sparse matrix. A dense float64 copy is kept on the host.
    """

    @solving()
    def __init__(self, matrix: Any) -> None:
        given = as_matrix(matrix, "QuadraticForm's matrix", dtype=torch.float64, device="cpu").to_dense()
        if given.shape[0] != given.shape[1]:
            raise ValueError(f"QuadraticForm needs a square matrix, not one of shape {tuple(given.shape)}")
        if (given - given.T).abs().max() > _SLACK * given.abs().max():
            raise ValueError("QuadraticForm needs a symmetric matrix")
        self.matrix = (given + given.T) / 2
        spectrum, vectors = torch.linalg.eigh(self.matrix)
        if spectrum[0] < -_SLACK * spectrum[-1]:
            raise ValueError(
                f"QuadraticForm needs a positive semidefinite matrix, but one eigenvalue is {float(spectrum[0]):.3g}"
            )
        self.matrix -= 2 * (vectors * spectrum.clamp(max=0)) @ vectors.T

    def __repr__(self) -> str:
        return f"QuadraticForm({len(self.matrix)} × {len(self.matrix)})"

    def value(self, weights: Tensor) -> Tensor:
        return (weights * (self._matrix_for(weights) @ weights)).sum()

    def prox(self, point: Tensor, step: float | Tensor) -> Tensor:
        """Minimise step · penalty(x) + ‖x − point‖² / 2, for one step size, by solving a linear system."""
        system = 2 * float(step) * self._matrix_for(point) + torch.eye(len(point), device=point.device)
        return torch.linalg.solve(system, point)

    def differentiate(self, features: int) -> Derivatives:
        return QuadraticDerivatives(self, features)

    def _matrix_for(self, weights: Tensor) -> Tensor:
        if len(weights) != len(self.matrix):
            raise ValueError(f"{self!r} does not suit {len(weights)} features")
        return self.matrix.to(weights.device, weights.dtype)
