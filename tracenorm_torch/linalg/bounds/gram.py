"""An operator's Gram matrix AᵀA, and a proven bound on its top eigenvalue."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import torch
from torch import Tensor

from tracenorm_torch.linalg.decompositions.basis import Basis
from tracenorm_torch.linalg.decompositions.power import starting_block
from tracenorm_torch.linalg.operators.base import LinearOperator, Transposed, is_wide, longest_side, unit_columns
from tracenorm_torch.linalg.operators.rows import Dense, RowMatrix
from tracenorm_torch.linalg.small import check_products, cholesky, eigh, largest_entry, on_host, orthonormalize, placed
from tracenorm_torch.runtime.kernels import product
from tracenorm_torch.runtime.memory import chunks

FactorT = TypeVar("FactorT")

SUMMED_ROWS = 1024  # rows summed in the working precision before the sum moves to float64
_PANEL = 416  # columns; only panels on and under the diagonal are computed
_KRYLOV_DEPTH = 8
_KRYLOV_ROUNDS = 5


def gram_matrix(operator: LinearOperator, budget: int, dtype: torch.dtype = torch.float64) -> tuple[Tensor, float]:
    """AᵀA over all processes in float64, and the relative rounding error to allow for. Products are in `dtype`."""
    size = operator.shape[1]
    gram = torch.zeros(size, size, dtype=torch.float64, device=operator.device)
    blocks = _row_blocks(operator, budget)
    if blocks is None:
        return _from_products(operator, gram, budget), 64 * torch.finfo(operator.dtype).eps
    for block in blocks:
        for rows in chunks(len(block), SUMMED_ROWS):
            _add_lower_panels(gram, block[rows].to(dtype))
    gram = operator.processes.sum(gram).tril_()
    return gram.add_(gram.tril(-1).T), SUMMED_ROWS / 2 * torch.finfo(dtype).eps


def dense_if_wide(operator: LinearOperator, budget: int) -> LinearOperator:
    """The dense form of a wide operator, if it fits: right vectors then cost no product beyond its Gram matrix's."""
    if isinstance(operator, RowMatrix) or not is_wide(operator) or not _fits_densely(operator, budget):
        return operator
    dense = Dense(operator.to_dense())
    dense.peers = operator.peers
    return dense


def top_of_gram(
    gram: Tensor, count: int, precision: float, generator: torch.Generator, start: Tensor | None
) -> tuple[float, Tensor]:
    """An upper bound on the top eigenvalue, within `precision` of it, and about `count` leading eigenvectors.

    The proof is a Cholesky factorisation of bound·I − gram, which is many times cheaper than the eigenvalues.
    """
    scale = float(check_products(on_host(gram.diagonal().max())))
    if len(gram) <= 1.5 * _KRYLOV_DEPTH * count or scale == 0:
        values, vectors = eigh(placed(gram))
        return float(values[-1]), vectors[:, -count:].flip(1).to(gram.device)
    scaled = (gram / scale).float()
    estimate, vectors = _krylov_estimate(scaled, starting_block(Dense(scaled), count, generator, start), precision)
    vectors = orthonormalize(vectors.double())

    def factorize(shift: float) -> Tensor | None:
        shifted = gram.neg()
        shifted.diagonal().add_(shift)
        return cholesky(shifted.T)  # the same matrix, in LAPACK's own layout

    guess = max(estimate * scale * (1 - 1e-6), scale)  # float32 may have rounded the estimate up
    lower, upper, factor = enclose_top(factorize, guess, precision)
    for _ in range(0 if lower == guess else 4):  # the estimate fell short, so its vectors did too
        vectors = orthonormalize(torch.cholesky_solve(vectors, factor))
    return upper, vectors


def enclose_top(
    factorize: Callable[[float], FactorT | None], lower: float, precision: float
) -> tuple[float, float, FactorT]:
    """Bounds on a matrix's top eigenvalue within a relative `precision`, from a positive lower bound.

    `factorize(t)` is a Cholesky factor of t·I − matrix, or None if there is none. The upper bound's is returned too.
    """
    reach = precision
    while (factor := factorize(upper := lower * (1 + reach))) is None:
        lower, reach = upper, 8 * reach
    while upper > lower * (1 + precision):
        middle = (lower + upper) / 2
        if (closer := factorize(middle)) is None:
            lower = middle
        else:
            upper, factor = middle, closer
    return lower, upper, factor


def _row_blocks(operator: LinearOperator, budget: int) -> Iterator[Tensor] | None:
    if isinstance(operator, RowMatrix):
        return None if operator.processes.any(operator.is_sparse) else (block for _, block in operator.blocks())
    if isinstance(operator, Transposed) and isinstance(operator.T, Dense):
        return iter([operator.T.tensor.T])
    if not _fits_densely(operator, budget):
        return None
    return iter([operator.T.to_dense().T if isinstance(operator, Transposed) else operator.to_dense()])


def _fits_densely(operator: LinearOperator, budget: int) -> bool:
    return not operator.processes.any(operator.shape[0] * operator.shape[1] * operator.dtype.itemsize > budget // 2)


def _add_lower_panels(gram: Tensor, block: Tensor) -> None:
    scale = largest_entry(block).clamp(min=torch.finfo(block.dtype).tiny)
    columns = torch.div(block.T, scale, out=block.new_empty(block.shape[::-1]))
    weight = scale.double() ** 2
    for panel in chunks(len(gram), _PANEL):
        gram[panel, : panel.stop].addcmul_(product(columns[panel], columns[: panel.stop].T), weight)


def _from_products(operator: LinearOperator, gram: Tensor, budget: int) -> Tensor:
    for columns in chunks(len(gram), max(1, budget // (8 * longest_side(operator) * operator.dtype.itemsize))):
        image = operator.matmul(unit_columns(operator, torch.arange(columns.start, columns.stop, device=gram.device)))
        scale = largest_entry(image, operator.processes).clamp(min=torch.finfo(image.dtype).tiny)
        gram[:, columns] = operator.rmatmul(image / scale).double() * scale
    return (gram + gram.T).div_(2)


def _krylov_estimate(gram: Tensor, vectors: Tensor, precision: float) -> tuple[float, Tensor]:
    """The top Ritz value and a block of Ritz vectors, by restarted block Lanczos."""
    width, estimate = vectors.shape[1], 0.0
    basis = Basis(orthonormalize(vectors), _KRYLOV_DEPTH * width)
    for _ in range(_KRYLOV_ROUNDS):
        while basis.room:
            basis.extend(product(gram, basis.columns[:, -width:]))
        values, rotation = eigh(placed(product(basis.columns.T, product(gram, basis.columns))))
        basis.restart(basis.columns @ rotation[:, -width:].flip(1).to(gram))
        previous, estimate = estimate, float(values[-1])
        if estimate <= previous * (1 + max(4 * precision, 1e-6)):
            break
    return estimate, basis.columns
