"""The conditional-gradient move: bring in every atom that pays, and re-weigh them all."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tracenorm_torch.linalg.small import on_host, thin_svd, without
from tracenorm_torch.matrix.risk.base import Point, Risk
from tracenorm_torch.matrix.solvers.block.merit import Price
from tracenorm_torch.matrix.solvers.block.subspace import Subspace
from tracenorm_torch.runtime.kernels import product


@dataclass(frozen=True)
class Candidates:
    """The descent direction's leading singular triplets within a subspace, orthogonal to the present atoms."""

    left: Tensor  # (q, m)
    right: Tensor  # (k, m)
    slopes: Tensor  # (m,) on the host: the singular values
    present_slopes: Tensor  # (r,) on the host: how fast the risk falls along each present atom

    def count_above(self, level: float) -> int:
        return int((self.slopes > level).sum())


def candidates_within(risk: Risk, space: Subspace, point: Point, sizes: Tensor) -> Candidates:
    """The Rayleigh-Ritz half of a power iteration, for a balanced point with these singular values."""
    roots = sizes.sqrt().to(point.right)
    left, right = point.left / roots, point.right / roots
    descent = risk.residual(point).rmatmul(space.rows).neg_()  # (k, q)
    present_slopes = (right * product(descent, left)).sum(0)
    new_right, slopes, new_left = thin_svd(without(without(descent, right).T, left).T)
    count = max(0, min(descent.shape) - point.rank)
    slopes, present_slopes = risk.ranks.agree((on_host(slopes[:count]), on_host(present_slopes)))
    return Candidates(
        risk.ranks.first(new_left[:, :count]), risk.ranks.first(new_right[:, :count]), slopes, present_slopes
    )


def reweighed(
    risk: Risk, space: Subspace, point: Point, sizes: Tensor, value: float, new: Candidates, count: int, price: Price
) -> Point:
    """The point with `count` candidates added. Each atom takes its own Newton step, and one that reaches 0 leaves."""
    roots = sizes.sqrt().to(point.right)
    left = torch.cat([point.left / roots, new.left[:, :count]], 1)
    right = torch.cat([point.right / roots, new.right[:, :count]], 1)
    embedded = product(space.rows, left)
    total, lam = price.at(value, float(sizes.sum()))
    gains = torch.cat([new.present_slopes, new.slopes[:count]]) - lam
    curvatures = risk.ranks.agree(on_host(risk.atom_curvatures(point, embedded, right)))
    # Where the loss is flat, no step should promise more than the whole objective.
    curvatures = torch.maximum(curvatures, gains.clamp(min=0) ** 2 / (2 * abs(total) + 1e-300)).clamp(min=1e-300)
    present = torch.cat([sizes, sizes.new_zeros(count)])
    move = (present + gains / curvatures).clamp(min=0) - present
    best, least, length = point, total + 2 * torch.finfo(risk.dtype).eps * abs(total), 1.0
    for attempt in range(16):
        tried = present + length * move
        kept = tried.nonzero()[:, 0].to(right.device)
        roots = tried[tried > 0].sqrt().to(right)
        moved = Point(left[:, kept] * roots, right[:, kept] * roots, point.bias, embedded[:, kept].mul_(roots))
        reached = price.at(float(risk.value(moved)), float(tried.sum()))[0]
        if reached <= least:
            best, least = moved, reached
        elif best is not point:
            break
        if best is not point and total - reached < 0.01 * abs(total):  # only a long move is worth refining
            break
        length /= 2 if attempt < 6 else 8
    return best
