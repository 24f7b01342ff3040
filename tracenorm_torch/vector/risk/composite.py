"""From the arguments of `solve_composite` to a checked problem."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from tracenorm_torch.linalg.operators.conversion import Device, as_device, as_matrix
from tracenorm_torch.linalg.operators.rows import Dense, RowMatrix
from tracenorm_torch.linalg.operators.sparse import Sparse
from tracenorm_torch.losses import Loss, Squared
from tracenorm_torch.penalties.splitting import coupling_of, split, stacked, weighted
from tracenorm_torch.vector.risk.data import linear_data, per_feature
from tracenorm_torch.vector.risk.design import design_of
from tracenorm_torch.vector.risk.problem import Problem, Smooth
from tracenorm_torch.vector.risk.scores import ScoreRisk

_SLACK = 1e-5  # room for a matrix that was computed in float32
_LARGEST_FACTORISED = 3000


def composite_smooth(
    X: Any, y: Any, loss: Loss | None, sample_weight: Any, quadratic: Any, linear: Any, A: Any, device: Device
) -> Smooth:
    """The smooth part, on the device of the first tensor among the arguments unless `device` is given."""
    tensors = [part for part in (X, quadratic, linear, A) if isinstance(part, Tensor)]
    place = as_device(device) if device is not None else tensors[0].device if tensors else torch.device("cpu")
    matrix = None if quadratic is None else as_matrix(quadratic, "quadratic", dtype=torch.float64, device=place)
    if X is not None:
        loss = Squared() if loss is None else loss
        smooth = Smooth.of(linear_data(X, y, loss, sample_weight, device=place), loss, has_intercept=False)
    elif any(part is not None for part in (y, loss, sample_weight)):
        raise ValueError("y, loss and sample_weight need X")
    else:
        none = torch.empty(0, _width(matrix, linear, A), dtype=torch.float64, device=place)
        smooth = Smooth(design_of(Dense(none)), ScoreRisk(Squared(), none[:, 0], none[:, 0]), np.empty(0), False)
    width = smooth.design.width
    smooth = replace(smooth, linear=None if linear is None else per_feature(linear, "linear", width))
    if matrix is None:
        return smooth
    matrix, diagonal = _checked_quadratic(matrix, width)
    return replace(smooth, quadratic=design_of(matrix), diagonal=diagonal)


def composite_problem(
    smooth: Smooth, penalty: Any, A: Any, h: Any
) -> tuple[Problem, Callable[[np.ndarray | None], np.ndarray]]:
    """The problem, and a function from its duals to the multipliers of A's rows."""
    if (A is None) != (h is None):
        raise ValueError("give both A and h, or neither")
    width, outer, inner = smooth.design.width, None, sparse.csr_array((0, smooth.design.width))
    if A is not None:
        inner = sparse.csr_array(_on_host(as_matrix(A, "A", dtype=torch.float64, device="cpu")))
        if inner.shape[1] != width or not inner.shape[0]:
            raise ValueError(f"A must have some rows and {width} columns, but its shape is {inner.shape}")
        outer = coupling_of(weighted(h, "h"), inner.shape[0])
    terms, rest = split(weighted(penalty), width, None, is_coupled=outer is not None)
    of_h = outer and replace(outer, matrix=outer.matrix @ inner, name="h(Ax)", is_total_variation=False)

    def multipliers(duals: np.ndarray | None) -> np.ndarray:
        if outer is None or duals is None:
            return np.zeros(inner.shape[0])
        return outer.matrix.T @ duals[: outer.matrix.shape[0]]

    return Problem.of(smooth, terms, stacked([of_h, coupling_of(rest, width)])), multipliers


def _width(quadratic: RowMatrix | None, linear: Any, A: Any) -> int:
    if quadratic is not None:
        return quadratic.shape[1]
    if A is not None:
        return as_matrix(A, "A").shape[1]
    if not np.ndim(linear) or not len(linear):
        raise ValueError("give at least one of X, quadratic, linear and A, with an entry for each variable")
    return len(linear)


def _on_host(matrix: RowMatrix) -> Any:
    """A NumPy array or a SciPy sparse array."""
    if not isinstance(matrix, Sparse):
        return matrix.to_dense().cpu().numpy()
    parts = tuple(part.cpu().numpy().copy() for part in (matrix.values, matrix.columns, matrix.starts))
    return sparse.csr_array(parts, shape=matrix.shape)


def _checked_quadratic(quadratic: RowMatrix, width: int) -> tuple[RowMatrix, np.ndarray]:
    """The matrix, made exactly symmetric, and its diagonal. A large one is taken to be positive semidefinite."""
    if quadratic.shape != (width, width):
        raise ValueError(f"quadratic must have shape {(width, width)}, not {quadratic.shape}")
    matrix = _on_host(quadratic)
    diagonal, size = matrix.diagonal().copy(), abs(matrix).max()
    if (asymmetry := abs(matrix - matrix.T).max()) > _SLACK * size:
        raise ValueError("quadratic must be symmetric")
    if asymmetry > 0:
        quadratic = as_matrix((matrix + matrix.T) / 2, device=quadratic.device)
    is_convex = diagonal.min() >= 0
    if is_convex and size > 0 and width <= _LARGEST_FACTORISED:
        dense = torch.from_numpy(matrix.toarray() if sparse.issparse(matrix) else matrix.copy())
        dense.diagonal().add_(_SLACK * size)
        is_convex = not torch.linalg.cholesky_ex(dense).info
    if not is_convex:
        raise ValueError("quadratic must be positive semidefinite, or the problem is not convex")
    return quadratic, diagonal
