"""Parquet and Arrow files, and folders of them, read by pyarrow."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tracenorm_torch.io.dataset import Request
from tracenorm_torch.io.formats import import_extra
from tracenorm_torch.io.limits import check_memory
from tracenorm_torch.io.tables.table import Header, Table, values_of

_BATCH_ROWS = 4096


def read_arrow(path: Path, kind: str, request: Request) -> Table:
    """Numbers are read at once. Of any other column, only the row groups that are needed are."""
    arrow, datasets = import_extra("pyarrow", path), import_extra("pyarrow.dataset", path)
    with _reporting_damage(path):
        with path.open("rb") as file:
            is_stream = kind == "arrow" and file.read(6) != b"ARROW1"  # as Hugging Face saves
        if is_stream:
            whole = arrow.ipc.open_stream(arrow.memory_map(str(path))).read_all()
            schema, groups = whole.schema, [datasets.dataset(whole)]
        else:
            reader = datasets.ParquetFileFormat() if kind == "parquet" else datasets.IpcFileFormat()
            fragment = reader.make_fragment(str(path), import_extra("pyarrow.fs", path).LocalFileSystem())
            schema, groups = (
                fragment.physical_schema,
                fragment.split_by_row_group() if kind == "parquet" else [fragment],
            )
        header = Header(path, schema.names, len(schema.names))
        header.match(header.names)  # refuses a repeated name
        pieces = [
            (group, group.row_groups[0].num_rows if kind == "parquet" else group.count_rows()) for group in groups
        ]
        rows, types = sum(count for _, count in pieces), arrow.types
        flat = [field.name for field in schema if types.is_primitive(field.type)]
        check_memory(path, rows * sum(schema.field(name).type.bit_width for name in flat) // 8)
        parts = [piece.to_table(columns=flat) for piece, _ in pieces] if flat and rows else []
        read = dict(zip(flat, arrow.concat_tables(parts).columns, strict=True)) if parts else {}
    columns = [
        values_of(read[name].to_pandas()) if name in read else partial(_read_cells, path, pieces, name)
        for name in schema.names
    ]
    index = [*(schema.pandas_metadata or {}).get("index_columns", []), "__index_level_0__"]
    kinds = {at: "categories" for at, field in enumerate(schema) if types.is_dictionary(field.type)}
    kinds |= {at: "ids" for at, name in enumerate(schema.names) if name in index}
    described = json.loads((schema.metadata or {}).get(b"huggingface", "{}")).get("info", {}).get("features", {})
    class_names = {at: found for at, name in enumerate(schema.names) if (found := _class_names(described.get(name)))}
    labels = next(iter(class_names)) if len(class_names) == 1 else None
    return Table(header, [*columns], [(path, rows)], request, kinds=kinds, labels=labels, class_names=class_names)


def _class_names(feature: Any) -> list[str]:
    """Those of Hugging Face's ClassLabel, or of a list of them."""
    feature = feature[0] if isinstance(feature, list) and feature else feature
    if not isinstance(feature, dict):
        return []
    return feature.get("names") or [] if feature.get("_type") == "ClassLabel" else _class_names(feature.get("feature"))


def _read_cells(path: Path, pieces: list[tuple[Any, int]], name: str, rows: np.ndarray) -> Iterator[Any]:
    end = 0
    for piece, count in pieces:
        start, end = end, end + count
        left = rows[np.searchsorted(rows, start) : np.searchsorted(rows, end)] - start
        with _reporting_damage(path):
            batches = piece.to_batches(columns=[name], batch_size=_BATCH_ROWS) if len(left) else ()
            for batch in batches:
                column = getattr(
                    batch.column(0), "storage", batch.column(0)
                )  # of an extension type, such as a tensor's
                column = column.dictionary_decode() if hasattr(column, "dictionary") else column
                own, left = np.split(left, [np.searchsorted(left, len(batch))])
                yield from column.to_numpy(zero_copy_only=False)[own]
                if not len(left := left - len(batch)):
                    break


@contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (import_extra("pyarrow", path).ArrowException, OSError) as error:
        if isinstance(error, MemoryError):
            raise
        raise ValueError(f"{path} is cut short or damaged: {error}") from error
