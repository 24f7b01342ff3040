"""Block power iteration: the solvers' oracle."""

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.base import LinearOperator, is_wide
from tracenorm_torch.linalg.small import orthonormalize, thin_svd
from tracenorm_torch.runtime.kernels import product
from tracenorm_torch.runtime.randomness import gaussian

Triplets = tuple[Tensor, Tensor, Tensor]  # U (rows, m), S (m,) in falling order, V (columns, m)


def power_iteration(
    operator: LinearOperator, width: int, passes: int, generator: torch.Generator, start: Tensor | None = None
) -> Triplets:
    """The leading Ritz triplets after `passes` products with A and as many with Aᵀ (at least one each).

    `start` holds guesses at right vectors. There are min(width, rows, columns) triplets, with Uᵀ A V = diag(S), so
    that each value is a lower bound. It syncs with the host once.
    """
    block = starting_block(operator, width, generator, start)
    return triplets_within(operator, iterated_range(operator, operator.matmul(block), passes - 1))


def starting_block(
    operator: LinearOperator, width: int, generator: torch.Generator, start: Tensor | None = None
) -> Tensor:
    """`start`, trimmed or padded with Gaussian columns to (columns, min(width, columns))."""
    columns = operator.shape[1]
    width = min(width, columns)
    given = 0 if start is None else min(width, start.shape[1])
    fresh = gaussian(columns, width - given, generator, operator.dtype, operator.device)
    return fresh if start is None else torch.cat([start[:, :given].to(fresh), fresh], 1)


def iterated_range(operator: LinearOperator, sample: Tensor, iterations: int) -> Tensor:
    """An orthonormal basis of (A Aᵀ)^iterations @ sample."""
    basis = orthonormalize(sample, operator.processes)
    for _ in range(iterations):
        basis = orthonormalize(operator.matmul(orthonormalize(operator.rmatmul(basis))), operator.processes)
    return basis


def triplets_within(operator: LinearOperator, basis: Tensor) -> Triplets:
    """The SVD of Q Qᵀ A for an orthonormal Q, from one product with Aᵀ."""
    right, values, rotation = thin_svd(operator.rmatmul(basis))
    return product(basis, rotation), values, right


def triplets_along(operator: LinearOperator, basis: Tensor) -> Triplets:
    """The SVD of A Q Qᵀ for an orthonormal Q, from one product with A."""
    left, values, rotation = thin_svd(operator.matmul(basis), operator.processes)
    return left, values, product(basis, rotation)


def dense_triplets(operator: LinearOperator) -> Triplets:
    """All singular triplets, from the dense matrix."""
    dense = operator.to_dense()
    return thin_svd(dense.T)[::-1] if is_wide(operator) else thin_svd(dense, operator.processes)
