"""Singular value thresholding: the prox of the trace norm."""

import math
from typing import Any

import torch
from torch import Tensor

from tracenorm_torch.checks import check_number
from tracenorm_torch.linalg.decompositions.power import Triplets, dense_triplets, starting_block, triplets_within
from tracenorm_torch.linalg.intake import as_operator
from tracenorm_torch.linalg.operators.base import LinearOperator, is_wide, whole_shape
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.linalg.small import checked_scale, eigh, on_host, orthonormalize, placed
from tracenorm_torch.runtime.devices import Device
from tracenorm_torch.runtime.kernels import product, solving
from tracenorm_torch.runtime.randomness import generator_from

_SPARE = 10  # columns beyond the rank, at least
_PASSES_PER_WIDTH = 8  # then a wider block is the quicker way on
_ROUNDING_IN_EPS = 32  # residuals get no smaller than this many eps of σ₁,
_MOST_ROUNDING_IN_EPS = 1024  # and those of a large matrix may stop falling anywhere up to here
_LEVELLED_OFF = 0.95  # of the last pass's residual
_GRAM_NOISE, _LEAST_GRAM_TOL = 1e-7, 1e-6  # times σ₁: a float64 Gram matrix resolves half of the digits


def singular_value_threshold(
    A: Any,
    level: float,
    *,
    tol: float = 1e-5,
    start: Factored | None = None,
    seed: int | None = None,
    center: bool = False,
    device: Device = None,
    process_group: object = None,
    memory_budget: float | str | None = None,
) -> Factored:
    """Lower A's singular values by `level`, or to zero. It finds the rank of the answer by itself.

    The answer Z minimises ‖Z − A‖²/2 + level·‖Z‖* (Cai, Candès and Shen, 2010).

    `A`, `center` and the other keywords are as in `as_operator`.

    Args:
        level: How much to take off each singular value.
        tol: The error allowed in the Frobenius norm, relative to ‖A‖₂. With 0 it takes a dense SVD.
        start: The answer for a nearby matrix, which saves passes.

    Examples:
        >>> import torch
        >>> import tracenorm_torch as tn
        >>> Z = tn.linalg.singular_value_threshold(torch.diag(torch.tensor([5.0, 3, 1])), 2)
        >>> Z.rank, round(Z.trace_norm(), 3)
        (2, 4.0)
    """
    level, tol = check_number("level", level, least=0), check_number("tol", tol, least=0)
    operator = as_operator(A, center=center, device=device, process_group=process_group, memory_budget=memory_budget)
    if start is not None and (not isinstance(start, Factored) or start.shape[1] != operator.shape[1]):
        raise ValueError(f"start must be a Factored matrix with {operator.shape[1]} columns, as A has")
    generator = generator_from(seed, operator.processes)
    with solving():
        if tol == 0:
            return exact_threshold(operator, level)
        return threshold(operator, level, generator, None if start is None else start.right, tol)


def threshold(
    operator: LinearOperator,
    level: float,
    generator: torch.Generator,
    start: Tensor | None = None,
    tol: float = 1e-4,
    enough_passes: int | None = None,
) -> Factored:
    """U (S − level)₊ Vᵀ with balanced factors, by power iteration on a block that grows until it holds the rank.

    `start` holds guesses at right vectors, such as the last answer's `right`. It stops when the residuals, which
    bound the error in the Frobenius norm, are within tol·σ₁. A block near the full size gives way to the exact form.
    A solver that corrects its own errors may settle for `enough_passes` with a block that holds the rank.
    """
    size = min(whole_shape(operator))
    eps = torch.finfo(operator.dtype).eps
    tol, last_error = max(tol, _ROUNDING_IN_EPS * eps), math.inf
    width, passes = _width_for(0 if start is None else start.shape[1]), 0
    sample = None
    while 3 * width <= size:
        if sample is None:
            sample = operator.matmul(starting_block(operator, width, generator, start))
        left, values, start = triplets_within(operator, orthonormalize(sample, operator.processes))
        sample, passes = operator.matmul(start), passes + 1
        unit = values[0].clamp(min=torch.finfo(values.dtype).tiny)
        squares = operator.processes.sum(((sample - left * values) / unit).square_().sum(0))
        sizes, residuals = on_host(torch.stack([values, squares.sqrt() * unit]))
        rank = int((sizes > level).sum())
        has_room = rank + _SPARE // 2 <= width
        error = float(residuals[:rank].norm() / sizes[0].clamp(min=1e-300))
        if has_room and passes > 1 and _LEVELLED_OFF * last_error <= error <= _MOST_ROUNDING_IN_EPS * eps:
            tol = max(tol, error / _LEVELLED_OFF)  # a wider block would only round more
        last_error = error
        if has_room and (passes == enough_passes or _has_settled(sizes, residuals, level, tol, passes, size)):
            return _shrunk((left, values, start), level)
        if not has_room or passes == _PASSES_PER_WIDTH:
            width, passes, sample = 2 * width, 0, None
    return exact_threshold(operator, level) if tol < _LEAST_GRAM_TOL else _gram_threshold(operator, level)


def exact_threshold(operator: LinearOperator, level: float) -> Factored:
    """The same from the full SVD of the dense matrix."""
    return _shrunk(dense_triplets(operator), level)


def _shrunk(triplets: Triplets, level: float) -> Factored:
    left, values, right = triplets
    roots = (values[: int((values > level).sum())] - level).sqrt()
    return Factored(left[:, : len(roots)] * roots, right[:, : len(roots)] * roots)


def _gram_threshold(operator: LinearOperator, level: float) -> Factored:
    """From the smaller Gram matrix in float64: several times as fast as an SVD, and good to about 1e-8·σ₁."""
    dense, processes = operator.to_dense(), operator.processes
    tall = dense.T if is_wide(operator) else dense
    unit = checked_scale(tall, processes) or 1.0
    precise = tall.double() / unit
    squares, vectors = eigh(placed(processes.sum(precise.T @ precise)))
    values = unit * squares.flip(0).clamp(min=0).sqrt()
    values = values[values > max(level, _GRAM_NOISE * float(values[0]))]
    vectors, roots = vectors.flip(1)[:, : len(values)], (values - level).sqrt()
    long = product(tall, (vectors * (roots / values).to(vectors)).to(tall))
    short = (vectors * roots.to(vectors)).to(tall)
    return Factored(short, long) if is_wide(operator) else Factored(long, short)


def _width_for(rank: int) -> int:
    return rank + max(_SPARE, rank // 4)


def _has_settled(values: Tensor, residuals: Tensor, level: float, tol: float, passes: int, size: int) -> bool:
    """Whether the kept triplets are accurate, and no other value can be on its way above the level."""
    rank, allowed = int((values > level).sum()), tol * float(values[0])
    # A missed value shows in the residuals by its share of the block, which starts small and grows with each pass.
    growth = (float(values[rank]) / (level + allowed or 1)) ** (2 * passes - 1)
    dilution = max(4, 2 * (size / len(values)) ** 0.5 * growth)
    return bool(residuals[:rank].norm() <= allowed and values[rank] + dilution * residuals[rank] <= level + allowed)
