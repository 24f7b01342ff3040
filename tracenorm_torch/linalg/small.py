"""Dense steps on thin blocks and small square matrices.

Small matrices are factorised in float64, where `placed` puts them. Eigenvalues and singular values come back on the
host, where decisions are taken, and vectors stay beside the matrix. cuSOLVER has reported success with a wrong
result, so what a GPU returns is checked against a probe vector, and computed again on the host if it fails.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from tracenorm_torch.runtime.collectives import ALONE, Processes
from tracenorm_torch.runtime.kernels import product
from tracenorm_torch.runtime.summation import PIECE_ROWS, row_product

WIDEST_ON_HOST = 256  # up to here a CPU factorises as quickly as a GPU
_MOST_RESIDUAL = 1e-10  # relative; rounding in float64 leaves about 1e-14, and a failure about 1
_LEAST_CHOLESKY_WORK = 2**20  # multiply-adds; below this Householder QR is as quick
_LONG_ROWS = 16 * PIECE_ROWS  # up to here one float32 QR keeps about five digits
_CPU_QR_ROWS, _GPU_QR_ROWS = 2 * PIECE_ROWS, 16 * PIECE_ROWS  # in one float32 QR; on a GPU each costs many launches


class NotFiniteError(ValueError):
    """An operator's products hold NaN or infinity."""


def on_host(matrix: Tensor) -> Tensor:
    """In float64 on the CPU."""
    return matrix.to("cpu", torch.float64)


def placed(matrix: Tensor, width: int | None = None, device: torch.device | None = None) -> Tensor:
    """In float64, where a factorisation of this width belongs: on the host, unless it is wide and there is a GPU.

    The width and the device are by default the matrix's own.
    """
    width = min(matrix.shape) if width is None else width
    return matrix.to(device or matrix.device, torch.float64) if width > WIDEST_ON_HOST else on_host(matrix)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The rising eigenvalues and the eigenvectors of a placed matrix, from its lower triangle."""

    def residuals(values: Tensor, vectors: Tensor) -> list[Tensor]:
        probe = _probe(vectors)
        mismatch = _mirrored(matrix) @ (vectors @ probe) - vectors @ (values * probe)
        return [_relative(mismatch, values), _skew(vectors)]

    values, vectors = _checked(torch.linalg.eigh, residuals, matrix)
    return on_host(values), vectors


def eigvalsh(matrix: Tensor) -> Tensor:
    """The rising eigenvalues of a placed matrix, from its lower triangle."""

    def residuals(values: Tensor) -> list[Tensor]:
        mismatch = torch.stack([values.sum() - matrix.trace(), values.norm() - _mirrored(matrix).norm()])
        return [_relative(mismatch, values)]

    return on_host(_checked(lambda square: [torch.linalg.eigvalsh(square)], residuals, matrix)[0])


def svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """U, S and Vh of a placed matrix, in the thin form."""

    def residuals(left: Tensor, values: Tensor, right: Tensor) -> list[Tensor]:
        probe = _probe(matrix)
        return [_relative(matrix @ probe - left @ (values * (right @ probe)), values), _skew(left), _skew(right.T)]

    left, values, right = _checked(lambda whole: torch.linalg.svd(whole, full_matrices=False), residuals, matrix)
    return left, on_host(values), right


def svdvals(matrix: Tensor) -> Tensor:
    """The falling singular values of a placed matrix."""

    def residuals(values: Tensor) -> list[Tensor]:
        return [_relative(values.norm() - matrix.norm(), values)]

    return on_host(_checked(lambda whole: [torch.linalg.svdvals(whole)], residuals, matrix)[0])


def qr(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Q and R of a placed matrix."""

    def residuals(basis: Tensor, triangle: Tensor) -> list[Tensor]:
        probe = _probe(matrix)
        return [_relative(matrix @ probe - basis @ (triangle @ probe), matrix), _skew(basis)]

    basis, triangle = _checked(torch.linalg.qr, residuals, matrix)
    return basis, triangle


def solve(matrix: Tensor, block: Tensor) -> Tensor:
    """matrix⁻¹ @ block, for a placed matrix. The result lies beside it."""

    def residuals(solution: Tensor) -> list[Tensor]:
        probe = _probe(solution)
        return [_relative(matrix @ (solution @ probe) - block @ probe, matrix.norm() * solution.norm())]

    block = block.to(matrix)
    return _checked(lambda square: [torch.linalg.solve(square, block.to(square))], residuals, matrix)[0]


