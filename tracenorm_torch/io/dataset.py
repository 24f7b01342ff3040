"""What a reader is asked for, and what it returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tracenorm_torch.runtime.collectives import ALONE, Ranks

LABEL_NAMES = ("label", "labels", "class", "classes", "target", "targets", "y", "category")


@dataclass(frozen=True, kw_only=True)
class Request:
    """How to read a data file. docs/inputs.md explains each choice."""

    labels: str | None = None  # a file, or a column or array of the data file
    labelled: bool = True  # whether to look for labels at all
    targets: Sequence[str] = ()  # columns of numbers to predict, in place of labels
    weights: str | None = None  # a file, column or array
    ignore: Sequence[str] = ()
    header: bool | None = None
    decimal: str | None = None
    index_base: int | None = None
    like: Mapping[str, Any] = field(default_factory=dict)  # the training file's `inputs`, if this is not that file
    ranks: Ranks = ALONE


@dataclass(frozen=True)
class Dataset:
    """Examples for `tn.fit`: X is a matrix of any kind that it takes, and y holds labels (n,) or targets (n, k).

    `inputs` is what it takes to read another file the same way, and `encoder` made X from images, if anything did.
    Under torchrun, X, y and weights are this rank's share of `total_rows`.
    """

    X: Any
    y: np.ndarray | None
    total_rows: int
    weights: np.ndarray | None = None
    inputs: dict[str, Any] = field(default_factory=dict)
    encoder: Any = None
    files: Sequence[str] | None = None  # the image behind each row


class RowKeeper:
    """Follows batches of rows as they are parsed, and says which part of each is this rank's."""

    def __init__(self, share: slice | None) -> None:
        self.share, self.seen = share, 0

    def part_of_next(self, count: int) -> slice:
        first, self.seen = self.seen, self.seen + count
        if self.share is None:
            return slice(0, count)
        return slice(*(min(max(end - first, 0), count) for end in (self.share.start, self.share.stop)))
