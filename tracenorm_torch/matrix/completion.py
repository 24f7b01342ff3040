"""Matrix completion: a low-rank matrix from some of its entries."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tracenorm_torch.driver.loop import Iteration
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.linalg.operators.rows import RowMatrix
from tracenorm_torch.linalg.operators.sparse import Sparse
from tracenorm_torch.losses import Loss, Multinomial, Squared
from tracenorm_torch.matrix.data.precision import is_far_from_zero, working_dtype
from tracenorm_torch.matrix.data.task import Task
from tracenorm_torch.matrix.fitter import Fitter, WarmStart
from tracenorm_torch.matrix.options import FitOptions
from tracenorm_torch.matrix.result import FitResult
from tracenorm_torch.matrix.risk.entries import EntryRisk, entries_at
from tracenorm_torch.matrix.solvers.base import MatrixSolver
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.penalties import Penalty
from tracenorm_torch.runtime.devices import Device
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.runtime.memory import budget_bytes
from tracenorm_torch.storage import PathLike


@dataclass(frozen=True)
class CompletionResult(FitResult):
    """A `FitResult` whose model holds the completed matrix of scores, model.left @ model.right.T + model.bias.

    Attributes:
        objective: The risk on the observed entries + penalty; with `radius` the risk; with `target_risk` the norm.
        model, lower_bound, gap, lam, lambda_max, status, probabilistic: As in `FitResult`.
        iterations, seconds, resumed_from, note, history: Likewise.
        ridge, whitening: 0 and None: only `tn.fit` and its path use them.
    """

    @torch.no_grad()
    def predict(self, rows: Any, columns: Any) -> Tensor:
        """Some entries of the completed matrix, in the shape that `rows` and `columns` broadcast to.

        An index that is not a whole number within the matrix is a ValueError.
        """
        model = self.model
        rows, columns = torch.broadcast_tensors(
            _indices(rows, "rows", model.left), _indices(columns, "columns", model.right)
        )
        values = entries_at(Factored(model.left, model.right), rows.flatten(), columns.flatten()).view(rows.shape)
        return values if model.bias is None else values + model.bias[columns]

    @torch.no_grad()
    def to_dense(self) -> Tensor:
        """The whole matrix, without gradients."""
        return torch.nn.functional.linear(self.model.left, self.model.right, self.model.bias)


def complete_matrix(
    observed: Any,
    *,
    lam: float | None = None,
    lam_ratio: float | None = None,
    radius: float | None = None,
    target_risk: float | None = None,
    loss: Loss | None = None,
    penalty: Penalty | None = None,
    solver: MatrixSolver[Any] | None = None,
    intercept: bool = False,
    tol: float = 1e-3,
    max_iter: int | None = None,
    max_seconds: float | None = None,
    max_rank: int | None = None,
    init: LowRankLinear | FitResult | None = None,
    device: Device = None,
    seed: int | None = None,
    callback: Callable[[Iteration], object] | None = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    memory_budget: float | str | None = None,
) -> CompletionResult:
    """Fit a low-rank matrix to some of its entries, and prove how close to optimal it is.

    The risk is the mean loss over the observed entries, as in Harchaoui, Juditsky and Nemirovski (2015). The other
    arguments are those of `tn.fit`.

    Args:
        observed: A sparse matrix, whose stored entries (zeros too) are the observed ones, or a dense matrix with NaN
            or a mask elsewhere.
        loss: Any loss of single entries, `Squared()` by default.
        penalty: The norm, `TraceNorm()` by default.
        intercept: Whether to add a free offset to each column.
        init: A model or result to start from.
        device: Where to work; by default where `observed` is.

    Returns:
        The completed matrix in factors, with its certificate.

    Raises:
        ValueError: If an argument is bad, or `observed` has no entries or an infinite one.

    Examples:
        >>> import numpy as np, tracenorm_torch as tn
        >>> observed = np.array([[1.0, 2.0, 3.0], [2.0, np.nan, 6.0], [3.0, 6.0, 9.0]])
        >>> round(float(tn.complete_matrix(observed, lam_ratio=0.001).predict(1, 1)))
        4
    """
    options = FitOptions.of(locals())
    options.refuse_l2()
    loss, controls = Squared() if loss is None else loss, options.controls()
    if isinstance(loss, Multinomial):
        raise ValueError("Multinomial needs whole rows of scores: for entries of 0 and 1 use Logistic()")
    with solving(), controls.time_limit():
        entries = _checked_entries(as_matrix(observed, "observed", device=device, check_finite=False))
        loss.check_targets(entries.values)
        values = entries.values
        is_far = len(values) > 1 and is_far_from_zero(values.mean(), values.std())
        dtype = working_dtype(entries.dtype, entries.device, tol, len(values), is_far)
        budget = budget_bytes(memory_budget, entries.device)
        task = _Entries(EntryRisk(_in_dtype(entries, dtype), loss, intercept, budget), entries.dtype)
        result, _ = Fitter(task, options).fit(options.strength, controls, WarmStart.of(options.init), checkpoint)
        return CompletionResult(**vars(result))


class _Entries(Task):
    risk: EntryRisk

    def __init__(self, risk: EntryRisk, model_dtype: torch.dtype) -> None:
        settings = {"loss": repr(risk.loss), "intercept": risk.has_intercept, "entries": len(risk.targets)}
        super().__init__(risk, settings, model_dtype)

    def allows_float64(self) -> bool:
        return self.risk.dtype != torch.float64

    def to_float64(self, room: int | None = None) -> "_Entries":
        risk = self.risk
        observed = _in_dtype(risk.observed, torch.float64)
        return _Entries(EntryRisk(observed, risk.loss, risk.has_intercept, risk.budget), self.model_dtype)


def _in_dtype(entries: Sparse, dtype: torch.dtype) -> Sparse:
    return Sparse(entries.starts, entries.columns, entries.values.to(dtype), entries.shape)


def _checked_entries(matrix: RowMatrix) -> Sparse:
    if not isinstance(matrix, Sparse):
        dense = matrix.to_dense()
        rows, columns = (~dense.isnan()).nonzero().T.contiguous()
        starts = torch.searchsorted(rows, torch.arange(len(dense) + 1, device=dense.device))
        matrix = Sparse(starts, columns, dense[rows, columns], matrix.shape)
    if not len(matrix.values):
        raise ValueError("observed has no entries")
    if (row := matrix.first_bad_row()) is not None:
        raise ValueError(f"observed has an infinite entry, or a stored NaN, in row {row} (counting from 0)")
    return matrix


def _indices(values: Any, name: str, factor: Tensor) -> Tensor:
    indices = values if isinstance(values, Tensor) else torch.tensor(values)
    if indices.numel() and (indices.is_floating_point() or indices.dtype == torch.bool):
        raise ValueError(f"{name} must be whole numbers, not {indices.dtype}")
    indices = indices.to(factor.device, torch.long)
    if ((indices < 0) | (indices >= len(factor))).any():
        raise ValueError(f"{name} must be from 0 to {len(factor) - 1}")
    return indices
