"""CSV, TSV, ARFF and other tables in text, read by pandas."""

import io
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tracenorm_torch.io.dataset import LABEL_NAMES, Request
from tracenorm_torch.io.files import is_compressed
from tracenorm_torch.io.numbers import MISSING_NUMBERS, decimal_mark
from tracenorm_torch.io.tables.layout import (
    Dialect,
    Layout,
    Misfit,
    Row,
    arff_layout,
    doubtful_header,
    filled_width,
    sniff,
)
from tracenorm_torch.io.tables.table import Header, Table
from tracenorm_torch.io.text import blocks_of, lines_of
from tracenorm_torch.runtime.memory import free_bytes

_NO_MARK = "\x1f"  # as the decimal mark, it keeps numbers such as 2.500 as text
_RAW_MARKS = re.compile("[\r\ufeff]")  # what `blocks_of` would have taken out
_PLAIN = re.compile(r"[+-]?((0|[1-9]\d{0,14})|\d*[.,]\d*([eE][+-]?\d+)?|\d+[eE][+-]?\d+)")  # unlike 007 and long ids


def read_delimited(path: Path, kind: str, request: Request, *, as_text: bool = False) -> Table:
    """In the first way of quoting that fits: the standard one, R's, or none, as is common between tabs."""
    misfits = []
    for style in (Dialect(), Dialect(escapes=True), Dialect(quote=None))[: 1 if kind == "arff" else None]:
        try:
            layout = (
                arff_layout(path, request) if kind == "arff" else sniff(path, request, style, has_labels_only=as_text)
            )
            if style.quote or layout.dialect.sep == "\t":
                return _read(path, layout, request, as_text)
        except Misfit as misfit:
            misfits.append(misfit.args)
    raise ValueError("{}, line {}{}".format(path, *max(misfits, key=lambda misfit: misfit[0])))


def _read(path: Path, layout: Layout, request: Request, as_text: bool) -> Table:
    header, sep = layout.header, layout.dialect.sep if layout.header.width > 1 else ""
    worded, texts = _worded_columns(header, request), set[int]()
    for at, column in enumerate(zip_longest(*(cells for _, cells in layout.sample), fillvalue="")):
        cells = {cell.strip() for cell in set(column)} - MISSING_NUMBERS
        is_text = as_text or at in worded or at in layout.kinds or at >= header.width
        if is_text or not cells or not all(map(_PLAIN.fullmatch, cells)):
            texts.add(at)
    first = (cell for _, cells in layout.sample for at, cell in enumerate(cells) if at not in worded)
    decimal, feed = decimal_mark(first, sep, request), _Feed(path, layout, request)
    _check_rows(header, layout.sample[:1])  # pandas would take that row's length for the table's
    separators, length = _count_separators(feed), max(len(cells) for _, cells in layout.sample)
    columns = _parse(feed, texts, decimal, length, by_path=feed.is_as_stored(length))
    rows = _filled_rows(feed, columns, separators)
    columns = [column[slice(len(rows)) if rows[-1] < len(rows) else rows] for column in columns[: header.width]]
    recurring = sum(header.names[at] in columns[at] for at in texts if at < len(header.names))
    if layout.header_line and 2 * recurring > header.width and not (request.header or request.like or as_text):
        raise doubtful_header(layout.header_line, request)  # its words recur beyond the sample
    if decimal is None:  # any row may tell
        mixed = (column for at, column in enumerate(columns) if column.dtype.kind == "O" and at not in worded)
        decimal = decimal_mark((cell for column in mixed for cell in column if isinstance(cell, str)), sep, request)

    def place(row: int) -> str:
        return f"line {next(islice(feed.records(), rows[row], None))[0]}"

    return Table(header, columns, [(path, len(rows))], request, place, sep, decimal, kinds=layout.kinds)


def _worded_columns(header: Header, request: Request) -> set[int]:
    """Those that may be labels, or were words in training. They stay text, so that 007 and NA do."""
    found = {at for at in range(header.width) if header.name(at).casefold() in LABEL_NAMES}
    encoder = request.like.get("encoder")
    trained = zip(encoder.columns, encoder.kinds, strict=True) if encoder else ()
    for name in request.named_columns() + [name for name, kind in trained if kind != "numbers"]:
        with suppress(ValueError):  # the roles of the columns will name it
            found.add(header.choose(name))
    return found


class _Feed(io.RawIOBase):
    """A file's rows, as plain UTF-8 text."""

    def __init__(self, path: Path, layout: Layout, request: Request) -> None:
        self.path, self.layout, self.request, self.start = path, layout, request, layout.sample[0][0]
        self.blocks = map(layout.dialect.standard, blocks_of(path, request, self.start))

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        return next(filter(None, self.blocks), "").encode()

    def rewound(self) -> "_Feed":
        return _Feed(self.path, self.layout, self.request)

    def is_as_stored(self, length: int) -> bool:
        """Whether pandas may read the file itself, which it does on several threads. Its `skiprows` can lose rows."""
        dialect = self.layout.dialect
        if dialect.escapes or dialect.is_arff or self.request.encoding or is_compressed(self.path):
            return False
        return self.start <= 2 and len(next(dialect.rows(lines_of(self.path, self.request)))[1]) == length

    def records(self) -> Iterator[Row]:
        """The same rows from the csv module, which is slow, but strict, and knows their lines."""
        return self.layout.dialect.rows(lines_of(self.path, self.request, self.start), strict=True)


