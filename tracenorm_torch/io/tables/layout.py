"""How a text table is laid out, judged from its first lines: the separator, the decimal mark and the header row."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

from tracenorm_torch.io.dataset import LABEL_NAMES, Request
from tracenorm_torch.io.files import suffix_of
from tracenorm_torch.io.limits import MAX_LINE_CHARACTERS
from tracenorm_torch.io.numbers import MISSING_NUMBERS, is_number, read_number, vector_entries
from tracenorm_torch.io.tables.table import Header
from tracenorm_torch.io.text import Line, lines_of
from tracenorm_torch.labels import tidy

TABLE_SUFFIXES = (".csv", ".tsv")
_SAMPLE_ROWS, _SAMPLE_CHARACTERS, _LEAST_LINES = 200, 2**17, 12  # a title and a header may come before the data
_ROWS_JUDGED, _CELLS_JUDGED = 20, 100  # more would not change a vote
_ATTRIBUTE = re.compile(r"""@attribute\s+('(?:\\.|[^'])*'|"[^"]*"|[^\s{]+)\s*(\S+)""", re.IGNORECASE)
Row = tuple[int, list[str]]  # its first line, and its cells


@dataclass(frozen=True)
class Dialect:
    sep: str  # a blank stands for any run of blanks
    quote: str | None = '"'
    has_blanks: bool = True  # whether any may follow a separator
    is_arff: bool = False  # which has escapes and comments

    def rows(self, lines: Iterable[Line], *, strict: bool = False) -> Iterator[Row]:
        """The records, one for one with those that pandas finds. An empty line has no cells."""
        numbers: list[int] = []

        def texts() -> Iterator[str]:
            for number, text in lines:
                if not (self.is_arff and text.startswith("%")):
                    numbers.append(number)
                    text = re.sub(r"""%[^'"]*$""", "", text) if self.is_arff else text
                    yield text.strip().replace("\t", " ") if self.sep == " " else text if text.strip(" \n") else ""

        quoting = csv.QUOTE_MINIMAL if self.quote else csv.QUOTE_NONE
        options: Any = {"quotechar": self.quote, "quoting": quoting, "escapechar": "\\" if self.is_arff else None}
        limit = csv.field_size_limit(MAX_LINE_CHARACTERS)  # the process's own is too low for a long vector
        try:
            for cells in csv.reader(texts(), delimiter=self.sep, skipinitialspace=True, strict=strict, **options):
                yield numbers[0], cells
                numbers.clear()
        except csv.Error as error:
            raise csv.Error(f"line {numbers[0]}: a quotation mark is not closed") from error
        finally:
            csv.field_size_limit(limit)

    def sample(self, lines: list[Line]) -> list[Row]:
        return list(islice((row for row in self.rows(lines) if filled_width(row[1])), _SAMPLE_ROWS))


@dataclass(frozen=True)
class Layout:
    dialect: Dialect
    header: Header
    sample: list[Row]  # the first rows of data
    kinds: dict[int, str]  # those that the file declares


