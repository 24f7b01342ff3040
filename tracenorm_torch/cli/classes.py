"""The classes that a command keeps, their readable names, and their weights."""

import re
from argparse import Namespace
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tracenorm_torch.checks import check_number, listed
from tracenorm_torch.io.class_lists import read_class_names, read_kept_classes
from tracenorm_torch.io.dataset import Dataset
from tracenorm_torch.labels import matched_codes, plain_number
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.runtime.collectives import Processes
from tracenorm_torch.targets import Label

CLASSES_HELP = "keep only the examples of the classes listed, one a line"
_PAIR = re.compile(r"(.+?)=([^=,]+)(?:,|$)", re.DOTALL)  # a label may hold commas and equals signs; a number cannot


def class_weight_from(words: Sequence[str] | None, classes: Sequence[Label]) -> dict[Label, float] | str | None:
    """The words of --class-weight as `tn.fit` takes them, with labels spelt as the classes are."""
    if not words:
        return None
    if not classes:
        raise ValueError("--class-weight needs one label a row: for targets and label sets give --sample-weight")
    if list(words) == ["balanced"]:
        return "balanced"
    weights: dict[Label, float] = {}
    for label, weight in (pair for word in words for pair in _split_pairs(word)):
        (code,), _ = matched_codes(np.array([label], dtype=object), classes)
        if code < 0:
            raise ValueError(f"--class-weight names {label!r}, which is not among the classes: {listed(classes)}")
        if classes[code] in weights:
            raise ValueError(f"--class-weight names {label!r} twice")
        weights[classes[code]] = check_number(f"the --class-weight of {label!r}", plain_number(weight), above=0)
    return weights


def _split_pairs(word: str) -> list[tuple[str, str]]:
    pairs = _PAIR.findall(word)
    if not pairs or _PAIR.sub("", word) or any(plain_number(weight) is None for _, weight in pairs):
        raise ValueError(f"--class-weight takes the word balanced alone, or pairs such as spam=2, not {word!r}")
    return pairs


def class_inputs(args: Namespace, classes: Sequence[Label]) -> dict[str, Any]:
    """What the flags say about the training data's classes, as entries for a model's `inputs`."""
    inputs: dict[str, Any] = {}
    if args.classes:
        classes = inputs["kept_classes"] = read_kept_classes(Path(args.classes), classes, args.encoding)
    if args.class_names:
        inputs["class_names"] = read_class_names(Path(args.class_names), classes, args.encoding)
    return inputs


def respell_classes(model: LowRankLinear, classes: Sequence[Label]) -> None:
    """Spell a model's classes as new data does: one word among a file's labels turns its 7 into "7"."""
    if model.classes and classes:
        codes = matched_codes(np.array(model.classes, dtype=object), classes)[0]
        spelt = {old: classes[code] if code >= 0 else old for old, code in zip(model.classes, codes, strict=True)}
        model.classes = [spelt[old] for old in model.classes]
        if isinstance(weights := model.settings.get("class_weight"), dict):
            model.settings["class_weight"] = {spelt.get(old, old): weight for old, weight in weights.items()}


def rows_of_classes(labels: np.ndarray, classes: Sequence[Label]) -> np.ndarray:
    return np.flatnonzero(matched_codes(labels, classes)[0] >= 0)


def kept_rows(columns: Mapping[str, np.ndarray] | None, rows: Any) -> dict[str, np.ndarray]:
    return {name: column[rows] for name, column in (columns or {}).items()}


def keep_classes(data: Dataset, classes: Sequence[Label] | None, where: str, processes: Processes) -> Dataset:
    """The examples of these classes, or all of them for None. Features on disk stay there."""
    if classes is None or data.y is None or data.y.ndim != 1:
        return data
    rows = rows_of_classes(data.y, classes)
    total = sum(processes.gather(len(rows)))
    if total == 0:
        raise ValueError(f"{where} has no example of the classes that are kept: {listed(classes)}")
    if total == data.total_rows:
        return data
    is_plain = type(data.X) is np.ndarray or getattr(data.X, "format", None) == "csr"
    return replace(
        data,
        X=data.X[rows] if is_plain else as_matrix(data.X, check_finite=False).take(torch.from_numpy(rows)),
        y=data.y[rows],
        total_rows=total,
        weights=None if data.weights is None else data.weights[rows],
        files=None if data.files is None else [data.files[row] for row in rows],
        kept=kept_rows(data.kept, rows),
    )
