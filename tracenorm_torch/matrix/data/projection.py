"""A fit within a fixed subspace of the features: the usual problem on X @ P, with a model that takes X as given."""

import zlib
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.linalg.operators.rows import Dense, RowMatrix
from tracenorm_torch.linalg.small import on_host
from tracenorm_torch.matrix.data.feature_map import FeatureMap
from tracenorm_torch.matrix.data.training_set import TrainingSet
from tracenorm_torch.runtime.summation import row_product


@dataclass(frozen=True, kw_only=True)
class ProjectedMap(FeatureMap):
    """x ↦ (x − centre) · P. Unlike the other maps it stores its rows, which are few numbers each."""

    projection: Tensor  # P, (d, m)
    squares: Tensor  # (m,)

    def apply(self, matrix: RowMatrix) -> RowMatrix:
        return Dense(super().apply(matrix).matmul(self.projection)).distributed_over(matrix.processes)

    def to_raw(self, left: Tensor) -> Tensor:
        return self.projection @ left

    def from_raw(self, left: Tensor) -> Tensor:
        """The nearest factor that the subspace has."""
        gram, overlaps = (on_host(row_product(self.projection, other)) for other in (self.projection, left))
        return (torch.linalg.pinv(gram, hermitian=True) @ overlaps).to(left)

    def column_squares(self) -> Tensor:
        return self.squares

    def to(self, dtype: torch.dtype) -> Self:
        return replace(super().to(dtype), projection=self.projection.to(dtype), squares=self.squares.to(dtype))


def projected(data: TrainingSet, projection: Any) -> TrainingSet:
    """The same rows, seen through a user's (d, m) matrix."""
    data = data.to_float64(room=0) if data.is_rounded else data  # P may take differences that rounding has lost
    plain, risk = data.feature_map, data.risk
    with risk.processes.failing_together():
        if plain.scale is not None or plain.whiten:
            raise ValueError("projection takes the place of standardize and whiten: give one or the others")
        matrix = as_matrix(projection, "projection", dtype=risk.dtype, device=risk.device).to_dense()
        if len(matrix) != risk.shape[0]:
            raise ValueError(f"projection has {len(matrix)} rows, but X has {risk.shape[0]} features")
    checksum = f"a matrix with the checksum {zlib.crc32(matrix.float().cpu().numpy().tobytes()):x}"
    risk.processes.check_same({"projection": checksum})
    squares = risk.processes.sum(risk.weights @ risk.embed(matrix).square_())
    result = TrainingSet(
        data.examples, ProjectedMap(plain.moments, plain.is_centred, None, projection=matrix, squares=squares)
    )
    result.settings["projection"] = checksum
    return result
