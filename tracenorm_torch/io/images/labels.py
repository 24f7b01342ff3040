"""The labels of images from a file, as ImageNet's validation set has them."""

import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path, PurePosixPath

import numpy as np

from tracenorm_torch.checks import listed, quoted
from tracenorm_torch.io.dataset import LABEL_NAMES, Request, Rows
from tracenorm_torch.io.files import in_natural_order, split_part
from tracenorm_torch.io.formats import TABLES, format_of
from tracenorm_torch.io.images.decoding import has_image_suffix
from tracenorm_torch.io.label_files import choose_labels, open_label_table, read_column
from tracenorm_torch.io.labels import are_lists, labels_in
from tracenorm_torch.io.numbers import is_number
from tracenorm_torch.io.tables.layout import filled_width
from tracenorm_torch.io.tables.opening import open_table
from tracenorm_torch.io.tables.table import ROW_NAMES, Header, Table
from tracenorm_torch.io.text import lines_of
from tracenorm_torch.labels import tidy

_BOXES_COLUMN = "PredictionString"  # of ImageNet's LOC_val_solution.csv: a class and four corners for each object
_PAIR = re.compile(r"[^\s,;|]+ +[^\s,;|][^\t]*")
_LINES_JUDGED = 200


class _ImageFinder:
    """Finds an image by its path or by the end of it, with or without its suffix."""

    def __init__(self, names: Sequence[str]) -> None:
        self._named = defaultdict(list)
        for index, name in enumerate(names):
            parts = self._parts(name)
            for start in range(len(parts)):
                self._named[parts[start:]].append(index)
        self._suffixes = [PurePosixPath(name).suffix.casefold() for name in names]

    def find(self, cell: str) -> list[int]:
        """The images that agree with the longest end of this path."""
        parts = self._parts(cell)
        found = next((self._named[parts[start:]] for start in range(len(parts)) if parts[start:] in self._named), [])
        return [index for index in found if self._suffixes[index] == PurePosixPath(cell).suffix.casefold()] or found

    def is_name(self, cell: str) -> bool:
        """Whether it names an image, which need not be among these."""
        return has_image_suffix(cell) or bool(self.find(cell))

    @staticmethod
    def _parts(name: str) -> tuple[str, ...]:
        text = tidy(name).replace("\\", "/")
        return tuple((text.rpartition(".")[0] if has_image_suffix(text) else text).split("/"))


def read_image_labels(source: str, names: Sequence[str], request: Request | None = None) -> np.ndarray:
    """A label for each image, matched by file name. A file without names must follow the images' order of name."""
    (path, column), request, finder = split_part(source), request or Request(), _ImageFinder(names)
    if format_of(path, request) not in TABLES:
        return _labels_in_order(source, names, request)
    table = _open_list(path, column, len(names), request, finder)
    header = table.header
    texts = {at: table.texts(at)[1] for at in range(header.width)}
    named = [at for at in texts if not ROW_NAMES.fullmatch(header.names[at])] if header.names else []
    hits = {at: sum(bool(finder.find(text)) for text in texts[at]) for at in (named if len(named) > 1 else texts)}
    if header.width < 2 or not any(hits.values()):
        if any(has_image_suffix(text) for found in texts.values() for text in found):
            cause = "labels beside them" if any(hits.values()) else f"name of one of these images, such as {names[0]}"
            raise ValueError(f"{path} lists images, but has no {cause}")
        return _labels_in_order(source, names, request)
    file_at = max(hits, key=lambda at: (hits[at], has_image_suffix(texts[at][0])))  # a row's number may fit too
    others = [at for at in range(header.width) if at != file_at and (not header.names or header.names[at])]
    if column is None and file_at == 0 and not header.names:
        _refuse_more_labels(table, [texts[at] for at in others])
        others = others[:1]
    at = choose_labels(table, column, others)
    if header.name(at) == _BOXES_COLUMN:
        classes = np.array([cell.partition(" ")[0] for cell in table.column(at)], object)
        table = replace(table, columns=[*table.columns[:at], classes, *table.columns[at + 1 :]])
    return _match_rows(table, file_at, at, names, finder)


def _open_list(path: Path, column: str | None, rows: int, request: Request, finder: _ImageFinder) -> Table:
    """A row that names an image is no header."""
    if column is None and format_of(path, request) == "text" and (table := _read_pairs(path, request, finder)):
        return table
    table = open_label_table(path, column, rows, request, LABEL_NAMES)
    if table.sep is not None and any(map(finder.is_name, table.header.names)):
        return open_table([path], replace(table.request, header=False, like={}), as_text=True)
    return table


