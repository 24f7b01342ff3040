"""How a text table is laid out, judged from its first lines: its separator, quoting and header row."""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice, pairwise, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

from tracenorm_torch.io.dataset import LABEL_NAMES, Request
from tracenorm_torch.io.files import suffix_of
from tracenorm_torch.io.limits import MAX_LINE_CHARACTERS
from tracenorm_torch.io.numbers import MISSING_NUMBERS, is_number, read_number, vector_entries
from tracenorm_torch.io.tables.table import Header
from tracenorm_torch.io.text import Line, batches_of, lines_of
from tracenorm_torch.labels import tidy

TABLE_SUFFIXES = (".csv", ".tsv")
_SAMPLE_ROWS, _SAMPLE_CHARACTERS, _LEAST_LINES = 200, 2**17, 12  # a title and a header may come before the data
_ROWS_JUDGED, _CELLS_JUDGED = 20, 100  # more would not change a vote
_UNLIKELY = 1e-3  # words that a row of data would hold with less than this chance are a header
_ATTRIBUTE = re.compile(r"""\s*@attribute\s+('(?:\\.|[^'])*'|"[^"]*"|[^\s{]+)\s*(\S+)""", re.IGNORECASE)
Row = tuple[int, list[str]]  # its first line, and its cells


class Misfit(ValueError):
    """A line that does not fit the table, as one way of quoting reads it. Its arguments are the line and the cause."""


@dataclass(frozen=True)
class Dialect:
    sep: str = ","  # a blank stands for any run of blanks
    quote: str | None = '"'
    escapes: bool = False  # whether a quotation mark within text is \", as in R's write.table, rather than ""
    is_padded: bool = False  # whether blanks may follow a closing quotation mark
    is_arff: bool = False

    def standard(self, text: str) -> str:
        """Whole lines as pyarrow and the csv module read them alike."""
        if self.is_padded:
            return re.sub(rf'(?m)("[^"]*")(?: +(?={re.escape(self.sep)}|$))?', r"\1", text)
        if not self.is_arff:
            return text.replace('\\"', '""') if self.escapes else text
        meanings = {self.quote: f"{self.quote}" * 2, "n": " ", "r": " ", "t": " "}
        text = re.sub(r"""(?m)^ *%.*|[ \t]*%[^'"\n]*$""", "", text)  # comments
        return re.sub(r"\\(.)", lambda escape: meanings.get(escape[1], escape[1]), text)

    def rows(self, lines: Iterable[Line], *, strict: bool = False) -> Iterator[Row]:
        """The records. An empty line has no cells."""
        numbers: list[int] = []

        def texts() -> Iterator[str]:
            for number, line in lines:
                numbers.append(number)
                text = self.standard(line)
                text = text.strip().replace("\t", " ") + "\n" if self.sep == " " else text
                yield text if len(numbers) > 1 or text.strip(" \n") else ""

        quoting: dict[str, Any] = {"quotechar": self.quote} if self.quote else {"quoting": csv.QUOTE_NONE}
        limit = csv.field_size_limit(MAX_LINE_CHARACTERS)  # the process's own is too low for a long vector
        try:
            for cells in csv.reader(texts(), delimiter=self.sep, skipinitialspace=True, strict=strict, **quoting):
                yield numbers[0], cells
                numbers.clear()
        except csv.Error as error:
            raise Misfit(numbers[0], ": a quotation mark is not closed, or text follows the closing one") from error
        finally:
            csv.field_size_limit(limit)

    def sample(self, lines: list[Line]) -> list[Row]:
        return list(islice((row for row in self.rows(lines) if filled_width(row[1])), _SAMPLE_ROWS))


@dataclass(frozen=True)
class Layout:
    dialect: Dialect
    header: Header
    sample: list[Row]  # the first rows of data
    header_line: int | None = None
    kinds: dict[int, str] = field(default_factory=dict)  # those that the file declares

    def columns(self) -> Iterator[tuple[str, ...]]:
        """Of the sample. A short row has empty cells."""
        return zip_longest(*(cells for _, cells in self.sample), fillvalue="")


