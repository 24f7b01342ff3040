"""CSV, TSV and other delimited tables."""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from tracenorm_torch.io.dataset import Dataset, Request, RowKeeper
from tracenorm_torch.io.label_sets import parse_label_lists
from tracenorm_torch.io.labels import typed_labels
from tracenorm_torch.io.limits import check_memory
from tracenorm_torch.io.numbers import Notation, is_number, notation_shown_by
from tracenorm_torch.io.tables.columns import Roles, roles_in
from tracenorm_torch.io.tables.layout import Layout, layout_of
from tracenorm_torch.io.tables.records import Delimited, filled_width
from tracenorm_torch.io.tables.vectors import parse_vector
from tracenorm_torch.io.text import Line, batches, quoted, tidy

_SWAP_MARKS = str.maketrans(",.", ".,")
_ROWS_SEARCHED_FOR_A_DECIMAL_MARK = 200


def read_table(path: Path, vectors: str | None, request: Request) -> Dataset:
    """Features in float64, with the labels and weights of all rows. `vectors` names a column of them."""
    table, processes = Delimited.sniff(path), request.processes
    layout = layout_of(table, request)
    roles = roles_in(layout, request, vectors)
    parser = _RowParser(table, layout, roles, request)
    keeper = RowKeeper(
        processes.share(sum(1 for _ in table.records(layout.first_line))) if processes.size > 1 else None
    )
    features, labels, weights, kept, size = [], [], [], [], 0
    for batch in batches(table.records(layout.first_line)):
        values, own = parser.parse(batch), keeper.part_of_next(len(batch))
        features.append(parser.parse_vectors(batch[own]) if roles.has_vectors else values[own].take(roles.features, 1))
        labels.append(values[:, roles.labels])
        weights.append(values[:, roles.weights])
        if roles.kept:
            kept += [[cells[at] for at in roles.kept] for cells in (table.cells(text) for _, text in batch)]
        check_memory(path, size := size + features[-1].nbytes)  # joining the parts takes as much again
    y = np.concatenate(labels) if roles.labels else None
    if y is not None and not roles.are_targets:
        y = parse_label_lists(typed_labels(list(parser.codes)))[y[:, 0].astype(np.int64)]
    row_weights = np.concatenate(weights)[:, 0] if roles.weights else None
    passed = dict(zip(map(layout.name, roles.kept), np.array(kept, dtype=object).T, strict=True))
    return Dataset(np.concatenate(features), y, keeper.seen, row_weights, roles.as_inputs(layout), kept=passed)


def _find_notation(table: Delimited, layout: Layout, roles: Roles) -> Notation:
    """The notation that the first telling number shows. If none tells, semicolons go with decimal commas."""
    positions, has_points = roles.numeric, False
    comma_sign = '"' if table.delimiter == "," else ","
    marked = (text for _, text in table.records(layout.first_line) if "." in text or comma_sign in text)
    for cells in map(table.cells, islice(marked, _ROWS_SEARCHED_FOR_A_DECIMAL_MARK)):
        for cell in (cells[at] for at in positions if at < len(cells) and ("." in cells[at] or "," in cells[at])):
            if notation := notation_shown_by(cell):
                return notation
            has_points |= "." in cell
    return Notation("," if table.delimiter == ";" and not has_points else ".", certain=False)


