"""svmlight (LIBSVM) files, kept sparse."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from tracenorm_torch.checks import quoted
from tracenorm_torch.io.dataset import Dataset, Request, RowKeeper, Rows
from tracenorm_torch.io.files import suffix_of
from tracenorm_torch.io.limits import MAX_FEATURES, check_memory, check_shape, check_trainable_width
from tracenorm_torch.io.text import Line, batches_of, lines_of
from tracenorm_torch.labels import as_label_sets, plain_number, tidy

_BYTES_PER_ENTRY = 24  # 12, and as much again while the batches are joined
_BATCH_CHARACTERS = 2**22  # large enough for NumPy's parser to be quick, and small beside the result
_NOT_AN_INDEX = re.compile(r" (?!\+?[0-9]+:)")  # NumPy would take 1.5 or 1e3
_LABELS = r"(([^\s:]*,\s+)*[^\s:]*[^\s:,]\s+)?(qid:\S+\s+)?"  # what may come before the entries
_START = re.compile(_LABELS + r"\d+: *[\d.eE+-]+(\s+\d+:|$)")
_WHOLE_LINE = re.compile(_LABELS + r"(\d+:[\d.eE+-]+(\s+|$))+")
_COUNTS = re.compile(r"\d+\s+\d+(\s+\d+)?")
_LINES_SEARCHED = 200  # the first examples may have no features


def is_svmlight(path: Path, request: Request) -> bool:
    suffix = suffix_of(path)
    if suffix in (".svm", ".svmlight", ".libsvm"):
        return True
    lines = [text for _, text in islice(_lines(path, request), _LINES_SEARCHED)]
    if suffix in (".csv", ".tsv"):  # a column of times must not pass for entries
        has_header = bool(lines) and ":" not in lines[0] and not _COUNTS.fullmatch(lines[0])
        return not has_header and 2 * sum(bool(_WHOLE_LINE.fullmatch(text)) for text in lines) > len(lines)
    return any(_START.match(text) for text in lines)


def read_svmlight(path: Path, request: Request) -> tuple[Dataset, Rows]:
    """A SciPy CSR matrix in float64, with the labels or label sets of all rows."""
    import scipy.sparse

    processes, first = request.processes, next(_lines(path, request), (1, ""))[1]
    counts = list(map(int, first.split())) if _COUNTS.fullmatch(first) else []  # of rows, features and perhaps labels
    skipped = int(bool(counts))
    keeper = RowKeeper(processes.share(sum(1 for _ in _lines(path, request)) - skipped) if processes.size > 1 else None)
    parts, labels, lowest, highest, size = [], [], MAX_FEATURES, -1, 0
    for batch in batches_of(islice(_lines(path, request), skipped, None), _BATCH_CHARACTERS):
        part, part_labels = _parse(path, batch)
        lowest, highest = int(part.indices.min(initial=lowest)), int(part.indices.max(initial=highest))
        parts.append(part[keeper.part_of_next(len(batch))])
        labels += part_labels
        check_memory(path, size := size + _BYTES_PER_ENTRY * parts[-1].nnz, "spread it over more machines")
    if not parts:
        raise ValueError(f"{path} has no rows")
    if counts and counts[0] != keeper.seen:
        raise ValueError(f"{path} has {keeper.seen:,} examples, but its first line counts {counts[0]:,}")
    base, width = _base_and_width(path, lowest, highest, counts[1] if counts else None, request)
    X = scipy.sparse.vstack(parts, format="csr")[:, base : base + width]
    allows_none = request.label_sets or len(counts) == 3 or bool(request.like.get("targets"))
    y = _labels(path, labels, allows_none) if request.labelled else None
    return Dataset(X, y, keeper.seen, inputs={"index_base": base}), Rows([(path, keeper.seen)])


def _lines(path: Path, request: Request) -> Iterator[Line]:
    """Those that hold more than a comment."""
    for number, text in lines_of(path, request):
        if example := text.partition("#")[0].strip():
            yield number, example


def _parse(path: Path, batch: list[Line]) -> tuple[Any, list[Line]]:
    """The rows, with the file's own indices, and their labels."""
    import scipy.sparse

    labels, tokens, starts = [], [], [0]
    for number, text in batch:
        text = re.sub(r":\s+(?![^\s:]*:)", ":", text) if ": " in text else text
        words = (re.sub(r"\s*,\s*", ",", text) if ", " in text or " ," in text else text).split()
        labels.append((number, "" if ":" in words[0] else words.pop(0)))
        tokens += [word for word in words if not word.startswith("qid:")] if "qid:" in text else words
        starts.append(len(tokens))
    with suppress(ValueError):
        entries = np.loadtxt(tokens, delimiter=":", comments=None, ndmin=2) if tokens else np.empty((0, 2))
        indices, values = np.ascontiguousarray(entries.T)
        if (
            not _NOT_AN_INDEX.search(" ".join(["", *tokens]))
            and ((indices <= MAX_FEATURES) & np.isfinite(values)).all()
        ):
            shape = (len(batch), MAX_FEATURES + 1)
            rows = scipy.sparse.csr_array((values, indices.astype(np.int32), np.array(starts, np.int32)), shape=shape)
            rows.sum_duplicates()
            if rows.nnz == len(tokens):
                return rows, labels
    for (number, _), (start, end) in zip(batch, pairwise(starts), strict=True):  # to name the first bad entry
        seen: set[int] = set()
        for token in tokens[start:end]:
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