def sniff(path: Path, request: Request, style: Dialect, *, has_labels_only: bool = False) -> Layout:
    """The layout of a file that is quoted in this `style`. A title above the table is passed over."""
    lines = _first_lines(lines_of(path, request))
    hint = re.fullmatch(r'"?sep=(.)"?\W*', lines[0][1], re.IGNORECASE) if lines else None  # as Excel reads it
    lines = lines[1:] if hint else lines
    sep = request.sep or (hint[1] if hint else _find_separator(lines, style, path, request))
    dialect = replace(style, sep=sep)
    if not (rows := dialect.sample(lines)):
        raise ValueError(f"{path} has no rows")
    width = max(map(filled_width, _usual_rows(rows)))
    first, second = (dict(lines)[line].strip().split(sep) for line, _ in (rows[0], rows[:2][-1]))
    # R quotes the names of columns and rows, and never a number.
    is_quoted = all(re.fullmatch(r'"[\d.,eE+-]*"', cell) for cell in first) and is_number(second[-1])
    is_quoted &= len(first) >= max(2, len(second) - 1)
    at = None if request.header is False else 0 if is_quoted else _find_header(rows, width, request, has_labels_only)
    if at is None:
        at = next(at for at, (_, cells) in enumerate(rows) if not _is_title(cells, width))
        return Layout(dialect, Header(path, None, width), rows[at:])
    (line, cells), data = rows[at], rows[at + 1 :]
    names = [cells[0].removeprefix("# "), *cells[1 : filled_width(cells)]]
    names = names[1:] if names[0] == "#" and sep == " " else names  # numpy.savetxt's header is a comment
    if not data:
        raise ValueError(f"{path} has no rows below its header")
    if len(cells) == width - 1 and (_starts_with_row_names(data) or (is_quoted and second[0].startswith('"'))):
        names.insert(0, "")
    if len(names) < width:
        raise Misfit(line, f": the header names {len(names)} columns, but the rows below have {width}")
    return Layout(dialect, Header(path, names, len(names)), data, line)


