"""Labels or weights in a file of their own. They find their rows by any ids on both sides, and else by order."""

from collections.abc import Container, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from tracenorm_torch.checks import listed, quoted
from tracenorm_torch.io.arrays.archives import column_of
from tracenorm_torch.io.arrays.containers import Archive
from tracenorm_torch.io.arrays.pairing import label_arrays
from tracenorm_torch.io.dataset import LABEL_NAMES, Request, Rows
from tracenorm_torch.io.files import expand, split_part, suffix_of
from tracenorm_torch.io.formats import TABLES, format_of
from tracenorm_torch.io.labels import labels_in
from tracenorm_torch.io.numbers import is_number
from tracenorm_torch.io.shards import check_pairs, data_files_in, files_of
from tracenorm_torch.io.tables.layout import TABLE_SUFFIXES, Dialect, Misfit, sniff
from tracenorm_torch.io.tables.opening import open_table
from tracenorm_torch.io.tables.table import ROW_NAMES, Table, is_named_as_id
from tracenorm_torch.labels import respell

WEIGHT_NAMES = ("weight", "weights", "sample_weight")


def names_a_file(choice: str) -> bool:
    """Whether the value of --labels is a file, a pattern or a folder of arrays, and not a column."""
    path = split_part(expand(choice)[0])[0]
    return bool(data_files_in(path)) if path.is_dir() else path.exists()


def read_column(
    source: str | list[Path], rows: Rows, request: Request, names: tuple[str, ...] = LABEL_NAMES
) -> np.ndarray:
    """A value for each row of the data, from the files that `source` stands for. `names` are their usual ones."""
    paths, counts = files_of(source) if isinstance(source, str) else source, [count for _, count in rows.shards]
    counts = counts if len(paths) == len(counts) else [sum(counts)] * len(paths)
    files = [_read_file(path, count, request, names, rows.ids) for path, count in zip(paths, counts, strict=True)]
    if len({values.shape[1:] for values, _ in files}) > 1:
        raise ValueError(f"the arrays in {source} differ in shape")
    keys = {key: np.concatenate([own.get(key, []) for _, own in files]) for key in files[0][1]}
    if (order := _join(rows, keys, paths[0])) is None:
        check_pairs(rows.shards, [(path, len(values)) for path, (values, _) in zip(paths, files, strict=True)])
    return np.concatenate([values for values, _ in files])[slice(None) if order is None else order]


def open_label_table(path: Path, column: str | None, rows: int, request: Request, names: tuple[str, ...]) -> Table:
    """The file as a table of text. Without a column of ids, each line of a plain text file is one label."""
    own = replace(request, labels=column, like={}, header=None, sep=None, weights=None, targets=(), ignore=(), keep=())
    has_one_column = False
    if format_of(path, request) == "text" and column is None:
        with suppress(Misfit):  # reading the table tries other ways of quoting, and then names the cause
            layout = sniff(path, own, Dialect(), has_labels_only=True)
            columns = zip(*(cells for _, cells in layout.sample), strict=False)
            is_table = suffix_of(path) in TABLE_SUFFIXES or any(len(set(cells)) == len(cells) for cells in columns)
            if has_one_column := layout.header.width == 1 or not is_table:
                own = replace(own, header=False, sep=layout.dialect.sep if is_table else "\t")
    table = open_table([path], own, as_text=True)
    if has_one_column and _starts_with_header(table.column(0).tolist(), rows, names, path, request):
        table = open_table([path], replace(own, header=True), as_text=True)
    table.request = replace(own, like=request.like, label_sep=request.label_sep if names == LABEL_NAMES else "")
    return table


def choose_labels(table: Table, column: str | None, others: list[int], names: tuple[str, ...] = LABEL_NAMES) -> int:
    """The column that the user chose, or among the `others` the one with a usual name, or the only one."""
    header, path = table.header, table.header.path
    usual = [at for at in others if header.name(at).casefold() in names or at in table.class_names]
    if len(found := [header.choose(column)] if column else usual or others) != 1:
        raise ValueError(f"{path}: cannot tell which column to take: name {header.choices()}, as in {path}:COLUMN")
    return found[0]


def _read_file(
    source: Path, rows: int, request: Request, names: tuple[str, ...], shared: Container[str]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The values, and any ids by their column's name."""
    path, part = split_part(source)
    if (kind := format_of(path, request)) not in TABLES:
        return _archive_column(Archive(path, kind), part, rows, names), {}
    table = open_label_table(path, part, rows, request, names)
    header, ids = table.header, table.named_ids()
    if header.width > 1 and not ids and header.name(0).casefold() not in names and table.is_distinct(0):
        ids = [0]
    others = [at for at in range(header.width) if at not in ids] or [at for at in ids if not table.is_distinct(at)]
    at = choose_labels(table, part, others, names)
    ids += [key for key, name in enumerate(header.names) if key != at and name in shared and table.is_distinct(key)]
    if (unlabelled := table.unlabelled(at)).any():
        table.refuse(at, int(unlabelled.argmax()), "the row has no label")
    values = table.numbers(at) if names == WEIGHT_NAMES else labels_in(table, at)
    return values, {header.names[key] if header.names else "": table.column(key) for key in ids if key != at}


def _archive_column(archive: Archive, name: str | None, rows: int, usual_names: tuple[str, ...]) -> np.ndarray:
    """Of y and y_test, neither is taken unasked, unless only one has the length that is needed."""
    if name is None:
        usual = [name for name in archive.names if name.casefold() in usual_names]
        likely = label_arrays(archive) if usual_names == LABEL_NAMES else usual
        found = [name for name in likely if archive.shapes[name][:1] == (rows,)] or likely or archive.names
        if len(found) != 1:
            raise ValueError(f"{archive.path} holds {listed(archive.names)}: choose one, as in {archive.path}:NAME")
        name = found[0]
    return column_of(archive, name)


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


def _join(rows: Rows, keys: Mapping[str, np.ndarray], path: Path) -> np.ndarray | None:
    """The row of the file for each row of the data, or None if they share no ids.

    Numbers are joined only under one name: any two columns that count rows have the same values.
    """
    data, pairs = rows.shards[0][0], list(product(rows.ids, keys))
    namesakes = [(own, key) for own, key in pairs if own.casefold() == key.casefold() and not ROW_NAMES.fullmatch(own)]
    for own, key in namesakes[:1] or pairs:
        if (values := rows.ids[own]()).dtype.kind in "biuf" and not (namesakes or is_named_as_id(own)):
            continue
        wanted, given = _spell_ids(values), _spell_ids(keys[key])
        if wanted == given:
            return np.arange(len(wanted))
        row_of = {text: row for row, text in enumerate(given)}
        missing = [text for text in wanted if text not in row_of]
        if namesakes or (2 * len(missing) < len(wanted) and not all(map(str.isdecimal, given))):
            if missing:
                lost = f"{len(missing):,} of the ids in {quoted(own)} of {data}"
                raise ValueError(f"{path} lacks {lost}: {listed(missing)}")
            if len(row_of) < len(given):
                raise ValueError(f"{path} repeats ids in {quoted(key)}, so it cannot be joined to the rows of {data}")
            return np.array([row_of[text] for text in wanted])
        if not missing and len(set(wanted)) == len(given):
            raise ValueError(f"{data} and {path} number their rows in different orders: to join, name both columns id")
    return None


def _spell_ids(values: np.ndarray) -> list[str]:
    texts = (respell(value.decode() if isinstance(value, bytes) else str(value).strip()) for value in values.tolist())
    return [text.lstrip("0") or "0" if text.isdecimal() else text for text in texts]
