"""Where a table starts, and whether it has a header."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from tracenorm_torch.io.dataset import LABEL_NAMES, Request
from tracenorm_torch.io.numbers import is_number
from tracenorm_torch.io.tables.records import Delimited, filled_width, is_value
from tracenorm_torch.io.tables.vectors import is_vector
from tracenorm_torch.io.text import quoted, tidy

_MISSING = ("", "na", "n/a", "nan", "null", "none", "?", "-", "inf", "-inf")
_ROWS_JUDGED = 10  # enough to outvote a faulty cell
_LEAST_NUMBERED_COLUMNS = 4  # a row of data may well start 0,1,2
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Layout:
    """A table's columns, and enough of its rows to tell what they hold."""

    path: Path | str
    names: list[str] | None
    width: int
    first_line: int  # of the data
    sample: list[list[str]]  # the first rows of data that have every cell
    row_names: Sequence[int] = ()  # columns that the format itself marks as names of rows

    def name(self, position: int) -> str:
        """A column as an output names it."""
        return (self.names[position] if self.names else "") or f"column_{position + 1}"

    def column(self, position: int) -> str:
        """A column as a message names it."""
        is_named = self.names is not None and position < self.width and self.names[position]
        return f"column {position + 1}" + (f" ({quoted(self.names[position])})" if self.names and is_named else "")

    def holds_text(self, position: int) -> bool:
        cells = self._filled_cells(position)
        return bool(cells) and 2 * sum(map(is_value, cells)) < len(cells)

    def holds_vectors(self, position: int) -> bool:
        cells = self._filled_cells(position)[:_ROWS_JUDGED]
        return 2 * sum(map(is_vector, cells)) > len(cells)

    def _filled_cells(self, position: int) -> list[str]:
        return [row[position] for row in self.sample if row[position].strip().lower() not in _MISSING]


def layout_of(table: Delimited, request: Request) -> Layout:
    """Rows above the header are passed over. Without a header, only rows that hold no number are."""
    rows = table.sample()
    if not rows:
        raise ValueError(f"{table.path} has no rows")
    body = [cells for _, cells in rows[len(rows) // 2 :]]
    width = Counter(map(filled_width, reversed(body))).most_common(1)[0][0]
    full = [cells for cells in body if len(cells) >= width][-_ROWS_JUDGED:]
    numeric = [at for at in range(width) if 2 * sum(is_value(cells[at]) for cells in full) >= len(full)]
    header = None if request.header is False else _header(rows, width, numeric, request)
    if header is None:
        names, data = None, rows[_first_data_row(rows, width) :]
    else:
        names, data = _names(rows[header][1], table.delimiter), rows[header + 1 :]
        if len(names) == width - 1 and _starts_with_row_names(table, data):
            names.insert(0, "")
        width = max(width, len(names))
        names += [""] * (width - len(names))
        if not names[-1]:
            raise ValueError(
                f"{table.path}, line {rows[header][0]}: the header names {filled_width(names)} columns, "
                f"but the rows below have {width}"
            )
    if not data or (header is None and not numeric and len(rows) == 1):
        raise ValueError(f"{table.path} has no rows of numbers")
    return Layout(table.path, names, width, data[0][0], [cells for _, cells in data if len(cells) >= width])


def _header(rows: list[Row], width: int, numeric: list[int], request: Request) -> int | None:
    known, worded = _known_names(request), set(range(width)) - set(numeric)
    merits = {}
    for index, (_, cells) in enumerate(rows):
        names = [tidy(cell).casefold() for cell in cells]
        is_wide = 2 * sum(map(bool, names)) > width or filled_width(cells) >= width
        numbers = sum(is_value(cells[at]) for at in numeric if at < len(cells))
        words = sum(names[at] not in _MISSING for at in numeric if at < len(cells)) - numbers
        below = [other for _, other in rows[index + 1 :]]
        is_named = any(name in known and not _recurs(name, at, below) for at, name in enumerate(names))
        has_label = any(names[at] and _recurs(names[at], at, below) for at in worded if at < len(names))
        is_worded = words > numbers and not has_label
        if is_wide and (is_worded or is_named or _is_numbered(cells, below, request) or request.header):
            merits[index] = (is_named, len(set(names) - {""}))
        if is_wide and 2 * numbers > len(numeric):
            break
    return max(merits, key=merits.__getitem__, default=None)


def _known_names(request: Request) -> set[str]:
    names = [request.labels, request.weights, *request.targets, *request.ignore, *request.keep, *LABEL_NAMES]
    names += [*(request.like.get("columns") or ()), *(request.like.get("label_columns") or ())]
    return {tidy(name).casefold() for name in names if name and not is_number(name)} - {"y"}  # y is also a label


def _recurs(name: str, position: int, below: list[list[str]]) -> bool:
    """Whether a cell is one of its column's values, and so no name. A header repeated further down does not count."""
    rows = (cells for cells in below if position < len(cells) and tidy(cells[position]).casefold() == name)
    return any(any(map(is_value, cells)) for cells in rows)


def _is_numbered(cells: list[str], below: list[list[str]], request: Request) -> bool:
    """Whether this is the header 0,1,2,... that pandas gives to columns without names."""
    names = [cell.strip() for cell in cells[not cells[0] :]]
    numbers = [name for name in names if name.isdecimal()]
    if numbers and numbers == request.like.get("columns"):
        return True
    if len(numbers) < max(1, len(names) - 1) or numbers != [str(at) for at in range(len(numbers))]:
        return False
    places = [at for at, cell in enumerate(cells) if cell.strip().isdecimal()]
    has_whole_numbers = any(row[at].strip().lstrip("-").isdecimal() for row in below for at in places if at < len(row))
    return len(numbers) >= _LEAST_NUMBERED_COLUMNS or not cells[0] or (len(numbers) > 1 and not has_whole_numbers)


def _starts_with_row_names(table: Delimited, data: list[Row]) -> bool:
    """Whether the first column is what R's write.table puts there, under a header that is one name short."""
    cells = [row[0].strip() for _, row in data]
    if not cells or len(set(cells)) < len(cells):
        return False
    is_quoted = next(table.records(data[0][0]))[1].startswith('"')
    return not any(map(is_number, cells)) or (all(map(str.isdecimal, cells)) and (is_quoted or cells[0] == "1"))


def _names(cells: list[str], delimiter: str) -> list[str]:
    names = [tidy(cell) for cell in cells[: filled_width(cells)]]
    if names[0] == "#" and delimiter == " ":  # numpy.savetxt writes its header as a comment
        return names[1:]
    return [names[0].removeprefix("# "), *names[1:]]


def _first_data_row(rows: list[Row], width: int) -> int:
    for index, (_, cells) in enumerate(rows):
        is_comment = cells[0].startswith("#") and len(cells) != width
        if not is_comment and (filled_width(cells) >= width or any(map(is_value, cells))):
            return index
    return len(rows)
