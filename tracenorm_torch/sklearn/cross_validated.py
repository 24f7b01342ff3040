"""The classifier that chooses its own lam."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from numbers import Integral
from typing import Any, Self

import numpy as np
import torch
from sklearn.metrics import check_scoring
from sklearn.model_selection import GroupKFold, StratifiedGroupKFold, check_cv

from tracenorm_torch.checks import descending_grid, warning_as
from tracenorm_torch.driver.solver import pass_on_interrupt
from tracenorm_torch.matrix.data.examples import Examples
from tracenorm_torch.matrix.data.training_set import TrainingSet
from tracenorm_torch.matrix.fit import noting_standardization
from tracenorm_torch.matrix.fitter import Fitter
from tracenorm_torch.matrix.options import FitOptions, Regularisation
from tracenorm_torch.matrix.path.checkpoint import Finished
from tracenorm_torch.matrix.path.fit import default_grid
from tracenorm_torch.matrix.path.held_out import HeldOut, pooled_score
from tracenorm_torch.matrix.path.runner import PathRunner
from tracenorm_torch.matrix.path.selection import Selection
from tracenorm_torch.matrix.sparse_targets import as_codes, dense_chunks, take_rows
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.selection.stopping import Score, best_index
from tracenorm_torch.sklearn.base import EstimatorConvergenceWarning, PenaltyParameters, seed_of
from tracenorm_torch.sklearn.classifier import LowRankClassifier
from tracenorm_torch.sklearn.scoring import score_fold
from tracenorm_torch.targets import as_weights

_LAM_RATIOS = tuple(0.5**step for step in range(1, 11))


@dataclass(kw_only=True, repr=False, eq=False)
class TraceNormClassifierCV(LowRankClassifier, PenaltyParameters):
    """`TraceNormClassifier`, with lam chosen by cross-validation along a warm-started path, then refitted to all rows.

    Beside those listed here it has that class's attributes, and all its parameters but the four that state lam.

    Parameters
    ----------
    lam_ratios : array-like, default=None
        Shares of the whole data's `tn.lambda_max`. By default ten, halving from 0.5. With `L2()` the default is the
        grid of `tn.fit_path`: two lams a decade, from 10,000 to 0.1 times (mean variance / n), and on while they pay.
    cv : int, splitter or iterable, default=5
        A number of folds, stratified if there is one label a row; a splitter; or a list of (train, test) indices.
    scoring : str or callable, default=None
        A scorer or its name; accuracy by default. Ties go to the least held-out loss. A fold may lack a class.
    patience : int or None, default=2
        Stop once this many points in a row have improved neither score nor held-out loss. None: never.

    Attributes
    ----------
    lam_ratio_, best_score_ : float
        The ratio chosen, and its mean score over the folds that have one.
    lam_ratios_, lams_ : ndarray of shape (points,)
        The points that were tried, from the largest down.
    scores_ : ndarray of shape (points, folds)
        NaN where a score is undefined, as the area under a ROC curve is for rows of one class.

    Examples
    --------
    >>> import tracenorm_torch as tn
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> chooser = tn.sklearn.TraceNormClassifierCV(lam_ratios=[0.9, 0.03], cv=2).fit(X, y)
    >>> chooser.lam_ratio_, chooser.scores_.shape
    (0.03, (2, 2))
    """

    lam_ratios: Any = None
    cv: Any = 5
    scoring: Any = None
    patience: int | None = 2

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose lam, and fit to all rows. X and y are as for `TraceNormClassifier`.

        `sample_weight` also weighs the scores. `groups` go to the splitter; if `cv` is a number, each group stays
        within one fold.
        """
        X, y, weights = self._training_data(X, y, sample_weight)
        ratios = descending_grid("lam_ratios", _LAM_RATIOS if self.lam_ratios is None else self.lam_ratios)
        patience = Selection.checked(None, None, self.patience, None).patience
        scorer = check_scoring(self, self.scoring)
        keywords = {"tol": self._tol, "loss": self._loss, "progress": bool(self.verbose), "class_weight": None}
        options = FitOptions.of(vars(self), seed=seed_of(self.random_state), **keywords)
        with solving():
            examples = options.examples(X, y, weights)
        is_automatic = options.chooses_scaling(self.lam_ratios)
        data = self._prepare(examples, None if is_automatic else bool(self.standardize))
        whole = Fitter(data, options)
        lambda_max = whole.null.lambda_max
        strengths, required = [Regularisation(lam_ratio=ratio) for ratio in ratios], len(ratios)
        if options.is_l2 and self.lam_ratios is None:
            strengths, required = default_grid(data, options)
            ratios = [strength.lam_for(lambda_max) / lambda_max if lambda_max else 1.0 for strength in strengths]
        folds = self._folds(data, options, self._splitter(y, groups).split(X, y, groups), weights > 0)
        given = None if sample_weight is None else as_weights(sample_weight, len(y)).numpy()
        table: list[list[float]] = []

        def score(models: list[LowRankLinear]) -> Score:
            table.append(
                [
                    score_fold(self, scorer, model, X, y, given, fold.test)
                    for fold, model in zip(folds, models, strict=True)
                ]
            )
            loss = pooled_score([fold.held_out for fold in folds], models).loss
            return Score(loss, _mean_score(table[-1], folds))

        runner = PathRunner(
            strengths=strengths,
            whole=None,
            folds=[fold.fitter for fold in folds],
            score=score,
            required=required,
            patience=patience,
            controls=options.controls(),
            finished=Finished(lambda_max),
        )
        with warning_as(EstimatorConvergenceWarning):
            pass_on_interrupt(runner.run())
            best = best_index(runner.finished.scores)
            best_score = runner.finished.scores[best].accuracy
            if best_score == -np.inf:
                raise ValueError("the score is NaN in some fold at every lam: choose another scoring or cv")
            lams = np.array([strength.lam_for(lambda_max) for strength in strengths[: len(table)]])
            result, _ = whole.fit(Regularisation(lam=lams[best]), options.controls().restarted())
            self._keep(noting_standardization(result) if is_automatic else result)
        self.lam_ratios_, self.lams_, self.scores_ = np.array(ratios[: len(table)]), lams, np.array(table)
        self.lam_ratio_, self.best_score_ = ratios[best], best_score
        return self

    def _splitter(self, y: np.ndarray, groups: Any) -> Any:
        """For a number of folds, scikit-learn's own choice would ignore the groups."""
        if groups is not None and (self.cv is None or isinstance(self.cv, Integral)):
            return (GroupKFold if self._is_multi_label else StratifiedGroupKFold)(5 if self.cv is None else self.cv)
        return check_cv(self.cv, y, classifier=True)

    def _prepare(self, examples: Examples, standardize: bool | None) -> TrainingSet:
        with solving():
            return TrainingSet.prepare(
                examples, intercept=self.fit_intercept, standardize=standardize, whiten=self.whiten
            )

    def _folds(
        self, data: TrainingSet, options: FitOptions, splits: Iterable[Any], is_scored: np.ndarray
    ) -> list["_SplitterFold"]:
        """A fold gives no weight to the rows that it must not see, so that all folds share one copy of X."""
        examples, standardize = data.examples, data.settings["standardize"]
        rows, folds, can_score = np.arange(len(is_scored)), [], False
        for train, test in splits:
            counts, test = torch.from_numpy(np.bincount(rows[train], minlength=len(rows))), rows[test][is_scored[test]]
            if not len(test):
                continue
            seen = training = examples
            if examples.classes is not None:
                seen = _with_classes_of(examples, examples.weights * counts > 0)
                training = replace(seen, targets=seen.codes.clamp(min=0))
            fitter = Fitter(self._prepare(replace(training, weights=examples.weights * counts), standardize), options)
            held_out = HeldOut(seen, torch.from_numpy(test))
            folds.append(_SplitterFold(fitter, held_out, test, _lacks_a_class(examples, test)))
            can_score |= examples.classes is None or bool((seen.codes.cpu()[test] >= 0).any())
        if not can_score:
            raise ValueError("no fold of cv tests on a class that it trains on: use a stratified or shuffled splitter")
        return folds