def sniff(path: Path, request: Request, quote: str | None = '"') -> Layout:
    """Rows above the header are passed over. Without a header, only rows that hold no number are."""
    with closing(lines_of(path, request)) as source:
        lines = _first_lines(source)
    hint = re.fullmatch(r'"?sep=(.)"?\W*', lines[0][1], re.IGNORECASE) if lines else None  # as Excel reads it
    lines = lines[1:] if hint else lines
    sep = request.sep or (hint[1] if hint else _find_separator(lines, path, request))
    dialect = Dialect(sep, quote, any(f"{sep} " in text or text[0] == " " for _, text in lines if text))
    if not (rows := dialect.sample(lines)):
        raise ValueError(f"{path} has no rows")
    later = [cells for _, cells in rows[len(rows) // 2 :]]
    length = Counter(map(len, reversed(later))).most_common(1)[0][0]
    width = max(filled_width(cells) for cells in later if len(cells) == length)
    is_quoted = _quotes_only_names([dict(lines)[line] for line, _ in rows[:2]], sep)
    if request.header is False or (at := 0 if is_quoted else _find_header(rows, width, request)) is None:
        first = next(at for at, (_, cells) in enumerate(rows) if not _is_title(cells, width))
        return Layout(dialect, Header(path, None, width), rows[first:], {})
    (line, cells), data = rows[at], rows[at + 1 :]
    names = [cells[0].removeprefix("# "), *cells[1 : filled_width(cells)]]
    names = names[1:] if names[0] == "#" and dialect.sep == " " else names  # numpy.savetxt's header is a comment
    if not data:
        raise ValueError(f"{path} has no rows below its header")
    if len(cells) == width - 1 and (_starts_with_row_names(data) or (is_quoted and dict(lines)[data[0][0]][0] == '"')):
        names.insert(0, "")
    if len(names) < width:
        raise ValueError(f"{path}, line {line}: the header names {len(names)} columns, but the rows below have {width}")
    return Layout(dialect, Header(path, names, len(names)), data, {})


def arff_layout(path: Path, request: Request) -> Layout:
    """SciPy's reader refuses text attributes and some published files, so pandas reads the rows below @data."""
    attributes = []
    with closing(lines_of(path, request)) as source:
        for _, text in source:
            attributes += _ATTRIBUTE.findall(text) if text.lstrip().startswith("@") else []
            if text.strip().lower().startswith("@data"):
                break
        lines = _first_lines(line for line in source if not line[1].lstrip().startswith("%"))
    quote = next((found[1] for _, text in lines if (found := re.search(r"""(?:^|,)\s*(['"])""", text))), "'")
    dialect = Dialect("\t" if lines and "," not in lines[len(lines) // 2][1] else ",", quote, is_arff=True)
    if not attributes or not (rows := dialect.sample(lines)):
        raise ValueError(f"{path} is an ARFF file without attributes or rows")
    if rows[0][1][0].startswith("{") or any(kind.lower() == "relational" for _, kind in attributes):
        raise ValueError(f"{path} is a sparse or relational ARFF file: convert it to svmlight or CSV")
    header = Header(path, [name.strip("'\"") for name, _ in attributes], len(attributes))
    kinds = {at: "categories" for at, (_, kind) in enumerate(attributes) if kind[0] == "{"}
    return Layout(dialect, header, rows, kinds)


def decimal_mark(cells: Iterable[str], sep: str, request: Request) -> str | None:
    """The mark that most telling numbers show, or else the training file's, or else the separator's usual one."""
    if request.decimal or request.thousands in (".", ","):
        return request.decimal or ("," if request.thousands == "." else ".")
    marked = [cell for cell in cells if "." in cell or "," in cell]
    readers = ("".join(mark for mark in ".," if read_number(cell, mark) is not None) for cell in marked)
    if telling := Counter(islice((marks for marks in readers if len(marks) == 1), _CELLS_JUDGED)):
        return "." if telling["."] >= telling[","] else ","
    doubtful = {mark for cell in marked for mark in ".," if mark in cell and is_number(cell)}
    usual, trained = {",": ".", " ": ".", ";": ","}.get(sep), request.like.get("decimal")
    if trained and (usual in (None, trained) or sep == request.like.get("sep")):
        return trained
    if "sep" not in request.like and request.like and doubtful == {"."}:
        return "."  # a model from before notations were stored has read them so
    if trained and doubtful:
        return None
    return usual if doubtful == {usual} or (usual == "." and not doubtful) else None


def filled_width(cells: list[str]) -> int:
    """The number of cells, without the empty ones at the end."""
    return next((width for width in range(len(cells), 0, -1) if cells[width - 1].strip(" \t\x1a\xa0")), 0)


def _first_lines(lines: Iterable[Line]) -> list[Line]:
    taken, size = [], 0
    for line in lines:
        taken.append(line)
        if (size := size + len(line[1])) >= _SAMPLE_CHARACTERS and len(taken) >= _LEAST_LINES:
            break
    return taken


def _is_value(cell: str) -> bool:
    return is_number(cell) or (cell.rstrip().endswith(("]", ")", "}")) and vector_entries(cell) is not None)


def _find_separator(lines: list[Line], path: Path, request: Request) -> str:
    """The one that splits the rows evenly. 1,5;2,5 does so at its commas too, so among equals the first wins."""
    whole_lines, encoder = "," if suffix_of(path) == ".csv" else "\t", request.like.get("encoder")
    if encoder and encoder.kinds == ["text"] and lines and lines[0][1].strip('"\n') == encoder.columns[0]:
        return whole_lines  # the model's one column, whose texts may hold any mark
    merits: dict[str, tuple[bool, float, float]] = {}
    for sep in "\t;|, ":
        rows = [cells for _, cells in Dialect(sep).sample(lines)]
        later = rows[len(rows) // 2 :]
        width, count = Counter(map(len, reversed(later))).most_common(1)[0] if rows else (0, 0)
        cells = [cell for row in [row for row in later if len(row) == width][:_ROWS_JUDGED] for cell in row[:50]]
        is_even = count >= 0.9 * len(later)
        if width < 2 or 2 * count < len(later):
            continue
        if sep != " " or (is_even and (suffix_of(path) not in TABLE_SUFFIXES or len(rows[0]) > 1)):  # else phrases
            share = sum(len(row) == width for row in rows) / len(rows)
            merits[sep] = is_even, sum(map(_is_value, cells)) / len(cells), share
    blank, comma = merits.pop(" ", None), merits.get(",")
    if blank and (not merits or (comma and len(merits) == 1 and blank[1] > comma[1] > 0 and blank[2] >= comma[2])):
        return " "  # perhaps with decimal commas
    return max(merits, key=lambda sep: (merits[sep][0], merits[sep][1] > 0, merits[sep][2]), default=whole_lines)


def _shape(cell: str) -> str:
    """What a cell has in common with others of its column: img_1.png and img_22.png have one shape."""
    return "" if cell.strip() in MISSING_NUMBERS else "0" if _is_value(cell) else re.sub(r"\d+", "0", tidy(cell))


def _find_header(rows: list[Row], width: int, request: Request) -> int | None:
    """Above the first row whose cells are like those below them, the one with the most known and distinct names."""
    shapes = [list(map(_shape, cells[:_CELLS_JUDGED])) for _, cells in rows]
    columns = [Counter(row[at] for row in shapes if row[at : at + 1] > [""]) for at in range(min(width, _CELLS_JUDGED))]
    is_numeric = [2 * column["0"] >= column.total() - 1 and column["0"] > 0 for column in columns]
    repeats = [2 * len(column) <= column.total() + 1 for column in columns]
    known, merits = _known_names(request), dict[int, tuple[int, int]]()
    may_be_default = request.like.get("columns", True) is not None  # with no sign either way, a first row is a header
    for index, (_, cells) in enumerate(rows[:_ROWS_JUDGED]):
        if 2 * sum(map(bool, cells)) <= width and filled_width(cells) < width - (len(cells) == width - 1 > 1):
            continue
        pairs = [(at, shape) for at, shape in enumerate(shapes[index][: len(columns)]) if shape]
        alike = {at for at, shape in pairs if shape == "0" or (not is_numeric[at] and columns[at][shape] > 1)}
        unlike = sum(at not in alike and (is_numeric[at] or repeats[at]) for at, _ in pairs)
        names = {tidy(cell).casefold() for at, cell in enumerate(cells) if at not in alike and cell}
        is_default = may_be_default and not alike and all(len(cell.split()) < 4 for cell in cells)  # unlike sentences
        may_be_default = False
        values = [read_number(cells[at], ".") or 0 for at in sorted(alike) if is_numeric[at]]
        is_default |= unlike > 0 and len(values) > 3 and values == sorted(set(values))  # years or wavelengths
        if names & known or unlike > len(alike) or is_default or _is_numbered(rows[index:], request) or request.header:
            merits[index] = (len(names & known), len(names))
        if len(alike) >= max(unlike, 1) and filled_width(cells) >= width:
            break
    return max(merits, key=merits.__getitem__, default=None)


def _known_names(request: Request) -> set[str]:
    names = [*request.named_columns(), *LABEL_NAMES, *(request.like.get("columns") or ())]
    return {tidy(name).casefold() for name in names if not is_number(name)} - {"y"}  # y is also a label


def _quotes_only_names(lines: list[str], sep: str) -> bool:
    """Whether the first line is quoted numbers, and the second ends in a bare one. R quotes names, and no values."""
    first, second = (line.strip().split(sep) for line in (lines[0], lines[-1]))
    is_quoted = all(re.fullmatch(r'"[\d.,eE+-]*"', cell) for cell in first)
    return is_quoted and len(first) >= max(2, len(second) - 1) and is_number(second[-1])


def _lies_apart(rows: list[Row]) -> bool:
    """Whether the first row's numbers rise in small steps, and each lies far outside the range of those below it."""
    columns = zip(*(cells[:_CELLS_JUDGED] for _, cells in rows[:_ROWS_JUDGED]), strict=False)
    numbers = [[x for cell in own if (x := read_number(cell, ".")) is not None] for own in columns if is_number(own[0])]
    if len(numbers) < 2 or min(map(len, numbers)) < _ROWS_JUDGED // 2:
        return False
    is_apart = all(not 2 * min(rest) - max(rest) <= top <= 2 * max(rest) - min(rest) for top, *rest in numbers)
    return is_apart and all(left[0] < right[0] <= 1.1 * left[0] for left, right in pairwise(numbers))


def _is_numbered(rows: list[Row], request: Request) -> bool:
    """Whether the first row is a header of numbers: pandas' 0,1,2,..., years, or any above row names."""
    cells = [cell.strip() for cell in rows[0][1]]
    places = [at for at, cell in enumerate(cells) if cell.isdecimal()]
    numbers = [cells[at] for at in places]
    if set(cells) >= set(request.like.get("columns") or [None]) or _lies_apart(rows):
        return True
    if not cells[0] and all(cells[1:]) and len(rows) > 3 and _starts_with_row_names(rows[1:]):
        return True
    if len(numbers) < max(1, sum(map(bool, cells)) - 1) or numbers != list(map(str, range(len(numbers)))):
        return False
    below = (cell.strip(" -") for _, row in rows[1:] for at in places for cell in row[at : at + 1])
    return len(numbers) > 3 or not cells[0] or (len(numbers) > 1 and not any(map(str.isdecimal, below)))


def _is_title(cells: list[str], width: int) -> bool:
    is_comment = cells[0].startswith("#") and len(cells) != width
    return is_comment or ((len(cells) < width or filled_width(cells) == 1 < width) and not any(map(_is_value, cells)))


def _starts_with_row_names(data: list[Row]) -> bool:
    """R's write.table puts them under a header that is one name short."""
    cells = [row[0].strip() for _, row in data]
    return len(set(cells)) == len(cells) and (all(map(str.isdecimal, cells)) or not any(map(is_number, cells)))
