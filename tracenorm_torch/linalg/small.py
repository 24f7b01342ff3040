"""Dense steps on thin blocks and small square matrices."""

import torch
from torch import Tensor

from tracenorm_torch.linalg.collectives import ALONE, Ranks
from tracenorm_torch.linalg.kernels import product

_LEAST_CHOLESKY_WORK = 2**20  # multiply-adds; below this Householder QR is as quick


def on_host(matrix: Tensor) -> Tensor:
    """Small matrices are factorised on the CPU in float64: it is accurate, and a device call would sync anyway."""
    return matrix.to("cpu", torch.float64)


def check_products(small: Tensor) -> Tensor:
    """A host matrix that came from an operator's products, which must be finite."""
    if not small.isfinite().all():
        raise ValueError("the matrix's products hold NaN or infinity")
    return small


def thin_qr(block: Tensor, ranks: Ranks = ALONE) -> tuple[Tensor, Tensor]:
    """Q and R with Q R = block. Q is orthonormal even if the block is rank-deficient. Rows may be spread."""
    basis, triangle = _cholesky_qr(block) or torch.linalg.qr(block)
    if ranks.size == 1:
        return basis, triangle
    # Tall-skinny QR: factorise the stack of every rank's triangle.
    heights = ranks.gather(len(triangle))
    mine = slice(sum(heights[: ranks.index]), sum(heights[: ranks.index + 1]))
    stack = block.new_zeros(sum(heights), block.shape[1])
    stack[mine] = triangle
    rotation, triangle = torch.linalg.qr(ranks.sum(stack))
    return basis @ ranks.first(rotation)[mine], ranks.first(triangle)


def orthonormalize(block: Tensor, ranks: Ranks = ALONE) -> Tensor:
    """Orthonormal columns whose span contains the block's, even if it is rank-deficient. Rows may be spread."""
    return thin_qr(block, ranks)[0]


def thin_svd(block: Tensor, ranks: Ranks = ALONE) -> tuple[Tensor, Tensor, Tensor]:
    """U, S and V with U diag(S) Vᵀ = block, for a block with few columns. Rows may be spread."""
    basis, triangle = thin_qr(block, ranks)
    inner = torch.linalg.svd(check_products(on_host(triangle)), full_matrices=False)
    left, values, right = (part.to(block) for part in inner)
    return product(basis, left), values, right.T


def without(block: Tensor, basis: Tensor) -> Tensor:
    """The part of the block that is orthogonal to an orthonormal basis."""
    return block - basis @ (basis.T @ block)


def _cholesky_qr(block: Tensor) -> tuple[Tensor, Tensor] | None:
    """QR by two rounds of Cholesky on the Gram matrix, or None where that is slower or loses accuracy.

    A GPU keeps to Householder QR, which needs no sync.
    """
    rows, width = block.shape
    if block.device.type != "cpu" or rows < 4 * width or rows * width**2 < _LEAST_CHOLESKY_WORK:
        return None
    triangle = identity = torch.eye(width, dtype=block.dtype, device=block.device)
    for is_last in (False, True):
        gram = product(block.T, block)
        is_near = bool(torch.linalg.matrix_norm(gram - identity, 1) < 0.5)  # then one round is exact to rounding
        factor, failed = torch.linalg.cholesky_ex(gram.double(), upper=True)
        if failed or (is_last and not is_near):
            return None
        factor = factor.to(block.dtype)
        block, triangle = torch.linalg.solve_triangular(factor, block, upper=True, left=False), factor @ triangle
        if is_near:
            break
    return block, triangle
