"""Numbers and vectors as people, spreadsheets and programs write them."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import islice

import numpy as np

from tracenorm_torch.io.dataset import Request
from tracenorm_torch.labels import plain_number

MISSING = frozenset(("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None", "\\N", "?"))
_NANS = {sign + nan for sign in ("", "+", "-") for nan in ("nan", "NaN", "NAN", "Nan", "nan(ind)")}
MISSING_NUMBERS = MISSING | _NANS | {"-", ".", "na"}  # among categories these may be values
_NUMBERS_JUDGED = 100
_SPACES = " \u00a0\u202f\u2009'’"
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other}{_SPACES}]\d{{2,3}})*[{other}{_SPACES}]\d{{3}}([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_CURRENCY = re.compile(r"\s*[$€£¥₹]\s*")
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "-inf": -np.inf}
_VECTOR = re.compile(r"\s*(?:array\(|tensor\()?[\[({]+([^\[\]{}]*)(?:\]+(?:,[^\[\]]*)?\)?|[)}])\s*")
_AROUND_ENTRIES = re.compile(r"np\.float\d+\(|[,;)]")


def read_number(cell: str, decimal: str) -> float | None:
    """The value of a cell such as 1,234.5, -$3, 12% or TRUE. The other of point and comma may group thousands."""
    text, other = _CURRENCY.sub("", cell.strip(), 1).replace("−", "-"), "," if decimal == "." else "."
    text, unit = (text[:-1].rstrip(), 100) if text.endswith("%") else (text, 1)
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(f"[{other}{_SPACES}]", "", text)
    if other not in text and (number := plain_number(text.replace(",", "."))) is not None:
        return number / unit
    return _WORDS.get(text.lower())


def is_number(cell: str) -> bool:
    """Whether it is a number with either decimal mark."""
    return read_number(cell, ".") is not None or ("," in cell and read_number(cell, ",") is not None)


def vector_entries(cell: str) -> list[str] | None:
    """The entries of [0.1, 0.2], or of a vector as NumPy, torch or PostgreSQL print one. None for other text."""
    match = _VECTOR.fullmatch(cell)
    entries = _AROUND_ENTRIES.sub(" ", match[1]).split() if match else []
    return entries if entries and all(is_number(entry) or entry == "nan" for entry in entries[:2]) else None


def decimal_mark(cells: Iterable[str], sep: str, request: Request) -> str | None:
    """The mark that most unambiguous numbers show, or else the training file's, or else the separator's usual one."""
    if request.decimal or request.thousands in (".", ","):
        return request.decimal or ("," if request.thousands == "." else ".")
    marked = [cell for cell in cells if "." in cell or "," in cell]
    readers = ("".join(mark for mark in ".," if read_number(cell, mark) is not None) for cell in marked)
    if votes := Counter(islice((marks for marks in readers if len(marks) == 1), _NUMBERS_JUDGED)):
        return "." if votes["."] >= votes[","] else ","
    doubtful = {mark for cell in marked for mark in ".," if mark in cell and is_number(cell)}
    usual, trained = {",": ".", " ": ".", ";": ","}.get(sep), request.like.get("decimal")
    if trained and (usual in (None, trained) or sep == request.like.get("sep")):
        return trained
    if "sep" not in request.like and request.like and doubtful == {"."}:
        return "."  # a model from before notations were stored has read them so
    if trained and doubtful:
        return None
    return usual if doubtful == {usual} or (usual == "." and not doubtful) else None
