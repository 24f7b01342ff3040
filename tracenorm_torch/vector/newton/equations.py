"""The optimality conditions that a path keeps, and how nearly it must keep them."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from tracenorm_torch.penalties.derivatives import Derivatives
from tracenorm_torch.penalties.prox import soft_threshold
from tracenorm_torch.vector.risk.linear import LinearRisk

_RIDGES = (1e-13, 1e-10, 1e-7, 1e-4, 1e-1)  # on a unit diagonal; the first suits any Hessian that is merely singular
_LEAST_DIAGONAL = 1e-250  # below it, scaling a row to a unit diagonal would overflow


@dataclass(frozen=True)
class Equations:
    """∇C(θ) + lam·∇J(β) = 0, where a coefficient at a kink of J takes the subgradient that fits best.

    A face of J is given by `signs`: ±1 for the kinked coefficients that are active, and 0 for all other entries.
    Vectors have an entry for each coefficient and a last one for the intercept.
    """

    risk: LinearRisk
    penalty: Derivatives
    kinks: Tensor
    tolerance: Tensor

    def signs(self, point: Tensor) -> Tensor:
        return point.sign() * (self.kinks > 0)

    def free(self, signs: Tensor) -> Tensor:
        """The entries that may move on a face."""
        mask = (self.kinks == 0) | (signs != 0)
        mask[-1] = self.risk.has_intercept
        return mask

    def penalty_gradient(self, points: Tensor, signs: Tensor | float = 0.0) -> Tensor:
        """∇J on a face, for one point or a batch. Without signs, that of J's smooth remainder."""
        gradient = self.penalty.gradients(torch.atleast_2d(points)[:, :-1])
        return F.pad(gradient, (0, 1)).view(points.shape) + self.kinks * signs

    def gaps(self, lams: Tensor | float, points: Tensor, gradients: Tensor) -> Tensor:
        """The subgradient of least size, for the columns as the user gave them. `lams` is a number or (m, 1)."""
        gradient = gradients + lams * self.penalty_gradient(points, self.signs(points))
        gradient[..., -1] *= self.risk.has_intercept
        gradient[..., :-1] += gradient[..., -1:] * self.risk.centres
        return torch.where(points == 0, soft_threshold(gradient, lams * self.kinks), gradient)

    def scaled_gap(self, gaps: Tensor) -> Tensor:
        """Each point's largest gap, in tolerances. NaN counts as infinite."""
        return (gaps.abs() / self.tolerance).nan_to_num(torch.inf, torch.inf).amax(-1)

    def with_penalty(self, hessian: Tensor, lam: float, point: Tensor, free: Tensor) -> Tensor:
        """The objective's Hessian in the free entries, from the loss's."""
        index = free[:-1].nonzero()[:, 0]
        total = hessian.clone()
        total[: len(index), : len(index)] += lam * self.penalty.hessian(point[:-1], index)
        return total

    def move(self, lam: float, point: Tensor, step: Tensor, free: Tensor, diagonal: Tensor) -> Tensor:
        """The point after a Newton step. `diagonal` is that of the loss's Hessian in the free entries."""
        prox_steps = torch.zeros_like(point).masked_scatter(free, torch.where(diagonal > 0, lam / diagonal, 0))
        return torch.cat([self.penalty.move(point[:-1], step[:-1], prox_steps[:-1]), point[-1:] + step[-1:]])


def factorize(hessian: Tensor, free: Tensor) -> Callable[[Tensor], Tensor]:
    """Multiplication by the inverse of a Hessian in the free entries, for vectors or rows. Other entries become 0."""
    diagonal = hessian.diagonal()
    scale = torch.where(diagonal > _LEAST_DIAGONAL, diagonal.rsqrt(), 1)
    balanced = hessian * scale * scale[:, None]
    for ridge in _RIDGES:
        balanced.diagonal().add_(ridge)
        factor, failure = torch.linalg.cholesky_ex(balanced)
        if not failure:
            break

    def solve(vectors: Tensor) -> Tensor:
        solution = torch.cholesky_solve((torch.atleast_2d(vectors)[:, free] * scale).T, factor).T * scale
        return torch.zeros_like(vectors).masked_scatter(free, solution)

    return solve