class _RowParser:
    """Turns rows into a matrix with a number for every cell: a code for a label, and zero for a cell passed over."""

    def __init__(self, table: Delimited, layout: Layout, roles: Roles, request: Request) -> None:
        self.table, self.layout, self.request, self.numeric = table, layout, request, set(roles.numeric)
        self.notation = Notation(request.decimal) if request.decimal else _find_notation(table, layout, roles)
        self.vectors = roles.features[0]  # their column, if the table has one
        self.label = roles.labels[0] if roles.labels and not roles.are_targets else None
        self.codes: dict[str, int] = {}

    def parse(self, batch: list[Line]) -> np.ndarray:
        values = self._all_at_once([text for _, text in batch])
        return np.array([self._cell_by_cell(*line) for line in batch]) if values is None else values

    def parse_vectors(self, batch: list[Line]) -> np.ndarray:
        vectors = np.empty((len(batch), self._vector_length))
        for row, line in enumerate(batch):
            vectors[row] = self._parse_vector(*line, self._vector_length)
        return vectors

    @cached_property
    def _vector_length(self) -> int:
        return len(self._parse_vector(*next(self.table.records(self.layout.first_line)), None))

    def _parse_vector(self, line: int, record: str, length: int | None) -> np.ndarray:
        try:
            vector = parse_vector(self.table.cells(record)[self.vectors])
            if length not in (None, len(vector)):
                raise ValueError(f"the vector has {len(vector)} numbers, but the first has {length}")
        except ValueError as error:
            raise ValueError(f"{self.table.path}, line {line}, {self.layout.column(self.vectors)}: {error}") from error
        return vector

    def _all_at_once(self, records: list[str]) -> np.ndarray | None:
        """NumPy's quick parser, for plain rows. None if anything is out of the ordinary."""
        table, width = self.table, self.layout.width
        delimiter, cells = table.delimiter, len(table.cells(records[0]))
        if cells < width or any(' "' in record for record in records):  # NumPy would keep such quotation marks
            return None
        converters: dict[Any, Callable[[str], float]] = {at: _skip for at in range(width) if at not in self.numeric}
        converters |= dict.fromkeys(range(width, cells), _expect_empty)
        if self.label is not None:
            converters[self.label] = self._code
        if self.notation.decimal == ",":
            records, delimiter = [text.translate(_SWAP_MARKS) for text in records], delimiter.translate(_SWAP_MARKS)
            if self.label is not None:
                converters[self.label] = lambda cell: self._code(cell.translate(_SWAP_MARKS))
        known = len(self.codes)
        try:
            values = np.loadtxt(
                records,
                delimiter=None if delimiter == " " else delimiter,
                comments=None,
                quotechar='"',
                converters=converters,
                ndmin=2,
                encoding=None,
            )
            if len(values) == len(records) and np.isfinite(values).all():
                return values[:, :width]
        except ValueError:
            pass
        self.codes = dict(islice(self.codes.items(), known))
        return None

    def _cell_by_cell(self, line: int, record: str) -> list[float]:
        layout = self.layout
        cells, where = self.table.cells(record), f"{layout.path}, line {line}"
        if len(cells) < layout.width or filled_width(cells) > layout.width:
            column = layout.column(min(len(cells), layout.width))
            raise ValueError(
                f"{where}, {column}: the table has {layout.width} cells a row, but this one has {len(cells)}"
            )
        values = []
        for at, cell in enumerate(cells[: layout.width]):
            value = self.notation.parse(cell) if at in self.numeric else self._code(cell) if at == self.label else 0
            if value is None or not math.isfinite(value):
                raise ValueError(f"{where}, {layout.column(at)}: {self._fault(cell.strip(), at, line)}")
            values.append(value)
        return values

    def _code(self, cell: str) -> float:
        label = tidy(cell)
        return self.codes.setdefault(label, len(self.codes)) if label else math.nan

    def _fault(self, cell: str, position: int, line: int) -> str:
        if not cell:
            return "the cell is empty"
        if is_number(cell) and self.notation.parse(cell) is None:
            advice = self.request.advise(decimal="give {} if all are")
            return f"cannot tell the decimal mark in {quoted(cell)}. Numbers must be written one way{advice}"
        fault = f"{quoted(cell)} is not a finite number"
        if self.layout.holds_text(position):
            return fault + self.request.advise(labels="name a column of labels with {}", ignore="leave it out with {}")
        is_first_row = self.layout.names is None and line == self.layout.first_line
        return fault + self.request.advise(header="if this line is a header, say so with {}") * is_first_row


def _skip(cell: str) -> float:
    return 0


def _expect_empty(cell: str) -> float:
    return math.nan if cell.strip() else 0
