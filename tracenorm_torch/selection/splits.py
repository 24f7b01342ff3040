"""Which rows to hold out. A split depends on the rows' overall order, and not on how processes share them."""

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.runtime.collectives import ALONE, Processes

_MOST_HELD = 0.8  # of the rows: a larger group stays in training, as too little would be left


class Splitter:
    """Splits the rows of positive weight, class by class if they have `codes`. Masks are of this process's rows.

    `groups` numbers the group of each row of all processes. A group counts for its rarest class that another group has
    too. It stays together, except that training keeps the rows of a class that it would otherwise lack. That class is
    then not scored, so they cannot flatter the score.
    """

    def __init__(
        self,
        weights: Tensor,
        codes: Tensor | None,
        seed: int,
        processes: Processes = ALONE,
        groups: np.ndarray | None = None,
    ) -> None:
        own = np.zeros(len(weights), np.int64) if codes is None else codes.cpu().numpy()
        parts = processes.gather(np.where(weights.cpu().numpy() > 0, own + 1, 0))  # 0 marks a row of no weight
        classes, first = np.concatenate(parts), sum(map(len, parts[: processes.index]))
        groups = np.arange(len(classes)) if groups is None else groups
        weighted = np.flatnonzero(classes)
        pairs = np.unique(classes[weighted] * len(classes) + groups[weighted])
        sizes = np.bincount(pairs // len(classes))  # each class's number of groups
        rows, lone_rows = (np.bincount(groups[weighted], part) for part in (None, sizes[classes[weighted]] == 1))
        by_rarity = np.where(sizes > 1, sizes, np.inf).argsort(kind="stable")
        rarest = np.full(len(rows), len(sizes))  # for each group, a place in `by_rarity`
        np.minimum.at(rarest, groups[weighted], by_rarity.argsort()[classes[weighted]])
        may_leave = (rows <= _MOST_HELD * len(weighted)) & (2 * lone_rows < rows)
        order = np.random.default_rng(seed).permutation(np.flatnonzero(may_leave))
        self._order = order[np.argsort(by_rarity[rarest[order]], kind="stable")]
        self._classes, self._groups, self._own = classes, groups, slice(first, first + len(own))
        self.groups = torch.from_numpy(groups[self._own])  # of this process's rows
        self.class_sizes = sizes[sizes > 0]  # in groups
        self._what = "rows" if np.count_nonzero(rows) == len(weighted) else "groups or distinct rows"
        self._why = "" if codes is None else " (a class's only example always stays in training)"

    @property
    def count(self) -> int:
        """The groups of all processes that can be held out."""
        return len(self._order)

    def folds(self, count: int) -> list[Tensor]:
        """A mask for each fold."""
        if self.count < count:
            raise ValueError(f"folds={count} is too many: only {self.count} {self._what} can be held out{self._why}")
        return [self._mask(self._order[fold::count]) for fold in range(count)]

    def share(self, share: float) -> Tensor:
        """A mask that holds about this share of each class, and at most a half, rounded up."""
        held = self._order[np.diff(np.floor(share * np.arange(self.count + 1) + 0.5)) > 0]
        if not len(held):
            raise ValueError(
                f"a share of {share:g} of the {self.count} {self._what} that can be held out is no row{self._why}"
            )
        return self._mask(held)

    def _mask(self, chosen: np.ndarray) -> Tensor:
        is_held = np.isin(self._groups, chosen) & (self._classes > 0)
        is_held &= np.isin(self._classes, self._classes[~is_held])
        return torch.from_numpy(is_held[self._own])
