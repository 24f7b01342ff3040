"""The rows and cells of a delimited text file."""

import csv
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import NamedTuple, Self

from tracenorm_torch.io.limits import MAX_LINE_CHARACTERS
from tracenorm_torch.io.numbers import is_number
from tracenorm_torch.io.tables.vectors import is_vector
from tracenorm_torch.io.text import Line, lines_of

_DELIMITERS = "\t;|, "  # in order of preference; the space stands for any run of blanks
_SAMPLE_ROWS, _SAMPLE_CHARACTERS = 200, 2**16
_LEAST_SAMPLE_ROWS = 12  # however long they are: a title and a header may come before the data
_ROWS_JUDGED, _CELLS_JUDGED = 20, 100  # parsing more would not change the share of numbers
_EVEN_SHARE = 0.9  # of rows that a delimiter must split alike; the rest may be titles or faults


class _Merit(NamedTuple):
    """How well a delimiter splits the first rows."""

    numbers: float = 0  # the share of numbers and vectors among the cells
    evenness: float = 0  # the share of rows that have the usual width
    is_even: bool = False  # whether nearly all of the later rows have it


@dataclass(frozen=True)
class Delimited:
    path: Path
    delimiter: str

    @classmethod
    def sniff(cls, path: Path) -> Self:
        """The file with the delimiter that splits its first rows evenly, and into numbers if any does."""
        with closing(lines_of(path)) as lines:
            hint = next((text for _, text in lines if text.strip()), "").strip('"\n')
        if len(hint) == 5 and hint.lower().startswith("sep="):
            return cls(path, hint[4])
        merits = {delimiter: cls(path, delimiter)._measure_merit() for delimiter in _DELIMITERS}
        even = {delimiter: merit for delimiter, merit in merits.items() if merit.is_even}
        comma, blank = merits[","], merits[" "]
        if blank.is_even and blank.numbers > comma.numbers > 0 and blank.evenness >= comma.evenness:
            even.pop(",", None)  # decimal commas between blanks
        # 1,5;2,5 also splits evenly at its commas, so an earlier delimiter wins if it gives any numbers at all.
        for candidates in (even, merits):
            if numeric := [delimiter for delimiter in candidates if delimiter != " " and merits[delimiter].numbers]:
                return cls(path, numeric[0])
            if even:
                return cls(path, max(even, key=lambda delimiter: (even[delimiter].evenness, even[delimiter].numbers)))
        best = max(merits, key=merits.__getitem__)
        return cls(path, best if any(merits[best]) else ",")

    def records(self, start: int = 1) -> Iterator[Line]:
        """The rows that hold anything, from line `start` on. A row with a quoted line break spans several lines."""
        filler = f'{self.delimiter}" \t\n\x1a\u00a0'
        with closing(lines_of(self.path)) as lines:
            for number, text in lines:
                if number >= start:
                    record = self._complete_record(number, text, lines) if text.count('"') % 2 else text
                    if record.strip(filler):
                        yield number, record

    def sample(self, start: int = 1) -> list[tuple[int, list[str]]]:
        """The line numbers and cells of the first rows."""
        return [(number, self.cells(text)) for number, text in _first(self.records(start))]

    def cells(self, record: str) -> list[str]:
        if '"' not in record:
            return record.split() if self.delimiter == " " else record.rstrip("\n").split(self.delimiter)
        record = record.strip() if self.delimiter == " " else record
        try:
            with _long_cells():
                return next(csv.reader([record], delimiter=self.delimiter, skipinitialspace=True))
        except csv.Error:  # a line break outside quotation marks, which another delimiter would have explained
            return [record]

    def _complete_record(self, number: int, text: str, lines: Iterator[Line]) -> str:
        taken: list[str] = []

        def taking() -> Iterator[str]:
            for _, line in chain([(number, text)], lines):
                taken.append(line)
                yield line

        try:
            with _long_cells():
                next(csv.reader(taking(), delimiter=self.delimiter, skipinitialspace=True, strict=True))
        except csv.Error as error:
            raise ValueError(f"{self.path}, line {number}: a quotation mark is not closed") from error
        return "".join(taken)

    def _measure_merit(self) -> _Merit:
        try:
            rows = [cells for _, cells in self.sample()]
        except ValueError:  # an open quotation mark, which is reported if this delimiter wins all the same
            rows = [self.cells(text) for _, text in _first(line for line in lines_of(self.path) if line[1].strip())]
        if not rows:
            return _Merit()
        width, count = Counter(map(len, reversed(rows))).most_common(1)[0]
        if width == 1:
            return _Merit()
        usual = [row[:_CELLS_JUDGED] for row in rows if len(row) == width][-_ROWS_JUDGED:]
        numbers = sum(is_value(cell) for row in usual for cell in row) / sum(map(len, usual))
        later = rows[len(rows) // 2 :]
        return _Merit(numbers, count / len(rows), sum(len(row) == width for row in later) >= _EVEN_SHARE * len(later))


def is_value(cell: str) -> bool:
    """Whether it is a number or a vector of numbers."""
    return is_number(cell) or is_vector(cell)


@contextmanager
def _long_cells() -> Iterator[None]:
    """The csv module's process-wide limit on a cell is too low for a long vector."""
    limit = csv.field_size_limit(MAX_LINE_CHARACTERS)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


def filled_width(cells: list[str]) -> int:
    """The number of cells, without the empty ones at the end."""
    return next((width for width in range(len(cells), 0, -1) if cells[width - 1].strip()), 0)


def _first(lines: Iterator[Line]) -> list[Line]:
    taken, size = [], 0
    for line in lines:
        taken.append(line)
        size += len(line[1])
        if len(taken) == _SAMPLE_ROWS or (size > _SAMPLE_CHARACTERS and len(taken) >= _LEAST_SAMPLE_ROWS):
            break
    return taken
