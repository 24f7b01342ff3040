"""Labels from a table's cells. Many labels a row are tuples."""

import ast
import json
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from tracenorm_torch.checks import quoted
from tracenorm_torch.io.tables.table import Table
from tracenorm_torch.labels import plain_number, tidy
from tracenorm_torch.targets import Label

_LIST = re.compile(r"(?:array\(|tensor\()?\[(.*)\](?:[^\]]*\))?|\((.*)\)|\{(.*)\}|set\(()\)", re.DOTALL)
_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_SCALAR = re.compile(rf"np\.\w+\(({_QUOTED}|[^()]*)\)")
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_SAVETXT = re.compile(r"-?[0-9]\.[0-9]{18}e[+-][0-9]{2}")


def typed_labels(texts: Sequence[str]) -> np.ndarray:
    """Integers if all are plain integers, or numbers as numpy.savetxt writes them. Else text: 007 is not 7."""
    if all(map(_INTEGER.fullmatch, texts)):
        return np.array([int(text) for text in texts], dtype=np.int64)
    if all(map(_SAVETXT.fullmatch, texts)):
        return np.array([float(text) for text in texts])
    return np.array(texts, dtype=object)


def spreadsheet_safe(label: Label) -> Label:
    """The label for a CSV cell: with an apostrophe in front if a spreadsheet would run it as a formula."""
    is_formula = isinstance(label, str) and label.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{label}" if is_formula and len(str(label)) > 1 and plain_number(label) is None else label


def labels_in(table: Table, at: int) -> np.ndarray:
    """(n,) labels, or tuples of them. Classes have the names that the file gives them."""
    request, (codes, values) = table.request, table.distinct(at)
    mark = request.label_mark()
    known = request.like.get("classes") or [""]  # a model's own spelling stands

    def refuse(value: Any, cause: str) -> None:
        table.refuse(at, np.flatnonzero(codes == values.index(value))[0], cause)

    if not mark and "" in values:
        refuse("", "the cell is empty")
    found: list[Any]
    if are_lists(values) and set(known).isdisjoint(values):
        found = [value if isinstance(value, tuple) else _read_list(str(value)) for value in values]
        if None in found:
            refuse(stray := values[found.index(None)], f"{quoted(str(stray))} is not a list, as the other labels are")
    elif mark:
        split = [list(filter(None, map(tidy, str(value).split(mark)))) for value in values]
        typed = iter(typed_labels([tag for tags in split for tag in tags]).tolist())
        found = [tuple(islice(typed, len(tags))) for tags in split]
    else:
        if mark is None and not request.like and (joined := _find_joined_labels(values)):
            advice = request.advise(label_sep=f"give {{}} {joined[1]!r} if it is, and an empty {{}} if it is one class")
            refuse(joined[0], f"{quoted(joined[0])} may be several labels{advice}")
        found = values if table.sep is None or table.is_numeric(at) else typed_labels(list(map(str, values))).tolist()
    if at in table.class_names and isinstance(known[0], str):
        name = dict(enumerate(table.class_names[at])).get
        found = [tuple(map(name, own, own)) if isinstance(own, tuple) else name(own, own) for own in found]
    are_numbers = all(isinstance(value, int | float) for value in found)
    return (np.array(found) if are_numbers else np.fromiter(found, object))[codes]


def are_lists(values: Sequence[Any]) -> bool:
    """Whether most are lists, or text such as ['a', 'b'], [0 1] or (1, 2). A label such as [deleted] is none."""
    lists = [value for value in values if isinstance(value, tuple) or _LIST.fullmatch(str(value))]
    return 2 * len(lists) > len(values) and not all(re.fullmatch(r".[^\W\d][\w -]*.", str(value)) for value in lists)


def _read_list(text: str) -> tuple[Label, ...] | None:
    if not (match := _LIST.fullmatch(text)):
        return None
    with suppress(ValueError, RecursionError):
        entries = json.loads(text)
        if isinstance(entries, list) and all(isinstance(entry, Label) for entry in entries):
            return tuple(entries)
    inner = _SCALAR.sub(r"\1", next(group for group in match.groups() if group is not None))
    has_phrases = "," in inner or re.match(r"(?!True|False)[^\W\d]", inner)  # else NumPy's blanks part the entries
    bare = r"[^,\s][^,]*" if has_phrases else r"\S+"
    return tuple(_read_entry(entry.strip()) for entry in re.findall(f"{_QUOTED}|{bare}", inner))


def _read_entry(text: str) -> Label:
    if re.fullmatch(_QUOTED, text):
        with suppress(ValueError, SyntaxError):
            return ast.literal_eval(text) if "\\" in text else text[1:-1]
    if (number := plain_number(text)) is None or re.match(r"0\d", text):
        return {"True": 1, "False": 0}.get(text, text)
    return int(text) if text.lstrip("+-").isdecimal() else number


def _find_joined_labels(values: Sequence[Any]) -> tuple[str, str] | None:
    """A label and a mark within it, if the parts of such labels also occur alone, or recur in many combinations."""
    spellings = {value for value in values if isinstance(value, str)}
    for mark in "|;, ":
        joined = {label: set(map(str.strip, label.split(mark))) for label in sorted(spellings) if mark in label}
        tags = set().union(*joined.values())
        known = [label for label, parts in joined.items() if parts <= spellings]
        if 2 * len(known) > len(joined) or len(tags) * (4 if mark == " " else 1) < len(joined):
            return (known or list(joined))[0], mark
    return None
