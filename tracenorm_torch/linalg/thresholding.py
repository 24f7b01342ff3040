"""Singular value thresholding: the prox of the trace norm."""

import torch
from torch import Tensor

from tracenorm_torch.linalg.factored import Factored
from tracenorm_torch.linalg.operators import LinearOperator
from tracenorm_torch.linalg.power import Triplets, starting_block, triplets_within
from tracenorm_torch.linalg.small import on_host, orthonormalize, thin_svd

_SPARE = 10  # columns beyond the rank, at least
_PASSES_PER_WIDTH = 8  # then a wider block is the quicker way on


def threshold(
    operator: LinearOperator,
    level: float,
    generator: torch.Generator,
    start: Tensor | None = None,
    tol: float = 1e-4,
) -> Factored:
    """U (S − level)₊ Vᵀ with balanced factors, by power iteration on a block that grows until it holds the rank.

    `start` holds guesses at right vectors, such as the last answer's `right`. It stops when the residuals, which
    bound the error in the Frobenius norm, are within tol·σ₁. A block near the full size gives way to the exact form.
    """
    size = min(sum(operator.ranks.gather(operator.shape[0])), operator.shape[1])
    tol = max(tol, 32 * torch.finfo(operator.dtype).eps)
    width, passes = _width_for(0 if start is None else start.shape[1]), 0
    sample = None
    while 3 * width <= size:
        if sample is None:
            sample = operator.matmul(starting_block(operator, width, generator, start))
        left, values, start = triplets_within(operator, orthonormalize(sample, operator.ranks))
        sample, passes = operator.matmul(start), passes + 1
        unit = values[0].clamp(min=torch.finfo(values.dtype).tiny)
        squares = operator.ranks.sum(((sample - left * values) / unit).square_().sum(0))
        sizes, residuals = on_host(torch.stack([values, squares.sqrt() * unit]))
        rank = int((sizes > level).sum())
        if rank + _SPARE // 2 <= width and _has_settled(sizes, residuals, rank, level, tol):
            return shrunk((left, values, start), level)
        if rank + _SPARE // 2 > width or passes == _PASSES_PER_WIDTH:
            width, passes, sample = 2 * width, 0, None
    return exact_threshold(operator, level)


def exact_threshold(operator: LinearOperator, level: float) -> Factored:
    """The same from the full SVD of the dense matrix."""
    return shrunk(dense_triplets(operator), level)


def dense_triplets(operator: LinearOperator) -> Triplets:
    """All singular triplets, from the dense matrix."""
    dense = operator.to_dense()
    if operator.ranks.size == 1 and dense.shape[0] < dense.shape[1]:
        return thin_svd(dense.T)[::-1]
    return thin_svd(dense, operator.ranks)


def shrunk(triplets: Triplets, level: float) -> Factored:
    left, values, right = triplets
    roots = (values[: int((values > level).sum())] - level).sqrt()
    return Factored(left[:, : len(roots)] * roots, right[:, : len(roots)] * roots)


def _width_for(rank: int) -> int:
    return rank + max(_SPARE, rank // 4)


def _has_settled(values: Tensor, residuals: Tensor, rank: int, level: float, tol: float) -> bool:
    """Whether the kept triplets are accurate, and the next value is clearly not on its way above the level."""
    allowed = tol * values[0]
    return bool(residuals[:rank].norm() <= allowed and values[rank] + 4 * residuals[rank] <= level + allowed)
