"""How lam is chosen: which rows are held out, which point is best, and when the scores have turned."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

from torch import Tensor

from tracenorm_torch.checks import check_count, check_number
from tracenorm_torch.matrix.data.training_set import Examples
from tracenorm_torch.selection.splits import Splitter


@dataclass(frozen=True)
class Selection:
    """At most one of a validation set, a share of the rows and a number of folds."""

    validation: Sequence[Any] | None
    share: float | None
    folds: int | None
    patience: int | None
    seed: int

    @classmethod
    def checked(cls, validation: Any, folds: int | None, patience: int | None, seed: int | None) -> "Selection":
        if validation is not None and folds is not None:
            raise ValueError("give either validation or folds, not both")
        share = None
        if isinstance(validation, Real):
            validation, share = None, check_number("the share of rows to hold out", validation, above=0, most=0.5)
        elif validation is not None and not (isinstance(validation, tuple | list) and len(validation) in (2, 3)):
            raise ValueError("validation must be (X, y), (X, y, sample_weight), or a share of the rows such as 0.2")
        folds = None if folds is None else check_count("folds", folds, least=2)
        return cls(validation, share, folds, None if patience is None else check_count("patience", patience), seed or 0)

    def masks(self, examples: Examples) -> list[Tensor]:
        """The rows that each further model must not see."""
        codes = None if examples.classes is None else examples.targets
        splitter = partial(Splitter, examples.weights, codes, self.seed, examples.matrix.ranks)
        if self.folds is not None:
            return splitter().folds(self.folds)
        return [] if self.share is None else [splitter().share(self.share)]

    def settings(self) -> dict[str, Any]:
        """What a checkpoint's scores depend on. Those of a validation set are taken again."""
        splits = self.share is not None or self.folds is not None
        return {"held-out share": self.share, "folds": self.folds, "seed": self.seed if splits else None}
