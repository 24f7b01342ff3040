"""The one way to a table: of features, of labels or of images' names, in any format and in one file or many."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from tracenorm_torch.io.dataset import Request
from tracenorm_torch.io.formats import format_of
from tracenorm_torch.io.limits import check_shape
from tracenorm_torch.io.tables.arrow import read_arrow
from tracenorm_torch.io.tables.delimited import read_delimited
from tracenorm_torch.io.tables.table import Header, Table, frame_table
from tracenorm_torch.io.text import lines_of, listed


def open_table(paths: Sequence[Path], request: Request, *, as_text: bool = False, root: Path | None = None) -> Table:
    """The files' rows one after another. Folders such as label=cat below `root` give their files a column."""
    tables = [_with_partitions(_open_file(path, request, as_text), path, root) for path in paths]
    tables = [table for table in tables if table.rows] or tables[:1]  # Spark writes a file for an empty partition
    table = tables[0] if len(tables) == 1 else _join(tables)
    check_shape(table.header.path, table.rows, table.header.width)
    return table


def _open_file(path: Path, request: Request, as_text: bool) -> Table:
    kind = format_of(path, request)
    if kind in ("text", "arff"):
        return read_delimited(path, kind, request, as_text=as_text)
    return _read_json_lines(path, request) if kind == "jsonl" else read_arrow(path, kind, request)


def _read_json_lines(path: Path, request: Request) -> Table:
    import pandas as pd

    records = {}
    for number, text in lines_of(path, request):
        try:
            records |= {number: dict(**json.loads(text))} if text.strip() else {}
        except (ValueError, TypeError, RecursionError) as error:
            raise ValueError(f"{path}, line {number}: it is not valid JSON, with one object a line") from error
    lines = list(records)
    if len(lines) == 1 and all(isinstance(value, dict | list) for value in records[lines[0]].values()):
        raise ValueError(f"{path} is a JSON document: save it as JSON Lines, with one object a line, or as CSV")
    return replace(frame_table(pd.DataFrame(records.values()), request, path), place=lambda row: f"line {lines[row]}")


def _with_partitions(table: Table, path: Path, root: Path | None) -> Table:
    pairs = [part.partition("=") for part in path.parent.relative_to(root).parts] if root else []
    values = {unquote(key): unquote(value) for key, _, value in pairs if table.header.find(key) is None}
    if not values:
        return table
    header = Header(path, [*table.header.names, *values], table.header.width + len(values))
    cells = ["" if value == "__HIVE_DEFAULT_PARTITION__" else value for value in values.values()]
    columns = [np.repeat(np.array([cell], object), table.rows) for cell in cells]
    return replace(
        table, header=header, columns=[*table.columns, *columns], untyped=set(range(table.header.width, header.width))
    )


def _join(tables: list[Table]) -> Table:
    """Columns are matched by name. Only some files may have a row index."""
    first = tables[0]
    own = [{t.header.name(at): at for at in range(t.header.width) if t.kinds.get(at) != "ids"} for t in tables]
    for table, places in zip(tables, own, strict=True):
        if differing := sorted(own[0].keys() ^ places.keys()):
            raise ValueError(f"only one of {first.header.path} and {table.header.path} has {listed(differing)}")
        if any(table.class_names.get(places[name]) != first.class_names.get(at) for name, at in own[0].items()):
            raise ValueError(f"{first.header.path} and {table.header.path} number their classes differently")
    ends = np.cumsum([table.rows for table in tables])

    def cells(name: str, rows: np.ndarray) -> Iterator[Any]:
        for table, places, end, part in zip(
            tables, own, ends, np.split(rows, np.searchsorted(rows, ends[:-1])), strict=True
        ):
            yield from table.cells(places[name], part - (end - table.rows))

    def column(name: str) -> Any:
        if all(table.is_numeric(places[name]) for table, places in zip(tables, own, strict=True)):
            return np.concatenate([table.column(places[name]) for table, places in zip(tables, own, strict=True)])
        return partial(cells, name)

    def place(row: int) -> str:
        table = tables[index := int(np.searchsorted(ends, row, "right"))]
        return f"{table.place(row - ends[index] + table.rows)} of {table.header.path}"

    marks = {table.decimal for table in tables} - {None}
    moved = {at: new for new, at in enumerate(own[0].values())}
    path = f"{first.header.path} (and {len(tables) - 1} more)"
    return replace(
        first,
        header=Header(path, [first.header.names[at] for at in moved] if first.header.names else None, len(moved)),
        columns=list(map(column, own[0])),
        shards=[shard for table in tables for shard in table.shards],
        place=place,
        decimal=marks.pop() if len(marks) == 1 else None,
        untyped={moved[at] for at in first.untyped},
        kinds={moved[at]: kind for at, kind in first.kinds.items() if at in moved},
        labels=moved.get(first.labels),  # type: ignore[arg-type]
        class_names={moved[at]: names for at, names in first.class_names.items()},
    )
