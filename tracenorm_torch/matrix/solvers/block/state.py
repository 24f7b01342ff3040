"""What the block method carries from step to step."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tracenorm_torch.linalg.small import orthonormalize
from tracenorm_torch.matrix.risk.base import Point
from tracenorm_torch.matrix.solvers.block.preconditioner import FeaturePreconditioner
from tracenorm_torch.matrix.solvers.monitor import MonitoredState
from tracenorm_torch.matrix.solvers.subspace import Subspace
from tracenorm_torch.matrix.solvers.tf32 import TF32Switch


@dataclass(frozen=True)
class Iterate:
    """W = U S Vᵀ and an intercept."""

    point: Point  # with factors U√S and V√S
    singular_values: Tensor  # S, in float64 on the host
    risk: float  # without any ridge
    lam: float  # as given, or the present multiplier of a constraint

    @property
    def norm(self) -> float:
        return float(self.singular_values.sum())

    def singular_vectors(self) -> tuple[Tensor, Tensor]:
        """U and V."""
        roots = self.singular_values.sqrt().to(self.point.right)
        return self.point.left / roots, self.point.right / roots

    def inside(self, space: Subspace) -> Self:
        """With U in the subspace's coordinates."""
        return replace(self, point=space.inside(self.point))

    def outside(self, space: Subspace) -> Self:
        """With U back in the features' coordinates."""
        return replace(self, point=space.outside(self.point))


@dataclass(frozen=True)
class Sketch:
    """The power iteration's state: where the next atoms are likely to be found, and in what precision to look."""

    space: Subspace  # holds U, the last step's move, and the left vectors that go with the probes
    probes: Tensor  # (k, m): guesses at the right vectors of the next atoms
    preconditioner: FeaturePreconditioner
    is_low_precision: bool  # whether directions may still come from bfloat16 products
    tf32: TF32Switch
    last_gain: float = 0.0  # the last step's, as a share of the merit; before the first, infinite
    next_rate: float = 0.0  # the singular value of the best atom in the subspace that has not been added
    gradient: Tensor | None = None  # (d, k): G at the iterate, where other work has formed it

    def right_vectors(self, iterate: Iterate) -> Tensor:
        """[V, probes], orthonormal."""
        own = iterate.point.right / iterate.singular_values.sqrt().to(self.probes)
        outputs, rank = own.shape
        fresh = orthonormalize(torch.cat([own, self.probes], 1)[:, :outputs])[:, rank:]
        return torch.cat([own, fresh], 1)


@dataclass(frozen=True)
class BlockState(MonitoredState):
    iterate: Iterate
    sketch: Sketch
    gradient_products: Tensor  # (d, r + m): G @ [V, probes]
