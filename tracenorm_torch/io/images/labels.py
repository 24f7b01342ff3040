"""The labels of images from a file, as ImageNet's validation set has them."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

import numpy as np

from tracenorm_torch.io.dataset import LABEL_NAMES
from tracenorm_torch.io.files import in_natural_order, split_part
from tracenorm_torch.io.formats import format_of
from tracenorm_torch.io.images.decoding import has_image_suffix
from tracenorm_torch.io.label_files import read_column
from tracenorm_torch.io.labels import typed_labels
from tracenorm_torch.io.numbers import is_number
from tracenorm_torch.io.tables.layout import Row
from tracenorm_torch.io.tables.records import Delimited, filled_width
from tracenorm_torch.io.text import listed, quoted, tidy

_BOXES_COLUMN = "predictionstring"  # of ImageNet's LOC_val_solution.csv: a class and four corners for each object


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

    @staticmethod
    def _parts(name: str) -> tuple[str, ...]:
        text = tidy(name).replace("\\", "/")
        return tuple((text.rpartition(".")[0] if has_image_suffix(text) else text).split("/"))


def read_image_labels(source: str, names: Sequence[str]) -> np.ndarray:
    """A label for each image, matched by file name. A file without names must follow the images' order of name."""
    path, column = split_part(source)
    if format_of(path) != "text":
        return _labels_in_order(source, names)
    table, finder = Delimited.sniff(path), _ImageFinder(names)
    rows = [(number, [tidy(cell) for cell in table.cells(text)]) for number, text in table.records()]
    width = max((filled_width(cells) for _, cells in rows), default=0)
    rows = [(number, cells + [""] * (width - len(cells))) for number, cells in rows]
    hits = [sum(bool(finder.find(cell)) for cell in {cells[at] for _, cells in rows}) for at in range(width)]
    if width < 2 or not any(hits):
        if any(has_image_suffix(cell) for _, cells in rows for cell in cells):
            cause = "labels beside them" if any(hits) else f"name of one of these images, such as {names[0]}"
            raise ValueError(f"{path} lists images, but has no {cause}")
        return _labels_in_order(source, names)
    file_at = hits.index(max(hits))
    files = [cells[file_at] for _, cells in rows]
    first = next(index for index, file in enumerate(files) if finder.find(file) or has_image_suffix(file))
    titles = {*LABEL_NAMES, _BOXES_COLUMN, *([column.casefold()] if column and not column.isdecimal() else [])}
    titled = (index for index, (_, cells) in enumerate(rows[:first]) if titles & {cell.casefold() for cell in cells})
    first = next((index + 1 for index in titled if filled_width(rows[index][1]) > 1), first)  # absent images may lead
    has_header = first > 0 and filled_width(rows[first - 1][1]) > 1
    header = [cell.casefold() for cell in rows[first - 1][1]] if has_header else []
    label_at = _find_label_column(path, header, column, file_at, width)

    def label_in(cells: list[str]) -> str:
        if table.delimiter == " " and not header and label_at == 1 and column is None:
            return " ".join(_words_of_label(cells[1:]))
        return cells[label_at].partition(" ")[0] if header and header[label_at] == _BOXES_COLUMN else cells[label_at]

    return _match_rows(path, [(line, [cells[file_at], label_in(cells)]) for line, cells in rows[first:]], names, finder)


def _words_of_label(words: list[str]) -> list[str]:
    """A label may hold blanks, and the numbers of a box may follow it."""
    words = words[: filled_width(words)]
    return words[:1] if len(words) > 2 and all(map(is_number, words[1:])) else words


def _find_label_column(path: Path, header: list[str], chosen: str | None, file_at: int, width: int) -> int:
    others = [at for at in range(width) if at != file_at and (not header or header[at])]
    if chosen is not None:
        found = [at for at in others if chosen.casefold() in (str(at + 1), *header[at : at + 1])]
    elif header:
        found = [at for at in others if header[at] in LABEL_NAMES] or others
    else:
        found = others[:1] if file_at == 0 else others
    if len(found) != 1:
        known = f"the columns {listed(header)}" if header else f"{width} columns"
        raise ValueError(f"{path} has {known}: choose the labels, as in {path}:COLUMN")
    return found[0]


def _match_rows(path: Path, rows: list[Row], names: Sequence[str], finder: _ImageFinder) -> np.ndarray:
    labels: dict[int, str] = {}
    unused = []
    for number, (file, label) in rows:
        found = finder.find(file)
        if len(found) > 1:
            raise ValueError(f"{path}, line {number}: {quoted(file)} could be {names[found[0]]} or {names[found[1]]}")
        if not found:
            unused.append(file)
        elif not label:
            raise ValueError(f"{path}, line {number}: the label is empty")
        elif labels.setdefault(found[0], label) != label:
            raise ValueError(f"{path}, line {number}: {quoted(file)} already has the label {quoted(labels[found[0]])}")
    if missing := [name for index, name in enumerate(names) if index not in labels]:
        raise ValueError(f"{path} has no label for {len(missing):,} image(s): {listed(missing)}")
    if unused:
        warnings.warn(f"{path} lists {len(unused):,} image(s) that are not there: {listed(unused)}", stacklevel=1)
    return typed_labels([labels[index] for index in range(len(names))])


def _labels_in_order(source: str, names: Sequence[str]) -> np.ndarray:
    labels = read_column(source, len(names))
    if len(labels) != len(names) or labels.ndim != 1:
        raise ValueError(
            f"{source} has no file names, and {len(labels):,} rows for {len(names):,} images, of one label each"
        )
    if list(map(Path, names)) != in_natural_order(map(Path, names)):
        raise ValueError(
            f"{source} has no file names, and the images' order is in doubt, since 10 sorts before 2: "
            "give each label its image's name"
        )
    return labels
