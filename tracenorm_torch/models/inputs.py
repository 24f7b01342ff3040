"""How a model takes data of any kind, and answers in the same kind."""

import math
import os
from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.linalg.frames import column_names, is_frame, is_tabular, recorded_inputs
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.linalg.operators.rows import RowMatrix
from tracenorm_torch.runtime.kernels import full_precision
from tracenorm_torch.runtime.memory import MIB
from tracenorm_torch.targets import Label

_SAMPLED_ROWS = 64  # enough to tell the order of magnitude of a spread
MOST_CANCELLATION = 32  # float32 then still gives five digits of the scores' spread
_WIDENING_BUDGET = 256 * MIB  # larger data is widened a block at a time
_label_tables: WeakKeyDictionary[Any, tuple[list[Label], np.ndarray]] = WeakKeyDictionary()  # slow to make for one row


def check_width(shape: Sequence[int], wanted: int) -> None:
    if not shape or shape[-1] != wanted:
        raise ValueError(f"X has {shape[-1] if shape else 'no'} features, but the model takes {wanted}")


def embedded(data: Any, left: Tensor, right: Tensor | None = None, *, check_finite: bool = True) -> Tensor:
    """data @ left, in float32 at least, for anything that `tn.fit` takes and for any leading dimensions.

    Given the `right` factor that will turn it into scores, it is in float64 if float32 would blur those.
    """
    is_dense = isinstance(data, np.ndarray) or (isinstance(data, Tensor) and data.layout == torch.strided)
    if is_dense and data.ndim != 2:
        check_width(data.shape, len(left))
        rows = embedded(data.reshape(-1, len(left)), left, right, check_finite=check_finite)
        return rows.reshape(*data.shape[:-1], left.shape[1])
    dtype = torch.promote_types(left.dtype, torch.float32)
    matrix = as_matrix(data, dtype=dtype, device=left.device, check_finite=check_finite)
    check_width(matrix.shape, len(left))
    may_blur = matrix.dtype != torch.float64
    if right is not None and may_blur and _terms_dwarf_scores(matrix, left.to(dtype), right.to(dtype)):
        matrix = as_matrix(data, dtype=torch.float64, device=left.device, budget=_WIDENING_BUDGET, check_finite=False)
    return _DataProduct.apply(left.to(matrix.dtype), matrix)


def scores_of(embedding: Tensor, right: Tensor, bias: Tensor | None) -> Tensor:
    """embedding @ right.T + bias, in the embedding's precision."""
    return torch.nn.functional.linear(embedding, right.to(embedding), None if bias is None else bias.to(embedding))


@torch.no_grad()
@full_precision()
def _terms_dwarf_scores(matrix: RowMatrix, left: Tensor, right: Tensor) -> bool:
    """Whether the terms of a score are far larger than its spread, as with a column of years or time stamps."""
    rows = matrix.shape[0]
    if rows == 0:
        return False
    sample = matrix.take(torch.arange(0, rows, math.ceil(rows / _SAMPLED_ROWS), device="cpu"))
    shares = left.new_full(sample.shape[:1], 1 / sample.shape[0])
    mean_squares = sample.column_squares(shares, left.new_zeros(len(left))).to(left)  # (d,)
    term_squares = right.square() @ (mean_squares @ left.square())  # (k,)
    variances = (sample.matmul(left) @ right.T).var(0, correction=0)  # (k,)
    return not bool((term_squares <= MOST_CANCELLATION**2 * variances).all())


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


def features_for(model: Any, data: Any) -> Any:
    """The data as the model's features: tables and images go through its encoder, and named columns take its order."""
    encoder, made_by = model.encoder, recorded_inputs(data).get("encoder")
    reads_tables = getattr(encoder, "kind", None) == "table"
    if reads_tables and isinstance(data, str):
        raise ValueError("X is one string: put a text in a list, or read a file with tn.io.read_data(like=model)")
    if reads_tables and is_tabular(data):
        return encoder.to(next(model.parameters()).device).encode(data)
    if encoder is not None and not reads_tables and _are_images(data):
        return encoder.to(next(model.parameters()).device).encode(data).cpu().numpy()
    if reads_tables and made_by is not None and not encoder.agrees_with(made_by):
        raise ValueError("X was encoded on its own, and not as the training table was: read it with like=model")
    return columns_by_name(data, model.inputs.get("columns"))


def _are_images(data: Any) -> bool:
    """Paths or Pillow images. An array of numbers is always features."""
    first = data[0] if isinstance(data, list | tuple) and data else data
    return (
        isinstance(first, str | os.PathLike) or hasattr(first, "getbands") or (is_tabular(data) and not is_frame(data))
    )


def columns_by_name(data: Any, columns: list[str] | None) -> Any:
    """The columns of a DataFrame, or of a table that `tn.io.read_data` read, in the model's order.

    Letter case matters only where it tells two columns apart.
    """
    names = list(data.columns) if is_frame(data) else column_names(data) or []
    if not columns or names == columns or not any(isinstance(name, str) for name in names):
        return data
    exact: dict[str, list[int]] = {}
    folded: dict[str, list[int]] = {}
    known = set(columns)
    for position, name in enumerate(map(str, names)):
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
    return data.iloc[:, positions] if is_frame(data) else data[:, positions]


def answer_like(data: Any, values: Tensor) -> Any:
    """`values` as a tensor on the data's device if the data is a tensor, and else as a NumPy array."""
    if isinstance(data, Tensor):
        return values.to(data.device)
    return values.to("cpu", torch.float32 if values.dtype == torch.bfloat16 else values.dtype).numpy()


def labels_like(model: Any, data: Any, codes: Tensor) -> Any:
    """The model's classes at these positions."""
    classes = model.classes or []
    if (kept := _label_tables.get(model)) is None or kept[0] != classes:
        table = np.array(classes)
        is_exact = table.tolist() == classes  # unlike integers too large for one NumPy type
        kept = _label_tables[model] = list(classes), table if is_exact else np.array(classes, dtype=object)
    table = kept[1]
    if isinstance(data, Tensor) and table.dtype.kind in "bif":
        return torch.from_numpy(table).to(data.device).take(codes.to(data.device))
    return table[codes.cpu().numpy()]
