"""CSV, TSV, ARFF and other tables in text, read by pandas."""

import csv
import re
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path

import numpy as np

from tracenorm_torch.io.dataset import LABEL_NAMES, Request
from tracenorm_torch.io.limits import check_memory
from tracenorm_torch.io.numbers import MISSING_NUMBERS
from tracenorm_torch.io.tables.layout import Layout, Row, arff_layout, decimal_mark, filled_width, sniff
from tracenorm_torch.io.tables.table import Table
from tracenorm_torch.io.text import lines_of, open_text

_CHUNK_CHARACTERS = 2**24  # large enough for pandas to be quick, and small beside the result
_NO_MARK = "\x1f"  # as the decimal mark, it keeps numbers such as 2.500 as text
_PLAIN = re.compile(r"[+-]?((0|[1-9]\d{0,14})|\d*[.,]\d*([eE][+-]?\d+)?|\d+[eE][+-]?\d+)")  # unlike 007 and long ids


def read_delimited(path: Path, kind: str, request: Request, *, as_text: bool = False) -> Table:
    """Columns that may be labels stay text, so that 007 and NA do, and all columns if `as_text`."""
    layout = arff_layout(path, request) if kind == "arff" else sniff(path, request)
    try:
        return _read(path, layout, request, as_text)
    except csv.Error as error:
        if layout.dialect.sep != "\t" or kind == "arff":
            raise ValueError(f"{path}, {error}") from None
    return _read(path, sniff(path, request, quote=None), request, as_text)  # between tabs, a quote may be plain text


def _read(path: Path, layout: Layout, request: Request, as_text: bool) -> Table:
    header, dialect = layout.header, layout.dialect
    texts = {at for at in range(header.width) if as_text or header.name(at).casefold() in LABEL_NAMES}
    for name in request.named_columns():
        with suppress(ValueError):  # the roles of the columns will name it
            texts.add(header.choose(name))
    cells = [(at, cell.strip()) for _, row in layout.sample for at, cell in enumerate(row) if at not in texts]
    sep = dialect.sep if header.width > 1 else ""
    decimal = decimal_mark([cell for _, cell in cells], sep, request)
    texts |= {*layout.kinds, *(at for at, cell in cells if not _PLAIN.fullmatch(cell) and cell not in MISSING_NUMBERS)}
    texts |= set(range(header.width)) - {at for at, cell in cells if cell not in MISSING_NUMBERS}
    columns, rows = _parse(path, layout, request, texts, decimal)
    if decimal is None:
        words = {cell for column in columns if column.dtype == object for cell in column if isinstance(cell, str)}
        decimal = decimal_mark(words, sep, request)

    def place(row: int) -> str:
        with closing(_records(path, layout, request)) as records:
            return f"line {next(islice(records, rows[row], None))[0]}"

    return Table(header, [*columns], [(path, len(rows))], request, place, sep, decimal, kinds=layout.kinds)


def _parse(
    path: Path, layout: Layout, request: Request, texts: set[int], decimal: str | None
) -> tuple[list[np.ndarray], np.ndarray]:
    """The columns, without blank rows, and the positions of their rows among all records."""
    import pandas as pd

    dialect, width = layout.dialect, layout.header.width
    length = max(width, *(len(cells) for _, cells in layout.sample))  # with any empty cells at the end
    if len(layout.sample[0][1]) < width or filled_width(layout.sample[0][1]) > width:
        _check_rows(path, layout, request)
    row_size = sum(len(cell) + 4 for _, cells in layout.sample for cell in cells) // len(layout.sample)
    options = {
        "sep": r"\s+" if dialect.sep == " " else dialect.sep,
        "decimal": decimal or _NO_MARK,
        "dtype": dict.fromkeys(texts | set(range(width, length)), object),
        "na_values": {at: MISSING_NUMBERS for at in range(width) if at not in texts},
        "chunksize": max(1024, _CHUNK_CHARACTERS // row_size),
        **({"quotechar": dialect.quote} if dialect.quote else {"quoting": csv.QUOTE_NONE}),
        **({"escapechar": "\\", "comment": "%"} if dialect.is_arff else {}),
    }
    plain = {"keep_default_na": False, "skipinitialspace": True, "skip_blank_lines": False, "low_memory": False}
    pieces, size = [[] for _ in range(length)], 0  # type: list[list[np.ndarray]], int
    try:
        with open_text(path, request) as file:
            for _ in islice(file.lines(), layout.sample[0][0] - 1):
                pass
            file.counted = dialect.sep
            for chunk in pd.read_csv(file, names=range(length), **options, **plain):
                for piece, (_, column) in zip(pieces, chunk.items(), strict=True):
                    piece.append(column.to_numpy(None if column.dtype.kind in "iuf" else object))
                check_memory(path, size := size + 8 * chunk.size)  # the matrix will take as much again
    except pd.errors.ParserError as error:
        _check_rows(path, layout, request)
        raise ValueError(f"{path} cannot be read: {error}") from error
    columns = [np.concatenate(pieces.pop(0)) for _ in range(length)]

    # pandas pads a short row, and swallows the lines after a stray quotation mark, so the separators must add up.
    blank = np.arange(len(columns[0]))
    for column in sorted(columns, key=lambda column: column.dtype == object):
        blank = blank[pd.isna(column[blank]) | (column[blank] == "" if column.dtype == object else False)]
    inner = "".join("".join(columns[at]) for at in texts if at < width)
    expected = (len(columns[0]) - len(blank)) * (length - 1) + inner.count(dialect.sep)
    has_extra_cells = any(map(any, columns[width:]))
    if file.count != expected or "\n" in inner or has_extra_cells or dialect.is_arff or (len(blank) and width == 1):
        blank = _check_rows(path, layout, request)
    rows = np.delete(np.arange(len(columns[0])), blank)
    wanted = slice(0, len(rows)) if rows[-1] < len(rows) else rows
    return [column[wanted] for column in columns[:width]], rows


def _records(path: Path, layout: Layout, request: Request, strict: bool = False) -> Iterator[Row]:
    with closing(lines_of(path, request)) as lines:
        yield from layout.dialect.rows(islice(lines, layout.sample[0][0] - 1, None), strict=strict)


def _check_rows(path: Path, layout: Layout, request: Request) -> np.ndarray:
    """Refuse a row of another length, and return the positions of the blank ones."""
    header, blank = layout.header, []
    for index, (line, cells) in enumerate(_records(path, layout, request, strict=True)):
        if not filled_width(cells) and (header.width > 1 or cells != [""]):  # "" is the empty cell of a single column
            blank.append(index)
        elif len(cells) < header.width or filled_width(cells) > header.width:
            raise ValueError(
                f"{path}, line {line}, {header.describe(min(len(cells), header.width))}: "
                f"the table has {header.width} cells a row, but this one has {len(cells)}"
            )
    return np.array(blank, np.int64)
