"""Parquet and Arrow files, and partitioned folders of them, read by pyarrow's datasets."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tracenorm_torch.checks import listed
from tracenorm_torch.io.dataset import Request
from tracenorm_torch.io.files import describe_files
from tracenorm_torch.io.formats import import_extra
from tracenorm_torch.io.labels import typed_labels
from tracenorm_torch.io.limits import check_memory
from tracenorm_torch.io.tables.table import Header, Table, values_of

_BATCH_ROWS = 4096


def read_arrow(paths: Sequence[Path], kind: str, request: Request, root: Path | None) -> Table:
    """Numbers are read at once. Of any other column, only the row groups that are needed are."""
    arrow, where = import_extra("pyarrow", paths[0]), describe_files(paths)
    keys = _partitions(paths, root)
    files = {path: _open_file(path, kind, root, keys) for path in paths}
    schemas = {path: own for path, (own, pieces) in files.items() if pieces} or {paths[0]: files[paths[0]][0]}
    first = next(iter(schemas))
    for path, own in schemas.items():
        if differing := sorted((set(own.names) ^ set(schemas[first].names)) - {"__index_level_0__"}):
            raise ValueError(f"only one of {first} and {path} has {listed(differing)}")
        if _class_names(own) != _class_names(schemas[first]):
            raise ValueError(f"{first} and {path} number their classes differently")
    pieces = [piece for _, own in files.values() for piece in own]
    shards: list[tuple[Path | str, int]] = [(path, sum(rows for _, rows in own)) for path, (_, own) in files.items()]
    with _reporting_damage(where):
        schema = arrow.unify_schemas(list(schemas.values()), promote_options="permissive")
        flat = [field for field in schema if arrow.types.is_primitive(field.type)]
        check_memory(where, sum(rows for _, rows in shards) * sum(field.type.bit_width for field in flat) // 8)
        parts = [piece.to_table(schema=schema, columns=[field.name for field in flat]) for piece, _ in pieces]
        whole = arrow.concat_tables(parts or [schema.empty_table()])
    columns: list[Any] = [partial(_read_cells, where, pieces, schema, name) for name in schema.names]
    for name, column in zip(whole.column_names, whole.columns, strict=True):
        columns[schema.get_field_index(name)] = values_of(column.to_pandas())
    index = [*(schema.pandas_metadata or {}).get("index_columns", []), "__index_level_0__"]
    kinds = {at: "categories" for at, field in enumerate(schema) if arrow.types.is_dictionary(field.type)}
    kinds |= {at: "ids" for at, name in enumerate(schema.names) if name in index}
    class_names = {schema.get_field_index(name): found for name, found in _class_names(schema).items()}
    return Table(
        Header(where, schema.names, len(columns)), columns, shards, request, kinds=kinds, class_names=class_names
    )


def _partitions(paths: Sequence[Path], root: Path | None) -> Any:
    """The keys of folders such as label=cat, as a schema. pyarrow alone would take 007 for a number."""
    values: dict[str, list[str]] = {}
    for folder in {path.parent.relative_to(root) for path in paths} if root else ():
        for key, _, value in (part.partition("=") for part in folder.parts):
            values.setdefault(key, []).append(value)
    types = {key: "string" if typed_labels(found).dtype == object else "int64" for key, found in values.items()}
    return import_extra("pyarrow", paths[0]).schema(types)


def _open_file(path: Path, kind: str, root: Path | None, keys: Any) -> tuple[Any, list[tuple[Any, int]]]:
    """The schema, and the row groups that have rows, each with their number."""
    arrow, datasets = import_extra("pyarrow", path), import_extra("pyarrow.dataset", path)
    with _reporting_damage(path), path.open("rb") as file:
        if kind == "arrow" and file.read(6) != b"ARROW1":  # a stream, as Hugging Face saves
            dataset = datasets.dataset(arrow.ipc.open_stream(arrow.memory_map(str(path))).read_all())
        else:
            hive = {"partitioning": datasets.partitioning(keys, flavor="hive"), "partition_base_dir": str(root)}
            dataset = datasets.dataset([str(path)], format=kind, **hive if len(keys) else {})
        pieces = [(fragment, fragment.count_rows()) for fragment in dataset.get_fragments()]
        if kind == "parquet":
            pieces = [(group, group.row_groups[0].num_rows) for group in pieces[0][0].split_by_row_group()]
    return dataset.schema, [piece for piece in pieces if piece[1]]


def _class_names(schema: Any) -> dict[str, list[str]]:
    """Those of each column that is Hugging Face's ClassLabel, or a list of them."""
    features = json.loads((schema.metadata or {}).get(b"huggingface", "{}")).get("info", {}).get("features", {})
    entries = {name: own[0] if isinstance(own, list) else own.get("feature", own) for name, own in features.items()}
    labels = {name: own for name, own in entries.items() if name in schema.names and isinstance(own, dict)}
    return {name: own["names"] for name, own in labels.items() if own.get("_type") == "ClassLabel" and own.get("names")}


def _read_cells(where: str, pieces: list[tuple[Any, int]], schema: Any, name: str, rows: np.ndarray) -> Iterator[Any]:
    end = 0
    for piece, count in pieces:
        start, end = end, end + count
        left = rows[np.searchsorted(rows, start) : np.searchsorted(rows, end)] - start
        with _reporting_damage(where):
            for batch in piece.to_batches(schema=schema, columns=[name], batch_size=_BATCH_ROWS) if len(left) else ():
                column = getattr(batch[0], "storage", batch[0])  # of an extension type, such as a tensor's
                column = column.dictionary_decode() if hasattr(column, "dictionary") else column
                own, left = np.split(left, [np.searchsorted(left, len(batch))])
                yield from column.to_numpy(zero_copy_only=False)[own]
                if not len(left := left - len(batch)):
                    break


@contextmanager
def _reporting_damage(where: Any) -> Iterator[None]:
    try:
        yield
    except (import_extra("pyarrow", where).ArrowException, OSError) as error:
        if isinstance(error, MemoryError):
            raise
        cause = "has two columns of one name" if "duplicate field" in str(error) else "is cut short or damaged"
        raise ValueError(f"{where} {cause}: {error}") from error
