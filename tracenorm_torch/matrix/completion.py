"""Matrix completion: a low-rank matrix from some of its entries."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tracenorm_torch.driver.loop import Controls, Iteration
from tracenorm_torch.linalg.operators.conversion import Device, as_matrix
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.linalg.operators.rows import RowMatrix
from tracenorm_torch.linalg.operators.sparse import Sparse
from tracenorm_torch.losses import Loss, Multinomial, Squared
from tracenorm_torch.losses.base import check_loss
from tracenorm_torch.matrix.data.task import Task
from tracenorm_torch.matrix.data.training_set import working_dtype
from tracenorm_torch.matrix.fitter import Fitter
from tracenorm_torch.matrix.result import FitResult
from tracenorm_torch.matrix.risk.entries import EntryRisk, entries_at
from tracenorm_torch.matrix.settings import Method, Strength, checked_init
from tracenorm_torch.matrix.solvers.base import MatrixSolver
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.penalties import Penalty
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.runtime.memory import budget_bytes
from tracenorm_torch.storage import PathLike


@dataclass(frozen=True)
class CompletionResult(FitResult):
    """A fit whose model holds the completed matrix of scores, model.left @ model.right.T + model.bias."""

    @torch.no_grad()
    def predict(self, rows: Any, columns: Any) -> Tensor:
        """The entries at these indices, which are broadcast together."""
        model = self.model
        rows, columns = torch.broadcast_tensors(
            _indices(rows, "rows", model.left), _indices(columns, "columns", model.right)
        )
        values = entries_at(Factored(model.left, model.right), rows.flatten(), columns.flatten()).view(rows.shape)
        return values if model.bias is None else values + model.bias[columns]

    @torch.no_grad()
    def to_dense(self) -> Tensor:
        """The whole matrix."""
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

    `observed` is a sparse matrix, whose stored entries (zeros too) are the observed ones, or a dense matrix with NaN
    or a mask elsewhere. The risk is the mean loss over those entries, `Squared()` by default. `intercept` adds a free
    offset to each column. The other arguments are those of `tn.fit`.
    """
    strength, method = Strength(lam, lam_ratio, radius, target_risk), Method.checked(penalty, solver, max_rank, seed)
    controls, start = Controls(tol, max_iter, max_seconds, callback, progress), checked_init(init)
    loss = check_loss(Squared() if loss is None else loss)
    if isinstance(loss, Multinomial):
        raise ValueError("Multinomial needs whole rows of scores: for entries of 0 and 1 use Logistic()")
    with solving():
        entries = _checked_entries(as_matrix(observed, "observed", device=device, check_finite=False))
        loss.check_targets(entries.values)
        dtype = working_dtype(entries.dtype, entries.device, tol, len(entries.values))
        precise = Sparse(entries.starts, entries.columns, entries.values.to(dtype), entries.shape)
        risk = EntryRisk(precise, loss, intercept, budget_bytes(memory_budget, entries.device))
        task = Task(risk, {"loss": repr(loss), "intercept": intercept, "entries": len(entries.values)})
        task.model_dtype = entries.dtype
        return CompletionResult(**vars(Fitter(task, method).fit(strength, controls, start, checkpoint)))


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
