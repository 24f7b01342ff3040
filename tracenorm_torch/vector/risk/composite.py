"""From the arguments of `solve_composite` to a checked problem."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.linalg.operators.rows import Dense, RowMatrix
from tracenorm_torch.linalg.operators.sparse import Sparse
from tracenorm_torch.losses import Loss, Squared
from tracenorm_torch.runtime.devices import Device, as_device
from tracenorm_torch.runtime.memory import chunks, rows_per_chunk
from tracenorm_torch.vector.risk.data import LinearData, check_copy_fits, load_data, per_feature
from tracenorm_torch.vector.risk.host_design import make_design
from tracenorm_torch.vector.risk.problem import CompositeProblem, SmoothPart
from tracenorm_torch.vector.risk.splitting import list_summands, make_coupling, split_separable, stack_couplings

_HOST = torch.device("cpu")
_SLACK = 1e-5  # room for a matrix that was computed in float32
_LARGEST_FACTORISED = 3000  # beyond it, a Cholesky factorisation could cost more than the fit


def make_smooth_part(
    X: Any,
    y: Any,
    loss: Loss | None,
    sample_weight: Any,
    quadratic: Any,
    linear: Any,
    A: Any,
    device: Device,
    check_room: Callable[[RowMatrix], None],
) -> SmoothPart:
    """The smooth part, on the device of the first tensor among the arguments unless `device` is given."""
    tensors = [part for part in (X, quadratic, linear, A) if isinstance(part, Tensor)]
    place = as_device(device) if device is not None else tensors[0].device if tensors else _HOST
    matrix = None if quadratic is None else as_matrix(quadratic, "quadratic", dtype=torch.float64, device=place)
    if X is None and any(part is not None for part in (y, loss, sample_weight)):
        raise ValueError("y, loss and sample_weight need X")
    loss = Squared() if loss is None else loss
    if X is not None:
        data = load_data(X, y, loss, sample_weight, device=place, check_room=check_room)
    else:
        no_rows = torch.empty(0, _find_width(matrix, linear, A), dtype=torch.float64, device=place)
        empty = no_rows[:, 0]
        data = LinearData(Dense(no_rows), empty, empty, empty, empty.long().cpu(), None, None)
    risk, width = SmoothPart.of(data, loss, has_intercept=False), data.matrix.shape[1]
    linear = None if linear is None else per_feature(linear, "linear", width)
    if matrix is None:
        return replace(risk, linear=linear)
    matrix, diagonal = _check_quadratic(matrix, width)
    return replace(risk, linear=linear, quadratic=make_design(matrix), diagonal=diagonal)


def make_problem(
    smooth: SmoothPart, penalty: Any, A: Any, h: Any
) -> tuple[CompositeProblem, Callable[[np.ndarray | None], np.ndarray]]:
    """The problem, and a function from its duals to the multipliers of A's rows."""
    if (A is None) != (h is None):
        raise ValueError("give both A and h, or neither")
    width, outer, inner = smooth.design.width, None, sparse.csr_array((0, smooth.design.width))
    if A is not None:
        inner = _to_scipy(as_matrix(A, "A", dtype=torch.float64, device="cpu"))
        if inner.shape[1] != width or not inner.shape[0]:
            raise ValueError(f"A must have some rows and {width} columns, but its shape is {inner.shape}")
        outer = make_coupling(list_summands(h, inner.shape[0], "h"), inner.shape[0])
    separable, rest = split_separable(list_summands(penalty, width), width, None, is_coupled=outer is not None)
    of_h = outer and replace(outer, matrix=outer.matrix @ inner, name="h(Ax)", is_total_variation=False)
    coupling = stack_couplings([of_h, make_coupling(rest, width)])

    def find_multipliers(duals: np.ndarray | None) -> np.ndarray:
        if outer is None or duals is None:
            return np.zeros(inner.shape[0])
        return outer.matrix.T @ duals[: outer.matrix.shape[0]]

    separable = separable if coupling is None else separable.as_table()
    return CompositeProblem.of(smooth, separable, coupling), find_multipliers


def _find_width(quadratic: RowMatrix | None, linear: Any, A: Any) -> int:
    if quadratic is not None:
        return quadratic.shape[1]
    if A is not None:
        return as_matrix(A, "A").shape[1]
    if not np.ndim(linear) or not len(linear):
        raise ValueError("give at least one of X, quadratic, linear and A, with an entry for each variable")
    return len(linear)


def _to_scipy(matrix: RowMatrix) -> Any:
    if not isinstance(matrix, Sparse):
        return sparse.csr_array(matrix.to_dense().cpu().numpy())
    parts = tuple(part.cpu().numpy().copy() for part in (matrix.values, matrix.columns, matrix.starts))
    return sparse.csr_array(parts, shape=matrix.shape)


def _check_quadratic(quadratic: RowMatrix, width: int) -> tuple[RowMatrix, np.ndarray]:
    """The matrix, made exactly symmetric, and its diagonal. A large one is taken to be positive semidefinite."""
    if quadratic.shape != (width, width):
        raise ValueError(f"quadratic must have shape {(width, width)}, not {quadratic.shape}")
    symmetrize = _symmetrize_sparse if isinstance(quadratic, Sparse) else _symmetrize_dense
    matrix, asymmetry = symmetrize(quadratic)
    diagonal, size = matrix.diagonal().copy(), max(matrix.max(), -matrix.min())
    if asymmetry > _SLACK * size:
        raise ValueError("quadratic must be symmetric")
    is_convex = diagonal.min() >= 0
    if is_convex and size > 0 and width <= _LARGEST_FACTORISED:
        dense = torch.from_numpy(matrix.toarray() if sparse.issparse(matrix) else matrix.copy())
        dense.diagonal().add_(_SLACK * size)
        is_convex = not torch.linalg.cholesky_ex(dense).info
    if not is_convex:
        raise ValueError("quadratic must be positive semidefinite, or the problem is not convex")
    if quadratic.device == _HOST and not sparse.issparse(matrix):
        quadratic = Dense(torch.from_numpy(matrix).T)  # its rows are its columns, so the sweeps need no copy
    elif asymmetry > 0:
        quadratic = as_matrix(matrix, device=quadratic.device)
    return quadratic, diagonal


def _symmetrize_sparse(quadratic: RowMatrix) -> tuple[Any, float]:
    matrix = _to_scipy(quadratic)
    asymmetry = abs(matrix - matrix.T).max()
    return (matrix + matrix.T) / 2 if asymmetry else matrix, asymmetry


def _symmetrize_dense(quadratic: RowMatrix) -> tuple[Any, float]:
    """(Q + Qᵀ) / 2 on the host, and Q's largest asymmetry. It makes one copy at most."""
    width, is_borrowed = quadratic.shape[1], isinstance(quadratic, Dense) and quadratic.device == _HOST
    if not is_borrowed:
        check_copy_fits(quadratic, width, _HOST)
    matrix = quadratic.to_dense().cpu().numpy()
    bands = list(chunks(width, rows_per_chunk(8 * width, _HOST)))
    asymmetry = max(np.abs(matrix[rows] - matrix[:, rows].T).max() for rows in bands)
    if asymmetry > 0:
        matrix = matrix.copy() if is_borrowed else matrix
        for rows in bands:
            matrix[rows] = (matrix[rows] + matrix[:, rows].T) / 2
            matrix[:, rows] = matrix[rows].T
    return matrix if matrix.flags.c_contiguous else matrix.T, asymmetry
