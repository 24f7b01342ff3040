"""The model of the rows' covariance that preconditions a solver's steps among all the features."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from tracenorm_torch.runtime.kernels import product
from tracenorm_torch.runtime.tensor_cores import reduced_precision


@dataclass(frozen=True)
class RowCovariance:
    """Its leading axes, and a diagonal for the rest."""

    axes: Tensor  # (d, m), orthonormal; m may be 0
    variances: Tensor  # (m,)
    rest: Tensor | None  # (d,), or None if the axes span all features

    @classmethod
    def of_diagonal(cls, diagonal: Tensor) -> Self:
        return cls(diagonal.new_zeros(len(diagonal), 0), diagonal[:0], diagonal)

    @classmethod
    def of_axes(cls, axes: Tensor, variances: Tensor, diagonal: Tensor) -> Self:
        """From the leading eigenpairs, and about the whole diagonal."""
        variances = variances.to(axes)
        variances = variances.clamp(min=torch.finfo(axes.dtype).eps * variances[0])
        if len(variances) == len(axes):
            return cls(axes, variances, None)
        rest = torch.maximum(diagonal - axes.square() @ variances, diagonal / 8)
        return cls(axes, variances, rest.clamp(max=variances[-1]))

    def inverse(self, curvatures: Tensor, damping: Tensor | float) -> Callable[[Tensor], Tensor]:
        """What multiplies each column of a block by (its curvature · covariance + its damping)⁻¹, unrounded."""
        axes, axis_scale = self.axes, 1 / (self.variances[:, None] * curvatures + damping)
        if self.rest is None:
            return reduced_precision(False)(lambda block: product(axes, product(axes.T, block).mul_(axis_scale)))
        rest_scale = (self.rest[:, None] * curvatures).add_(damping).reciprocal_()
        if not axes.shape[1]:
            return rest_scale.mul

        @reduced_precision(False)
        def apply(block: Tensor) -> Tensor:
            along = product(axes.T, block)
            step = (block - product(axes, along)).mul_(rest_scale)
            return step.add_(product(axes, along * axis_scale - product(axes.T, step)))

        return apply
