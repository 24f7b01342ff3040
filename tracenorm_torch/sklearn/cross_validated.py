"""The classifier that chooses its own lam."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.metrics import check_scoring
from sklearn.model_selection import GroupKFold, StratifiedGroupKFold, check_cv

from tracenorm_torch.checks import descending_grid, warning_as
from tracenorm_torch.driver.solver import pass_on_interrupt
from tracenorm_torch.matrix.data.training_set import TrainingSet
from tracenorm_torch.matrix.fit import noting_standardization
from tracenorm_torch.matrix.fitter import Fitter
from tracenorm_torch.matrix.options import FitOptions, Regularisation
from tracenorm_torch.matrix.path.checkpoint import Finished
from tracenorm_torch.matrix.path.fit import default_grid
from tracenorm_torch.matrix.path.held_out import pooled_score
from tracenorm_torch.matrix.path.runner import PathRunner
from tracenorm_torch.matrix.path.selection import Selection
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.selection.stopping import Score, best_index
from tracenorm_torch.sklearn.base import EstimatorConvergenceWarning, PenaltyParameters
from tracenorm_torch.sklearn.classifier import LowRankClassifier
from tracenorm_torch.sklearn.folds import make_folds, mean_score, score_fold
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
        options = FitOptions.of(self._fit_options())
        is_automatic = options.chooses_scaling(self.lam_ratios)
        with solving():
            data = TrainingSet.prepare(
                options.examples(X, y, weights),
                intercept=self.fit_intercept,
                standardize=None if is_automatic else bool(self.standardize),
                whiten=self.whiten,
            )
        whole = Fitter(data, options)
        lambda_max = whole.null.lambda_max
        strengths, required = [Regularisation(lam_ratio=ratio) for ratio in ratios], len(ratios)
        if options.is_l2 and self.lam_ratios is None:
            strengths, required = default_grid(data, options)
            ratios = [strength.lam_for(lambda_max) / lambda_max if lambda_max else 1.0 for strength in strengths]

        folds = make_folds(data, options, self._splitter(y, groups).split(X, y, groups), weights > 0)
        given = None if sample_weight is None else as_weights(sample_weight, len(y)).numpy()
        table: list[list[float]] = []

        def score(models: list[LowRankLinear]) -> Score:
            pairs = zip(folds, models, strict=True)
            table.append([score_fold(self, scorer, model, X, y, given, fold.test) for fold, model in pairs])
            loss = pooled_score([fold.held_out for fold in folds], models).loss
            return Score(loss, mean_score(table[-1], folds))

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
