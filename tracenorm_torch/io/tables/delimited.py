"""CSV, TSV, ARFF and other tables in text, read by pyarrow."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from tracenorm_torch.io.dataset import LABEL_NAMES, Request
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
from tracenorm_torch.io.text import batches_of, blocks_of, lines_of
from tracenorm_torch.runtime.memory import free_bytes
from tracenorm_torch.runtime.threads import in_parallel

_PIECE_BYTES, _BYTES_A_COLUMN = 2**23, 2**15  # some time goes on each column of each piece
_ROOM_FOR_THREADS = 2**30
_BLOCKS_A_PIECE = 16  # so that one stays in the cache
_NO_MARK = "\x1f"  # as the decimal mark, it keeps numbers such as 2.500 as text
_PLAIN = re.compile(r"[+-]?((0|[1-9]\d{0,14})|\d*[.,]\d*([eE][+-]?\d+)?|\d+[eE][+-]?\d+)")  # unlike 007 and long ids


def read_delimited(path: Path, kind: str, request: Request, *, as_text: bool = False) -> Table:
    """In the first way of quoting that fits: the standard one, R's, with blanks around, or none, as between tabs."""
    misfits, styles = [], (Dialect(), Dialect(escapes=True), Dialect(is_padded=True), Dialect(quote=None))
    for style in styles[: 1 if kind == "arff" else None]:
        try:
            layout = (
                arff_layout(path, request) if kind == "arff" else sniff(path, request, style, has_labels_only=as_text)
            )
            if style.quote or (layout.dialect.sep == "\t" and not _has_quoted_column(layout)):
                return _read(path, layout, request, as_text)
        except Misfit as misfit:
            misfits.append(misfit.args)
    raise ValueError("{}, line {}{}".format(path, *max(misfits, key=lambda misfit: misfit[0])))


def _has_quoted_column(layout: Layout) -> bool:
    """Then the marks are no part of the text, and one that is not closed is damage."""
    columns = layout.columns()
    return any(2 * sum(len(cell) > 1 and cell[0] == cell[-1] == '"' for cell in own) > len(own) for own in columns)


def _read(path: Path, layout: Layout, request: Request, as_text: bool) -> Table:
    header, sep = layout.header, layout.dialect.sep if layout.header.width > 1 else ""
    worded, texts = _worded_columns(header, request), set[int]()
    for at, column in enumerate(layout.columns()):
        cells = {cell.strip() for cell in set(column)} - MISSING_NUMBERS
        if as_text or at in worded or at in layout.kinds or not cells or not all(map(_PLAIN.fullmatch, cells)):
            texts.add(at)
    first = (cell for _, cells in layout.sample for at, cell in enumerate(cells) if at not in worded)
    decimal = decimal_mark(first, sep, request)
    columns = _parse(path, layout, request, texts, decimal)
    recurring = sum(header.names[at] in columns[at] for at in texts if at < len(header.names))
    if layout.header_line and 2 * recurring > header.width and not (request.header or request.like or as_text):
        raise doubtful_header(layout.header_line, request)  # its words recur beyond the sample
    if decimal is None:  # any row may tell
        mixed = (column for at, column in enumerate(columns) if column.dtype.kind == "O" and at not in worded)
        decimal = decimal_mark((cell for column in mixed for cell in column if isinstance(cell, str)), sep, request)

    def place(row: int) -> str:
        return f"line {next(islice(_records(path, layout, request, strict=False), row, None))[0]}"

    return Table(header, columns, [(path, len(columns[0]))], request, place, sep, decimal, kinds=layout.kinds)


def _worded_columns(header: Header, request: Request) -> set[int]:
    """Those that may be labels, or were words in training. They stay text, so that 007 and NA do."""
    found = {at for at in range(header.width) if header.name(at).casefold() in LABEL_NAMES}
    encoder = request.like.get("encoder")
    trained = zip(encoder.columns, encoder.kinds, strict=True) if encoder else ()
    for name in request.named_columns() + [name for name, kind in trained if kind != "numbers"]:
        with suppress(ValueError):  # the roles of the columns will name it
            found.add(header.choose(name))
    return found


def _records(path: Path, layout: Layout, request: Request, *, strict: bool = True) -> Iterator[Row]:
    """The rows that are not blank, from the csv module, which is slow, but strict, and knows their lines."""
    width = layout.header.width
    for line, cells in layout.dialect.rows(lines_of(path, request, layout.sample[0][0]), strict=strict):
        if filled_width(cells) or (width == 1 and cells == [""]):  # "" is the empty cell of a single column
            if len(cells) < width or filled_width(cells) > width:
                column = layout.header.describe(min(len(cells), width))
                raise Misfit(line, f", {column}: the table has {width} cells a row, but this one has {len(cells)}")
            yield line, cells[:width]


def _parse(path: Path, layout: Layout, request: Request, texts: set[int], decimal: str | None) -> list[Any]:
    """pyarrow takes the text as it is. If that leaves any doubt, it takes the rows that the csv module finds."""
    import pyarrow as pa

    dialect, width, (start, first) = layout.dialect, layout.header.width, layout.sample[0]
    if len(first) >= width:  # every row may end in empty cells
        with suppress(pa.ArrowInvalid):
            blocks = chain(map(dialect.standard, blocks_of(path, request, start)), "\n")  # an open quote swallows it
            if not _is_doubtful(columns := _columns(path, blocks, dialect, len(first), texts, decimal), width, dialect):
                return columns[:width]
    line_of = csv.writer(SimpleNamespace(write=str), lineterminator="\n").writerow
    lines = (line_of(cells) for _, cells in _records(path, layout, request))
    return _columns(path, lines, Dialect(), width, texts, decimal)


