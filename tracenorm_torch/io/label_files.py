"""Labels or weights in a file of their own."""

import re
import warnings
from itertools import dropwhile
from pathlib import Path

import numpy as np

from tracenorm_torch.io.arrays.archives import as_column
from tracenorm_torch.io.arrays.containers import Archive
from tracenorm_torch.io.arrays.npy import read_npy
from tracenorm_torch.io.arrays.pairing import label_arrays
from tracenorm_torch.io.dataset import LABEL_NAMES
from tracenorm_torch.io.files import expand, split_part, suffix_of
from tracenorm_torch.io.formats import ARCHIVES, COLUMNAR, format_of
from tracenorm_torch.io.label_sets import parse_label_lists
from tracenorm_torch.io.labels import typed_labels
from tracenorm_torch.io.numbers import is_number
from tracenorm_torch.io.parts import check_series, data_files_in
from tracenorm_torch.io.tables.columnar import layout_of_source, read_labels
from tracenorm_torch.io.tables.columns import ColumnFinder
from tracenorm_torch.io.tables.records import Delimited, filled_width
from tracenorm_torch.io.tables.sources import open_source
from tracenorm_torch.io.text import Line, lines_of, listed, quoted, tidy

WEIGHT_NAMES = ("weight", "weights", "sample_weight")
_TABLE_SUFFIXES = (".csv", ".tsv")
_R_ROW = re.compile(r'("[^"]*" )?("(?P<text>[^"]*)"|(?P<word>[^\s"]+))')  # a row name, if any, and one cell


def names_a_file(choice: str) -> bool:
    """Whether the value of --labels is a file, a pattern or a folder of arrays, and not a column."""
    path = split_part(expand(choice)[0])[0]
    return bool(data_files_in(path)) if path.is_dir() else path.exists()


def read_column(
    name: str, rows: int | None, usual_names: tuple[str, ...] = LABEL_NAMES, header: bool | None = None
) -> np.ndarray:
    """The values in the files that `name` stands for. The number of rows expected helps to tell a header."""
    paths = check_series(Path(name), data_files_in(Path(name))) if Path(name).is_dir() else expand(name)
    parts = [_read_one(*split_part(path), rows if len(paths) == 1 else None, usual_names, header) for path in paths]
    if len({part.shape[1:] for part in parts}) > 1:
        raise ValueError(f"the arrays in {name} differ in shape")
    return np.concatenate(parts)


def _read_one(
    path: Path, part: str | None, rows: int | None, usual_names: tuple[str, ...], header: bool | None
) -> np.ndarray:
    kind = format_of(path)
    if kind == "npy":
        return as_column(read_npy(path), path)
    if kind in ARCHIVES:
        return _archive_column(Archive(path, kind), part, rows, usual_names)
    if kind in COLUMNAR:
        return _typed_column(path, kind, part, usual_names)
    lines, has_header = _plain_column(path) if part is None and suffix_of(path) not in _TABLE_SUFFIXES else ([], False)
    if not lines:
        lines, has_header = _table_column(path, part, usual_names)
    texts = [text for _, text in lines]
    has_header |= bool(header) and len(texts) - 1 == rows
    if lines and (has_header or _starts_with_header(path, texts, rows, usual_names)):
        lines = lines[1:]
    for number, text in lines:
        if not text:
            raise ValueError(f"{path}, line {number}: the cell is empty")
    return parse_label_lists(typed_labels([text for _, text in lines]))


def _archive_column(archive: Archive, name: str | None, rows: int | None, usual_names: tuple[str, ...]) -> np.ndarray:
    """Of y and y_test, neither is taken unasked, unless only one has the length that is needed."""
    if name is None:
        usual = [name for name in archive.names if name.casefold() in usual_names]
        rivals = label_arrays(archive) if usual_names == LABEL_NAMES else usual
        found = [name for name in rivals if archive.shapes[name][:1] == (rows,)] or rivals or archive.names
        if len(found) != 1:
            raise ValueError(f"{archive.path} holds {listed(archive.names)}: choose one, as in {archive.path}:NAME")
        name = found[0]
    return as_column(archive[name], f"{archive.path}:{name}")


