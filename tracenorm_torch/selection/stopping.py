"""Which point of a path is best, and when its held-out scores have turned."""

import math
from collections.abc import Sequence
from typing import NamedTuple

_NOTABLE = 0.01  # a change in the held-out loss, as a share of it


class Score(NamedTuple):
    """How a point of a path did on held-out rows."""

    loss: float
    accuracy: float | None = None  # or any other measure of which more is better; it comes before the loss


def best_index(scores: Sequence[Score]) -> int:
    """The highest accuracy, then the least loss, then the largest lam."""
    return min(range(len(scores)), key=lambda index: (-(scores[index].accuracy or 0.0), scores[index].loss))


def has_turned(scores: Sequence[Score], patience: int | None) -> bool:
    """Whether the last `patience` points set no record, and the loss has risen: accuracy alone is too noisy."""
    if patience is None or len(scores) <= patience:
        return False
    earlier, recent = scores[:-patience], scores[-patience:]
    least = min(score.loss for score in earlier)
    has_risen = not recent[-1].loss <= least + _NOTABLE * abs(least)  # a plateau is no turn
    return has_risen and not any(score.loss < least for score in recent) and best_index(scores) < len(earlier)


def is_improving(scores: Sequence[Score]) -> bool:
    """Whether the last two points cut the held-out loss notably, with errors left to fix."""
    if len(scores) < 3 or math.isclose(scores[-1].accuracy or 0.0, 1):
        return False
    return scores[-1].loss < scores[-3].loss - _NOTABLE * abs(scores[-3].loss)