def _columns(
    path: Path, blocks: Iterable[str], dialect: Dialect, length: int, texts: set[int], decimal: str | None
) -> list[Any]:
    """From blocks of whole rows, parsed on several threads. The `texts` are held as categories."""
    import pandas as pd
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.csv

    names, words = list(map(str, range(length))), pa.dictionary(pa.int32(), pa.large_string())
    syntax = pa.csv.ParseOptions(delimiter=dialect.sep, quote_char=dialect.quote or False, newlines_in_values=True)
    types = pa.csv.ConvertOptions(
        check_utf8=False,
        column_types={str(at): words for at in texts},
        null_values=[pad + gap for gap in MISSING_NUMBERS for pad in ("", " ") if gap or dialect.sep != " "],
        decimal_point=decimal or _NO_MARK,
    )

    def parse(batch: list[tuple[int, bytes]]) -> tuple[int, Any]:
        piece = [own for _, own in batch]
        text = pa.allocate_buffer(sum(map(len, piece)))  # pyarrow's own, as its threads may outlive Python's
        pa.FixedSizeBufferWriter(text).writelines(piece)
        block = max(text.size // _BLOCKS_A_PIECE, 2 * max(map(len, piece)))
        options = pa.csv.ReadOptions(use_threads=False, block_size=block, column_names=names)
        table = pa.csv.read_csv(text, options, syntax, types)
        integers = [field.name for field in table.schema if field.type == pa.int64()]
        if integers and any(b"0" + x in own for own in piece for x in (b"x", b"X") if x in own):  # it reads 0x1F as 31
            as_text = pa.csv.ConvertOptions(column_types=dict.fromkeys(integers, pa.string()), include_columns=integers)
            for name, cells in zip(integers, pa.csv.read_csv(text, options, syntax, as_text).columns, strict=True):
                if pc.any(pc.match_substring(cells, "0x", ignore_case=True)).as_py():
                    table = table.set_column(int(name), name, cells)
        return text.size, table.combine_chunks()

    columns: list[Any] = [[] if at in texts else np.empty(0, bool) for at in range(length)]
    pa.allocate_buffer(1)  # the first takes a gigabyte of address space, if there is one
    limit, count, read = free_bytes(torch.device("cpu")) / 2, 0, 0
    piece_bytes = min(max(_PIECE_BYTES, _BYTES_A_COLUMN * length), 8 * _PIECE_BYTES, limit / 256)
    pieces = batches_of(enumerate(block.encode() for block in blocks if block), piece_bytes)
    for size, table in in_parallel(parse, pieces) if limit > _ROOM_FOR_THREADS else map(parse, pieces):
        rows, read = count + len(table), read + size
        if (needed := max(read, 8 * length * rows)) > limit:
            cause = f"over the limit of {limit / 1e9:,.1f} GB, which is half the free memory"
            raise ValueError(f"{path} is {cause}: save it as .npy, which is read from disk")
        room = int(rows * min(max(2, 1.25 * path.stat().st_size / read), limit / needed))  # so columns seldom move
        for at, cells in enumerate(table.columns):
            if at in texts:
                columns[at] += cells.chunks
            elif len(cells):
                if cells.type not in (pa.int64(), pa.float64()):  # only gaps, or words, or what it took for dates
                    cells = cells.cast("float64" if cells.type == pa.null() else "string")
                columns[at] = _extended(columns[at], count, np.asarray(cells), room)
        count = rows

    def joined(chunks: list[Any]) -> Any:
        whole = pa.chunked_array(chunks, words).combine_chunks()
        return pd.Categorical.from_codes(whole.indices, pd.Index(whole.dictionary.to_pylist(), object), validate=False)

    return [joined(own) if at in texts else own[:count] for at, own in enumerate(columns)]


def _extended(column: np.ndarray, count: int, cells: np.ndarray, room: int) -> np.ndarray:
    """The column with these cells after its first `count`. Fresh memory is slow, so they take the least type."""
    least = np.min_scalar_type(min(-int(cells.max()) - 1, int(cells.min()))) if cells.dtype.kind == "i" else cells.dtype
    dtype, end = np.result_type(column.dtype, least), count + len(cells)
    if end > len(column) or dtype != column.dtype:
        column, filled = np.empty(room, dtype), column[:count]
        column[:count] = filled
    column[count:end] = cells
    return column


def _is_doubtful(columns: list[Any], width: int, dialect: Dialect) -> bool:
    """pyarrow forgives a stray quotation mark, keeps a row of empty cells, and takes each blank as it comes."""
    import pandas as pd

    def is_gap(cells: Any) -> np.ndarray:
        if isinstance(cells, pd.Categorical):
            return is_gap(np.asarray(cells.categories))[cells.codes]
        if cells.dtype.kind != "O":
            return np.isnan(cells)
        return np.array([not filled_width([cell]) if isinstance(cell, str) else pd.isna(cell) for cell in cells], bool)

    words = (getattr(column, "categories", column) for column in columns if column.dtype.kind == "O")
    # A NUL parts the cells. Between blanks, an empty one is a second blank.
    signs = [r"\n", r"\\", "\0 +" + (dialect.quote or '"'), *(["\t", "\0\0"] if dialect.sep == " " else [])]
    if re.search("|".join(signs), "".join(f"\0{cell}" for own in words for cell in own) + "\0"):
        return True
    blank = np.flatnonzero(is_gap(columns[0]))
    for column in columns[1:]:
        blank = blank[is_gap(column[blank])] if len(blank) else blank
    return len(blank) > 0 or not all(is_gap(column).all() for column in columns[width:])
