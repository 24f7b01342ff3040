"""Which rows to hold out. A split depends on the rows' overall order, and not on how processes share them."""

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.runtime.collectives import ALONE, Processes


class Splitter:
    """Splits the rows of positive weight, class by class if they have `codes`. Masks are of this process's rows."""

    def __init__(self, weights: Tensor, codes: Tensor | None, seed: int, processes: Processes = ALONE) -> None:
        own = np.zeros(len(weights), np.int64) if codes is None else codes.cpu().numpy()
        parts = processes.gather(np.where(weights.cpu().numpy() > 0, own + 1, 0))  # 0 marks a row of no weight
        groups, first = np.concatenate(parts), sum(map(len, parts[: processes.index]))
        may_leave = (groups > 0) & (np.bincount(groups)[groups] > 1)
        order = np.random.default_rng(seed).permutation(np.flatnonzero(may_leave))
        self._order = order[np.argsort(groups[order], kind="stable")]
        self._mine, self._rows = slice(first, first + len(own)), len(groups)
        self._why = "" if codes is None else " (a class's only example always stays in training)"

    @property
    def count(self) -> int:
        """The rows of all processes that can be held out."""
        return len(self._order)

    def folds(self, count: int) -> list[Tensor]:
        """A mask for each fold."""
        if len(self._order) < count:
            raise ValueError(f"folds={count} is too many: only {len(self._order)} rows can be held out{self._why}")
        return [self._mask(self._order[fold::count]) for fold in range(count)]

    def share(self, share: float) -> Tensor:
        """A mask that holds about this share of each class, and at most a half, rounded up."""
        count = len(self._order)
        held = self._order[np.diff(np.floor(share * np.arange(count + 1) + 0.5)) > 0]
        if not len(held):
            raise ValueError(f"a share of {share:g} of the {count} rows that can be held out is no row{self._why}")
        return self._mask(held)

    def _mask(self, chosen: np.ndarray) -> Tensor:
        mask = np.zeros(self._rows, bool)
        mask[chosen] = True
        return torch.from_numpy(mask[self._mine])
