"""Decompositions that choose columns or rows: partial QR, pivoted QR and row extraction."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from tracenorm_torch.checks import check_count
from tracenorm_torch.linalg.decompositions.basis import Basis
from tracenorm_torch.linalg.decompositions.sketching import SketchPlan
from tracenorm_torch.linalg.intake import as_operator
from tracenorm_torch.linalg.operators.base import LinearOperator, longest_side, unit_columns, whole_shape
from tracenorm_torch.linalg.operators.rows import RowMatrix
from tracenorm_torch.linalg.small import check_products, on_host, placed, solve, stacked
from tracenorm_torch.runtime.devices import Device
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.runtime.memory import chunks, rows_per_chunk

_LEAST_SQUARE = 1e-20  # under it, the squares of smaller columns underflow in float32


class PartialQR(NamedTuple):
    """A[:, order] ≈ Q @ R.

    Attributes:
        Q: Orthonormal columns, (rows, rank).
        R: Upper triangular, (rank, columns).
        order: All the columns' indices, with the chosen ones first.
    """

    Q: Tensor
    R: Tensor
    order: Tensor


class RowExtraction(NamedTuple):
    """A ≈ weights @ A[rows].

    Attributes:
        rows: The chosen rows' indices. Distributed rows are counted over all processes, in order.
        weights: (A's rows, rank), where weights[rows] is the identity.
    """

    rows: Tensor
    weights: Tensor


def partial_qr(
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
) -> PartialQR:
    """Choose `rank` columns of A, by the pivoted QR of the approximation that `randomized_svd` makes.

    It follows Halko, Martinsson and Tropp (2011), in 2 + 2·power_iterations passes.

    `oversampling`, `power_iterations` and `sketch` are as in `range_finder`. `A`, `center` and the other keywords are
    as in `as_operator`.
    """
    plan = SketchPlan(rank, oversampling, power_iterations, sketch)
    operator = as_operator(A, center=center, device=device, process_group=process_group, memory_budget=memory_budget)
    with solving():
        left, values, right = plan.svd(operator, seed)
        rotation, triangle, order = _host_pivoted_qr(values[:, None] * right)
        return PartialQR(left @ rotation.to(left), triangle.to(left), order.to(left.device))


def row_extraction(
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
) -> RowExtraction:
    """Choose `rank` rows of A, and the weights that make every other row from them: an interpolative decomposition.

    It follows Halko, Martinsson and Tropp (2011). The error is at most 1 + ‖weights‖₂ times `randomized_svd`'s.

    `oversampling`, `power_iterations` and `sketch` are as in `range_finder`. `A`, `center` and the other keywords are
    as in `as_operator`.
    """
    plan = SketchPlan(rank, oversampling, power_iterations, sketch)
    operator = as_operator(A, center=center, device=device, process_group=process_group, memory_budget=memory_budget)
    with solving():
        left = plan.svd(operator, seed).U
        whole, _ = stacked(left, operator.processes)
        rows = _host_pivoted_qr(whole.T)[2][: left.shape[1]].to(left.device)
        square = placed(whole[rows])
        return RowExtraction(rows, left @ solve(square, torch.eye(len(square), device=square.device)).to(left))


def pivoted_qr(
    A: Any,
    rank: int,
    *,
    center: bool = False,
    device: Device = None,
    process_group: object = None,
    memory_budget: float | str | None = None,
) -> PartialQR:
    """Choose `rank` columns of A by QR with column pivoting (Businger and Golub, 1965), in two passes for each.

    `A`, `center` and the other keywords are as in `as_operator`.
    """
    rank = check_count("rank", rank)
    operator = as_operator(A, center=center, device=device, process_group=process_group, memory_budget=memory_budget)
    with solving():
        basis, rows, pivots = _pivot(operator, min(rank, *whole_shape(operator)))
        places = torch.arange(operator.shape[1], device=operator.device)
        places[pivots] = torch.arange(-len(pivots), 0, device=operator.device)
        order = places.argsort()
        return PartialQR(basis.contiguous(), rows[:, order].triu(), order)


def _pivot(operator: LinearOperator, rank: int) -> tuple[Tensor, Tensor, Tensor]:
    """Q, Qᵀ A, and the chosen columns."""
    rows = torch.zeros(rank, operator.shape[1], dtype=operator.dtype, device=operator.device)
    basis = Basis(rows.new_empty(operator.shape[0], 0), rank, operator.processes)
    pivots = torch.zeros(rank, dtype=torch.int64, device=operator.device)
    squares, trusted = _first_squares(operator), 0.0
    eps = torch.finfo(operator.dtype).eps
    for step in range(rank):
        largest = float(check_products(on_host(squares.max())))
        if trusted and largest < eps**0.5 * trusted:  # subtraction has cancelled half of the digits
            squares, trusted = _remaining_squares(operator, basis.columns, rows[:step]), 0.0
            largest = float(squares.index_fill_(0, pivots[:step], -torch.inf).max())
        trusted = trusted or max(largest, 0)
        pivots[step] = squares.argmax()
        basis.extend(operator.matmul(unit_columns(operator, pivots[step : step + 1])))
        rows[step] = operator.rmatmul(basis.columns[:, -1:])[:, 0]
        squares = (squares - rows[step].double() ** 2).index_fill_(0, pivots[step : step + 1], -torch.inf)
    return basis.columns, rows, pivots


def _first_squares(operator: LinearOperator) -> Tensor:
    """Each column's squared length, in float64."""
    zeros = torch.zeros(operator.shape[1], dtype=operator.dtype, device=operator.device)
    if isinstance(operator, RowMatrix):
        squares = operator.column_squares(zeros.new_ones(operator.shape[0]), zeros).double()
        if _LEAST_SQUARE < squares.max() < torch.inf:  # else float32 squares left their range
            return squares
    return _remaining_squares(operator, zeros.new_empty(operator.shape[0], 0), zeros.new_empty(0, len(zeros)))


def _remaining_squares(operator: LinearOperator, basis: Tensor, rows: Tensor) -> Tensor:
    """The same for A − basis @ rows."""
    indices, parts = torch.arange(operator.shape[1], device=operator.device), []
    for columns in chunks(len(indices), max(32, rows_per_chunk(8 * longest_side(operator), operator.device))):
        rest = operator.matmul(unit_columns(operator, indices[columns])) - basis @ rows[:, columns]
        parts.append(rest.double().square().sum(0))
    return operator.processes.sum(torch.cat(parts))


def _host_pivoted_qr(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    from scipy.linalg import qr  # torch has no pivoted QR

    rotation, triangle, order = map(torch.from_numpy, qr(on_host(matrix).numpy(), mode="economic", pivoting=True))
    return rotation, triangle, order.long()
