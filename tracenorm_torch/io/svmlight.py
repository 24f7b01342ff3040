"""svmlight (LIBSVM) files, kept sparse."""

import math
import re
import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from tracenorm_torch.io.dataset import Dataset, Request, RowKeeper
from tracenorm_torch.io.files import suffix_of
from tracenorm_torch.io.limits import MAX_FEATURES, check_memory, check_trainable_width
from tracenorm_torch.io.numbers import plain_number
from tracenorm_torch.io.text import Line, batches, lines_of, quoted, tidy

_ENTRY = np.dtype([("index", np.int64), ("value", np.float64)])
_START = re.compile(r"([^\s:]+\s+)?(qid:\S+\s+)?\d+:[^\s:,;]+(\s|$)")


def is_svmlight(path: Path) -> bool:
    suffix = suffix_of(path)
    if suffix in (".svm", ".svmlight", ".libsvm", ".csv", ".tsv"):
        return "svm" in suffix
    return any(_START.match(text) for _, text in islice(_examples(path), 20))


def read_svmlight(path: Path, request: Request) -> Dataset:
    """A SciPy CSR matrix in float64, with the labels of all rows."""
    import scipy.sparse

    ranks = request.ranks
    keeper = RowKeeper(ranks.share(sum(1 for _ in _examples(path))) if ranks.size > 1 else None)
    parts, labels, lowest, highest, size = [], [], MAX_FEATURES, -1, 0
    for batch in batches(_examples(path)):
        part, part_labels = _parse(path, batch)
        lowest, highest = int(part.indices.min(initial=lowest)), int(part.indices.max(initial=highest))
        parts.append(part[keeper.part_of_next(len(batch))])
        labels += part_labels
        check_memory(path, size := size + 24 * parts[-1].nnz, "spread it over more machines")
    if not parts:
        raise ValueError(f"{path} has no rows")
    base, width = _base_and_width(path, lowest, highest, request)
    X = scipy.sparse.vstack(parts, format="csr")[:, base : base + width]
    return Dataset(X, _labels(path, labels) if request.labelled else None, keeper.seen, inputs={"index_base": base})


def _examples(path: Path) -> Iterator[Line]:
    for number, text in lines_of(path):
        if example := text.partition("#")[0].strip():
            yield number, example


def _parse(path: Path, batch: list[Line]) -> tuple[Any, list[Line]]:
    """The rows, with the file's own indices, and their labels."""
    import scipy.sparse

    labels, tokens, starts = [], [], [0]
    for number, text in batch:
        words = text.split()
        labels.append((number, "" if ":" in words[0] else words.pop(0)))
        tokens += [word for word in words if not word.startswith("qid:")] if "qid:" in text else words
        starts.append(len(tokens))
    try:
        entries = np.loadtxt(tokens, _ENTRY, delimiter=":", comments=None, ndmin=1) if tokens else np.empty(0, _ENTRY)
    except ValueError:
        _refuse(path, batch, tokens, starts)
    indices, values = entries["index"], np.ascontiguousarray(entries["value"])
    if ((indices < 0) | (indices > MAX_FEATURES) | ~np.isfinite(values)).any():
        _refuse(path, batch, tokens, starts)
    shape = (len(batch), MAX_FEATURES + 1)
    rows = scipy.sparse.csr_array((values, indices.astype(np.int32), np.array(starts, np.int32)), shape=shape)
    rows.sum_duplicates()
    if rows.nnz < len(tokens):
        _refuse(path, batch, tokens, starts)
    return rows, labels


def _refuse(path: Path, batch: list[Line], tokens: list[str], starts: list[int]) -> NoReturn:
    """Name the first bad entry of a batch."""
    for row, (number, _) in enumerate(batch):
        seen: set[int] = set()
        for token in tokens[starts[row] : starts[row + 1]]:
            if fault := _fault(token, seen):
                raise ValueError(f"{path}, line {number}: {quoted(token)} {fault}")
    raise ValueError(f"{path}, lines {batch[0][0]} to {batch[-1][0]}: an entry is not INDEX:VALUE")


def _fault(token: str, seen: set[int]) -> str | None:
    index, colon, text = token.partition(":")
    if not colon or not re.fullmatch(r"\+?[0-9]+", index):
        return "is not INDEX:VALUE, with an index of 0 or more"
    if float(index) > MAX_FEATURES:
        return f"has an index over the limit of {MAX_FEATURES:,}"
    if (value := plain_number(text)) is None or not math.isfinite(value):
        return "has a value that is not a finite number"
    if int(index) in seen:
        return f"repeats index {int(index)}"
    seen.add(int(index))
    return None


def _base_and_width(path: Path, lowest: int, highest: int, request: Request) -> tuple[int, int]:
    like = request.like
    base = like.get("index_base") if request.index_base is None else request.index_base
    if base is None:
        if like and lowest > 0 and 0 <= highest < like["features"]:
            raise ValueError(f"{path}: cannot tell whether its indices count from 0 or from 1: give --index-base")
        base = min(lowest, 1)
    if "index_base" not in like and lowest < base:
        raise ValueError(f"{path} uses index 0, so its indices do not count from 1")
    if "index_base" not in like:
        width = max(highest + 1 - base, like.get("features", 0))
        check_trainable_width(path, width)
        return base, width
    if lowest < base or highest >= base + like["features"]:
        span = f"{base} to {base + like['features'] - 1}"
        warnings.warn(f"{path} has indices outside the training file's {span}: they have no weight", stacklevel=1)
    return base, like["features"]


def _labels(path: Path, labels: list[Line]) -> np.ndarray | None:
    """Numbers if all are numbers, so that +1, 1 and 1.0 are one class."""
    distinct = {text: plain_number(text) for text in {text for _, text in labels}}
    if distinct.keys() == {""}:
        return None
    if any(not text or "," in text for text in distinct):
        number, text = next(line for line in labels if not line[1] or "," in line[1])
        fault = (
            f"{quoted(text)} is several labels; give those as a 0/1 matrix with --labels" if text else "it has no label"
        )
        raise ValueError(f"{path}, line {number}: {fault}")
    if None in distinct.values():
        return np.array([tidy(text) for _, text in labels], dtype=object)
    if all(re.fullmatch(r"[+-]?[0-9]{1,18}", text) for text in distinct):
        return np.array([int(text) for _, text in labels])
    return np.array([distinct[text] for _, text in labels])
