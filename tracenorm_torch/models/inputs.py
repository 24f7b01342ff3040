"""How a model takes data of any kind, and answers in the same kind."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.conversion import as_matrix, is_frame
from tracenorm_torch.linalg.operators.rows import RowMatrix
from tracenorm_torch.runtime.kernels import full_precision
from tracenorm_torch.targets import Label


def is_dense_tensor(x: Tensor) -> bool:
    return x.layout in (torch.strided, torch.jagged)


def check_width(shape: Sequence[int], wanted: int) -> None:
    if not shape or shape[-1] != wanted:
        raise ValueError(f"X has {shape[-1] if shape else 'no'} features, but the model takes {wanted}")


def embedded(data: Any, left: Tensor) -> Tensor:
    """data @ left for anything that `tn.fit` takes, and for dense examples with any leading dimensions."""
    is_dense = isinstance(data, np.ndarray) or (isinstance(data, Tensor) and data.layout == torch.strided)
    if is_dense and data.ndim != 2:
        check_width(data.shape, len(left))
        return embedded(data.reshape(-1, len(left)), left).reshape(*data.shape[:-1], left.shape[1])
    dtype = torch.promote_types(left.dtype, torch.float32)
    matrix = as_matrix(data, dtype=dtype, device=left.device)
    check_width(matrix.shape, len(left))
    return _DataProduct.apply(left.to(dtype), matrix).to(left.dtype)


class _DataProduct(torch.autograd.Function):
    """matrix @ block, with a gradient in the block, for a matrix that may be sparse or on disk."""

    @staticmethod
    def forward(context: Any, block: Tensor, matrix: RowMatrix) -> Tensor:
        context.matrix = matrix
        with full_precision():
            return matrix.matmul(block)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        with full_precision():
            return context.matrix.local_rmatmul(gradient), None


def columns_by_name(data: Any, columns: list[str] | None) -> Any:
    """A DataFrame's columns in the model's order. Letter case matters only where it tells two columns apart."""
    if not columns or not is_frame(data):
        return data
    if list(data.columns) == columns or not any(isinstance(name, str) for name in data.columns):
        return data
    exact: dict[str, list[int]] = {}
    folded: dict[str, list[int]] = {}
    known = set(columns)
    for position, name in enumerate(map(str, data.columns)):
        exact.setdefault(name, []).append(position)
        if name not in known:
            folded.setdefault(name.casefold(), []).append(position)
    positions = []
    for column in columns:
        alike = exact.get(column) or folded.pop(column.casefold(), [])
        if len(alike) != 1:
            found = "several columns" if alike else "no column"
            raise ValueError(f"X has {found} named {column!r}, which the model needs")
        positions += alike
    return data.iloc[:, positions]


def like(data: Any, values: Tensor) -> Any:
    if isinstance(data, Tensor):
        return values.to(data.device)
    return values.to("cpu", torch.float32 if values.dtype == torch.bfloat16 else values.dtype).numpy()


def labels_like(data: Any, codes: Tensor, classes: list[Label]) -> Any:
    table = np.array(classes)
    if table.tolist() != classes:  # such as integers too large for one NumPy type
        table = np.array(classes, dtype=object)
    if isinstance(data, Tensor) and table.dtype.kind in "bif":
        return torch.from_numpy(table).to(data.device)[codes.to(data.device)]
    return table[codes.cpu().numpy()]
