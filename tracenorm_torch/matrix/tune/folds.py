"""A fold: training rows that are like the whole data in small, and held-out rows that are like new ones."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.centered import column_moments
from tracenorm_torch.linalg.operators.rows import Dense
from tracenorm_torch.matrix.data.examples import Examples
from tracenorm_torch.matrix.data.feature_map import FeatureMap
from tracenorm_torch.matrix.data.training_set import TrainingSet
from tracenorm_torch.matrix.path.held_out import HeldOut
from tracenorm_torch.matrix.risk.examples import NARROW, is_wide_and_sparse
from tracenorm_torch.matrix.tune.rough import RoughFitter
from tracenorm_torch.matrix.tune.subset import Subset, count_rows, draw_rows, has_very_many_classes, row_draws
from tracenorm_torch.matrix.tune.vocabulary import as_new_text
from tracenorm_torch.runtime.memory import MIB
from tracenorm_torch.targets import normalized

_MOST_COPIED = 96 * MIB  # of a dense X, over all folds
_COVARIANCE_ROWS = 6000  # of wide data; they find its leading axes well enough for a trial
_LEAST_SCORED, _MOST_SCORES = 2000, 2**26  # held-out rows that set a temperature, and their scores with more rows
MANY_CLASSES = 20  # with fewer the balanced accuracy has no say: a few rows of one rare class would swing it
_MANY_LONE = 0.1  # of the classes: with fewer that have one example, these need no stand-ins
_LONE_SHARE = 0.05  # of the examples: if lone classes hold less, a model loses little by neglecting them
_MOST_STAND_INS = 0.2  # of the other classes
_SWAMPING = 20  # times a lone class's weight: beside classes so heavy it is seldom predicted
_STRAYS = 1 / 3  # of the classes: fewer lone ones may be only stray labels
_MOST_FOR_STRAYS = 10  # times their weight: a larger class that stood in would make the others look easier


class Fold:
    """It measures its features once, unless it can take them from the same fold of an earlier sample."""

    def __init__(self, subset: Subset, number: int, intercept: bool, seed: int, like: "Fold | None") -> None:
        examples, self.intercept, self.seed = subset.examples, intercept, seed
        self.lone_classes, self.lone_odds = 0, 0.0  # if they are scored; and their weight over that of the others
        self.stand_ins = torch.zeros(examples.outputs, dtype=torch.bool, device="cpu")
        if subset.validation is not None:
            self.training, self.held_out = examples, subset.validation
        else:
            is_held = subset.masks[number]
            training, held = examples.weights * ~is_held, examples.weights
            if examples.classes is not None:
                training, held = self._class_by_class(examples, subset.groups, is_held)
            self.training = _without_unused_rows(replace(examples, weights=training), len(subset.masks))
            if has_very_many_classes(subset.examples):
                share = max(_LEAST_SCORED, _MOST_SCORES / examples.outputs) / max(count_rows(examples, is_held), 1)
                is_held = is_held & (row_draws(examples, seed + 1) < share / len(subset.masks))
            scored, rows = replace(examples, weights=held), is_held.nonzero()[:, 0]
            self.held_out = HeldOut(scored, rows)
            if subset.has_own_vocabulary:
                self.held_out = HeldOut(as_new_text(scored.take(rows), self.training))
        self._is_text = is_wide_and_sparse(examples.matrix)
        self._like = None if self._is_text or subset.width < 1 else like
        self._maps: dict[bool, FeatureMap] = {}
        self._fitters: dict[tuple[bool, float], RoughFitter] = {}

    def fitter(self, standardize: bool, whiten: float) -> RoughFitter:
        if (standardize, whiten) not in self._fitters:
            data = TrainingSet(self.training, replace(self.feature_map(standardize), whiten=whiten))
            self._fitters[standardize, whiten] = RoughFitter(data, self.seed)
        return self._fitters[standardize, whiten]

    def feature_map(self, standardize: bool) -> FeatureMap:
        """With the spectrum, which whitens and preconditions, unless X is wide and sparse."""
        if self._like is not None:
            return self._like.feature_map(standardize)
        if standardize not in self._maps:
            examples, matrix = self.training, self.training.matrix
            if standardize:
                moments = self.feature_map(False).moments
            else:
                weights = normalized(examples.weights, matrix.processes)
                moments = column_moments(matrix, weights.to(matrix.device, matrix.dtype))
            found = FeatureMap(moments, self.intercept, moments.unit_scale() if standardize else None)
            if not self._is_text:
                if matrix.shape[1] > NARROW and (share := _COVARIANCE_ROWS / count_rows(examples)) < 1:
                    examples = draw_rows(examples, share, self.seed, least_a_class=0)[0]
                found = replace(found, spectrum=found.measure_spectrum(examples))
            self._maps[standardize] = found
        return self._maps[standardize]

    def _class_by_class(self, examples: Examples, groups: Tensor, is_held: Tensor) -> tuple[Tensor, Tensor]:
        """The rows' weights in training and in scoring.

        A class keeps its whole weight in training, or its held-out rows would meet too low a prior. A class of one
        example cannot be held out, so where there are many, some small classes stand in for them: these keep one
        example, and their held-out rows get the lone classes' weight.
        """
        processes, codes, weights = examples.matrix.processes, examples.codes.cpu(), examples.weights

        def total(values: Tensor) -> Tensor:
            return processes.sum(values.new_zeros(examples.outputs).index_add_(0, codes, values))

        def last(values: Tensor, among: Tensor) -> Tensor:
            found = values.new_full((examples.outputs,), -(2**62))
            return processes.max(found.scatter_reduce_(0, codes[among], values[among], "amax"))

        whole, training, held = total(weights), weights * ~is_held, total(weights * is_held)
        is_lone = last(groups, weights > 0) == -last(-groups, weights > 0)
        lone, is_candidate = int(is_lone.sum()), (held > 0) & (held < whole)
        count = min(lone, int(_MOST_STAND_INS * is_candidate.sum()))
        if lone < _STRAYS * examples.outputs or examples.outputs < MANY_CLASSES:
            is_candidate &= whole <= _MOST_FOR_STRAYS * whole[is_lone].sum()
            count = min(count, int(is_candidate.sum()))
        are_swamped = _SWAMPING * whole[is_lone].mean() <= whole[~is_lone].mean()
        if lone >= _MANY_LONE * examples.outputs and (count or are_swamped):
            self.lone_classes, self.lone_odds = lone, float(whole[is_lone].sum() / whole[~is_lone].sum())
        if count and self.lone_classes:
            sizes = total((training > 0).double()).masked_fill_(~is_candidate, torch.inf)
            turn = int(last(groups, is_held).max()) % examples.outputs  # among equals, each fold takes others
            chosen = (sizes.roll(-turn).argsort(stable=True)[:count] + turn) % examples.outputs
            self.stand_ins[chosen] = True
            training = training * (~self.stand_ins[codes] | (groups == last(groups, training > 0)[codes]))
            shares = (
                whole[is_lone].sum() / held[self.stand_ins].sum(),
                whole[~is_lone].sum() / held[~self.stand_ins].sum(),
            )
            weights = weights * torch.where(self.stand_ins, *shares)[codes]
            whole = torch.where(self.stand_ins, whole[is_lone].mean(), whole)
        return training * (whole / total(training)).nan_to_num_(0, 0)[codes], weights


def would_neglect_lone_classes(class_sizes: np.ndarray) -> bool:
    """Whether they matter, but too few other classes can stand in. The best trial would then never predict them."""
    lone, others = int((class_sizes == 1).sum()), int((class_sizes > 1).sum())
    do_matter = lone >= _LONE_SHARE * class_sizes.sum() or (lone > 0 and others == 1)
    return bool(do_matter and _MOST_STAND_INS * others < 1)


def _without_unused_rows(examples: Examples, folds: int) -> Examples:
    """Rows of no weight cost as much as any other, so a sparse or a small X is copied without them."""
    matrix, kept = examples.matrix, examples.weights.nonzero()[:, 0]
    size = folds * len(kept) * matrix.shape[1] * matrix.dtype.itemsize
    is_small = isinstance(matrix, Dense) and size <= min(_MOST_COPIED, examples.budget // 8)
    return examples.take(kept) if is_small or matrix.is_sparse else examples
