"""Where a table starts, and whether it has a header."""

from collections import Counter
from dataclasses import dataclass

from tracenorm_torch.io.dataset import LABEL_NAMES, Request
from tracenorm_torch.io.numbers import is_number
from tracenorm_torch.io.tables.records import Delimited, filled_width
from tracenorm_torch.io.text import quoted, tidy

_MISSING = ("", "na", "n/a", "nan", "null", "none", "?", "-", "inf", "-inf")
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Layout:
    table: Delimited
    names: list[str] | None
    width: int
    first_line: int  # of the data
    sample: list[list[str]]  # the first rows of data that have every cell

    def column(self, position: int) -> str:
        """A column as a message names it."""
        is_named = self.names is not None and position < self.width and self.names[position]
        return f"column {position + 1}" + (f" ({quoted(self.names[position])})" if self.names and is_named else "")

    def holds_text(self, position: int) -> bool:
        cells = [row[position] for row in self.sample if row[position].strip().lower() not in _MISSING]
        return bool(cells) and 2 * sum(map(is_number, cells)) < len(cells)


def layout_of(table: Delimited, request: Request) -> Layout:
    """Rows above the header are passed over. Without a header, only rows that hold no number are."""
    rows = table.sample()
    if not rows:
        raise ValueError(f"{table.path} has no rows")
    body = [cells for _, cells in rows[len(rows) // 2 :]]
    width = Counter(map(filled_width, reversed(body))).most_common(1)[0][0]
    full = [cells for cells in body if len(cells) >= width][-10:]
    numeric = [at for at in range(width) if 2 * sum(is_number(cells[at]) for cells in full) >= len(full)]
    header = None if request.header is False else _header(rows, width, numeric, request)
    if header is None:
        names, data = None, rows[_first_data_row(rows, width) :]
    else:
        names, data = _names(rows[header][1], table.delimiter), rows[header + 1 :]
        width = max(width, len(names))
        names += [""] * (width - len(names))
        if not names[-1]:
            raise ValueError(
                f"{table.path}, line {rows[header][0]}: the header names {filled_width(names)} columns, "
                f"but the rows below have {width}"
            )
    if not data or (header is None and not numeric and len(rows) == 1):
        raise ValueError(f"{table.path} has no rows of numbers")
    return Layout(table, names, width, data[0][0], [cells for _, cells in data if len(cells) >= width])


def _header(rows: list[Row], width: int, numeric: list[int], request: Request) -> int | None:
    known, worded = _known_names(request), set(range(width)) - set(numeric)
    merits = {}
    for index, (_, cells) in enumerate(rows):
        names = [tidy(cell).casefold() for cell in cells]
        is_wide = 2 * sum(map(bool, names)) > width or filled_width(cells) >= width
        numbers = sum(is_number(cells[at]) for at in numeric if at < len(cells))
        words = sum(names[at] not in _MISSING for at in numeric if at < len(cells)) - numbers
        below = [other for _, other in rows[index + 1 :]]
        is_named = any(name in known and not _recurs(name, at, below) for at, name in enumerate(names))
        has_label = any(names[at] and _recurs(names[at], at, below) for at in worded if at < len(names))
        is_worded = words > numbers and not has_label
        if is_wide and (is_worded or is_named or _is_numbered(cells, request) or request.header):
            merits[index] = (is_named, len(set(names) - {""}))
        if is_wide and 2 * numbers > len(numeric):
            break
    return max(merits, key=merits.__getitem__, default=None)


def _known_names(request: Request) -> set[str]:
    names = [request.labels, request.weights, *request.targets, *request.ignore, *LABEL_NAMES]
    names += [*(request.like.get("columns") or ()), *(request.like.get("label_columns") or ())]
    return {tidy(name).casefold() for name in names if name and not is_number(name)} - {"y"}  # y is also a label


def _recurs(name: str, position: int, below: list[list[str]]) -> bool:
    """Whether a cell is one of its column's values, and so no name. A header repeated further down does not count."""
    rows = (cells for cells in below if position < len(cells) and tidy(cells[position]).casefold() == name)
    return any(any(map(is_number, cells)) for cells in rows)


def _is_numbered(cells: list[str], request: Request) -> bool:
    """Whether this is the header 0,1,2,... that pandas gives to columns without names."""
    names = [cell.strip() for cell in cells[not cells[0] :]]
    numbers = [name for name in names if name.isdecimal()]
    if numbers and numbers == request.like.get("columns"):
        return True
    return len(numbers) >= max(4, len(names) - 1) and numbers == [str(at) for at in range(len(numbers))]


def _names(cells: list[str], delimiter: str) -> list[str]:
    names = [tidy(cell) for cell in cells[: filled_width(cells)]]
    if names[0] == "#" and delimiter == " ":  # numpy.savetxt writes its header as a comment
        return names[1:]
    return [names[0].removeprefix("# "), *names[1:]]


def _first_data_row(rows: list[Row], width: int) -> int:
    for index, (_, cells) in enumerate(rows):
        is_comment = cells[0].startswith("#") and len(cells) != width
        if not is_comment and (filled_width(cells) >= width or any(map(is_number, cells))):
            return index
    return len(rows)
