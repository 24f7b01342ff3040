"""Labels or weights in a file of their own."""

import warnings
from itertools import dropwhile
from pathlib import Path

import numpy as np

from tracenorm_torch.io.arrays.archives import Archive, as_column
from tracenorm_torch.io.arrays.npy import read_npy
from tracenorm_torch.io.arrays.shards import shard_files
from tracenorm_torch.io.dataset import LABEL_NAMES
from tracenorm_torch.io.files import expand, format_of, split_part, suffix_of
from tracenorm_torch.io.labels import typed_labels
from tracenorm_torch.io.numbers import is_number
from tracenorm_torch.io.tables.records import Delimited, filled_width
from tracenorm_torch.io.text import Line, lines_of, listed, quoted, tidy

WEIGHT_NAMES = ("weight", "weights", "sample_weight")
_TABLE_SUFFIXES = (".csv", ".tsv")


def names_a_file(choice: str) -> bool:
    """Whether the value of --labels is a file, a pattern or a folder of .npy files, and not a column."""
    path = split_part(expand(choice)[0])[0]
    return any(path.glob("*.npy")) if path.is_dir() else path.exists()


def read_column(name: str, rows: int, usual_names: tuple[str, ...] = LABEL_NAMES) -> np.ndarray:
    """The values in the files that `name` stands for. The number of rows expected helps to tell a header."""
    paths = shard_files(Path(name)) if Path(name).is_dir() else expand(name)
    parts = [_read_one(*split_part(path), rows if len(paths) == 1 else None, usual_names) for path in paths]
    if len({part.shape[1:] for part in parts}) > 1:
        raise ValueError(f"the arrays in {name} differ in shape")
    return np.concatenate(parts)


def _read_one(path: Path, part: str | None, rows: int | None, usual_names: tuple[str, ...]) -> np.ndarray:
    kind = format_of(path)
    if kind == "npy":
        return as_column(read_npy(path), path)
    if kind != "text":
        archive = Archive.open(path, kind)
        name = part or archive.usual(usual_names) or archive.only()
        if name is None:
            raise ValueError(f"{path} holds {listed(archive.names)}: choose one, as in {path}:NAME")
        return as_column(archive[name], f"{path}:{name}")
    if part is None and suffix_of(path) not in _TABLE_SUFFIXES:
        lines, has_header = [(number, tidy(text)) for number, text in lines_of(path) if text.strip()], False
    else:
        lines, has_header = _table_column(path, part, usual_names)
    if lines and (has_header or _starts_with_header(path, [text for _, text in lines], rows, usual_names)):
        lines = lines[1:]
    for number, text in lines:
        if not text:
            raise ValueError(f"{path}, line {number}: the cell is empty")
    return typed_labels([text for _, text in lines])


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
    else:
        wanted = usual_names if name is None else (tidy(name).casefold(),)
        found = [at for at, cell in enumerate(names) if cell in wanted]
    if len(found) != 1:
        raise ValueError(f"{path} starts with the columns {listed(rows[0][1])}: choose one, as in {path}:COLUMN")
    for number, cells in rows:
        if len(cells) < len(names) or filled_width(cells) > len(names):
            raise ValueError(f"{path}, line {number}: the row has {len(cells)} cells, but the first has {len(names)}")
    return [(number, tidy(cells[found[0]])) for number, cells in rows], name is not None or len(names) > 1


def _starts_with_header(path: Path, texts: list[str], rows: int | None, usual_names: tuple[str, ...]) -> bool:
    """One line too many is not enough to say so: that would hide labels that have slipped by a row."""
    first, rest = texts[0], texts[1:]
    if first in rest:
        return False
    if first.casefold() in usual_names and (len(first) > 1 or len(texts) != rows):
        return True
    if len(rest) != rows:
        return False
    if all(map(is_number, set(rest))):
        return not is_number(first)
    if suffix_of(path) not in _TABLE_SUFFIXES:
        return False
    warnings.warn(f"{path}: taking its first line, {quoted(first)}, for a header", stacklevel=1)
    return True