def arff_layout(path: Path, request: Request) -> Layout:
    """SciPy's reader refuses text attributes and some published files, so the rows below @data are read as CSV."""
    source, attributes = lines_of(path, request), []
    for _, text in source:
        if text.strip().lower().startswith("@data"):
            break
        attributes += [found.groups()] if (found := _ATTRIBUTE.match(text)) else []
    lines = _first_lines(line for line in source if line[1].lstrip()[:1] not in "%")
    quote = next((found[1] for _, text in lines if (found := re.search(r"""(?:^|,)\s*(['"])""", text))), "'")
    dialect = Dialect("\t" if lines and "," not in lines[len(lines) // 2][1] else ",", quote, is_arff=True)
    if not attributes or not (rows := dialect.sample(lines)):
        raise ValueError(f"{path} is an ARFF file without attributes or rows")
    if rows[0][1][0].startswith("{") or any(kind.lower() == "relational" for _, kind in attributes):
        raise ValueError(f"{path} is a sparse or relational ARFF file: convert it to svmlight or CSV")
    header = Header(path, [name.strip("'\"") for name, _ in attributes], len(attributes))
    kinds = {at: "categories" for at, (_, kind) in enumerate(attributes) if kind[0] == "{"}
    return Layout(dialect, header, rows, kinds=kinds)


def doubtful_header(line: int, request: Request) -> Misfit:
    advice = request.advise(header="say whether it is with {}").replace("--header", "--header or --no-header")
    return Misfit(line, f": cannot tell whether this line is a header{advice}")


def filled_width(cells: list[str]) -> int:
    """The number of cells, without the empty ones at the end."""
    return next((width for width in range(len(cells), 0, -1) if cells[width - 1].strip(" \t\x1a\xa0")), 0)


def _first_lines(lines: Iterable[Line]) -> list[Line]:
    return next(batches_of(lines, _SAMPLE_CHARACTERS, _LEAST_LINES), [])


def _usual_rows(rows: list[Row]) -> list[list[str]]:
    """Those of the commonest length in the sample's second half, which is past any title."""
    later = [cells for _, cells in rows[len(rows) // 2 :]]
    length = Counter(map(len, reversed(later))).most_common(1)[0][0]
    return [cells for cells in later if len(cells) == length]


def _is_value(cell: str) -> bool:
    return is_number(cell) or (cell.rstrip().endswith(("]", ")", "}")) and vector_entries(cell) is not None)


class _Cut(NamedTuple):
    """How well a separator cuts the sample."""

    is_even: bool
    numbers: float  # the share of the cells
    full_rows: float  # the share of the rows that have the usual width


def _find_separator(lines: list[Line], style: Dialect, path: Path, request: Request) -> str:
    """The one that splits the rows evenly. 1,5;2,5 does so at its commas too, so among equals the first wins."""
    whole_lines, encoder = "," if suffix_of(path) == ".csv" else "\t", request.like.get("encoder")
    if encoder and encoder.kinds == ["text"] and lines and lines[0][1].strip('"\n') == encoder.columns[0]:
        return whole_lines  # the model's one column, whose texts may hold any mark
    cuts: dict[str, _Cut] = {}
    sample = style.standard("".join(text for _, text in lines))
    unquoted = "".join(sample.split(style.quote)[::2]) if style.quote else sample
    for sep in "\t;|, ":
        if sep not in unquoted or not (rows := replace(style, sep=sep).sample(lines)):
            continue
        usual = _usual_rows(rows)
        width, evenness = len(usual[0]), len(usual) / math.ceil(len(rows) / 2)
        are_phrases = sep == " " and (evenness < 0.9 or (suffix_of(path) in TABLE_SUFFIXES and len(rows[0][1]) == 1))
        if width > 1 and evenness >= 0.5 and not are_phrases:
            values = [_is_value(cell) for cells in usual[:_ROWS_JUDGED] for cell in cells[:50]]
            share = sum(len(cells) == width for _, cells in rows) / len(rows)
            cuts[sep] = _Cut(evenness >= 0.9, sum(values) / len(values), share)
    blank, comma = cuts.pop(" ", None), cuts.get(",")
    if blank and not cuts:
        return " "
    if blank and comma and len(cuts) == 1 and blank.numbers > comma.numbers > 0 and blank.full_rows >= comma.full_rows:
        return " "  # with decimal commas
    ranks = {sep: (cut.is_even, cut.numbers > 0, cut.full_rows) for sep, cut in cuts.items()}
    return max(ranks, key=ranks.__getitem__, default=whole_lines)


def _shape(cell: str) -> str:
    """What a cell has in common with others of its column: numbers, sentences, and img_1.png and img_22.png."""
    if cell.strip() in MISSING_NUMBERS:
        return ""
    return "0" if _is_value(cell) else " " if len(cell.split()) > 3 else re.sub(r"\d+", "0", tidy(cell))


def _find_header(rows: list[Row], width: int, request: Request, has_labels_only: bool) -> int | None:
    """Above the first row whose cells are like those below them, the one with the most known and distinct names.

    A row that could be either is refused. In a file of labels it is the header: a lost row would show in their number.
    """
    shapes = [list(map(_shape, cells[:_CELLS_JUDGED])) for _, cells in rows]
    columns = [Counter(row[at] for row in shapes if row[at : at + 1] > [""]) for at in range(min(width, _CELLS_JUDGED))]
    is_numeric = [2 * column["0"] >= column.total() - 1 and column["0"] > 0 for column in columns]
    novelty = [list(column.values()).count(1) / max(1, column.total()) for column in columns]  # chance of a new shape
    given = [*request.named_columns(), *LABEL_NAMES, *(request.like.get("columns") or ())]
    known = {tidy(name).casefold() for name in given if not is_number(name)} - {"y"}  # y is also a label
    headers, doubtful = dict[int, tuple[int, int]](), list[int]()
    for index, (_, cells) in enumerate(rows[:_ROWS_JUDGED]):
        if 2 * sum(map(bool, cells)) <= width and filled_width(cells) < width - (len(cells) == width - 1 > 1):
            continue  # mostly empty, as a title is
        if width == 1 and shapes[index][0] == " " and not request.header and tidy(cells[0]).casefold() not in known:
            break  # a sentence
        own = {at: shape for at, shape in enumerate(shapes[index][: len(columns)]) if shape}
        alike = [at for at, shape in own.items() if shape == "0" or (not is_numeric[at] and columns[at][shape] > 1)]
        unlike = [at for at in own if at not in alike and (is_numeric[at] or novelty[at] <= 0.5)]
        above_numbers = sum(is_numeric[at] for at in unlike)
        names = {tidy(cell).casefold() for at, cell in enumerate(cells) if at not in alike and cell}
        is_clear = above_numbers > len(alike) or (not alike and math.prod(novelty[at] for at in own) < _UNLIKELY)
        if names & known or request.header or is_clear or _is_numbered(rows[index:], bool(unlike), request):
            headers[index] = len(names & known), len(names)
        elif len(unlike) > sum(own[at] != " " for at in alike) or not alike:
            doubtful.append(index)
        if (len(alike) >= max(len(unlike), 1) or index in doubtful) and filled_width(cells) >= width:
            break  # it may be the first row of data
    if headers or not doubtful or request.like.get("columns", True) is None:
        return max(headers, key=headers.__getitem__, default=None)
    if has_labels_only or len(rows) == 1 and not request.like:
        return doubtful[0]
    raise doubtful_header(rows[doubtful[0]][0], request)


def _is_numbered(rows: list[Row], has_words: bool, request: Request) -> bool:
    """Whether the first row is a header of numbers: pandas' 0,1,2,..., years or wavelengths, or any above row names."""
    cells = [cell.strip() for cell in rows[0][1]]
    if set(cells) >= set(request.like.get("columns") or [None]):
        return True  # the training file's names
    if not cells[0] and all(cells[1:]) and len(rows) > 3 and _starts_with_row_names(rows[1:]):
        return True  # the corner above row names is empty
    columns = zip(*(own[:_CELLS_JUDGED] for _, own in rows[:_ROWS_JUDGED]), strict=False)
    numbers = [[x for cell in own if (x := read_number(cell, ".")) is not None] for own in columns if is_number(own[0])]
    steps = list(pairwise(column[0] for column in numbers if column))
    if has_words and len(steps) > 2 and all(left < right for left, right in steps):
        return True  # rising numbers beside words
    is_steady = steps and min(map(len, numbers)) >= 10 and all(left < right <= 1.1 * left for left, right in steps)
    if is_steady and all(not 2 * min(rest) - max(rest) <= top <= 2 * max(rest) - min(rest) for top, *rest in numbers):
        return True  # they rise in small steps, far from the numbers below them
    counts = {at: cell for at, cell in enumerate(cells) if cell.isdecimal()}
    if len(counts) < max(1, sum(map(bool, cells)) - 1) or [*counts.values()] != [*map(str, range(len(counts)))]:
        return False
    below = (cell.strip(" -") for _, row in rows[1:] for at in counts for cell in row[at : at + 1])
    return len(counts) > 3 or not cells[0] or (len(counts) > 1 and not any(map(str.isdecimal, below)))


def _is_title(cells: list[str], width: int) -> bool:
    is_comment = cells[0].startswith("#") and not filled_width(cells) <= width <= len(cells)
    return is_comment or ((len(cells) < width or filled_width(cells) == 1 < width) and not any(map(_is_value, cells)))


def _starts_with_row_names(data: list[Row]) -> bool:
    """R's write.table puts them under a header that is one name short."""
    cells = [row[0].strip() for _, row in data]
    return len(set(cells)) == len(cells) and (all(map(str.isdecimal, cells)) or not any(map(is_number, cells)))
