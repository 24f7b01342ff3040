"""The rows and cells of a delimited text file."""

import csv
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Self

from tracenorm_torch.io.numbers import is_number
from tracenorm_torch.io.text import Line, lines_of

_DELIMITERS = "\t;|, "  # in order of preference; the space stands for any run of blanks
_SAMPLE_ROWS, _SAMPLE_CHARACTERS = 200, 2**16


@dataclass(frozen=True)
class Delimited:
    path: Path
    delimiter: str

    @classmethod
    def sniff(cls, path: Path) -> Self:
        """The file with the delimiter that splits its first lines into numbers."""
        lines = [text for _, text in _first(line for line in lines_of(path) if line[1].strip())]
        if lines and len(hint := lines[0].strip('"\n')) == 5 and hint.lower().startswith("sep="):
            return cls(path, hint[4])
        merits = {delimiter: cls(path, delimiter)._merit(lines) for delimiter in _DELIMITERS}
        # 1,5;2,5 also splits evenly at its commas, so an earlier delimiter wins if it gives any numbers at all.
        best = next((d for d in _DELIMITERS if merits[d][0] > 0), max(merits, key=merits.__getitem__))
        return cls(path, best if any(merits[best]) else ",")

    def records(self, start: int = 1) -> Iterator[Line]:
        """The rows that hold anything, from line `start` on. A row with a quoted line break spans several lines."""
        filler = f'{self.delimiter}" \t\n\x1a\u00a0'
        with closing(lines_of(self.path)) as lines:
            for number, text in lines:
                if number >= start and text.strip(filler):
                    yield number, self._completed(number, text, lines) if text.count('"') % 2 else text

    def sample(self, start: int = 1) -> list[tuple[int, list[str]]]:
        """The line numbers and cells of the first rows."""
        return [(number, self.cells(text)) for number, text in _first(self.records(start))]

    def cells(self, record: str) -> list[str]:
        if '"' not in record:
            return record.split() if self.delimiter == " " else record.rstrip("\n").split(self.delimiter)
        record = record.strip() if self.delimiter == " " else record
        try:
            return next(csv.reader([record], delimiter=self.delimiter, skipinitialspace=True))
        except csv.Error:  # a cell beyond the csv module's limit: no number or label is so long
            return [record]

    def _completed(self, number: int, text: str, lines: Iterator[Line]) -> str:
        taken: list[str] = []

        def taking() -> Iterator[str]:
            for _, line in chain([(number, text)], lines):
                taken.append(line)
                yield line

        try:
            next(csv.reader(taking(), delimiter=self.delimiter, skipinitialspace=True, strict=True))
        except csv.Error as error:
            raise ValueError(f"{self.path}, line {number}: a quotation mark is not closed") from error
        return "".join(taken)

    def _merit(self, lines: list[str]) -> tuple[float, float]:
        """The share of numbers among the cells, and the share of rows that have the usual width."""
        rows = [self.cells(line) for line in lines]
        if not rows:
            return 0, 0
        width, count = Counter(map(len, reversed(rows))).most_common(1)[0]
        if width == 1:
            return 0, 0
        usual = [row[:100] for row in rows if len(row) == width][-20:]
        numeric = sum(is_number(cell) for row in usual for cell in row) / sum(map(len, usual))
        return numeric, count / len(rows)


def filled_width(cells: list[str]) -> int:
    """The number of cells, without the empty ones at the end."""
    return next((width for width in range(len(cells), 0, -1) if cells[width - 1].strip()), 0)


def _first(lines: Iterator[Line]) -> list[Line]:
    taken, size = [], 0
    for line in lines:
        taken.append(line)
        size += len(line[1])
        if len(taken) == _SAMPLE_ROWS or (size > _SAMPLE_CHARACTERS and len(taken) >= 12):
            break
    return taken
