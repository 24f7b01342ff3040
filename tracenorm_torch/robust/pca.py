"""Robust PCA: a matrix as low rank plus sparse."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.checks import check_choice, check_number
from tracenorm_torch.driver.loop import Controls, Iteration, drive, warn_if_short
from tracenorm_torch.driver.solver import Status
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.linalg.operators.rows import Dense
from tracenorm_torch.linalg.small import largest_entry
from tracenorm_torch.robust.solver import AlternatingDirections, Pursuit
from tracenorm_torch.runtime.devices import Device
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.runtime.memory import budget_bytes
from tracenorm_torch.runtime.randomness import generator_from

_DENSE_COPIES = 4  # the matrix, the multiplier, its lookahead and the sparse part


@dataclass(frozen=True, eq=False)
class RobustPCAResult:
    """M ≈ low_rank + sparse on the observed entries.

    Attributes:
        low_rank: Kept as factors; `to_dense()` also fills in the missing entries.
        sparse: A dense tensor of M's shape, exactly zero where M is missing or `low_rank` explains it.
        lam: The weight of the sparse part, as given or as chosen.
        objective: ‖L‖* + lam·‖M − L‖₁ on the observed entries, for L = `low_rank`.
        lower_bound: Below the optimum: for certain, or but for a chance of 1e-6 if `probabilistic`.
        gap: (objective − lower_bound) / objective.
        probabilistic: Whether the bound rests on random vectors, as it does for a very large matrix.
        status: Why the run ended.
        iterations: How many steps it took.
        seconds: How long they took.
        history: An `Iteration` for each step.
    """

    low_rank: Factored = field(repr=False)
    sparse: Tensor = field(repr=False)
    lam: float
    objective: float
    lower_bound: float
    gap: float
    probabilistic: bool
    status: Status
    iterations: int
    seconds: float
    history: list[Iteration] = field(repr=False)

    @property
    def rank(self) -> int:
        """The rank of `low_rank`."""
        return self.low_rank.rank

    @property
    def converged(self) -> bool:
        """Whether the gap is within tol."""
        return self.status.converged


def robust_pca(
    M: Any,
    *,
    lam: float | None = None,
    mask: Any = None,
    tol: float = 1e-3,
    svd: str = "randomized",
    max_iter: int | None = None,
    max_seconds: float | None = None,
    device: Device = None,
    seed: int | None = None,
    callback: Callable[[Iteration], object] | None = None,
    progress: bool | None = None,
    memory_budget: float | str | None = None,
) -> RobustPCAResult:
    """Split M into a low-rank L and a sparse S, by minimising ‖L‖* + lam·‖S‖₁ with L + S = M.

    This is principal component pursuit (Candès, Li, Ma and Wright, 2011), solved by alternating directions, with a
    duality gap as its certificate. Stopping short of `tol` gives a ConvergenceWarning and the best split so far.

    The keywords not listed here are as in `tn.fit`.

    Args:
        M: A tensor, array, sparse matrix or DataFrame. float64 is solved in float64, and all else in float32.
        lam: By default 1/√(p·max(rows, columns)), where p is the observed share. A larger one makes S sparser.
        mask: True where M is observed. Other entries may hold anything, NaN too. A NumPy masked array brings its own.
        tol: It runs until the relative duality gap is within tol, and ‖M − L − S‖ is within ‖L‖·tol/100.
        svd: "randomized" for warm-started partial SVDs, or "exact" for a full one at every step.
        max_iter: The most steps. By default 1,000.
        memory_budget: Bytes, or text such as "4GiB". The work takes four dense matrices of M's size.

    Examples:
        >>> import torch
        >>> import tracenorm_torch as tn
        >>> M = torch.ones(30, 20)
        >>> M[3, 4] = 100
        >>> split = tn.robust_pca(M, seed=0)
        >>> split.rank, split.sparse.nonzero().tolist()
        (1, [[3, 4]])
    """
    controls = Controls(tol=tol, max_iter=max_iter, max_seconds=max_seconds, callback=callback, progress=progress)
    solver = AlternatingDirections(exact=check_choice("svd", svd, ("randomized", "exact")) == "exact")
    lam, generator = None if lam is None else check_number("lam", lam, above=0), generator_from(seed)
    with solving():
        matrix, observed, budget = _checked(M, mask, device, memory_budget)
        if lam is None:
            share = 1 if observed is None else int(observed.count_nonzero()) / observed.numel()
            lam = 1 / math.sqrt(share * max(matrix.shape))
        unit = 4.0 ** (math.frexp(largest_entry(matrix))[1] // 2 - 1)  # a power of two divides without rounding
        problem = Pursuit(matrix.div_(unit), unit, observed, lam, generator, budget)
        run = drive(solver, problem, controls)
        low_rank, sparse = problem.split(run.state, tol)
    warn_if_short(run, tol)
    return RobustPCAResult(
        low_rank=low_rank,
        sparse=sparse,
        lam=lam,
        objective=run.state.report.objective,
        lower_bound=run.lower_bound,
        gap=run.gap,
        probabilistic=run.probabilistic,
        status=run.status,
        iterations=run.iterations,
        seconds=run.seconds,
        history=run.history,
    )


def _checked(M: Any, mask: Any, device: Device, memory_budget: float | str | None) -> tuple[Tensor, Tensor | None, int]:
    """A dense copy of M that is zero where it is missing, the mask if any entry is, and the budget."""
    source = as_matrix(M, "M", device=device, check_finite=False)
    if source.shape[0] == 0:
        raise ValueError("M has no rows")
    budget = budget_bytes(memory_budget, source.device)
    needed = _DENSE_COPIES * math.prod(source.shape) * source.dtype.itemsize
    if needed > (allowed := budget if memory_budget is not None else 2 * budget):
        raise ValueError(
            f"robust PCA of a {source.shape[0]:,} x {source.shape[1]:,} matrix takes {needed / 2**20:,.0f} MiB, "
            f"but only {allowed / 2**20:,.0f} MiB are {'free' if memory_budget is None else 'in memory_budget'}"
        )
    observed = None if mask is None else _as_mask(mask, source.shape, source.device)
    if isinstance(M, np.ma.MaskedArray):
        own = _as_mask(~np.ma.getmaskarray(M), source.shape, source.device)
        observed = own if observed is None else observed & own
    matrix = source.to_dense().clone(memory_format=torch.contiguous_format)
    if observed is not None:
        if not observed.any():
            raise ValueError("mask leaves no entry of M observed")
        matrix.masked_fill_(~observed, 0)
    if (row := Dense(matrix).first_bad_row()) is not None:
        raise ValueError(
            f"M has NaN or infinity in row {row} (counting from 0). If those entries are missing, "
            "pass a mask that is False there"
        )
    return matrix, observed, budget


def _as_mask(mask: Any, shape: tuple[int, int], device: torch.device) -> Tensor:
    values = as_matrix(mask, "mask", device=device).to_dense()
    if values.shape != shape:
        raise ValueError(f"mask must have M's shape {shape}, not {tuple(values.shape)}")
    if ((values != 0) & (values != 1)).any():
        raise ValueError("mask must hold only True (observed) and False (missing)")
    return (values == 1).contiguous()
