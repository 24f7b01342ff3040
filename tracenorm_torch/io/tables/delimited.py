"""CSV, TSV, ARFF and other tables in text, read by pandas."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import closing, suppress
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from tracenorm_torch.io.dataset import LABEL_NAMES, Request
from tracenorm_torch.io.limits import check_memory
from tracenorm_torch.io.numbers import MISSING_NUMBERS
from tracenorm_torch.io.tables.layout import Layout, Row, arff_layout, decimal_mark, filled_width, sniff
from tracenorm_torch.io.tables.table import Table
from tracenorm_torch.io.text import TextFile, lines_of, open_text

_CHUNK_ROWS = 8192
_CHECKED_BYTES = 2**24  # the free memory is looked up each time that the table has grown by this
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
    import pandas as pd

    header, dialect = layout.header, layout.dialect
    named = {at for at in range(header.width) if header.name(at).casefold() in LABEL_NAMES}
    encoder = request.like.get("encoder")
    worded = (
        [name for name, kind in zip(encoder.columns, encoder.kinds, strict=True) if kind != "numbers"]
        if encoder
        else []
    )
    for name in request.named_columns() + worded:
        with suppress(ValueError):  # the roles of the columns will name it
            named.add(header.choose(name))
    cells = [(at, cell.strip()) for _, row in layout.sample for at, cell in enumerate(row) if at not in named]
    sep = dialect.sep if header.width > 1 else ""
    decimal = decimal_mark((cell for _, cell in cells), sep, request)
    texts = {*layout.kinds, *(at for at, cell in cells if not _PLAIN.fullmatch(cell) and cell not in MISSING_NUMBERS)}
    texts |= set(range(header.width)) - {at for at, cell in cells if cell not in MISSING_NUMBERS and not as_text}
    if len(layout.sample[0][1]) < header.width or filled_width(layout.sample[0][1]) > header.width:
        _check_rows(path, layout, request)  # pandas would take that row's length for the table's
    try:
        columns, separators = _parse(path, layout, request, texts, decimal)
    except pd.errors.ParserError as error:
        _check_rows(path, layout, request)
        raise ValueError(f"{path} cannot be read: {error}") from error
    inner = "".join("".join(columns[at].tolist()) for at in texts if at < header.width)
    rows = _filled_rows(path, layout, request, columns, inner, separators)
    columns = [column[slice(len(rows)) if rows[-1] < len(rows) else rows] for column in columns[: header.width]]
    if decimal is None:
        mixed = (column for at, column in enumerate(columns) if column.dtype == object and at not in named)
        words = (cell for column in mixed for cell in column if isinstance(cell, str))
        decimal = decimal_mark(words, sep, request)

    def place(row: int) -> str:
        return f"line {next(islice(_records(path, layout, request), rows[row], None))[0]}"

    return Table(header, [*columns], [(path, len(rows))], request, place, sep, decimal, kinds=layout.kinds)


class _Meter(io.TextIOBase):
    """Hands a file to pandas, counts its separators, and refuses it once it takes half of the free memory."""

    def __init__(self, file: TextFile, path: Path, sep: str, width: int) -> None:
        self.file, self.path, self.sep, self.width = file, path, ord(sep), width
        self.separators = self.size = self.checked = 0

    def read(self, size: int | None = -1) -> str:
        text = self.file.read(size)
        codes = np.frombuffer(text.encode(), np.uint8)  # NumPy counts quicker than str does
        self.separators += int(np.count_nonzero(codes == self.sep))
        self.size += max(len(text), 8 * self.width * int(np.count_nonzero(codes == ord("\n"))))
        if self.size > self.checked + _CHECKED_BYTES:
            check_memory(self.path, self.size)
            self.checked = self.size
        return text


def _parse(
    path: Path, layout: Layout, request: Request, texts: set[int], decimal: str | None
) -> tuple[list[np.ndarray], int]:
    """A column for each cell of a row, with a row for each record, and the number of separators in the file."""
    import pandas as pd

    dialect, width = layout.dialect, layout.header.width
    length = max(width, *(len(cells) for _, cells in layout.sample))  # with any empty cells at the end
    objects = dict.fromkeys(texts | set(range(width, length)), object)
    cells = (cell for _, row in layout.sample for at, cell in enumerate(row[:width]) if at not in texts)
    number = np.int64 if all(cell.strip("- ").isdecimal() for cell in cells) else np.float64  # whole ones are quicker
    numbers = {at: number for at in range(width) if at not in texts}
    read_csv = partial(
        pd.read_csv,
        names=range(length),
        sep=r"\s+" if dialect.sep == " " else dialect.sep,
        decimal=decimal or _NO_MARK,
        na_values=dict.fromkeys(numbers, MISSING_NUMBERS),
        keep_default_na=False,
        skip_blank_lines=False,
        skipinitialspace=dialect.has_blanks,
        **({"quotechar": dialect.quote} if dialect.quote else {"quoting": csv.QUOTE_NONE}),
        **({"escapechar": "\\", "comment": "%"} if dialect.is_arff else {}),
    )
    with open_text(path, request) as file:

        def from_top() -> _Meter:
            file.unbroken = file.seek(0)
            for _ in islice(file.lines(), layout.sample[0][0] - 1):
                pass
            return _Meter(file, path, dialect.sep, length)

        try:
            with np.errstate(invalid="ignore"):
                frame = read_csv(meter := from_top(), dtype=objects | numbers)
        except (ValueError, OverflowError):  # the sample did not show every kind of cell; any other fault will recur
            frame = pd.concat(read_csv(meter := from_top(), dtype=objects, chunksize=_CHUNK_ROWS, low_memory=False))
    return [c.to_numpy(None if c.dtype.kind in "iuf" else object) for _, c in frame.items()], meter.separators


def _filled_rows(
    path: Path, layout: Layout, request: Request, columns: list[np.ndarray], inner: str, separators: int
) -> np.ndarray:
    """pandas pads a short row, and swallows the lines after a stray quotation mark, so the separators must add up.

    `inner` is all the text within cells.
    """
    import pandas as pd

    dialect, width, is_filled = layout.dialect, layout.header.width, np.ones(len(columns[0]), bool)
    blank = np.arange(len(is_filled))
    for column in sorted(columns, key=lambda column: column.dtype == object):
        blank = blank[pd.isna(column[blank]) | (column[blank] == "" if column.dtype == object else False)]
    expected = (len(is_filled) - len(blank)) * (len(columns) - 1) + inner.count(dialect.sep)
    is_doubtful = separators != expected or "\n" in inner or dialect.is_arff or (len(blank) and width == 1)
    is_filled[_check_rows(path, layout, request) if is_doubtful or any(map(any, columns[width:])) else blank] = False
    return np.flatnonzero(is_filled)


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