def _typed_column(path: Path, kind: str, name: str | None, usual_names: tuple[str, ...]) -> np.ndarray:
    source = open_source(path, kind)
    if name is not None:
        return read_labels(source, ColumnFinder(layout_of_source(source)).choose(name))
    free = [at for at in range(len(source.names)) if at not in source.row_names]
    found = [at for at in free if source.names[at].casefold() in usual_names] or free
    if len(found) != 1:
        raise ValueError(f"{path} has the columns {listed(source.names)}: choose one, as in {path}:COLUMN")
    return read_labels(source, found[0])


def _plain_column(path: Path) -> tuple[list[Line], bool]:
    """One value a line, and whether the first is surely a header. R's write.table adds quotes and row names."""
    lines = [(number, tidy(text)) for number, text in lines_of(path) if text.strip()]
    matches = [match for _, text in lines if text.startswith('"') and (match := _R_ROW.fullmatch(text))]
    if len(matches) < len(lines) or not lines:
        return lines, False
    cells = [(number, match["word"] or match["text"]) for (number, _), match in zip(lines, matches, strict=True)]
    return cells, not matches[0][1] and bool(matches[-1][1])


def _table_column(path: Path, name: str | None, usual_names: tuple[str, ...]) -> tuple[list[Line], bool]:
    """One column from its top, and whether it was found by its header."""
    table = Delimited.sniff(path)
    if table.delimiter == " ":
        table = Delimited(path, "\t" if suffix_of(path) == ".tsv" else ",")
    rows = [(number, table.cells(text)) for number, text in table.records()]
    if not rows:
        return [], False
    if all(filled_width(cells) > 1 for _, cells in rows[len(rows) // 2 :]):
        rows = list(dropwhile(lambda row: filled_width(row[1]) == 1, rows))  # a title
    names = [tidy(cell).casefold() for cell in rows[0][1][: filled_width(rows[0][1])]]
    if name is None and not any(names[:-1]):  # a single column, perhaps after the row index of pandas
        found = [len(names) - 1]
    elif name is None and len(names) == 2 and _counts_rows([cells[0] for _, cells in rows]):
        return [(number, tidy("".join(cells[1:2]))) for number, cells in rows], False
    else:
        wanted = usual_names if name is None else (tidy(name).casefold(),)
        found = [at for at, cell in enumerate(names) if cell in wanted]
        if not found and name is None and len(names) == 2 and _counts_rows([cells[0] for _, cells in rows[1:]]):
            found = [1]
    if len(found) != 1:
        raise ValueError(f"{path} starts with the columns {listed(rows[0][1])}: choose one, as in {path}:COLUMN")
    for number, cells in rows:
        if len(cells) < len(names) or filled_width(cells) > len(names):
            raise ValueError(f"{path}, line {number}: the row has {len(cells)} cells, but the first has {len(names)}")
    return [(number, tidy(cells[found[0]])) for number, cells in rows], name is not None or len(names) > 1


def _counts_rows(cells: list[str]) -> bool:
    """Whether a column only numbers the rows, from 0 or from 1."""
    return any(cells == [str(number) for number in range(first, first + len(cells))] for first in (0, 1))


def _starts_with_header(path: Path, texts: list[str], rows: int | None, usual_names: tuple[str, ...]) -> bool:
    """One line too many is not enough to say so: that would hide labels that have slipped by a row."""
    first, rest = texts[0], texts[1:]
    is_table = suffix_of(path) in _TABLE_SUFFIXES
    if is_table and first == "0" and len(rest) == rows:  # the name that pandas gives to a Series without one
        return _assume_header(path, first)
    if first in rest:
        return False
    if first.casefold() in usual_names and (len(first) > 1 or len(texts) != rows):
        return True
    if len(rest) != rows:
        return False
    if all(map(is_number, set(rest))):
        return not is_number(first)
    return first == "x" or (is_table and _assume_header(path, first))  # x is R's name for a vector


def _assume_header(path: Path, first: str) -> bool:
    warnings.warn(f"{path}: taking its first line, {quoted(first)}, for a header", stacklevel=1)
    return True
