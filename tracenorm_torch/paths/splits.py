"""Which rows to hold out. A split depends on the rows' overall order, and not on how ranks share them."""

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.training_set import Examples


def fold_masks(examples: Examples, folds: int, seed: int) -> list[Tensor]:
    """For each fold, a mask of this rank's rows. Each class is dealt out to the folds in turn."""
    order, mine, rows = _dealing_order(examples, seed)
    if len(order) < folds:
        raise ValueError(f"folds={folds} is too many: only {len(order)} rows can be held out{_why(examples)}")
    return [_mask(order[fold::folds], rows)[mine] for fold in range(folds)]


def share_mask(examples: Examples, share: float, seed: int) -> Tensor:
    """A mask of this rank's rows that holds about this share of each class, and at most a half, rounded up."""
    order, mine, rows = _dealing_order(examples, seed)
    held = order[np.diff(np.floor(share * np.arange(len(order) + 1) + 0.5)) > 0]
    if not len(held):
        raise ValueError(
            f"a share of {share:g} of the {len(order)} rows that can be held out is no row{_why(examples)}"
        )
    return _mask(held, rows)[mine]


def _dealing_order(examples: Examples, seed: int) -> tuple[np.ndarray, slice, int]:
    """The rows that may be held out, class by class and shuffled within each; this rank's span; the number of rows."""
    ranks = examples.matrix.ranks
    own = np.zeros(len(examples.weights), np.int64) if examples.classes is None else examples.targets.cpu().numpy()
    parts = ranks.gather(np.where(examples.weights.numpy() > 0, own + 1, 0))  # 0 marks a row of no weight
    groups, first = np.concatenate(parts), sum(map(len, parts[: ranks.index]))
    order = np.random.default_rng(seed).permutation(np.flatnonzero((groups > 0) & (np.bincount(groups)[groups] > 1)))
    return order[np.argsort(groups[order], kind="stable")], slice(first, first + len(own)), len(groups)


def _mask(chosen: np.ndarray, rows: int) -> Tensor:
    return torch.zeros(rows, dtype=torch.bool, device="cpu").index_fill_(0, torch.from_numpy(chosen.copy()), True)


def _why(examples: Examples) -> str:
    return "" if examples.classes is None else " (a class's only example always stays in training)"
