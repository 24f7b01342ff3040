"""Many labels a row. Readers give each row's labels as a tuple, and `encode_label_sets` makes the sparse matrix."""

import ast
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from tracenorm_torch.io.labels import matched_codes
from tracenorm_torch.io.text import listed
from tracenorm_torch.targets import Label, distinct_labels


def as_label_sets(rows: Iterable[Iterable[Any]]) -> np.ndarray:
    """(n,) tuples."""
    return np.fromiter(map(tuple, rows), object)


def are_label_sets(y: np.ndarray) -> bool:
    return y.ndim == 1 and len(y) > 0 and isinstance(y[0], tuple | list | np.ndarray)


def parse_label_lists(labels: np.ndarray) -> np.ndarray:
    """Label sets if every label is a list as Python or JSON writes one, such as ['a', 'b']. Else the same labels."""
    if not all(isinstance(label, str) and label[0] == "[" and label[-1] == "]" for label in labels):
        return labels
    try:
        with warnings.catch_warnings(action="ignore"):
            lists = [ast.literal_eval(label.replace("' '", "', '")) for label in labels]  # NumPy writes no commas
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return labels
    return as_label_sets(lists) if all(isinstance(entry, Label) for row in lists for entry in row) else labels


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