def cholesky(matrix: Tensor) -> Tensor | None:
    """The lower Cholesky factor of a symmetric float64 matrix, or None if it is not positive definite."""

    def residuals(factor: Tensor, failed: Tensor) -> list[Tensor]:
        probe = _probe(matrix)
        return [_relative(matrix @ probe - factor @ (factor.T @ probe), matrix).masked_fill(failed != 0, 0)]

    factor, failed = _checked(torch.linalg.cholesky_ex, residuals, matrix)
    return None if failed else factor


def check_products(small: Tensor) -> Tensor:
    """A small matrix that came from an operator's products, which must be finite."""
    if not small.isfinite().all():
        raise NotFiniteError("the matrix's products hold NaN or infinity")
    return small


def largest_entry(block: Tensor, processes: Processes = ALONE) -> Tensor:
    """The largest magnitude over all processes. Dividing by it keeps squares within float32's range."""
    return processes.max(torch.stack(block.aminmax()).abs().max() if block.numel() else block.new_zeros(()))


def checked_scale(block: Tensor, processes: Processes = ALONE) -> float:
    """`largest_entry` as a number, for a block that came from an operator's products and so must be finite."""
    return float(check_products(on_host(largest_entry(block, processes))))


def stacked(block: Tensor, processes: Processes) -> tuple[Tensor, slice]:
    """Every process's block, one under another, and the place of this process's."""
    heights = processes.gather(len(block))
    mine = slice(sum(heights[: processes.index]), sum(heights[: processes.index + 1]))
    stack = block.new_zeros(sum(heights), block.shape[1])
    stack[mine] = block
    return processes.sum(stack), mine


def thin_qr(block: Tensor, processes: Processes = ALONE) -> tuple[Tensor, Tensor]:
    """Q and R with Q R = block. Q is orthonormal even if the block is rank-deficient. Rows may be distributed."""
    basis, triangle = _cholesky_qr(block) or _householder_qr(block)
    if processes.size == 1:
        return basis, triangle
    # Tall-skinny QR: factorise the stack of every process's triangle.
    stack, mine = stacked(triangle, processes)
    rotation, triangle = torch.linalg.qr(stack)
    return basis @ processes.first(rotation)[mine], processes.first(triangle)


def orthonormalize(block: Tensor, processes: Processes = ALONE) -> Tensor:
    """Orthonormal columns whose span contains the block's, even if it is rank-deficient. Rows may be distributed."""
    return thin_qr(block, processes)[0]


def thin_svd(block: Tensor, processes: Processes = ALONE) -> tuple[Tensor, Tensor, Tensor]:
    """U, S and V with U diag(S) Vᵀ = block, for a block with few columns. Rows may be distributed."""
    basis, triangle = thin_qr(block, processes)
    left, values, right = (part.to(block) for part in svd(check_products(placed(triangle))))
    return product(basis, left), values, right.T


def without(block: Tensor, basis: Tensor) -> Tensor:
    """The part of the block that is orthogonal to an orthonormal basis."""
    return block - basis @ row_product(basis, block)


def _checked(factorize: Callable[[Tensor], Any], residuals: Callable[..., list[Tensor]], matrix: Tensor) -> Any:
    """The parts of a factorisation, beside the matrix. A GPU's must have small residuals, which NaN has not."""
    if matrix.device.type == "cpu":
        return factorize(matrix)
    with suppress(RuntimeError):  # no convergence, or no room for the workspace
        parts = factorize(matrix)
        if torch.stack(residuals(*parts)).max() <= _MOST_RESIDUAL:
            return parts
    return [part.to(matrix.device) for part in factorize(on_host(matrix))]


def _probe(matrix: Tensor) -> Tensor:
    """A fixed unit vector with no pattern, for the matrix to multiply."""
    probe = torch.arange(matrix.shape[1], dtype=matrix.dtype, device=matrix.device).square_().cos_()
    return probe / probe.norm()


def _relative(mismatch: Tensor, reference: Tensor) -> Tensor:
    return mismatch.norm() / reference.norm().clamp(min=torch.finfo(torch.float64).tiny)


def _skew(basis: Tensor) -> Tensor:
    """About how far the columns are from orthonormal."""
    probe = _probe(basis)
    return (basis.T @ (basis @ probe) - probe).norm()


def _mirrored(matrix: Tensor) -> Tensor:
    return matrix.tril() + matrix.tril(-1).T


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
