"""A factor's inverse Hessian on sparse data, a row at a time.

A word's curvature lies in the few classes whose rows have it, and a class's in a few words. A Kronecker guess spreads
it over all directions, and is then some tens of times too low in those few. So they are taken exactly, by Woodbury's
identity.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.sparse import Sparse, csr_tensor, weighted_sums
from tracenorm_torch.matrix.risk.base import Point, Risk
from tracenorm_torch.matrix.risk.examples import ExampleRisk
from tracenorm_torch.matrix.risk.residual import Gradient, Residual
from tracenorm_torch.runtime.memory import chunks, rows_per_chunk

_SHRINKAGE = 0.02  # of a row's curvature stays spread, which keeps its system well scaled


def weight_curvatures(risk: Risk, point: Point) -> Tensor | None:
    """About the Hessian's diagonal in the weights, (d, k), if X is wide and sparse and there is room."""
    if not risk.is_wide_and_sparse or 8 * math.prod(risk.shape) * risk.dtype.itemsize > risk.budget:
        return None
    assert isinstance(risk, ExampleRisk)
    stored = getattr(risk.features, "matrix", None)
    if risk.processes.any(not isinstance(stored, Sparse)):
        return None
    assert isinstance(stored, Sparse) and risk.column_squares is not None

    def curvatures() -> Iterator[tuple[slice, Tensor]]:
        return ((rows, risk.loss.curvature(s, risk.targets[rows]).clamp(min=0)) for rows, s in risk.scores(point))

    to_mapped = (risk.column_squares[:, None] / stored.squared.rmatmul(risk.weights[:, None])).nan_to_num_(0, 0)
    by_rows = Residual(curvatures, risk.weights, risk.shape[1], risk.processes)
    return Gradient(stored.squared, by_rows, risk.budget).to_dense().mul_(to_mapped)


class StiffInverse:
    """Multiplies row j by about (Σ_c curvatures[j, c] · v_c v_cᵀ + diag(damping))⁻¹, for the rows v_c of `vectors`.

    A row's `count` largest terms are exact. For the others, v_c v_cᵀ is taken as diag(`usual`).
    """

    def __init__(self, curvatures: Tensor, vectors: Tensor, usual: Tensor, damping: Tensor | float, count: int) -> None:
        self.vectors, height = vectors.contiguous(), len(curvatures)
        self.scale, self.mixing = vectors.new_empty(height, len(usual)), vectors.new_empty(height, count, count)
        places, identity = self.mixing.new_empty(height, count, dtype=torch.long), torch.eye(count).to(vectors)
        for rows in chunks(height, rows_per_chunk(max(count * usual.nbytes, curvatures[0].nbytes), vectors.device)):
            own = curvatures[rows].contiguous()
            places[rows] = own.topk(count, 1, sorted=False).indices.sort(1).values
            exact, totals = own.gather(1, places[rows]), own.sum(1, keepdim=True)
            others = (totals - exact.sum(1, keepdim=True)).clamp_(min=0) + _SHRINKAGE * totals
            self.scale[rows], roots = (others * usual + damping).reciprocal_(), exact.sqrt_()[:, :, None]
            block = self.vectors[places[rows]].mul_(self.scale[rows, None].sqrt())
            factors, failures = torch.linalg.cholesky_ex((block @ block.mT).mul_(roots * roots.mT).add_(identity))
            halves = torch.linalg.solve_triangular(factors, identity * roots, upper=False)
            self.mixing[rows] = (halves.mT @ halves).masked_fill_(failures[:, None, None] > 0, 0)
        self.places, self.starts = places.flatten(), torch.arange(height + 1, device=vectors.device) * count
        self.pattern = csr_tensor(self.starts, self.places, vectors.new_zeros(len(self.places)), (height, len(vectors)))

    def __call__(self, block: Tensor) -> Tensor:
        step = block * self.scale
        along = torch.sparse.sampled_addmm(self.pattern, step, self.vectors.T).values()
        shares = (self.mixing * along.view(len(step), 1, -1)).sum(2).flatten()
        return step.addcmul_(self.scale, weighted_sums(self.vectors, self.places, self.starts, shares), value=-1)
