"""The leading eigenpairs of a covariance operator."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from tracenorm_torch.linalg.decompositions.power import power_iteration
from tracenorm_torch.linalg.operators.base import LinearOperator
from tracenorm_torch.linalg.small import check_products, eigh, on_host, placed, without
from tracenorm_torch.runtime.randomness import gaussian, generator_from

_SEED = 1623  # fixed, so that a spectrum depends on the data alone
_OVERSAMPLING = 16
_TRACE_PROBES = 32  # they put the sum of the other eigenvalues within about 1%


@dataclass(frozen=True)
class Spectrum:
    """Leading eigenpairs of a positive semidefinite matrix, and the mean of all its eigenvalues."""

    vectors: Tensor  # (d, m), orthonormal
    values: Tensor  # (m,), falling, in float64 on the host
    mean: float

    @classmethod
    def of(cls, operator: LinearOperator, count: int) -> Self:
        """About `count` pairs by a randomized SVD, or all of them where that takes no more products."""
        size, peers = operator.shape[0], operator.peers
        if size <= 2 * count:
            dense = check_products(placed(operator.to_dense()))
            values, vectors = eigh((dense + dense.T) / 2)
            values = peers.agree(values.flip(0).clamp(min=0))
            return cls(peers.first(vectors.flip(1).to(operator.device, operator.dtype)), values, float(values.mean()))

        generator = generator_from(_SEED)
        left, values, right = power_iteration(operator, count + _OVERSAMPLING, 1, generator)
        # Hutch++ (Meyer, Musco, Musco and Woodruff, 2021): the trace within the sketch, and an estimate of the rest.
        probes = without(gaussian(size, _TRACE_PROBES, generator, operator.dtype, operator.device), left)
        trace = (left * right).sum(0) @ values + (probes * operator.matmul(probes)).sum() / _TRACE_PROBES
        values, mean = peers.agree((on_host(values[:count]), max(float(trace), 0.0) / size))
        return cls(peers.first(right[:, :count].contiguous()), values, mean)

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        return type(self)(self.vectors.to(device, dtype), self.values, self.mean)
