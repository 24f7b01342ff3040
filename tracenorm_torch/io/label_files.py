"""Labels or weights in a file of their own. They find their rows by any ids on both sides, and else by order."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tracenorm_torch.io.arrays.archives import as_column
from tracenorm_torch.io.arrays.containers import Archive
from tracenorm_torch.io.arrays.npy import read_npy
from tracenorm_torch.io.arrays.pairing import label_arrays
from tracenorm_torch.io.dataset import LABEL_NAMES, Request
from tracenorm_torch.io.files import expand, split_part, suffix_of
from tracenorm_torch.io.formats import ARCHIVES, format_of
from tracenorm_torch.io.label_sets import labels_in
from tracenorm_torch.io.numbers import is_number
from tracenorm_torch.io.shards import check_pairs, data_files_in, files_of
from tracenorm_torch.io.tables.kinds import ROW_NAMES, is_named_as_id
from tracenorm_torch.io.tables.layout import TABLE_SUFFIXES, sniff
from tracenorm_torch.io.tables.opening import open_table
from tracenorm_torch.io.tables.table import Table, respell
from tracenorm_torch.io.text import listed, quoted

WEIGHT_NAMES = ("weight", "weights", "sample_weight")
Shards = Sequence[tuple[Path | str, int]]  # the data's files, each with its number of rows
Ids = Mapping[str, Callable[[], np.ndarray]]  # the data's columns of ids, by name


def names_a_file(choice: str) -> bool:
    """Whether the value of --labels is a file, a pattern or a folder of arrays, and not a column."""
    path = split_part(expand(choice)[0])[0]
    return bool(data_files_in(path)) if path.is_dir() else path.exists()


def read_column(
    source: str | list[Path], shards: Shards, request: Request, ids: Ids, usual_names: tuple[str, ...] = LABEL_NAMES
) -> np.ndarray:
    """A value for each row of the data, from the files that `source` stands for."""
    paths = files_of(source) if isinstance(source, str) else source
    counts = (
        [rows for _, rows in shards] if len(paths) == len(shards) else [sum(rows for _, rows in shards)] * len(paths)
    )
    parts, keys = zip(
        *(_read_file(path, rows, request, usual_names) for path, rows in zip(paths, counts, strict=True)), strict=True
    )
    if len({part.shape[1:] for part in parts}) > 1:
        raise ValueError(f"the arrays in {source} differ in shape")
    shared = {name: np.concatenate([own[name] for own in keys]) for name in keys[0] if all(name in own for own in keys)}
    if (order := _join(ids, shared, f"{shards[0][0]}", paths[0])) is not None:
        return np.concatenate(parts)[order]
    check_pairs(shards, [(path, len(part)) for path, part in zip(paths, parts, strict=True)])
    return np.concatenate(parts)


def open_label_table(path: Path, column: str | None, rows: int, request: Request, names: tuple[str, ...]) -> Table:
    """The file as a table of text. Without a column of ids, each line of a plain text file is one label."""
    like = {"has_coded_classes": request.like.get("has_coded_classes"), "label_sep": request.like.get("label_sep")}
    own = Request(labels=column, encoding=request.encoding, label_sep=request.label_sep, flags=request.flags)
    later = replace(own, like=like if request.like else {}, label_sep=request.label_sep if names == LABEL_NAMES else "")
    if format_of(path, request) == "text" and column is None:
        layout = sniff(path, own)
        columns = zip(*(cells for _, cells in layout.sample), strict=False)
        is_table = suffix_of(path) in TABLE_SUFFIXES or any(len(set(cells)) == len(cells) for cells in columns)
        if layout.header.width == 1 or not is_table:
            own = replace(own, header=False, sep=layout.dialect.sep if is_table else "\t")
            table = open_table([path], own, as_text=True)
            has_header = _starts_with_header(table.column(0).tolist(), rows, names, path, request)
            table = open_table([path], replace(own, header=True), as_text=True) if has_header else table
            return replace(table, request=later)
    return replace(open_table([path], own, as_text=True), request=later)


def choose_labels(table: Table, column: str | None, others: list[int], names: tuple[str, ...] = LABEL_NAMES) -> int:
    """The column that the user chose, or among the `others` the one with a usual name, or the only one."""
    header = table.header
    if column is not None:
        return header.choose(column)
    found = [at for at in others if header.name(at).casefold() in names or at == table.labels] or others
    if len(found) != 1:
        raise ValueError(
            f"{header.path}: cannot tell which column to take: name {header.choices()}, as in {header.path}:COLUMN"
        )
    return found[0]


def _read_file(source: Path, rows: int, request: Request, names: tuple[str, ...]) -> tuple[np.ndarray, dict[str, Any]]:
    """The values, and the other columns, which may be ids, by name."""
    path, part = split_part(source)
    kind = format_of(path, request)
    if kind == "npy":
        return as_column(read_npy(path), path), {}
    if kind in ARCHIVES:
        return _archive_column(Archive(path, kind), part, rows, names), {}
    table = open_label_table(path, part, rows, request, names)
    header, everything = table.header, range(table.header.width)
    ids = [
        at for at in everything if table.kinds.get(at) == "ids" or (header.names and is_named_as_id(header.names[at]))
    ]
    if (
        header.width > 1
        and not ids
        and header.name(0).casefold() not in names
        and len(table.distinct(0)[1]) == table.rows
    ):
        ids = [0]
    at = choose_labels(table, part, [at for at in everything if at not in ids], names)
    if at in table.class_names and table.is_numeric(at) and len(bare := np.flatnonzero(table.column(at) == -1)):
        table.refuse(at, bare[0], "the row has no label")
    values = table.numbers(at) if names == WEIGHT_NAMES else labels_in(table, at)
    return values, {header.names[key] if header.names else "": table.column(key) for key in ids if key != at}


def _archive_column(archive: Archive, name: str | None, rows: int, usual_names: tuple[str, ...]) -> np.ndarray:
    """Of y and y_test, neither is taken unasked, unless only one has the length that is needed."""
    if name is None:
        usual = [name for name in archive.names if name.casefold() in usual_names]
        rivals = label_arrays(archive) if usual_names == LABEL_NAMES else usual
        found = [name for name in rivals if archive.shapes[name][:1] == (rows,)] or rivals or archive.names
        if len(found) != 1:
            raise ValueError(f"{archive.path} holds {listed(archive.names)}: choose one, as in {archive.path}:NAME")
        name = found[0]
    return as_column(archive[name], f"{archive.path}:{name}")


def _starts_with_header(texts: list[str], rows: int, names: tuple[str, ...], path: Path, request: Request) -> bool:
    """One line too many is not enough to say so: that would hide labels that have slipped by a row."""
    first, rest, is_table = texts[0].strip(), texts[1:], suffix_of(path) in TABLE_SUFFIXES
    if len(rest) == rows and (request.header or (is_table and first == "0")):  # pandas' name for a Series without one
        return True
    if texts[0] in rest:
        return False
    if first.casefold() in names and (len(first) > 1 or len(texts) != rows):
        return True
    if len(rest) == rows and all(map(is_number, set(rest))):
        return not is_number(first)
    return len(rest) == rows and (first == "x" or is_table)  # x is R's name for a vector


def _join(ids: Ids, keys: Mapping[str, np.ndarray], data: str, path: Path) -> np.ndarray | None:
    """The row of the file for each row of the data, or None if they share no ids. Columns of one name come first."""
    pairs = [(own, other) for own in ids for other in keys]
    for own, other in sorted(
        pairs, key=lambda pair: (not _is_named(pair[0]), pair[0].casefold() != pair[1].casefold())
    ):
        wanted, given = _spell_ids(ids[own]()), _spell_ids(keys[other])
        row_of = {key: row for row, key in enumerate(given)}
        missing = [key for key in wanted if key not in row_of]
        are_named = _is_named(own) and _is_named(other)
        if wanted == given:
            return np.arange(len(wanted))
        if missing and not (are_named and own.casefold() == other.casefold()):
            continue
        if missing:
            raise ValueError(f"{path} lacks {len(missing):,} of the ids in {quoted(own)} of {data}: {listed(missing)}")
        if len(row_of) < len(given):
            raise ValueError(f"{path} repeats ids in {quoted(other)}, so it cannot be joined to the rows of {data}")
        if not are_named and all(map(str.isdecimal, given)) and len(given) == len(wanted):  # either may be renumbered
            raise ValueError(
                f"{data} and {path} number their rows in different orders: name both columns id to join them"
            )
        return np.array([row_of[key] for key in wanted])
    return None


def _is_named(name: str) -> bool:
    return not ROW_NAMES.fullmatch(name) and name != "__index_level_0__"


def _spell_ids(values: np.ndarray) -> list[str]:
    texts = (respell(value.decode() if isinstance(value, bytes) else str(value).strip()) for value in values.tolist())
    return [str(int(text)) if text.isdecimal() else text for text in texts]
