"""Dense steps on thin blocks and small square matrices."""

import torch
from torch import Tensor

from tracenorm_torch.runtime.collectives import ALONE, Processes
from tracenorm_torch.runtime.kernels import product
from tracenorm_torch.runtime.summation import PIECE_ROWS, row_product

_LEAST_CHOLESKY_WORK = 2**20  # multiply-adds; below this Householder QR is as quick
_LONG_ROWS = 16 * PIECE_ROWS  # up to here one float32 QR keeps about five digits
_CPU_QR_ROWS, _GPU_QR_ROWS = 2 * PIECE_ROWS, 16 * PIECE_ROWS  # in one float32 QR; on a GPU each costs many launches


class NotFiniteError(ValueError):
    """An operator's products hold NaN or infinity."""


def on_host(matrix: Tensor) -> Tensor:
    """Small matrices are factorised on the CPU in float64: it is accurate, and a device call would sync anyway."""
    return matrix.to("cpu", torch.float64)


def check_products(small: Tensor) -> Tensor:
    """A host matrix that came from an operator's products, which must be finite."""
    if not small.isfinite().all():
        raise NotFiniteError("the matrix's products hold NaN or infinity")
    return small


def largest_entry(block: Tensor, processes: Processes = ALONE) -> Tensor:
    """The largest magnitude over all processes. Dividing by it keeps squares within float32's range."""
    return processes.max(torch.stack(block.aminmax()).abs().max() if block.numel() else block.new_zeros(()))


def stacked(block: Tensor, processes: Processes) -> tuple[Tensor, slice]:
    """Every process's block, one under another, and the place of this process's."""
    heights = processes.gather(len(block))
    mine = slice(sum(heights[: processes.index]), sum(heights[: processes.index + 1]))
    stack = block.new_zeros(sum(heights), block.shape[1])
    stack[mine] = block
    return processes.sum(stack), mine


def thin_qr(block: Tensor, processes: Processes = ALONE) -> tuple[Tensor, Tensor]:
    """Q and R with Q R = block. Q is orthonormal even if the block is rank-deficient. Rows may be spread."""
    basis, triangle = _cholesky_qr(block) or _householder_qr(block)
    if processes.size == 1:
        return basis, triangle
    # Tall-skinny QR: factorise the stack of every process's triangle.
    stack, mine = stacked(triangle, processes)
    rotation, triangle = torch.linalg.qr(stack)
    return basis @ processes.first(rotation)[mine], processes.first(triangle)


def orthonormalize(block: Tensor, processes: Processes = ALONE) -> Tensor:
    """Orthonormal columns whose span contains the block's, even if it is rank-deficient. Rows may be spread."""
    return thin_qr(block, processes)[0]


def thin_svd(block: Tensor, processes: Processes = ALONE) -> tuple[Tensor, Tensor, Tensor]:
    """U, S and V with U diag(S) Vᵀ = block, for a block with few columns. Rows may be spread."""
    basis, triangle = thin_qr(block, processes)
    inner = torch.linalg.svd(check_products(on_host(triangle)), full_matrices=False)
    left, values, right = (part.to(block) for part in inner)
    return product(basis, left), values, right.T


def without(block: Tensor, basis: Tensor) -> Tensor:
    """The part of the block that is orthogonal to an orthonormal basis."""
    return block - basis @ row_product(basis, block)


def _householder_qr(block: Tensor) -> tuple[Tensor, Tensor]:
    """LAPACK's sums lose digits in step with the rows, so a long float32 block is factorised in pieces."""
    most_rows = max(_CPU_QR_ROWS if block.device.type == "cpu" else _GPU_QR_ROWS, 8 * block.shape[1])
    if block.dtype == torch.float64 or len(block) <= max(_LONG_ROWS, 2 * most_rows) or block.shape[1] == 0:
        return torch.linalg.qr(block)
    pieces = [torch.linalg.qr(piece) for piece in block.tensor_split(len(block) // most_rows)]
    rotation, triangle = _householder_qr(torch.cat([piece.R for piece in pieces]))
    turns = rotation.split(block.shape[1])
    return torch.cat([piece.Q @ turn for piece, turn in zip(pieces, turns, strict=True)]), triangle


def _cholesky_qr(block: Tensor) -> tuple[Tensor, Tensor] | None:
    """QR from the Gram matrix's Cholesky factor, or None where Householder's is quicker or more accurate.

    A GPU keeps to Householder QR, which needs no sync.
    """
    rows, width = block.shape
    if block.device.type != "cpu" or rows < 8 * width or rows * width**2 < _LEAST_CHOLESKY_WORK:
        return None
    triangle = identity = torch.eye(width, dtype=torch.float64, device=block.device)
    for _ in range(2):
        gram = row_product(block, block).double()
        lengths = gram.diagonal().sqrt()
        factor, failed = torch.linalg.cholesky_ex(gram, upper=True)
        inverse = torch.linalg.solve_triangular(factor, identity, upper=True)
        growth = (inverse * lengths[:, None]).square().sum(0).max()  # of squared rounding errors
        if failed or not growth < 100 or lengths.min() ** 3 < torch.finfo(block.dtype).tiny:
            return None
        block, triangle = product(block, inverse.to(block.dtype)), factor @ triangle
        if growth < 1.5:
            break
    return block, triangle.to(block.dtype)