def _read_pairs(path: Path, request: Request, finder: _ImageFinder) -> Table | None:
    """Lines of a name, a blank, and a label that may hold blanks and commas. None for any other table.

    No CSV dialect reads the rest of a line as one cell, so the table reader cannot do this.
    """
    source = ((number, text.strip()) for number, text in lines_of(path, request) if filled_width([text.strip()]))
    sample = list(islice(source, _LINES_JUDGED))
    named = [at for at, (_, text) in enumerate(sample) if finder.is_name(text.split()[0])]
    if not named or 2 * sum(_is_pair(sample[at][1]) for at in named) <= len(sample) - named[0]:
        return None
    numbers, texts = zip(*sample[named[0] :], *source, strict=True)
    if any(' "' in f" {text}" for text in texts):
        return None  # cells with blanks are quoted

    above = sample[named[0] - 1][1].lstrip("# ").casefold().split() if named[0] else []  # a title or a header
    if len(above) > 2 and set(above) & set(LABEL_NAMES):
        for number, text in zip(numbers, texts, strict=True):
            if (width := len(text.split())) != len(above):
                raise ValueError(f"{path}, line {number}: it has {width} words, but the header has {len(above)}")
        return None

    rows = [[*text.split(maxsplit=1), ""][:2] for text in texts]
    if request.label_mark() != " " and _are_columns(list({label for _, label in rows}), path):
        if set(above) & set(LABEL_NAMES):
            advice = "name every column, or give --label-sep ' ' if the words are several labels"
            raise ValueError(f"{path}: its rows have {len(texts[0].split())} words, but the header has fewer: {advice}")
        if above:
            return None
        rows = [text.split() for text in texts]
    header, columns = Header(path, None, len(rows[0])), list(np.array(rows, object).T)
    return Table(header, columns, [(path, len(rows))], request, lambda row: f"line {numbers[row]}", " ")


def _are_columns(labels: list[str], path: Path) -> bool:
    """Whether each is a class's number with more beside it, or a class and a box, all in the same number of words."""
    words = [label.split() for label in labels]
    if len(set(map(len, words))) > 1 or len(words[0]) < 2 or are_lists(labels):
        return False
    if not all(is_number(own[0]) or sum(map(is_number, own)) >= 4 for own in words):
        advice = f"put a tab before a whole label, or choose a column, as in {path}:2"
        raise ValueError(f"{path}: cannot tell whether the words after each name are one label: {advice}")
    return True


def _is_pair(text: str) -> bool:
    """Only blanks follow the first word, and no later one is a file's name."""
    return bool(_PAIR.fullmatch(text)) and not any(map(has_image_suffix, re.split(r"[ ,;|]", text)[1:]))


def _refuse_more_labels(table: Table, columns: list[list[str]]) -> None:
    """Without a header, the label follows the name. After it may come a note, a score or a box, but no more labels."""
    first, *rest = (set(cells) - {""} for cells in columns)
    if not any(rest):
        return
    is_box = len(rest) == 4 and all(map(is_number, cells := set().union(*rest))) and not cells <= {"0", "1"}
    are_alike = bool(first & rest[0]) or all(map(str.isdigit, first | rest[0]))
    if (are_alike and not is_box) or (table.sep and table.request.label_sep == table.sep):
        advice = "give --label-sep ' '" if table.sep == " " else "put them in one cell, as in cat|dog, with --label-sep"
        raise ValueError(
            f"{table.header.path}: cannot tell whether the cells after each name are several labels: "
            f"choose a column, as in {table.header.path}:2, or {advice} if they are"
        )


def _match_rows(table: Table, file_at: int, at: int, names: Sequence[str], finder: _ImageFinder) -> np.ndarray:
    path, (codes, files), labels = table.header.path, table.texts(file_at), labels_in(table, at)
    row_of: dict[int, int] = {}
    unused = []
    for row, file in enumerate(files[code] for code in codes):
        if len(found := finder.find(file)) > 1:
            table.refuse(file_at, row, f"{quoted(file)} could be {names[found[0]]} or {names[found[1]]}")
        if not found:
            unused.append(file)
        elif (earlier := labels[row_of.setdefault(found[0], row)]) != labels[row]:
            table.refuse(at, row, f"{quoted(file)} already has the label {quoted(str(earlier))}")
    if missing := [name for index, name in enumerate(names) if index not in row_of]:
        raise ValueError(f"{path} has no label for {len(missing):,} image(s): {listed(missing)}")
    if unused:
        warnings.warn(f"{path} lists {len(unused):,} image(s) that are not there: {listed(unused)}", stacklevel=1)
    return labels[[row_of[index] for index in range(len(names))]]


def _labels_in_order(source: str, names: Sequence[str], request: Request) -> np.ndarray:
    labels = read_column(source, Rows([("the list of images", len(names))]), request)
    if labels.ndim != 1:
        raise ValueError(f"{source} has no file names, and more than one number for each image")
    if list(map(Path, names)) != in_natural_order(map(Path, names)):
        raise ValueError(
            f"{source} has no file names, and the images' order is in doubt, since 10 sorts before 2: "
            "give each label its image's name"
        )
    return labels
