"""A user's choice of the rows to hold out."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

from torch import Tensor

from tracenorm_torch.checks import check_count, check_number
from tracenorm_torch.matrix.data.examples import Examples
from tracenorm_torch.matrix.path.held_out import HeldOut, validation_set
from tracenorm_torch.selection.groups import group_rows
from tracenorm_torch.selection.splits import Splitter


class RowSplit(NamedTuple):
    """The rows to fit and to score. A fold gives its held-out rows no weight, so that all folds share one copy of X."""

    training_weights: list[Tensor]  # for each fold; there is none beside a validation set
    held_out: list[HeldOut]
    unknown_rows: int  # of a validation set, whose class the training rows lack


@dataclass(frozen=True)
class Selection:
    """At most one of a validation set, a share of the rows and a number of folds."""

    validation: Sequence[Any] | None
    share: float | None
    folds: int | None
    patience: int | None
    seed: int
    groups: Any = None  # a label for each of this process's rows

    @classmethod
    def checked(
        cls, validation: Any, folds: int | None, patience: int | None, seed: int | None, groups: Any = None
    ) -> "Selection":
        if validation is not None and folds is not None:
            raise ValueError("give either validation or folds, not both")
        share = None
        if isinstance(validation, Real):
            validation, share = None, check_number("the share of rows to hold out", validation, above=0, most=0.5)
        elif validation is not None and not (isinstance(validation, tuple | list) and len(validation) in (2, 3)):
            raise ValueError("validation must be (X, y), (X, y, sample_weight), or a share of the rows such as 0.2")
        folds = None if folds is None else check_count("folds", folds, least=2)
        if validation is not None and groups is not None:
            raise ValueError("groups keep rows together in a split, but beside a validation set nothing is split")
        patience = None if patience is None else check_count("patience", patience)
        return cls(validation, share, folds, patience, seed or 0, groups)

    def splitter(self, examples: Examples) -> Splitter:
        codes = None if examples.classes is None else examples.codes
        groups = group_rows(examples.matrix, self.groups)
        return Splitter(examples.weights, codes, self.seed, examples.matrix.processes, groups)

    def masks(self, splitter: Splitter) -> list[Tensor]:
        """The held-out rows of each fold."""
        if self.folds is not None:
            return splitter.folds(self.folds)
        return [] if self.share is None else [splitter.share(self.share)]

    def split(self, examples: Examples) -> RowSplit:
        if self.validation is not None:
            part, unknown_rows = validation_set(self.validation, examples)
            return RowSplit([], [part], unknown_rows)
        if self.folds is None and self.share is None:
            if self.groups is not None:
                raise ValueError("groups keep rows together in a split: give folds, or a share as validation")
            return RowSplit([], [], 0)
        splitter = self.splitter(examples)
        masks = self.masks(splitter)
        held_out = [HeldOut(examples, mask.nonzero()[:, 0]) for mask in masks]
        return RowSplit([examples.weights * ~mask for mask in masks], held_out, 0)

    def settings(self, examples: Examples) -> dict[str, Any]:
        """What a checkpoint's scores depend on. Those of a validation set are taken again."""
        splits = self.share is not None or self.folds is not None
        groups = None if self.groups is None else f"{zlib.crc32(group_rows(examples.matrix, self.groups).tobytes()):x}"
        split = {"held-out share": self.share, "folds": self.folds, "seed": self.seed if splits else None}
        return split | {"the checksum of groups": groups}