def _base_and_width(path: Path, lowest: int, highest: int, counted: int | None, request: Request) -> tuple[int, int]:
    """`counted` is the number of features that the file's first line gives, if it does."""
    like = request.like
    base = like.get("index_base") if request.index_base is None else request.index_base
    if counted is not None and highest > counted - (lowest == 0):
        raise ValueError(f"{path} uses index {highest:,}, but its first line counts {counted:,} features")
    if base is None and counted is not None:
        base = int(highest == counted)
    if base is None:
        if like and lowest > 0 and 0 <= highest < like["features"]:
            advice = request.advise(index_base="give {}")
            raise ValueError(f"{path}: cannot tell whether its indices count from 0 or from 1{advice}")
        base = min(lowest, 1)
    if "index_base" not in like and lowest < base:
        raise ValueError(f"{path} uses index 0, so its indices do not count from 1")
    if "index_base" not in like:
        width = max(highest + 1 - base, like.get("features", counted or 0))
        check_shape(path, 1, width)
        check_trainable_width(path, width)
        return base, width
    if lowest < base or highest >= base + like["features"]:
        span = f"{base} to {base + like['features'] - 1}"
        warnings.warn(f"{path} has indices outside the training file's {span}: they have no weight", stacklevel=1)
    return base, like["features"]


def _labels(path: Path, labels: list[Line], allows_none: bool) -> np.ndarray | None:
    """Label sets if any line has several labels, or has none where that is allowed."""
    texts = [text for _, text in labels]
    if not any(texts):
        return None
    if any("," in text for text in texts) or (allows_none and not all(texts)):
        rows = [[word for word in text.split(",") if word] for text in texts]
        values = iter(_label_values([word for row in rows for word in row]).tolist())
        return as_label_sets(islice(values, len(row)) for row in rows)
    if not all(texts):
        raise ValueError(f"{path}, line {labels[texts.index('')][0]}: it has no label, while the others have one each")
    return _label_values(texts)


def _label_values(texts: list[str]) -> np.ndarray:
    """Numbers if all are numbers, so that +1, 1 and 1.0 are one class."""
    distinct = {text: plain_number(text) for text in set(texts)}
    if None in distinct.values():
        return np.array([tidy(text) for text in texts], dtype=object)
    if all(re.fullmatch(r"[+-]?[0-9]{1,18}", text) for text in distinct):
        return np.array([int(text) for text in texts])
    return np.array([distinct[text] for text in texts])