@dataclass
class _SplitterFold:
    """One split of `cv`."""

    fitter: Fitter
    held_out: HeldOut
    test: np.ndarray
    lacks_a_class: bool  # among its test rows


def _mean_score(scores: list[float], folds: list[_SplitterFold]) -> float:
    """A fold that has no score for lack of a class is left out. Any other NaN rules the point out."""
    kept = [score for score, fold in zip(scores, folds, strict=True) if not (fold.lacks_a_class and np.isnan(score))]
    return float(np.mean(kept)) if kept and not np.isnan(kept).any() else -np.inf


def _lacks_a_class(examples: Examples, rows: np.ndarray) -> bool:
    """Whether these rows miss a class, or with many labels a row, either value of some label."""
    targets = take_rows(examples.targets, torch.from_numpy(rows))
    if examples.classes is not None:
        return len(as_codes(targets).unique()) < examples.outputs
    first = targets[:1]
    return not reduce(torch.logical_or, ((chunk != first).any(0) for _, chunk in dense_chunks(targets))).all()


def _with_classes_of(examples: Examples, rows: torch.Tensor) -> Examples:
    """The examples with only the classes that these rows have. Any other gets the code −1."""
    present, classes = examples.codes.cpu()[rows].unique(), examples.classes or []
    codes = torch.full((len(classes),), -1, device="cpu").index_put_((present,), torch.arange(len(present)))
    targets = codes.to(examples.codes.device)[examples.codes]
    return replace(examples, targets=targets, classes=[classes[code] for code in present.tolist()])
