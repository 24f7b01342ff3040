"""DataFrames and lists of rows: their numbers, and what else they say of themselves."""

import os
import sys
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

INPUTS_ATTRIBUTE = "_tracenorm_inputs"
_FOR_FILES = ". tn.io.read_data reads files. Images and text need one of tn.features, which a model keeps as `encoder`"
_SAMPLED_CELLS = 8  # enough to tell a column of vectors, though its first cells may be empty


def is_frame(data: object) -> bool:
    return "pandas" in sys.modules and isinstance(data, sys.modules["pandas"].DataFrame)


def is_tabular(data: Any) -> bool:
    """Whether it is a DataFrame, or one column of text."""
    if is_frame(data):
        return True
    is_column = isinstance(data, list | tuple) or getattr(data, "ndim", 0) == 1 and not isinstance(data, Tensor)
    return is_column and any(isinstance(cell, str) for cell in data)


def is_frame_of_features(data: Any) -> bool:
    """Whether it is a DataFrame that holds a matrix whole: in a column of vectors, or in sparse columns."""
    return is_frame(data) and data.shape[1] > 0 and bool(_vector_positions(data) or _is_sparse_frame(data))


def column_names(data: Any) -> list[str] | None:
    """A DataFrame's, if they are all text, or those of a table that `tn.io.read_data` read."""
    if not is_frame(data):
        return recorded_inputs(data).get("columns")
    are_features = all(isinstance(name, str) for name in data.columns) and not _vector_positions(data)
    return list(data.columns) if are_features else None


def recorded_inputs(data: Any) -> dict[str, Any]:
    """For a model's `inputs`: what `tn.io.read_data` noted on a matrix, or a DataFrame's column of vectors."""
    if is_frame(data):
        vectors = _vector_positions(data)
        return {"columns": None, "vector_column": str(data.columns[vectors[0]])} if vectors else {}
    return dict(getattr(data, INPUTS_ATTRIBUTE, {}))


def frame_values(frame: Any, name: str) -> Any:
    if positions := _vector_positions(frame):
        return _frame_vectors(frame, positions, name)
    if frame.shape[1] and _is_sparse_frame(frame):
        return frame.sparse.to_coo()
    for position, (column, kind) in enumerate(frame.dtypes.items()):
        if kind.kind not in "biuf":
            try:
                if kind.kind != "O":
                    raise TypeError(f"it holds {kind}")
                frame.iloc[:, position].astype(np.float64)
            except (TypeError, ValueError) as error:
                advice = "tn.tune and tn.features.TableEncoder encode categories and text"
                raise ValueError(f"column {column!r} of {name} is not numeric: {error}. {advice}") from error
    is_double = any(kind.kind == "O" or str(kind).lower() == "float64" for kind in frame.dtypes)
    return frame.astype(np.float64 if is_double else np.float32).to_numpy()


def as_array_of_numbers(data: Any, name: str) -> np.ndarray:
    if isinstance(data, np.ma.MaskedArray):
        data = np.where(np.ma.getmaskarray(data), np.nan, data.data)
    try:
        array = data if isinstance(data, np.memmap) else np.asarray(data)
        if array.dtype == object and array.ndim == 1 and any(map(_is_vector, array[:_SAMPLED_CELLS])):
            array = _stack_vectors(array)
        return array if array.dtype.kind in "biufc" else array.astype(np.float64)
    except (TypeError, ValueError) as error:
        first = data[0] if isinstance(data, list | tuple) else data
        advice = _FOR_FILES if isinstance(first, str | os.PathLike) else ""
        raise ValueError(f"{name} must be a matrix of numbers: {error}{advice}") from error


def _is_vector(cell: object) -> bool:
    return isinstance(cell, list | tuple) or (isinstance(cell, np.ndarray | Tensor) and cell.ndim > 0)


def _stack_vectors(cells: np.ndarray) -> np.ndarray:
    vectors: list[np.ndarray] = []
    for row, cell in enumerate(cells):
        if isinstance(cell, Tensor):
            cell = cell.detach().to("cpu", torch.promote_types(cell.dtype, torch.float32)).numpy()
        vector = np.atleast_1d(np.squeeze(cell))
        if not _is_vector(cell) or vector.ndim != 1:
            raise ValueError(f"row {row} (counting from 0) holds no vector")
        if vectors and len(vector) != len(vectors[0]):
            raise ValueError(f"row {row} (counting from 0) has {len(vector)} numbers, and the first {len(vectors[0])}")
        vectors.append(vector)
    return np.stack(vectors)


def _vector_positions(frame: Any) -> list[int]:
    """The columns whose cells are lists of numbers."""

    def holds_numbers(cell: Any) -> bool:
        return _is_vector(cell) and len(cell) > 0 and not isinstance(cell[0], str | bytes | dict)

    candidates = (position for position, kind in enumerate(frame.dtypes) if kind.kind == "O")
    return [position for position in candidates if any(map(holds_numbers, frame.iloc[:_SAMPLED_CELLS, position]))]


def _frame_vectors(frame: Any, positions: list[int], name: str) -> np.ndarray:
    column = frame.columns[positions[0]]
    if len(positions) > 1:
        found = ", ".join(repr(frame.columns[position]) for position in positions)
        raise ValueError(f"{name} has several columns of vectors, {found}: pass one, as in {name}[[{column!r}]]")
    if frame.shape[1] > 1:
        message = f"the features are the vectors in column {column!r}, and the other columns of {name} are skipped"
        warnings.warn(message, stacklevel=1)
    return as_array_of_numbers(frame.iloc[:, positions[0]], f"column {column!r} of {name}")


def _is_sparse_frame(frame: Any) -> bool:
    return hasattr(frame, "sparse") and all(kind.fill_value == 0 for kind in frame.dtypes)
