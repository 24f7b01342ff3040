"""Files that list classes: those to keep, and their readable names."""

import json
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tracenorm_torch.checks import listed
from tracenorm_torch.io.dataset import Request
from tracenorm_torch.io.files import suffix_of
from tracenorm_torch.io.tables.layout import TABLE_SUFFIXES
from tracenorm_torch.io.tables.opening import open_table
from tracenorm_torch.io.text import lines_of
from tracenorm_torch.labels import matched_codes, tidy
from tracenorm_torch.targets import Label

_GAP = re.compile(r"[\s,;:]+")  # between a class and its name


def read_kept_classes(
    path: Path, classes: Sequence[Label], encoding: str | None = None, *, may_lack_some: bool = False
) -> list[Label]:
    """Those of `classes` that the file lists, one a line. A line may go on with a name.

    Test data `may_lack_some` of the classes that are listed.
    """
    entries = _read_entries(path, classes, encoding)
    unknown = [key for code, key, _ in entries if code < 0]
    if unknown and not (may_lack_some and len(unknown) < len(entries)):
        raise ValueError(
            f"{path} lists {len(unknown):,} class(es) that the data lacks: {listed(unknown)}. "
            f"The data has {listed(classes)}"
        )
    if not entries:
        raise ValueError(f"{path} lists no class")
    if unknown:
        warnings.warn(
            f"the data has no example of {len(unknown):,} class(es) of {path}: {listed(unknown)}", stacklevel=1
        )
    return [classes[code] for code in sorted({code for code, _, _ in entries if code >= 0})]


def read_class_names(path: Path, classes: Sequence[Label], encoding: str | None = None) -> dict[str, str]:
    """A name for each of `classes`, by the class as text. The file may name other classes too."""
    names = {str(classes[code]): name for code, _, name in _read_entries(path, classes, encoding) if code >= 0 and name}
    if unnamed := [label for label in classes if str(label) not in names]:
        raise ValueError(f"{path} has no name for {listed(unnamed)}: each line must hold a class and then its name")
    return names


def _read_entries(path: Path, classes: Sequence[Label], encoding: str | None) -> list[tuple[int, str, str]]:
    """Each entry's position in `classes` or −1, its class as the file spells it, and its name."""
    request, suffix = Request(encoding=encoding, header=False), suffix_of(path)
    if suffix == ".json":
        pairs = _read_json(path, request)
    else:
        pairs = (_read_table if suffix in TABLE_SUFFIXES else _read_lines)(path, classes, request)
    codes = matched_codes(np.array([key for key, _ in pairs], dtype=object), classes)[0].tolist()
    return [(code, key, " ".join(tidy(name).split())) for code, (key, name) in zip(codes, pairs, strict=True)]


def _read_table(path: Path, classes: Sequence[Label], request: Request) -> list[tuple[str, str]]:
    """The column with the most classes, and the first other column for the names. Rows above the first class go."""
    table = open_table([path], request, as_text=True)
    width = table.header.width + 1  # the last stands in for a lack of names
    cells = np.column_stack([*map(table.column, range(width - 1)), [""] * table.rows])
    is_class = np.array([matched_codes(column, classes)[0] >= 0 for column in cells.T])
    key_at = int(is_class.sum(1).argmax())
    name_at = key_at + 1 if key_at + 1 < width and cells[:, key_at + 1].any() else int(key_at == 0)
    first = int(is_class[key_at].argmax())
    return [(row[key_at], row[name_at]) for row in cells[first:]]


def _read_lines(path: Path, classes: Sequence[Label], request: Request) -> list[tuple[str, str]]:
    known, pairs = {tidy(str(label)) for label in classes}, []
    for _, line in lines_of(path, request):
        text = tidy(line)
        if text in known or (text and not text.startswith("#")):
            ends = [len(text), *reversed([gap.start() for gap in _GAP.finditer(text)])]
            end = next((end for end in ends if text[:end].strip('"') in known), ends[-1])  # a class may hold blanks
            pairs.append((text[:end].strip('"'), _GAP.sub("", text[end:], count=1).strip('"')))
    return pairs


def _read_json(path: Path, request: Request) -> list[tuple[str, str]]:
    """A list of classes, {class: name}, or {index: [class, name]} as in imagenet_class_index.json."""
    try:
        content = json.loads("".join(text for _, text in lines_of(path, request)))
    except json.JSONDecodeError as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from error
    if not isinstance(content, list | dict):
        raise ValueError(f"{path} must hold a list of classes, or an object that gives each class a name")
    items = content.items() if isinstance(content, dict) else [(entry, "") for entry in content]
    pairs = [value if isinstance(value, list) and len(value) == 2 else (key, value) for key, value in items]
    return [(tidy(str(key)), tidy(str(name))) for key, name in pairs]
