"""How lam is chosen: which rows are held out, which point is best, and when the scores have turned."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

from torch import Tensor

from tracenorm_torch.checks import check_count, check_number
from tracenorm_torch.matrix.data.training_set import Examples
from tracenorm_torch.matrix.path.held_out import Score
from tracenorm_torch.selection.splits import Dealer

_NOTABLE = 0.01  # a change in the held-out loss, as a share of it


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
        dealer = partial(Dealer, examples.weights, codes, self.seed, examples.matrix.ranks)
        if self.folds is not None:
            return dealer().folds(self.folds)
        return [] if self.share is None else [dealer().share(self.share)]

    def settings(self) -> dict[str, Any]:
        """What a checkpoint's scores depend on. Those of a validation set are taken again."""
        splits = self.share is not None or self.folds is not None
        return {"held-out share": self.share, "folds": self.folds, "seed": self.seed if splits else None}

    def has_turned(self, scores: Sequence[Score]) -> bool:
        """Whether the last `patience` points set no record, and the loss has risen: accuracy alone is too noisy."""
        if self.patience is None or len(scores) <= self.patience:
            return False
        earlier, recent = scores[: -self.patience], scores[-self.patience :]
        least = min(score.loss for score in earlier)
        has_risen = not recent[-1].loss <= least + _NOTABLE * abs(least)  # a plateau is no turn
        return has_risen and not any(score.loss < least for score in recent) and best_index(scores) < len(earlier)


def is_improving(scores: Sequence[Score]) -> bool:
    """Whether the last two points cut the held-out loss notably, with errors left to mend."""
    if len(scores) < 3 or math.isclose(scores[-1].accuracy or 0.0, 1):
        return False
    return scores[-1].loss < scores[-3].loss - _NOTABLE * abs(scores[-3].loss)


def best_index(scores: Sequence[Score]) -> int:
    """The highest accuracy, then the least loss, then the largest lam."""
    return min(range(len(scores)), key=lambda index: (-(scores[index].accuracy or 0.0), scores[index].loss))
