"""What a reader is asked for, and what it returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from tracenorm_torch.linalg.frames import INPUTS_ATTRIBUTE, recorded_inputs
from tracenorm_torch.runtime.collectives import ALONE, Processes

LABEL_NAMES = ("label", "labels", "class", "classes", "target", "targets", "y", "category")
FEATURE_NAMES = (
    *("x", "features", "embeddings", "data"),  # the first wins
    *("feature", "embedding", "feats", "feat", "emb", "embs", "vectors"),
)


@dataclass(frozen=True, kw_only=True)
class Request:
    """How to read a data file. docs/inputs.md explains each choice."""

    labels: str | None = None  # a file, or a column or array of the data file
    labelled: bool = True  # whether to look for labels at all
    label_sets: bool = False  # whether an svmlight line may have no label, even if none has several
    targets: Sequence[str] = ()  # columns of numbers to predict, in place of labels
    weights: str | None = None  # a file, column or array
    groups: str | None = None  # a file, whose values are kept as "groups"
    ignore: Sequence[str] = ()
    keep: Sequence[str] = ()  # columns or arrays to pass through
    header: bool | None = None
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    label_sep: str | None = None  # '' says that there is none
    text_backbone: str | None = None
    device: Any = None  # the text backbone's
    progress: bool = False  # whether the text backbone draws a bar
    encodes: bool = True  # whether a table may hold more than complete columns of numbers
    index_base: int | None = None
    like: Mapping[str, Any] = field(default_factory=dict)  # the training file's `inputs`, if this is not that file
    processes: Processes = ALONE
    flags: Mapping[str, str | None] = field(default_factory=dict)  # choices that the user spells otherwise, or lacks

    def __post_init__(self) -> None:
        if self.sep in ("\\t", "tab"):
            object.__setattr__(self, "sep", "\t")
        if self.sep is not None and (len(self.sep.encode()) != 1 or self.sep in '"\r\n'):
            raise ValueError(f"sep must be one ASCII character, or the word tab, not {self.sep!r}")
        for name, choices in {"decimal": (".", ","), "thousands": (".", ",", " ", "'"), "index_base": (0, 1)}.items():
            if getattr(self, name) not in (None, *choices):
                raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {getattr(self, name)!r}")
        if self.decimal and self.decimal == self.thousands:
            raise ValueError(f"{self.decimal!r} cannot be both the decimal mark and the mark between thousands")
        try:
            b"0".decode(self.encoding or "utf-8", "replace")
        except LookupError as error:
            raise ValueError(f"{self.encoding!r} is not the name of an encoding, as cp1252 and utf-16 are") from error

    def label_mark(self) -> str | None:
        """What joins several labels in a cell: the user's choice, or else the training file's."""
        return self.like.get("label_sep") if self.label_sep is None else self.label_sep

    def named_columns(self) -> list[str]:
        """The columns that the user, or the training file, has given a role other than that of features."""
        trained = self.like.get("label_columns") or [str(at + 1) for at in self.like.get("label_positions", ())]
        return [name for name in (self.labels, self.weights, *self.targets, *self.ignore, *self.keep, *trained) if name]

    def advise(self, **remedies: str) -> str:
        """The end of a message: those remedies, by choice, that the user has. In each, {} stands for the flag."""
        flags = {name: self.flags.get(name, f"--{name.replace('_', '-')}") for name in remedies}
        open_to_user = [remedy.replace("{}", flag) for name, remedy in remedies.items() if (flag := flags[name])]
        return f": {', or '.join(open_to_user)}" if open_to_user else ""


@dataclass(frozen=True)
class Dataset:
    """Examples for `tn.fit(data.X, data.y, sample_weight=data.weights)`, as `read_data` returns them.

    Under torchrun, a command's Dataset holds one process's share of the rows.

    Attributes:
        X: (n, d) features, of a kind that `tn.fit` takes. A model that is fitted to them remembers their columns.
        y: labels (n,), targets (n, k), label sets as a SciPy sparse 0/1 matrix (n, k), or None if there are none.
        total_rows: the number of rows over all processes.
        weights: (n,) sample weights, if any were asked for.
        inputs: what it takes to read another file the same way, such as `columns`, and `label_names` for label sets.
        encoder: what made X from a table or from images, if anything did.
        files: the image behind each row, if there is one.
        kept: the columns that were asked for with `keep`, by name.
        roles: the names of a table's columns under each role, such as "numbers", "text" or "ids".
    """

    X: Any
    y: Any
    total_rows: int
    weights: np.ndarray | None = None
    inputs: dict[str, Any] = field(default_factory=dict)
    encoder: Any = None
    files: Sequence[str] | None = None
    kept: Mapping[str, np.ndarray] | None = None
    roles: Mapping[str, list[str]] | None = None


@dataclass(frozen=True)
class Rows:
    """What a file of labels is matched with: the rows of a data set, over all processes."""

    shards: Sequence[tuple[Path | str, int]]  # each file, and its number of rows
    ids: Mapping[str, Callable[[], np.ndarray]] = field(default_factory=dict)  # columns that may name them, unread


class RowKeeper:
    """Follows batches of rows as they are parsed, and says which part of each is this process's."""

    def __init__(self, share: slice | None) -> None:
        self.share, self.seen = share, 0

    def part_of_next(self, count: int) -> slice:
        first, self.seen = self.seen, self.seen + count
        if self.share is None:
            return slice(0, count)
        return slice(*(min(max(end - first, 0), count) for end in (self.share.start, self.share.stop)))


class DescribedArray(np.ndarray):
    """An array with a record of its columns. Copies and choices of rows keep the record, and all else drops it."""

    def __getitem__(self, key: Any) -> Any:
        part = super().__getitem__(key)
        if not isinstance(part, np.ndarray):
            return part
        rest = key[1:] if isinstance(key, tuple) and key and key[0] is not Ellipsis else None
        is_whole = [entry is Ellipsis or (isinstance(entry, slice) and entry == slice(None)) for entry in rest or ()]
        takes_rows = not isinstance(key, tuple) or (rest is not None and all(is_whole))
        return self._describe(part) if takes_rows and part.ndim == 2 else np.asarray(part)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if array.ndim == 0 else np.asarray(array)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return attach_inputs, (np.asarray(self), recorded_inputs(self))

    def astype(self, *args: Any, **options: Any) -> Any:
        return self._describe(super().astype(*args, **options))

    def copy(self, order: Any = "C") -> Self:
        return self._describe(super().copy(order))

    def _describe(self, part: np.ndarray) -> Any:
        return attach_inputs(part, recorded_inputs(self))


def attach_inputs(matrix: Any, inputs: dict[str, Any]) -> Any:
    """The matrix, or a view of it, with entries for the `inputs` of any model that is fitted to it."""
    if inputs:
        matrix = matrix.view(DescribedArray) if type(matrix) is np.ndarray else matrix
        setattr(matrix, INPUTS_ATTRIBUTE, inputs)
    return matrix
