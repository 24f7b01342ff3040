"""What a column holds: numbers, vectors, categories, text or ids."""

import re
from collections import Counter
from itertools import islice
from typing import Any

import numpy as np

from tracenorm_torch.io.images.decoding import has_image_suffix
from tracenorm_torch.io.numbers import MISSING_NUMBERS, is_number, vector_entries
from tracenorm_torch.io.tables.table import ROW_NAMES, Table, is_list, is_named_as_id

FEATURE_KINDS = ("numbers", "categories", "text")
_NUMBERING = re.compile(r"(?i:(.*[ _.-])?(no|nr|number|key|code|index)\.?)|.*[a-z](No|Number|Key|Code)")
_LINK = re.compile(r"\s(\w+://|/|www\.)")  # where an address begins within a sentence
_SIX_WORDS = re.compile(r"([^/\\\s]+\s+){6}")  # with no folder among them
_QUERY = re.compile(r"\?[^\s?=]+=[^\s?]*$")
_LEAST_ROWS = 20  # fewer values of a feature may all differ by chance
_FEW = 20  # values: so many may be categories, however rarely each occurs
_SAMPLE = 1000  # distinct values, enough to tell sentences from codes


def kind_of(table: Table, at: int) -> str:
    """One of `FEATURE_KINDS`, "vectors", "ids", "records" or "empty"."""
    name = table.header.names[at] if table.header.names else f"{at}"
    if ROW_NAMES.fullmatch(name) and (name or not any(table.header.names[:at])):
        return "ids"
    if (kind := nested_kind(table, at) or table.kinds.get(at)) in ("vectors", "records", "ids"):
        return kind
    if table.is_numeric(at) and kind is None:
        return _kind_of_numbers(table, at, name)
    codes, values = table.texts(at)
    counts = Counter[str]()
    for value, count in zip(values, np.bincount(codes).tolist(), strict=True):
        counts[value] += count
    del counts[""]
    if kind is None and counts and _are_numbers(counts):
        return _kind_of_numbers(table, at, name)
    filled, sample = sum(counts.values()), list(islice(counts, _SAMPLE))
    if not filled:
        return "empty"
    if is_named_as_id(name) or (len(counts) > _FEW and are_image_paths(values)):
        return _kind_of_named_ids(len(counts), filled)
    words = np.mean([len(value.split()) for value in sample])
    unseen = sum(count == 1 for count in counts.values()) / filled  # the chance of a new value (Good, 1953)
    is_code = np.mean([bool(re.fullmatch(r"[!-~]*\d[!-~]*|[\d\W]+", value)) for value in sample]) > 0.9
    if is_code and len(counts) > max(_FEW, 0.9 * filled):
        return "ids"
    is_open = len(counts) > _FEW and (unseen > 0.1 or (words >= 2 and len(counts) > 10 * _FEW))
    return "text" if is_open or (kind is None and words >= 4) or is_list(table.distinct(at)[1][0]) else "categories"


def are_image_paths(values: list[str]) -> bool:
    """Whether most of a column's values are. Their folders would give the labels away."""
    sample = [value for value in values[:_SAMPLE] if value]
    return 2 * sum(map(_is_image_path, sample)) > len(sample)


def _is_image_path(value: str) -> bool:
    """Unlike a sentence that ends in an image's name or address."""
    if not (has_image_suffix(value) or has_image_suffix(_QUERY.sub("", value))) or _LINK.search(value):
        return False
    return not _SIX_WORDS.match(value) or bool(re.search(r"[/\\]", value.split()[-1]))


def nested_kind(table: Table, at: int) -> str | None:
    """Whether the first cells are "vectors" or "records". It reads no others."""
    first = () if table.is_numeric(at) else table.cells(at, np.arange(min(table.rows, 10)))
    cells = [cell for cell in first if is_list(cell) or cell]
    if any(isinstance(next(iter(cell), None) if is_list(cell) else cell, dict) for cell in cells):
        return "records"
    return "vectors" if 2 * sum(map(_is_vector, cells)) > len(cells) else None


def _is_vector(cell: Any) -> bool:
    if isinstance(cell, str):  # (1,234.5) is an accountant's negative number
        return vector_entries(cell) is not None and not re.fullmatch(r"\([\d.,]+\)", cell)
    return is_list(cell) and not isinstance(next(iter(cell), ""), str | bytes)


def _are_numbers(counts: Counter[str]) -> bool:
    """Whether any words among the numbers are strays, unlike those of 0, 1, 2, 3+ or of tickets such as A/5 21171."""
    if len(counts) > _SAMPLE and 2 * sum(map(is_number, islice(counts, _SAMPLE))) < _SAMPLE:
        return False
    numeric = {value for value in counts if is_number(value.strip("()-"))}  # (5) and 5- are refused later
    words = [count for value, count in counts.items() if value not in MISSING_NUMBERS and value not in numeric]
    numbers, rows = len(numeric), sum(counts.values())
    if not words or not numbers:
        return numbers > 0
    if len(counts) <= _FEW:
        return sum(words) < min(max(5, 0.02 * rows), rows / 2)
    return len(words) < numbers and (len(words) <= 3 or (len(words) < _FEW and sum(words) < 0.1 * rows))


def _kind_of_numbers(table: Table, at: int, name: str) -> str:
    """Whole numbers are ids by their column's name, or if they count the rows. Ranks do too, but out of order."""
    values = table.numbers(at, gaps=True, strays=True)
    if table.count_gaps(at) == table.rows and np.isnan(values).all():
        return "empty"
    first = values[:_SAMPLE][np.isfinite(values[:_SAMPLE])]
    if values.dtype.kind == "b" or (first % 1 != 0).any():
        return "numbers"
    if is_named_as_id(name):
        return _kind_of_named_ids(len(table.distinct(at)[1]), len(values))
    if len(first) < _LEAST_ROWS or len(np.unique(first)) < 0.9 * len(first):
        return "numbers"
    is_dense = float(values.max()) - float(values.min()) < 2 * len(values)
    is_in_order = at == 0 or len(np.unique(np.sign(np.diff(values.astype(np.float64))))) == 1
    counts_rows = is_dense and is_in_order and len(np.unique(values)) == len(values)
    return "ids" if counts_rows or _NUMBERING.fullmatch(name) else "numbers"


def _kind_of_named_ids(distinct: int, rows: int) -> str:
    """A few ids that each have many rows, as of shops, name no row."""
    return "categories" if 1 < distinct <= min(_FEW, rows / 10) else "ids"
