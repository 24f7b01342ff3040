"""Labels that come as text, and their match with a model's classes."""

import re
from collections.abc import Sequence

import numpy as np

from tracenorm_torch.io.numbers import plain_number
from tracenorm_torch.io.text import tidy
from tracenorm_torch.targets import Label, distinct_labels

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_SAVETXT = re.compile(r"-?[0-9]\.[0-9]{18}e[+-][0-9]{2}")


def typed_labels(texts: Sequence[str]) -> np.ndarray:
    """Integers if all are plain integers, or numbers as numpy.savetxt writes them. Else text: 007 is not 7."""
    if all(map(_INTEGER.fullmatch, texts)):
        return np.array([int(text) for text in texts], dtype=np.int64)
    if all(map(_SAVETXT.fullmatch, texts)):
        return np.array([float(text) for text in texts])
    return np.array(texts, dtype=object)


def matched_codes(labels: np.ndarray, classes: Sequence[Label]) -> tuple[np.ndarray, list[Label]]:
    """Each label's position in `classes` or −1, and the labels that are not there.

    Files of different formats spell a class differently. So 7 matches "7", and failing that the one class of value 7.
    """
    by_text = {tidy(str(label)): code for code, label in enumerate(classes)}
    by_text |= {str(label): code for code, label in enumerate(classes)}
    by_value: dict[float | None, int] = {}
    for code, value in enumerate(map(_value, classes)):
        by_value[value] = -1 if value in by_value or value is None else code

    def code_of(label: Label) -> int:
        for text in (str(label), tidy(str(label))):
            if text in by_text:
                return by_text[text]
        are_both_text = isinstance(label, str) and isinstance(classes[0], str)
        return -1 if are_both_text else by_value.get(_value(label), -1)

    found, positions = distinct_labels(labels)
    codes = np.array([code_of(label) for label in found], dtype=np.int64)
    return codes[positions], [label for label, code in zip(found, codes, strict=True) if code < 0]


def is_one_hot(rows: np.ndarray) -> bool:
    """Whether each row of a matrix holds a single 1 among zeros."""
    return rows.dtype.kind in "biuf" and bool(((rows == 0) | (rows == 1)).all() and (rows.sum(1) == 1).all())


def labels_of_one_hot(rows: np.ndarray, names: Sequence[Label]) -> np.ndarray:
    return np.array(names, dtype=object)[rows.argmax(1)]


def spreadsheet_safe(label: Label) -> Label:
    """The label for a CSV cell: with an apostrophe in front if a spreadsheet would run it as a formula."""
    is_formula = isinstance(label, str) and label.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{label}" if is_formula and len(str(label)) > 1 and _value(label) is None else label


def _value(label: Label) -> float | None:
    return plain_number(label) if isinstance(label, str) else label
