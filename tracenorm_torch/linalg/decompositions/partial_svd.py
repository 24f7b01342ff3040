"""The leading singular triplets, to a stated accuracy."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tracenorm_torch.checks import ConvergenceWarning, check_choice, check_count, check_number
from tracenorm_torch.linalg.decompositions.krylov import Bidiagonalization
from tracenorm_torch.linalg.decompositions.power import Triplets, dense_triplets, starting_block
from tracenorm_torch.linalg.intake import check_entries, shared_budget, unscanned_operator
from tracenorm_torch.linalg.operators.base import LinearOperator, whole_shape
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.linalg.operators.rows import Dense
from tracenorm_torch.linalg.operators.sparse import Sparse
from tracenorm_torch.linalg.operators.streamed import Streamed
from tracenorm_torch.linalg.small import NotFiniteError, on_host
from tracenorm_torch.runtime.devices import Device
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.runtime.randomness import generator_from

_MOST_BLOCKS = 12  # in a Krylov basis; beyond it, orthogonalising costs more than a restart loses
_ZERO = 16  # rounding units of the largest value, under which a value counts as zero
_LEAST_BLOCKS = 4  # that the matrix's smaller side must hold for a Krylov basis to fit
_CHEAP_BLOCKS = 8  # under this many, a dense SVD is the quicker
_DENSE_COPIES, _TEMPORARY_BLOCKS = 4, 6  # in memory at once, in a dense SVD and beside a Krylov basis
_LEAST_WIDTH, _LEAST_STREAMED_WIDTH = 16, 32  # of a block; a narrower one takes as long for a pass
_WIDE_ROW = 1024  # columns from which reading a row outweighs orthogonalising the wider block


@dataclass(frozen=True, eq=False)
class PartialSVD:
    """A ≈ U diag(S) Vh. It unpacks as `U, S, Vh`.

    Attributes:
        U: The left singular vectors, (rows, rank).
        S: The singular values in falling order, (rank,).
        Vh: The right singular vectors, (rank, columns).
        passes: Products with A or Aᵀ, each of which reads the data once.
        method: "lanczos", "exact" or "randomized".
        error: The estimated relative error of the least accurate value; None if it was not estimated.
        converged: Whether that is within `tol`; None if it was not estimated.
    """

    U: Tensor
    S: Tensor
    Vh: Tensor
    passes: int
    method: str
    error: float | None = None
    converged: bool | None = None

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.U, self.S, self.Vh))

    def __getitem__(self, index: int) -> Tensor:
        return (self.U, self.S, self.Vh)[index]

    def __len__(self) -> int:
        return 3


def svd(
    A: Any,
    rank: int,
    *,
    tol: float = 1e-4,
    method: str = "auto",
    max_passes: int = 1000,
    seed: int | None = None,
    center: bool = False,
    device: Device = None,
    process_group: object = None,
    memory_budget: float | str | None = None,
) -> PartialSVD:
    """Find the largest singular values and their vectors, to a stated accuracy.

    It runs block Lanczos bidiagonalisation (Golub, Luk and Overton, 1981). If `tol` is out of reach it gives a
    ConvergenceWarning and `converged == False`. Values under 16 rounding units of the largest count as zero.

    `A`, `center` and the other keywords are as in `as_operator`.

    Args:
        rank: How many triplets to find. A rank above the matrix's size gives all that there are.
        tol: The relative error allowed in each value.
        method: "lanczos" (block Krylov from a random start), "exact" (a dense SVD), or "auto" for the cheaper.
            A matrix too small for a Krylov basis is always solved exactly.
        max_passes: The most products with A or Aᵀ.

    Examples:
        >>> import torch
        >>> import tracenorm_torch as tn
        >>> U, S, Vh = tn.linalg.svd(torch.diag(torch.arange(200.0)), 2, seed=0)
        >>> S.round()
        tensor([199., 198.])
    """
    rank, max_passes = check_count("rank", rank), check_count("max_passes", max_passes, least=2)
    tol, method = check_number("tol", tol, least=0), check_choice("method", method, ("auto", "lanczos", "exact"))
    operator = unscanned_operator(A, center, device, process_group, memory_budget)  # the first product shows any NaN
    plan = _SVDPlan(
        rank=min(rank, *whole_shape(operator)),
        tol=tol,
        method=method,
        budget=shared_budget(operator, memory_budget),
        generator=generator_from(seed, operator.processes),
    )
    with solving():
        try:
            result = plan.solve(operator, max_passes)
        except NotFiniteError:
            check_entries(operator)
            raise
        if not result.converged and result.passes + 2 <= max_passes:
            result = plan.refine(operator, result, max_passes - result.passes)
    if not result.converged:
        cause = "max_passes was reached" if result.passes + 2 > max_passes else f"{operator.dtype} resolves no more"
        message = f"after {result.passes} passes the singular values may be off by {result.error:.2g}"
        warnings.warn(f"{message}, short of tol={tol:g}: {cause}", ConvergenceWarning, stacklevel=2)
    return result


@dataclass(frozen=True)
class _SVDPlan:
    """The checked settings of `svd`."""

    rank: int
    tol: float
    method: str
    budget: int
    generator: torch.Generator

    def solve(self, operator: LinearOperator, max_passes: int) -> PartialSVD:
        rows, columns = whole_shape(operator)
        size, width = min(rows, columns), self._block_width(operator)
        tallest = max(operator.processes.gather(operator.shape[0]))
        is_small = (
            size < _CHEAP_BLOCKS * width and _DENSE_COPIES * tallest * columns * operator.dtype.itemsize <= self.budget
        )
        if self.method == "exact" or size < _LEAST_BLOCKS * width or (self.method == "auto" and is_small):
            triplets = dense_triplets(operator)
            return self._result(triplets, self._error(on_host(triplets[1]), 0, operator.dtype), 1, "exact")
        affordable = self.budget // (width * (tallest + columns) * operator.dtype.itemsize) - _TEMPORARY_BLOCKS
        blocks = max(2, min(_MOST_BLOCKS, affordable, 3 * size // (4 * width) - 1))
        run = Bidiagonalization(operator, starting_block(operator, width, self.generator), blocks)
        return self._iterate(run, size, max_passes)

    def refine(self, operator: LinearOperator, rough: PartialSVD, max_passes: int) -> PartialSVD:
        """Carry on in float64 where float32's rounding stood in the way, if the data can be read in it."""
        if operator.dtype == torch.float64 or not isinstance(operator, Dense | Sparse | Streamed):
            return rough
        precise = as_matrix(
            operator, dtype=torch.float64, processes=operator.processes, budget=self.budget, check_finite=False
        )
        fine = self.solve(precise, max_passes)
        error = (fine.error or 0) + torch.finfo(operator.dtype).eps / 2
        U, S, Vh = (part.to(operator.dtype) for part in fine)
        return PartialSVD(U, S, Vh, rough.passes + fine.passes, fine.method, error, error <= self.tol)

    def _iterate(self, run: Bidiagonalization, size: int, max_passes: int) -> PartialSVD:
        dtype, passes = run.operator.dtype, 0
        while True:
            run.step()
            passes += 2
            error = self._error(run.values, run.value_errors(self.rank, size), dtype)
            rounding = self._error(run.values, 0, dtype)  # what no step can remove
            is_stuck = rounding > self.tol and error <= 2 * rounding
            is_stuck |= bool(run.residuals[:, : self.rank].abs().max() <= torch.finfo(dtype).eps * run.values[0] / 64)
            if error <= self.tol or is_stuck or passes + 2 > max_passes:
                return self._result(run.triplets(self.rank), error, passes, "lanczos")

    def _block_width(self, operator: LinearOperator) -> int:
        """Wider than the rank, so that no repeated value is missed. From disk, a wide block costs little more."""
        is_slow_to_read = operator.processes.any(isinstance(operator, Streamed)) and operator.shape[1] >= _WIDE_ROW
        least = _LEAST_STREAMED_WIDTH if is_slow_to_read else _LEAST_WIDTH
        return max(least, 8 * math.ceil((self.rank + max(8, self.rank // 4)) / 8))

    def _error(self, values: Tensor, errors: Tensor | float, dtype: torch.dtype) -> float:
        """The largest relative error, rounding included, among the values that are not zero."""
        values, eps = values[: self.rank], torch.finfo(dtype).eps
        relative = (errors + eps * values[0]) / values + 8 * eps
        return float(relative.masked_fill(values + errors <= _ZERO * eps * values[0], 0).max())

    def _result(self, triplets: Triplets, error: float, passes: int, method: str) -> PartialSVD:
        left, values, right = (part[..., : self.rank].contiguous() for part in triplets)
        return PartialSVD(left, values, right.T, passes, method, error, error <= self.tol)
