"""Parquet and Arrow files, and partitioned folders of them, read by pyarrow."""

import json
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from tracenorm_torch.checks import listed
from tracenorm_torch.io.dataset import Request
from tracenorm_torch.io.files import describe_files, reporting_damage
from tracenorm_torch.io.labels import typed_labels
from tracenorm_torch.io.limits import check_memory
from tracenorm_torch.io.tables.table import Header, Table, values_of

_BATCH_ROWS = 4096
_INDEX = "__index_level_0__"  # pandas' name for an index without one
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
Piece = tuple[Any, int]  # a row group or a file, unread, and its number of rows


def read_arrow(paths: Sequence[Path], kind: str, request: Request, root: Path | None) -> Table:
    """Numbers are read at once. Of any other column, only the row groups that are needed are."""
    import pyarrow as arrow

    where, files = describe_files(paths), {path: _open_file(path, kind) for path in paths}
    schemas = {path: own for path, (own, pieces) in files.items() if pieces} or {paths[0]: files[paths[0]][0]}
    first = next(iter(schemas))
    for path, own in schemas.items():
        if len(set(own.names)) < len(own.names):
            raise ValueError(f"{path} has two columns named {max(own.names, key=own.names.count)!r}")
        if differing := sorted((set(own.names) ^ set(schemas[first].names)) - {_INDEX}):
            raise ValueError(f"only one of {first} and {path} has {listed(differing)}")
        if _class_names(own) != _class_names(schemas[first]):
            raise ValueError(f"{first} and {path} number their classes differently")
    pieces = [piece for _, own in files.values() for piece in own]
    counts = [sum(rows for _, rows in own) for _, own in files.values()]
    with reporting_damage(where, arrow.ArrowException, OSError):
        schema = arrow.unify_schemas(list(schemas.values()), promote_options="permissive")
        flat = {field.name: field.type.bit_width for field in schema if arrow.types.is_primitive(field.type)}
        check_memory(where, sum(counts) * sum(flat.values()) // 8)
        whole = arrow.concat_tables(
            [piece.to_table(schema, list(flat)) for piece, _ in pieces] or [schema.empty_table()]
        )
    columns: dict[str, Any] = {name: partial(_read_cells, where, pieces, schema, name) for name in schema.names}
    columns |= {name: values_of(whole[name].to_pandas()) for name in flat}
    columns |= {key: np.repeat(values, counts) for key, values in _partitions(paths, root).items()}
    index = [*(schema.pandas_metadata or {}).get("index_columns", []), _INDEX]
    kinds = {at: "categories" for at, field in enumerate(schema) if arrow.types.is_dictionary(field.type)}
    kinds |= {at: "ids" for at, name in enumerate(schema.names) if name in index}
    names = {schema.get_field_index(name): found for name, found in _class_names(schema).items()}
    header, shards = Header(where, columns, len(columns)), list(zip(files, counts, strict=True))
    return Table(header, list(columns.values()), shards, request, kinds=kinds, class_names=names)


def _partitions(paths: Sequence[Path], root: Path | None) -> dict[str, np.ndarray]:
    """Each file's value of each key, from folders such as label=cat. pyarrow would take 007 for a number."""
    values: dict[str, list[str]] = {}
    for index, path in enumerate(paths):
        for key, _, value in (part.partition("=") for part in (path.parent.relative_to(root).parts if root else ())):
            values.setdefault(unquote(key), [""] * len(paths))[index] = "" if value == _NO_VALUE else unquote(value)
    return {key: typed_labels(found) for key, found in values.items()}


def _open_file(path: Path, kind: str) -> tuple[Any, list[Piece]]:
    """The schema, and the pieces that have rows."""
    import pyarrow as arrow
    import pyarrow.dataset as datasets

    with reporting_damage(path, arrow.ArrowException, OSError), path.open("rb") as file:
        if kind == "arrow" and file.read(6) != b"ARROW1":  # a stream, as Hugging Face saves
            whole = datasets.dataset(arrow.ipc.open_stream(arrow.memory_map(str(path))).read_all())
        else:
            whole = datasets.dataset(path.absolute(), format=kind)
        pieces = [(piece, piece.count_rows()) for piece in whole.get_fragments()]
        if kind == "parquet":  # a row group's own count_rows() may give the whole file's
            pieces = [(group, group.row_groups[0].num_rows) for group in pieces[0][0].split_by_row_group()]
        return whole.schema, [(piece, rows) for piece, rows in pieces if rows]


def _class_names(schema: Any) -> dict[str, list[str]]:
    """Those of each column that is Hugging Face's ClassLabel, or a list of them."""
    features = json.loads((schema.metadata or {}).get(b"huggingface", "{}")).get("info", {}).get("features", {})
    entries = {name: own[0] if isinstance(own, list) else own.get("feature", own) for name, own in features.items()}
    labels = {name: own for name, own in entries.items() if name in schema.names and isinstance(own, dict)}
    return {name: own["names"] for name, own in labels.items() if own.get("_type") == "ClassLabel" and own.get("names")}


def _read_cells(where: Any, pieces: list[Piece], schema: Any, name: str, rows: np.ndarray) -> Iterator[Any]:
    import pyarrow as arrow

    end = 0
    for piece, count in pieces:
        start, end = end, end + count
        left = rows[np.searchsorted(rows, start) : np.searchsorted(rows, end)] - start
        with reporting_damage(where, arrow.ArrowException, OSError):
            for batch in piece.to_batches(schema=schema, columns=[name], batch_size=_BATCH_ROWS) if len(left) else ():
                column = getattr(batch[0], "storage", batch[0])  # of an extension type, such as a tensor's
                column = column.dictionary_decode() if hasattr(column, "dictionary") else column
                own, left = np.split(left, [np.searchsorted(left, len(batch))])
                yield from column.to_numpy(zero_copy_only=False)[own]
                if not len(left := left - len(batch)):
                    break
