"""Dense steps on thin blocks and small square matrices."""

import torch
from torch import Tensor

from tracenorm_torch.linalg.collectives import ALONE, Ranks


def on_host(matrix: Tensor) -> Tensor:
    """Small matrices are factorised on the CPU in float64: it is accurate, and a device call would sync anyway."""
    return matrix.to("cpu", torch.float64)


def orthonormalize(block: Tensor, ranks: Ranks = ALONE) -> Tensor:
    """Orthonormal columns whose span contains the block's, even if it is rank-deficient. Rows may be spread."""
    basis, triangle = torch.linalg.qr(block)
    if ranks.size == 1:
        return basis
    # Tall-skinny QR: factorise the stack of every rank's triangle.
    heights = ranks.gather(len(triangle))
    mine = slice(sum(heights[: ranks.index]), sum(heights[: ranks.index + 1]))
    stack = block.new_zeros(sum(heights), block.shape[1])
    stack[mine] = triangle
    return basis @ ranks.first(torch.linalg.qr(ranks.sum(stack)).Q)[mine]


def without(block: Tensor, basis: Tensor) -> Tensor:
    """The part of the block that is orthogonal to an orthonormal basis."""
    return block - basis @ (basis.T @ block)
