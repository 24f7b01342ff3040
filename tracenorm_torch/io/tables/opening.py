"""The one way to a table: of features, of labels or of images' names, in any format."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tracenorm_torch.io.dataset import Request
from tracenorm_torch.io.formats import format_of
from tracenorm_torch.io.limits import check_memory
from tracenorm_torch.io.tables.arrow import read_arrow
from tracenorm_torch.io.tables.delimited import read_delimited
from tracenorm_torch.io.tables.table import Table, frame_table
from tracenorm_torch.io.text import lines_of

_CHECKED_LINES = 2**15  # the free memory is looked up after so many
_BYTES_PER_CHARACTER = 8  # of JSON, once it is Python's objects


def open_table(paths: Sequence[Path], request: Request, *, as_text: bool = False, root: Path | None = None) -> Table:
    """The files' rows one after another. Folders such as label=cat below `root` give their files a column."""
    kind, *others = {format_of(path, request) for path in paths}
    if others or (len(paths) > 1 and kind in ("text", "arff")):
        raise ValueError(f"{paths[0]} cannot be joined with the other files: put the rows in one file")
    if kind in ("text", "arff"):
        return read_delimited(paths[0], kind, request, as_text=as_text)
    return _read_json_lines(paths, request) if kind == "jsonl" else read_arrow(paths, kind, request, root)


def _read_json_lines(paths: Sequence[Path], request: Request) -> Table:
    import pandas as pd

    records, lines, shards, size = list[dict[str, Any]](), list[int](), list[tuple[Path | str, int]](), 0
    for path in paths:
        for number, text in (line for line in lines_of(path, request) if line[1].strip()):
            try:
                records.append({**json.loads(text)})
            except (ValueError, TypeError, RecursionError) as error:
                raise ValueError(f"{path}, line {number}: it is not valid JSON, with one object a line") from error
            lines.append(number)
            size += _BYTES_PER_CHARACTER * len(text)
            if len(lines) % _CHECKED_LINES == 0:
                check_memory(path, size, "save it as Parquet")
        shards.append((path, len(lines) - sum(rows for _, rows in shards)))
    if len(records) == 1 and all(isinstance(value, dict | list) for value in records[0].values()):
        raise ValueError(f"{path} is a JSON document: save it as JSON Lines, with one object a line, or as CSV")
    table = frame_table(pd.DataFrame(records), request, shards)
    table.place = (lambda row: f"line {lines[row]}") if len(paths) == 1 else table.place
    return table
