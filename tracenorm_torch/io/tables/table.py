"""A table's columns, whichever library read them, and their cells as numbers, vectors or text."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from tracenorm_torch.checks import listed, quoted, suggestion
from tracenorm_torch.io.dataset import Request
from tracenorm_torch.io.files import describe_files
from tracenorm_torch.io.limits import check_memory
from tracenorm_torch.io.numbers import MISSING, MISSING_NUMBERS, is_number, read_number, vector_entries
from tracenorm_torch.labels import respell, tidy
from tracenorm_torch.runtime.memory import chunks
from tracenorm_torch.runtime.threads import in_parallel
from tracenorm_torch.targets import spell_label

FRAME = "the DataFrame"
ROW_NAMES = re.compile(r"|Unnamed: 0(\.\d+)?|__index_level_0__|row[ _.]?names?|#")
_ID = re.compile(
    r"(.*[ _.-])?(ids?|idx|u?uid|guid|file([ _]?name)?s?|(file)?paths?)|index|row([ _]?(id|number))?", re.I
)
_TILE_ROWS, _TILE_CELLS = 4000, 2**20  # so many turn from columns into rows within the cache; 4096 rows would thrash it


class Header:
    """The names of a table's columns, if it has any. Letter case matters only where it tells two apart."""

    def __init__(self, path: Path | str, names: Iterable[Any] | None, width: int) -> None:
        self.path, self.width = path, width
        self.names = [] if names is None else [tidy(str(name)) for name in names]
        self._alike = defaultdict(list)
        for position, name in enumerate(self.names):
            self._alike[name.casefold()].append(position)

    def name(self, at: int) -> str:
        """A column as an output names it."""
        return (self.names[at] if self.names else "") or f"column_{at + 1}"

    def describe(self, at: int) -> str:
        """A column as a message names it."""
        return f"column {at + 1}" + (f" ({quoted(self.names[at])})" if any(self.names[at : at + 1]) else "")

    def find(self, name: str) -> int | None:
        alike = self._alike.get(tidy(name).casefold(), [])
        found = [at for at in alike if self.names[at] == tidy(name)] or alike
        if len(found) > 1:
            raise ValueError(f"{self.path}: columns {found[0] + 1} and {found[1] + 1} are both named {quoted(name)}")
        return found[0] if found else None

    def match(self, names: Sequence[str]) -> list[int]:
        """The columns that a model needs."""
        found = [self.find(name) for name in names]
        uses = Counter(found)
        if missing := [name for name, at in zip(names, found, strict=True) if at is None or uses[at] > 1]:
            raise ValueError(f"{self.path} has no column named {listed(missing)}, which the model needs")
        return [at for at in found if at is not None]

    def choose(self, choice: str) -> int:
        """The column that a user means: a name, a number from 1, a negative number from the end, first or last."""
        if (position := self.find(choice)) is not None:
            return position
        number = {"first": "1", "last": "-1"}.get(choice, choice)
        if re.fullmatch(r"-?\d{1,9}", number) and 1 <= abs(int(number)) <= self.width:
            return int(number) - 1 if int(number) > 0 else self.width + int(number)
        raise ValueError(
            f"{quoted(choice)} is neither a file nor a column of {self.path}: "
            f"give {self.choices()}{suggestion(choice, self.names)}"
        )

    def choices(self) -> str:
        return f"one of {listed(self.names)}" if self.names else f"a number from 1 to {self.width}"


def is_named_as_id(name: str) -> bool:
    return bool(ROW_NAMES.fullmatch(name) or _ID.fullmatch(name) or re.search(r"[a-z\d]I[dD]$", name))