def _count_separators(feed: _Feed) -> int:
    """A pass before pandas', which refuses what is not text, or would take over a third of the free memory."""
    limit, separators, size = free_bytes(torch.device("cpu")) / 3, 0, 0
    for text in iter(feed.rewound().read, b""):
        codes = np.frombuffer(text, np.uint8)  # NumPy counts quicker than bytes does
        separators += int(np.count_nonzero(codes == ord(feed.layout.dialect.sep)))
        size += max(len(text), 8 * feed.layout.header.width * int(np.count_nonzero(codes == ord("\n"))))
        if size > limit:
            cause = f"over the limit of {limit / 1e9:,.1f} GB, which is a third of the free memory"
            raise ValueError(f"{feed.path} is {cause}: save it as .npy, which is read from disk")
    return separators


def _parse(feed: _Feed, texts: set[int], decimal: str | None, length: int, *, by_path: bool) -> list[Any]:
    """A column for each cell of a row, with a row for each record. The `texts` are held as categories."""
    import pandas as pd

    dialect = feed.layout.dialect
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(
                feed.path.absolute() if by_path else feed.rewound(),
                header=0 if by_path and feed.start > 1 else None,
                compression=None,
                names=range(length),
                sep=r"\s+" if dialect.sep == " " else dialect.sep,
                decimal=decimal or _NO_MARK,
                dtype=dict.fromkeys(texts, object),
                na_values={at: MISSING_NUMBERS for at in range(length) if at not in texts},
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=dialect.has_blanks,
                **dialect.quoting,
            )
    except pd.errors.ParserError as error:
        _check_rows(feed.layout.header, feed.records())
        if (longest := max(len(cells) for _, cells in feed.records())) > length or by_path:  # rows end in empty cells
            return _parse(feed, texts, decimal, max(length, longest), by_path=False)
        raise ValueError(f"{feed.path} cannot be read: {error}") from error
    columns = [_as_categories(cells) if at in texts else np.asarray(cells) for at, cells in frame.items()]
    words = (getattr(column, "categories", column) for column in columns if column.dtype.kind == "O")
    if by_path and any(_RAW_MARKS.search("".join(map(str, own))) for own in words):
        return _parse(feed, texts, decimal, length, by_path=False)
    return columns


def _as_categories(cells: Any) -> Any:
    import pandas as pd

    codes, found = pd.factorize(np.asarray(cells), size_hint=1)
    return pd.Categorical.from_codes(codes, pd.Index(found, object), validate=False)


def _filled_rows(feed: _Feed, columns: list[Any], counted: int) -> np.ndarray:
    """The records that are not blank. pandas pads a short row and forgives a stray quotation mark, so it is checked.

    The file is read again only if its separators do not add up, or a cell holds a line break or a backslash.
    """
    import pandas as pd

    def is_gap(cells: Any) -> np.ndarray:
        return pd.isna(cells) | (cells == "" if cells.dtype.kind == "O" else False)

    header, sep, blank = feed.layout.header, feed.layout.dialect.sep, np.arange(count := len(columns[0]))
    for column in sorted(columns, key=lambda column: column.dtype.kind == "O"):
        blank = blank[is_gap(column[blank])]
    separators = (count - len(blank)) * (len(columns) - 1)
    is_doubtful = any(map(any, columns[header.width :]))
    if len(blank):  # their separators could make up for those that a short row lacks
        is_doubtful |= header.width == 1 or is_gap(columns[-1]).sum() > len(blank)
    for column in (column for column in columns if isinstance(column, pd.Categorical)):
        is_doubtful |= any(mark in "".join(column.categories) for mark in "\n\\")
        if any(inner := [text.count(sep) for text in column.categories]):
            separators += np.take(inner, column.codes).sum()
    if is_doubtful or separators != counted:
        blank = _check_rows(header, feed.records())
    return np.delete(np.arange(count), blank) if len(blank) else np.arange(count)


def _check_rows(header: Header, rows: Iterable[Row]) -> np.ndarray:
    """Refuse a row of another length, and return the positions of the blank ones."""
    blank = []
    for index, (line, cells) in enumerate(rows):
        if not filled_width(cells) and (header.width > 1 or cells != [""]):  # "" is the empty cell of a single column
            blank.append(index)
        elif len(cells) < header.width or filled_width(cells) > header.width:
            column = header.describe(min(len(cells), header.width))
            raise Misfit(line, f", {column}: the table has {header.width} cells a row, but this one has {len(cells)}")
    return np.array(blank, np.int64)
