"""Labels as different programs spell and shape them, and their match with a model's classes.

Many labels a row are tuples, until `encode_label_sets` makes the sparse matrix.
"""

import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from numbers import Number
from typing import Any

import numpy as np

from tracenorm_torch.checks import listed
from tracenorm_torch.linalg.frames import INPUTS_ATTRIBUTE, is_frame
from tracenorm_torch.runtime.collectives import ALONE, Processes
from tracenorm_torch.targets import Label, distinct_labels

_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def tidy(text: str) -> str:
    """A name or label without surrounding space, and with its accents spelt one way."""
    return unicodedata.normalize("NFC", text.strip())


def respell(text: str) -> str:
    """A value spelt alike whichever program wrote it: R's TRUE and JSON's true as True, and 1.0 as 1."""
    if text.lower() in ("true", "false"):
        return text.title()
    return text[:-2] if text.endswith(".0") and text[:-2].lstrip("-").isdecimal() else text


def plain_number(label: Label) -> float | None:
    """The value of a number, or of text such as -1, +2.0 or 3e2."""
    if not isinstance(label, str):
        return label
    return float(label) if _PLAIN_NUMBER.fullmatch(label) else None


def codes_by_value(classes: Sequence[Label]) -> dict[float | None, int]:
    """The position of the class that has each value, or −1 if several have it."""
    codes: dict[float | None, int] = {}
    for code, value in enumerate(map(plain_number, classes)):
        codes[value] = -1 if value in codes or value is None else code
    return codes


def matched_codes(labels: np.ndarray, classes: Sequence[Label]) -> tuple[np.ndarray, list[Label]]:
    """Each label's position in `classes` or −1, and the labels that are not there.

    Files of different formats spell a class differently. So 7 matches "7", and failing that the one class of value 7.
    """
    by_text = {respell(tidy(str(label))): code for code, label in enumerate(classes)}
    by_text |= {tidy(str(label)): code for code, label in enumerate(classes)}
    by_text |= {str(label): code for code, label in enumerate(classes)}
    by_value = codes_by_value(classes)

    def code_of(label: Label) -> int:
        for text in (str(label), tidy(str(label)), respell(str(label))):
            if text in by_text:
                return by_text[text]
        are_both_text = isinstance(label, str) and isinstance(classes[0], str)
        return -1 if are_both_text else by_value.get(plain_number(label), -1)

    found, positions = distinct_labels(labels)
    codes = np.array([code_of(label) for label in found], dtype=np.int64)
    return codes[positions], [label for label, code in zip(found, codes, strict=True) if code < 0]


def is_one_hot(rows: np.ndarray) -> bool:
    """Whether each row of a matrix holds a single 1 among zeros."""
    return rows.dtype.kind in "biuf" and bool(((rows == 0) | (rows == 1)).all() and (rows.sum(1) == 1).all())


def labels_of_one_hot(rows: np.ndarray, names: Sequence[Label]) -> np.ndarray:
    return np.array(names, dtype=object)[rows.argmax(1)]


def as_label_sets(rows: Iterable[Iterable[Any]]) -> np.ndarray:
    """(n,) tuples."""
    return np.fromiter(map(tuple, rows), object)


def are_label_sets(y: np.ndarray) -> bool:
    return y.ndim == 1 and len(y) > 0 and isinstance(y[0], tuple | list | set | np.ndarray)


def stack_even_lists(lists: np.ndarray) -> np.ndarray:
    """Lists of one length are targets if they hold fractions or only 0 and 1, and plain labels if that length is 1."""
    if len({len(row) for row in lists}) > 1 or len(lists[0]) == 0:
        return lists
    matrix = np.array([list(row) for row in lists])
    if matrix.dtype.kind == "f":
        return matrix
    if matrix.shape[1] == 1:
        return np.fromiter((row[0] for row in lists), object)
    return matrix if matrix.dtype.kind in "biu" and np.isin(matrix, (0, 1)).all() else lists


def encode_label_sets(sets: np.ndarray, names: Sequence[Label] | None, where: str) -> tuple[Any, list[Label]]:
    """A CSR matrix of 0 and 1, and the label of each column: `names`, or else the labels that occur, sorted."""
    import scipy.sparse

    labels = np.fromiter((label for row in sets for label in row), object)
    found = distinct_labels(labels, f"the list of all labels of {where}")[0]
    if names is None:
        if len({isinstance(label, str) for label in found}) != 1:
            raise ValueError(f"{where} has {'labels that mix text and numbers' if found else 'no label in any row'}")
        names = sorted(found)
    codes, unknown = matched_codes(labels, names)
    if unknown:
        warnings.warn(
            f"{where}: left out {(codes < 0).sum():,} label(s) that the training data lacks: {listed(unknown)}",
            stacklevel=1,
        )
    rows = np.repeat(np.arange(len(sets)), [len(row) for row in sets])[codes >= 0]
    matrix = scipy.sparse.csr_array(
        (np.ones(len(rows), np.float32), (rows, codes[codes >= 0])), (len(sets), len(names))
    )
    matrix.data[:] = 1  # a label that a row repeats
    return matrix, list(names)


def encode_label_lists(y: Any, names: list[Any] | None = None, processes: Processes = ALONE) -> Any:
    """Lists of labels as a sparse 0/1 matrix with its columns' `names`, and one column of words as a vector.

    Any other y is returned as it is.
    """
    if (is_frame(y) or isinstance(y, np.ndarray)) and y.shape[1:] == (1,):
        column = np.asarray(y)[:, 0]
        if column.dtype.kind not in "biufc" and not any(isinstance(cell, Number) for cell in column[:1]):
            y = column
    is_column = getattr(y, "ndim", None) == 1 and getattr(y.dtype, "kind", None) == "O"
    is_list = isinstance(y, list) and len(y) > 0 and all(isinstance(row, list | tuple | set) for row in y)
    if is_list and names is None and not any(isinstance(label, str) for row in y for label in row):
        return y  # a matrix, which may be ragged by mistake
    if not (is_column or is_list) or not are_label_sets(lists := np.fromiter(y, object)):
        return y
    if names is None:
        everything = np.concatenate(processes.gather(lists))
        if not are_label_sets(stack_even_lists(everything)):
            return stack_even_lists(lists)
        names = encode_label_sets(everything, None, "y")[1]
    matrix = encode_label_sets(lists, names, "y")[0]
    setattr(matrix, INPUTS_ATTRIBUTE, {"label_names": names})
    return matrix
