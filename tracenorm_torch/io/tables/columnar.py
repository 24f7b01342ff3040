"""Features and labels from a table whose columns have types. Its columns get their roles as those of a CSV file do."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from tracenorm_torch.io.dataset import Request
from tracenorm_torch.io.label_sets import as_label_sets
from tracenorm_torch.io.limits import check_memory, check_shape
from tracenorm_torch.io.parts import Part
from tracenorm_torch.io.tables.columns import roles_in
from tracenorm_torch.io.tables.layout import Layout
from tracenorm_torch.io.tables.sources import ColumnSource, is_list
from tracenorm_torch.io.text import quoted, tidy
from tracenorm_torch.targets import spell_label

_SAMPLE_ROWS = 50  # enough to tell what a column holds


def open_columnar(source: ColumnSource, chosen: str | None, request: Request) -> Part:
    """`chosen` names the column of vectors, if the user did."""
    layout = layout_of_source(source)
    roles = roles_in(layout, request, chosen)
    everything = slice(0, source.rows)
    y = weights = None
    if roles.labels and roles.are_targets:
        y = _read_numbers(source, layout, roles.labels, everything)
    elif roles.labels:
        y = read_labels(source, roles.labels[0])
    if roles.weights:
        weights = _read_numbers(source, layout, roles.weights, everything)
    kept = {layout.name(position): _read_values(source, position) for position in roles.kept}
    width = _read_numbers(source, layout, roles.features, slice(0, 1)).shape[1]
    load = partial(_load_features, source, layout, roles.features, width)
    return Part(source.path, (source.rows, width), load, y, weights, kept, roles.as_inputs(layout))


def layout_of_source(source: ColumnSource) -> Layout:
    """The names, and the first rows as a CSV file would spell them."""
    check_shape(source.path, source.rows, len(source.names))
    columns = next(source.batches(range(len(source.names)), slice(0, min(source.rows, _SAMPLE_ROWS))))
    sample = [list(row) for row in zip(*([_spell(cell) for cell in column] for column in columns), strict=True)]
    return Layout(source.path, [tidy(name) for name in source.names], len(columns), 1, sample, source.row_names)


def read_labels(source: ColumnSource, position: int) -> np.ndarray:
    """A column with its text tidied, as that of a CSV file is. An empty text is a missing label."""
    values = _read_values(source, position)
    if values.dtype != object:
        return values
    return np.fromiter(map(_as_label, values), object)


def _as_label(cell: Any) -> Any:
    """Intervals, periods and other objects become text."""
    if isinstance(cell, str):
        return tidy(cell) or None
    if isinstance(cell, int | float | bytes | tuple | np.generic):
        return cell
    import pandas as pd

    return None if pd.isna(cell) else spell_label(cell) or str(cell)


def _read_values(source: ColumnSource, position: int) -> np.ndarray:
    """A whole column, (n,). Lists come as tuples, and dates as text."""
    pieces = [columns[0] for columns in source.batches([position], slice(0, source.rows))]
    if any(piece.ndim == 2 or (piece.dtype == object and any(map(is_list, piece))) for piece in pieces):
        cells = [cell.tolist() if hasattr(cell, "tolist") else cell for piece in pieces for cell in piece]
        return as_label_sets(cell if is_list(cell) else [cell] for cell in cells)
    values = np.concatenate(pieces)
    if values.dtype.kind in "mM":
        found, positions = np.unique(values, return_inverse=True)
        return np.array([spell_label(value) for value in found], dtype=object)[positions]
    return values


def _spell(cell: Any) -> str:
    """A long vector's first entries stand for it."""
    if is_list(cell):
        entries = cell[:2]
        return str(entries.tolist() if hasattr(entries, "tolist") else list(entries))
    return "" if cell is None else str(cell)


def _load_features(source: ColumnSource, layout: Layout, positions: list[int], width: int, rows: slice) -> list[Any]:
    return [_read_numbers(source, layout, positions, rows, width)]


def _read_numbers(
    source: ColumnSource, layout: Layout, positions: Sequence[int], rows: slice, width: int | None = None
) -> np.ndarray:
    """These columns side by side. Floats keep their precision, and whole numbers get one that holds them."""
    matrix, filled = np.empty((0, width or len(positions)), np.float32), 0
    for columns in source.batches(positions, rows) if rows.stop > rows.start else ():
        vector_width = width if len(positions) == 1 else None
        blocks = [
            _as_block(column, vector_width, rows.start + filled, f"{layout.path}, {layout.column(position)}")
            for position, column in zip(positions, columns, strict=True)
        ]
        block = blocks[0] if len(blocks) == 1 else np.concatenate(blocks, 1)
        if filled == 0:
            dtype = block.dtype if block.dtype.kind == "f" else np.promote_types(block.dtype, np.float32)
            check_memory(layout.path, (rows.stop - rows.start) * block.shape[1] * dtype.itemsize)
            matrix = np.empty((rows.stop - rows.start, block.shape[1]), dtype)
        matrix[filled : filled + len(block)] = block
        filled += len(block)
    return matrix


def _as_block(column: np.ndarray, width: int | None, first_row: int, where: str) -> np.ndarray:
    """A column as a matrix of finite numbers, `width` wide if that is known."""
    if column.dtype.kind not in "biuf":
        column = _convert_cells(column, width, first_row, where)
    block = column.reshape(len(column), -1)
    if width not in (None, block.shape[1]):
        raise ValueError(
            f"{where}, row {first_row}: the vector has {block.shape[1]} numbers, but the first has {width}"
        )
    if len(bad := np.flatnonzero(~np.isfinite(block).all(1))):
        raise ValueError(f"{where}, row {first_row + bad[0]} (counting from 0): a value is missing, NaN or infinite")
    return block


def _convert_cells(column: np.ndarray, width: int | None, first_row: int, where: str) -> np.ndarray:
    """Cell by cell, for text that spells numbers, and to find the cell that is at fault."""
    if column.dtype.kind in "cmM":
        raise ValueError(f"{where} holds {column.dtype}, but features must be real numbers")
    vectors = []
    for row, cell in enumerate(column, first_row):
        place = f"{where}, row {row} (counting from 0)"
        try:
            vectors.append(np.atleast_1d(np.squeeze(np.asarray(cell, dtype=np.float64))))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{place}: {quoted(str(cell))} is not a number or a list of numbers") from error
        if cell is None or vectors[-1].ndim > 1:
            raise ValueError(f"{place}: {'the cell is empty' if cell is None else 'it holds a matrix, not a vector'}")
        if len(vectors[-1]) != (width := width or len(vectors[0])):
            raise ValueError(f"{place}: the vector has {len(vectors[-1])} numbers, but the first has {width}")
    return np.array(vectors)
