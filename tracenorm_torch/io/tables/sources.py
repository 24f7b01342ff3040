"""Tables whose columns have types, behind one interface: Parquet, Arrow, JSON Lines and DataFrames."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from tracenorm_torch.io.dataset import RowKeeper
from tracenorm_torch.io.formats import import_extra
from tracenorm_torch.io.text import lines_of
from tracenorm_torch.linalg.operators.conversion import is_frame

_BATCH_ROWS = 4096  # decoded at a time, so that a large row group is never held twice


class ColumnSource(Protocol):
    """A column comes as an array (n,), or (n, d) if its cells are lists of d numbers. Other lists come as objects."""

    path: Any
    names: list[str]
    rows: int
    row_names: list[int]  # positions of the index that pandas stored

    def batches(self, positions: Sequence[int], rows: slice) -> Iterator[list[np.ndarray]]:
        """These columns for a run of rows, some rows at a time."""


def open_source(path: Path, kind: str) -> ColumnSource:
    return FrameSource(_read_json_lines(path), path) if kind == "jsonl" else ArrowSource(path, kind)


class FrameSource:
    path: Any = "the DataFrame"

    def __init__(self, frame: Any, path: Path | None = None) -> None:
        assert is_frame(frame)
        self.frame, self.path = frame, path or self.path
        self.names, self.rows = [str(name) for name in frame.columns], len(frame)
        self.row_names: list[int] = []

    def batches(self, positions: Sequence[int], rows: slice) -> Iterator[list[np.ndarray]]:
        yield [_stack_lists(self.frame.iloc[rows, position].to_numpy()) for position in positions]


class ArrowSource:
    """A Parquet file, or an Arrow file or stream. Only the row groups or batches that are asked for are decoded."""

    def __init__(self, path: Path, kind: str) -> None:
        self.path, self.is_parquet, self.arrow = path, kind == "parquet", import_extra("pyarrow", path)
        with self._open() as reader:
            schema = reader.schema_arrow if self.is_parquet else reader.schema
            if self.is_parquet:
                self.sizes = [reader.metadata.row_group(group).num_rows for group in range(reader.num_row_groups)]
        if not self.is_parquet:
            narrow = [at for at, kind in enumerate(schema.types) if not self.arrow.types.is_nested(kind)]
            with self._open(narrow[:1] or [0]) as reader:  # only a batch itself tells its length
                self.sizes = [len(batch) for batch in self._arrow_batches(reader, None)]
        self.names, self.rows = schema.names, sum(self.sizes)
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        self.row_names = [at for at, name in enumerate(self.names) if name in index or name == "__index_level_0__"]

    def batches(self, positions: Sequence[int], rows: slice) -> Iterator[list[np.ndarray]]:
        ends = np.cumsum(self.sizes)
        groups = [at for at, size in enumerate(self.sizes) if ends[at] > rows.start and ends[at] - size < rows.stop]
        if not groups:
            return
        keeper, names = RowKeeper(rows), [self.names[position] for position in positions]
        keeper.seen = int(ends[groups[0]]) - self.sizes[groups[0]]
        with self._open(sorted(set(positions))) as reader:
            if self.is_parquet:
                found = reader.iter_batches(_BATCH_ROWS, groups, list(dict.fromkeys(names)))
            else:
                found = self._arrow_batches(reader, groups)
            for batch in found:
                if len(own := batch[keeper.part_of_next(len(batch))]):
                    yield [self._to_numpy(own.column(name)) for name in names]
                if keeper.seen >= rows.stop:
                    break

    @contextmanager
    def _open(self, fields: list[int] | None = None) -> Iterator[Any]:
        ipc = self.arrow.ipc
        try:
            with self.arrow.memory_map(str(self.path)) as file:
                if self.is_parquet:
                    yield import_extra("pyarrow.parquet", self.path).ParquetFile(file)
                else:
                    opener = ipc.open_file if file.read_at(6, 0) == b"ARROW1" else ipc.open_stream
                    yield opener(file, options=ipc.IpcReadOptions(included_fields=fields))
        except (self.arrow.ArrowException, OSError) as error:
            raise ValueError(f"{self.path} is cut short or damaged: {error}") from error

    def _arrow_batches(self, reader: Any, wanted: list[int] | None) -> Iterator[Any]:
        if isinstance(reader, self.arrow.ipc.RecordBatchFileReader):
            return map(reader.get_batch, range(reader.num_record_batches) if wanted is None else wanted)
        return (batch for at, batch in enumerate(reader) if wanted is None or at >= wanted[0])

    def _to_numpy(self, column: Any) -> np.ndarray:
        types = self.arrow.types
        column = getattr(column, "storage", column)  # of an extension type, such as a tensor's
        column = column.dictionary_decode() if types.is_dictionary(column.type) else column
        if types.is_decimal(column.type):
            column = column.cast(self.arrow.float64())
        if not types.is_nested(column.type):
            return column.to_numpy(zero_copy_only=False)
        entry = getattr(column.type, "value_type", None)
        if entry is not None and (types.is_floating(entry) or types.is_integer(entry)) and column.null_count == 0:
            lengths = import_extra("pyarrow.compute", self.path).list_value_length(column).to_numpy()
            if lengths.min() == lengths.max():
                return column.flatten().to_numpy(zero_copy_only=False).reshape(len(column), lengths[0])
        return _stack_lists(np.fromiter(column.to_pylist(), object))


def _stack_lists(column: np.ndarray) -> np.ndarray:
    """(n, d) if every cell is a list, array or tensor of d numbers, and else the column itself."""
    if column.dtype != object or not len(column) or not all(is_list(cell) for cell in column):
        return column
    try:
        stacked = np.array(
            [cell.detach().cpu().float().numpy() if hasattr(cell, "detach") else cell for cell in column]
        )
    except ValueError:  # their lengths differ
        return column
    is_numeric = stacked.dtype.kind in "biuf" and sum(side != 1 for side in stacked.shape[1:]) <= 1
    return stacked.reshape(len(column), -1) if is_numeric and stacked.size else column


def is_list(cell: object) -> bool:
    return isinstance(cell, list | tuple) or getattr(cell, "ndim", 0) > 0


def _read_json_lines(path: Path) -> Any:
    import pandas as pd

    records = []
    for number, text in lines_of(path):
        if text.strip():
            try:
                records.append(json.loads(text))
            except (ValueError, RecursionError) as error:
                raise ValueError(f"{path}, line {number}: it is not valid JSON, with one object a line") from error
            if not isinstance(records[-1], dict):
                raise ValueError(f"{path}, line {number}: it is not a JSON object")
    if len(records) == 1 and all(isinstance(value, dict | list) for value in records[0].values()):
        raise ValueError(f"{path} is a JSON document: save it as JSON Lines, with one object a line, or as CSV")
    return pd.DataFrame(records)
