"""A vector in one cell, such as [0.1, 0.2], or as NumPy, torch and PostgreSQL print one."""

import re

import numpy as np

from tracenorm_torch.io.text import quoted

_OPENING_CHARACTERS = 60  # a few entries
_OPENING = re.compile(r"\s*(?:array\(|tensor\()?[\[({]+\s*(?:np\.float\d+\()?[+-]?(?:\.?\d|nan|inf)")
_ENTRIES = re.compile(r"\s*(?:array\(|tensor\()?[\[({]+([^\[\]{}]*)(?:\]+(?:,[^\[\]]*)?\)?|[)}])\s*")


def is_vector(cell: str) -> bool:
    """Whether it opens as a list of numbers does, and is one in its first few entries."""
    return (
        bool(_OPENING.match(cell))
        and re.search(r"[\])}]\s*$", cell) is not None
        and _has_only_numbers(cell[:_OPENING_CHARACTERS])
    )


def parse_vector(cell: str) -> np.ndarray:
    """The cell's numbers. A ValueError gives the cause, without the place."""
    match = _ENTRIES.fullmatch(cell)
    if match is None:
        raise ValueError(f"{quoted(cell)} is not a list of numbers" if cell.strip() else "the cell is empty")
    if "..." in match[1]:
        raise ValueError("the vector was printed with ... in place of most numbers: save vector.tolist(), or Parquet")
    try:
        vector = np.array(re.sub(r"np\.float\d+\(|[,;)]", " ", match[1]).split(), dtype=np.float64)
    except ValueError as error:
        raise ValueError(f"{quoted(cell)} is not a list of numbers") from error
    if not np.isfinite(vector).all():
        raise ValueError("the vector holds NaN or infinity")
    return vector


def _has_only_numbers(start: str) -> bool:
    entries = re.split(r"\]", re.sub(r"array|tensor|np\.float|np\.?\w*$|nan|inf", "", start))[0]
    return re.fullmatch(r"[\s\d\[(){},;.eEn+-]*", entries) is not None