@dataclass(eq=False)
class Table:
    """A column is an array, pandas' categories, or a function that reads its cells in some sorted rows."""

    header: Header
    columns: list[np.ndarray | Callable[[np.ndarray], Iterable[Any]]]
    shards: Sequence[tuple[Path | str, int]]  # each file, and its number of rows
    request: Request
    place: Callable[[int], str] = "row {} (counting from 0)".format
    sep: str | None = None  # of a text file, whose cells have no types
    decimal: str | None = "."  # None if the file does not tell
    # What the format itself says of some columns:
    kinds: dict[int, str] = field(default_factory=dict)
    class_names: dict[int, list[str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.rows = sum(rows for _, rows in self.shards)
        self._distinct: dict[int, tuple[np.ndarray, list[Any]]] = {}
        self._numbers: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # with the rows that are not finite

    def named_ids(self) -> list[int]:
        """The columns that their names, or the format, mark as ids."""
        return [at for at, name in enumerate(self.header.names) if self.kinds.get(at) == "ids" or is_named_as_id(name)]

    def is_distinct(self, at: int) -> bool:
        return len(self.distinct(at)[1]) == self.rows

    def unlabelled(self, at: int) -> np.ndarray:
        """A mask of the rows that Hugging Face marks with −1 in a column of classes, as it does a whole test split."""
        return self.column(at) == -1 if at in self.class_names and self.is_numeric(at) else np.zeros(self.rows, bool)

    def cells(self, at: int, rows: np.ndarray) -> Iterable[Any]:
        return column(rows) if callable(column := self.columns[at]) else column[rows]

    def column(self, at: int) -> np.ndarray:
        if callable(column := self.columns[at]):
            column = self.columns[at] = np.fromiter(column(np.arange(self.rows)), object)
        return column

    def is_numeric(self, at: int) -> bool:
        """Whether the library has already read the column as numbers."""
        return not callable(column := self.columns[at]) and column.dtype.kind in "biuf"

    def distinct(self, at: int) -> tuple[np.ndarray, list[Any]]:
        """Each row's code, and the values that the codes stand for. Text is tidied, and an empty cell is ''."""
        import pandas as pd

        if at not in self._distinct:
            try:
                column: Any = self.column(at)
                is_coded = isinstance(column, pd.Categorical)  # in order of appearance, as pyarrow gives them
                codes, found = (column.codes, column.categories) if is_coded else pd.factorize(column, size_hint=1)
            except TypeError:  # lists have no hash
                codes, found = pd.factorize(np.fromiter(map(_hashable, self.column(at)), object))
            values = [_plain(value) for value in found]
            if (is_empty := codes < 0).any():
                codes[is_empty], values = len(values), [*values, ""]
            self._distinct[at] = codes, values
        return self._distinct[at]

    def texts(self, at: int) -> tuple[np.ndarray, list[str]]:
        """As `distinct`, with a value spelt alike in every format: 1.0 as 1, TRUE as True, and NA as ''."""
        codes, values = self.distinct(at)
        texts = (" ".join(map(str, value)) if isinstance(value, tuple) else str(value) for value in values)
        return codes, ["" if text in MISSING else respell(text) for text in texts]

    def numbers(self, at: int, *, gaps: bool = False, strays: bool = False) -> np.ndarray:
        """A column as numbers. A gap, as NaN, and any other cell, as infinity, are refused unless they are allowed."""
        if at not in self._numbers:
            codes, found = (slice(None), None) if self.is_numeric(at) else self.distinct(at)
            values = self.column(at) if found is None else np.array(list(map(self._read_cell, found)))[codes]
            self._numbers[at] = values, np.flatnonzero(~np.isfinite(values) if values.dtype.kind == "f" else [])
        values, flawed = self._numbers[at]
        if not strays and len(refused := flawed[np.isinf(values[flawed])] if gaps else flawed):
            self._refuse_number(at, refused[0], values[refused[0]])
        return values

    def count_gaps(self, at: int) -> int:
        """The cells that are not finite, in a column that `numbers` has read."""
        return len(self._numbers[at][1])

    def matrix(self, positions: Sequence[int], rows: np.ndarray) -> np.ndarray:
        """Some sorted rows of these columns of numbers."""
        columns = [self.numbers(at) for at in positions]
        matrix = self.zeros(len(rows), len(columns), self.float_type(columns))
        return fill_rows(matrix, rows, lambda wanted: [np.array([column[wanted] for column in columns]).T])

    def float_type(self, columns: Sequence[np.ndarray]) -> type:
        """float32 if the format has types, and they fit it."""
        return np.float32 if self.sep is None and all(map(_fits_float32, columns)) else np.float64

    def zeros(self, rows: int, width: int, dtype: Any) -> np.ndarray:
        check_memory(self.header.path, rows * width * np.dtype(dtype).itemsize)
        return np.zeros((rows, width), dtype)

    def vectors(self, at: int, rows: np.ndarray) -> np.ndarray:
        """Some sorted rows of a column of vectors. Floats keep their precision."""
        first = self._read_vector(at, 0, *self.cells(at, np.arange(1)))
        dtype = first.dtype if first.dtype.kind == "f" else np.promote_types(first.dtype, np.float32)
        matrix = self.zeros(len(rows), len(first), dtype)
        for index, cell in enumerate(self.cells(at, rows)):
            if len(vector := self._read_vector(at, rows[index], cell)) != len(first):
                self.refuse(at, rows[index], f"the vector has {len(vector)} numbers, but the first has {len(first)}")
            matrix[index] = vector
        return matrix

    def refuse(self, at: int, row: int, cause: str) -> NoReturn:
        raise ValueError(f"{self.header.path}, {self.place(int(row))}, {self.header.describe(at)}: {cause}")

    def _read_cell(self, value: Any) -> float:
        """NaN for a gap, and infinity for anything that is not a number."""
        if not isinstance(value, str):
            return float(value) if isinstance(value, int | float | Decimal) else np.inf
        readings = {read_number(value, mark) for mark in self.decimal or ".,"}
        number = readings.pop() if len(readings) == 1 else None
        return number if number is not None else np.nan if value in MISSING_NUMBERS else np.inf

    def _refuse_number(self, at: int, row: int, value: float) -> NoReturn:
        cell, advise = str(self.column(at)[row]).strip(), self.request.advise
        if np.isnan(value):
            self.refuse(at, row, "the number is missing")
        if is_number(cell) and len({read_number(cell, mark) for mark in ".,"}) > 1:
            advice = advise(decimal="name it with {}", thousands="name the mark between thousands with {}")
            self.refuse(at, row, f"cannot tell the decimal mark in {quoted(cell)}{advice}")
        advice = advise(ignore="correct the cell, or leave the column out with {}")
        if row == 0 and not self.header.names:
            advice = advise(header="if this line is a header, say so with {}")
        self.refuse(at, row, f"{quoted(cell)} is not a finite number{advice}")

    def _read_vector(self, at: int, row: int, cell: Any) -> np.ndarray:
        entries: Any = vector_entries(cell) if isinstance(cell, str) else cell
        if isinstance(cell, str) and "..." in cell:
            self.refuse(at, row, "the vector was printed with ... for most numbers: save vector.tolist(), or Parquet")
        try:
            vector = entries.detach().cpu().float().numpy() if hasattr(entries, "detach") else np.asarray(entries)
            vector = vector if vector.dtype.kind in "biuf" else np.array(vector.tolist(), np.float64)
        except (TypeError, ValueError):
            vector = np.zeros(())
        if vector.ndim == 0 or vector.size != max(vector.shape):
            is_empty = str(cell) in ("None", "")
            self.refuse(at, row, "the cell is empty" if is_empty else f"{quoted(str(cell))} is not a list of numbers")
        if not np.isfinite(vector).all():
            self.refuse(at, row, "the vector holds NaN or infinity")
        return vector.ravel()


def fill_rows(matrix: np.ndarray, rows: np.ndarray, blocks: Callable[[Any], list[np.ndarray]]) -> np.ndarray:
    """Fill it a tile at a time, on several threads. `blocks` gives the values, side by side, of some sorted `rows`."""

    def fill(own: slice) -> None:
        first, last = rows[own][[0, -1]]
        np.concatenate(blocks(slice(first, last + 1) if last - first < len(rows[own]) else rows[own]), 1, matrix[own])

    height = min(_TILE_ROWS, max(64, _TILE_CELLS // max(1, matrix.shape[1])))
    list(in_parallel(fill, chunks(len(rows) if matrix.size else 0, height)))
    return matrix


def frame_table(frame: Any, request: Request, shards: list[tuple[Path | str, int]] | None = None) -> Table:
    """`shards` are the files that the frame was read from, if any."""
    columns, shards = [column for _, column in frame.items()], shards or [(FRAME, len(frame))]
    kinds = {at: "categories" for at, column in enumerate(columns) if column.dtype.name == "category"}
    header = Header(describe_files([path for path, _ in shards]), frame.columns, len(columns))
    return Table(header, list(map(values_of, columns)), shards, request, decimal=request.decimal or ".", kinds=kinds)


def values_of(series: Any) -> np.ndarray:
    """A pandas column as numbers, with NaN for any gaps, or else as objects, with None."""
    if series.dtype.kind in "biuf":
        has_other_gaps = not isinstance(series.dtype, np.dtype) and series.hasnans
        return series.to_numpy(np.float64, na_value=np.nan) if has_other_gaps else series.to_numpy()
    if series.dtype.kind == "c":
        raise ValueError(f"column {series.name!r} holds complex numbers, but features must be real")
    cells = series.to_numpy(object, copy=True)
    cells[series.isna().to_numpy()] = None
    return cells


def is_list(cell: object) -> bool:
    return isinstance(cell, list | tuple | set) or getattr(cell, "ndim", 0) > 0


def _hashable(cell: Any) -> Any:
    if is_list(cell):
        return tuple(map(_hashable, cell.tolist() if hasattr(cell, "tolist") else cell))
    return str(cell) if isinstance(cell, dict) else cell


def _plain(value: Any) -> Any:
    if isinstance(value, str | bytes):
        return tidy(value if isinstance(value, str) else value.decode(errors="backslashreplace"))
    if spelt := spell_label(value):
        return spelt
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, int | float | Decimal | tuple) else str(value)


def _fits_float32(column: np.ndarray) -> bool:
    if column.dtype.kind == "f":
        return column.itemsize <= 4
    return column.itemsize <= 2 or max(int(column.max(initial=0)), -int(column.min(initial=0))) <= 2**24
