"""Range finders and the randomized SVD (Halko, Martinsson and Tropp, 2011)."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tracenorm_torch.checks import ConvergenceWarning, check_choice, check_count, check_number
from tracenorm_torch.linalg.bounds.spectral_bound import spectral_bound
from tracenorm_torch.linalg.decompositions.partial_svd import PartialSVD
from tracenorm_torch.linalg.decompositions.power import iterated_range, power_iteration, starting_block, triplets_within
from tracenorm_torch.linalg.intake import as_operator, shared_budget
from tracenorm_torch.linalg.operators.base import LinearOperator, unit_columns, whole_shape
from tracenorm_torch.linalg.operators.rows import RowMatrix
from tracenorm_torch.linalg.small import checked_scale, orthonormalize
from tracenorm_torch.runtime.devices import Device
from tracenorm_torch.runtime.kernels import product, solving
from tracenorm_torch.runtime.randomness import generator_from
from tracenorm_torch.runtime.summation import row_product

_FIRST_BLOCK = 16
_ROUNDING_IN_EPS = 32  # a relative error under this many eps cannot be certified
_BOUND_SLACK = 0.1  # of the spectral bound on the remainder
_REMOVE_ABOVE = 0.8  # times the target: what remains then passes in spite of that slack


def range_finder(
    A: Any,
    rank: int,
    *,
    oversampling: int = 10,
    power_iterations: int = 2,
    sketch: str = "gaussian",
    seed: int | None = None,
    center: bool = False,
    device: Device = None,
    process_group: object = None,
    memory_budget: float | str | None = None,
) -> Tensor:
    """Find orthonormal columns Q such that A ≈ Q Qᵀ A, from a random sketch.

    It follows Halko, Martinsson and Tropp (2011), in 1 + 2·power_iterations passes. Q has rank + oversampling
    columns, or as many as A's smaller side.

    `A`, `center` and the other keywords are as in `as_operator`.

    Args:
        rank: The rank of the approximation that Q should rival.
        oversampling: Columns of the sketch beyond the rank.
        power_iterations: Each takes two more passes over the data, and helps where the spectrum decays slowly.
        sketch: "gaussian", or "srft" for a subsampled randomized Fourier transform, which wants about 20 extra columns.
    """
    plan = SketchPlan(rank, oversampling, power_iterations, sketch)
    operator = as_operator(A, center=center, device=device, process_group=process_group, memory_budget=memory_budget)
    with solving():
        return plan.basis(operator, seed)


def randomized_svd(
    A: Any,
    rank: int,
    *,
    oversampling: int = 10,
    power_iterations: int = 2,
    sketch: str = "gaussian",
    seed: int | None = None,
    center: bool = False,
    device: Device = None,
    process_group: object = None,
    memory_budget: float | str | None = None,
) -> PartialSVD:
    """Find `rank` singular triplets within the range that `range_finder` finds, in 2 + 2·power_iterations passes.

    It follows Halko, Martinsson and Tropp (2011). The work is fixed and the accuracy is not checked: on a flat
    spectrum the values come out low. `svd` checks it.

    `oversampling`, `power_iterations` and `sketch` are as in `range_finder`. `A`, `center` and the other keywords are
    as in `as_operator`.

    Examples:
        >>> import torch
        >>> import tracenorm_torch as tn
        >>> tn.linalg.randomized_svd(torch.ones(40, 90), 1, seed=0).S.round()
        tensor([60.])
    """
    plan = SketchPlan(rank, oversampling, power_iterations, sketch)
    operator = as_operator(A, center=center, device=device, process_group=process_group, memory_budget=memory_budget)
    with solving():
        return plan.svd(operator, seed)


def adaptive_range_finder(
    A: Any,
    tol: float,
    *,
    max_rank: int | None = None,
    seed: int | None = None,
    center: bool = False,
    device: Device = None,
    process_group: object = None,
    memory_budget: float | str | None = None,
) -> Tensor:
    """Grow orthonormal columns Q until ‖A − Q Qᵀ A‖₂ ≤ tol·‖A‖₂ is certified.

    It follows Halko, Martinsson and Tropp (2011). The certificate fails with a chance under 1e-6. If `max_rank` or
    rounding stops it first, it gives a ConvergenceWarning.

    `A`, `center` and the other keywords are as in `as_operator`.

    Args:
        tol: The relative error allowed, in the spectral norm.
        max_rank: The most columns.
    """
    tol = check_number("tol", tol, above=0)
    limit = math.inf if max_rank is None else check_count("max_rank", max_rank)
    operator = as_operator(A, center=center, device=device, process_group=process_group, memory_budget=memory_budget)
    generator, budget = generator_from(seed, operator.processes), shared_budget(operator, memory_budget)
    limit, floor = int(min(limit, *whole_shape(operator))), _ROUNDING_IN_EPS * torch.finfo(operator.dtype).eps
    rest, norm = _Remainder(operator), 0.0
    with solving():
        while True:
            vectors, values, _ = power_iteration(rest, max(_FIRST_BLOCK, rest.width // 2), 2, generator)
            error = float(values[0])  # from below
            norm = max(norm, error)
            target = max(tol, floor) * norm
            if error <= target:
                bound = spectral_bound(rest, generator, _BOUND_SLACK, budget)
                vectors, values, error = bound.U, bound.S, bound.upper
            if error <= target or rest.width == limit:
                break
            count = max(1, int((values > _REMOVE_ABOVE * target).sum()))
            rest.remove(vectors[:, : min(limit - rest.width, count)])
    if error > tol * norm:
        cause = f"{operator.dtype} resolves no more" if error <= target else f"the basis has reached {limit} columns"
        message = f"the relative error is about {error / norm:.2g}, short of tol={tol:g}: {cause}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return rest.basis


@dataclass(frozen=True)
class SketchPlan:
    """The checked settings of a fixed-rank range finder."""

    rank: int
    oversampling: int
    power_iterations: int
    kind: str

    def __post_init__(self) -> None:
        check_count("rank", self.rank)
        check_count("oversampling", self.oversampling, least=0)
        check_count("power_iterations", self.power_iterations, least=0)
        check_choice("sketch", self.kind, ("gaussian", "srft"))

    def basis(self, operator: LinearOperator, seed: int | None) -> Tensor:
        generator = generator_from(seed, operator.processes)
        width = min(self.rank + self.oversampling, *whole_shape(operator))
        if width == operator.shape[1]:  # a square sketch would only add rounding errors
            sample = operator.to_dense()
        elif self.kind == "srft":
            sample = _fourier_sample(operator, width, generator)
        else:
            sample = operator.matmul(starting_block(operator, width, generator))
        checked_scale(sample, operator.processes)  # it refuses NaN and infinity
        return iterated_range(operator, sample, self.power_iterations)

    def svd(self, operator: LinearOperator, seed: int | None) -> PartialSVD:
        triplets = triplets_within(operator, self.basis(operator, seed))
        left, values, right = (part[..., : self.rank].contiguous() for part in triplets)
        return PartialSVD(left, values, right.T, 2 + 2 * self.power_iterations, "randomized")


def _fourier_sample(operator: LinearOperator, width: int, generator: torch.Generator) -> Tensor:
    """A D H R: random signs, the Hartley transform (the real form of Fourier's), and a random choice of columns."""
    columns, device = operator.shape[1], operator.device
    signs = (2 * torch.randint(2, (columns,), generator=generator, device="cpu") - 1).to(device, operator.dtype)
    chosen = torch.randperm(columns, generator=generator, device="cpu")[:width].to(device)
    if not isinstance(operator, RowMatrix) or operator.is_sparse:
        return operator.matmul((_hartley(unit_columns(operator, chosen).T, slice(None)) * signs).T)
    sample = signs.new_empty(operator.shape[0], width)
    for rows, block in operator.blocks():
        sample[rows] = _hartley(block * signs, chosen)
    return sample


def _hartley(rows: Tensor, chosen: Tensor | slice) -> Tensor:
    spectrum = torch.fft.fft(rows, norm="ortho")[:, chosen]
    return spectrum.real - spectrum.imag


class _Remainder(LinearOperator):
    """(I − Q Qᵀ) A, for a growing orthonormal Q."""

    def __init__(self, operator: LinearOperator) -> None:
        self.operator, self.processes = operator, operator.processes
        self.shape, self.dtype, self.device = operator.shape, operator.dtype, operator.device
        self.basis = torch.zeros(self.shape[0], 0, dtype=self.dtype, device=self.device)

    @property
    def width(self) -> int:
        return self.basis.shape[1]

    def remove(self, vectors: Tensor) -> None:
        self.basis = torch.cat([self.basis, orthonormalize(self._outside(vectors), self.processes)], 1)

    def matmul(self, block: Tensor) -> Tensor:
        return self._outside(self.operator.matmul(block))

    def rmatmul(self, block: Tensor) -> Tensor:
        return self.operator.rmatmul(self._outside(block))

    def _outside(self, block: Tensor) -> Tensor:
        for _ in range(2 if self.width else 0):  # the second round removes the first one's rounding errors
            block = block - product(self.basis, self.processes.sum(row_product(self.basis, block)))
        return block
