"""The classifier that chooses its own lam."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv

from tracenorm_torch.checks import descending_grid
from tracenorm_torch.driver.loop import Controls
from tracenorm_torch.linalg.operators.conversion import Device
from tracenorm_torch.losses import Loss
from tracenorm_torch.matrix.data.examples import Examples, examples_from
from tracenorm_torch.matrix.data.training_set import TrainingSet
from tracenorm_torch.matrix.fitter import Fitter
from tracenorm_torch.matrix.path.checkpoint import Finished
from tracenorm_torch.matrix.path.held_out import HeldOut, pooled_score
from tracenorm_torch.matrix.path.runner import PathRunner, restart_clock
from tracenorm_torch.matrix.path.selection import Selection
from tracenorm_torch.matrix.settings import Method, Strength
from tracenorm_torch.matrix.solvers.base import MatrixSolver
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.selection.stopping import Score, best_index, has_turned
from tracenorm_torch.sklearn.base import pass_on_interrupt, seed_of
from tracenorm_torch.sklearn.classifier import ClassWeight, LowRankClassifier, TraceNormClassifier
from tracenorm_torch.targets import as_weights

_LAM_RATIOS = tuple(0.5**step for step in range(1, 11))


class TraceNormClassifierCV(LowRankClassifier):
    """`TraceNormClassifier`, with lam chosen by cross-validation along a warm-started path, then refitted to all rows.

    Args:
        lam_ratios: shares of the whole data's `lambda_max`. By default ten, halving from 0.5.
        cv: a number of stratified folds, a splitter, or a list of (train, test) indices.
        scoring: a scorer or its name; accuracy by default. Ties go to the least held-out loss.
        patience: stop once this many points in a row have improved neither score nor held-out loss. None: never.

    Attributes:
        lam_ratio_: the ratio chosen, and `best_score_` its mean score.
        lam_ratios_, lams_: the points that were tried, from the largest down.
        scores_: (points, folds).
    """

    def __init__(
        self,
        *,
        lam_ratios: Any = None,
        cv: Any = 5,
        scoring: Any = None,
        patience: int | None = 2,
        class_weight: ClassWeight = None,
        loss: Loss | None = None,
        solver: MatrixSolver[Any] | None = None,
        fit_intercept: bool = True,
        standardize: bool = False,
        tol: float | None = None,
        max_iter: int | None = None,
        max_rank: int | None = None,
        device: Device = None,
        memory_budget: float | str | None = None,
        random_state: Any = 0,
        verbose: bool = False,
    ) -> None:
        self.lam_ratios, self.cv, self.scoring, self.patience = lam_ratios, cv, scoring, patience
        self.class_weight, self.loss, self.solver = class_weight, loss, solver
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.tol, self.max_iter, self.max_rank = tol, max_iter, max_rank
        self.device, self.memory_budget, self.random_state, self.verbose = device, memory_budget, random_state, verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit to X (n, d) and labels y (n,). Sample weights also weigh the scores. `groups` go to the splitter."""
        X, y, weights = self._training_data(X, y, sample_weight)
        ratios = descending_grid("lam_ratios", _LAM_RATIOS if self.lam_ratios is None else self.lam_ratios)
        selection = Selection.checked(None, None, self.patience, None)
        check_scoring(self, self.scoring)
        method = Method.checked(None, self.solver, self.max_rank, seed_of(self.random_state))
        with solving():
            options: dict[str, Any] = {
                "tol": self._tol,
                "device": self.device,
                "memory_budget": self.memory_budget,
            }
            examples = examples_from(X, y, self.loss, weights, **options)
        whole = self._fitter(examples, method)
        folds = self._folds(examples, method, check_cv(self.cv, y, classifier=True).split(X, y, groups), weights > 0)
        given = None if sample_weight is None else as_weights(sample_weight, len(y)).numpy()
        table: list[list[float]] = []

        def score(models: list[LowRankLinear]) -> Score:
            table.append(
                [self._score(model, fold.test, X, y, given) for fold, model in zip(folds, models, strict=True)]
            )
            loss = pooled_score([fold.held_out for fold in folds], models).loss
            return Score(loss, float(np.nan_to_num(np.mean(table[-1]), nan=-np.inf)))

        controls = Controls(self._tol, self.max_iter, progress=bool(self.verbose))
        runner = PathRunner(
            strengths=[Strength(lam_ratio=ratio) for ratio in ratios],
            whole=None,
            folds=[fold.fitter for fold in folds],
            score=score,
            reason_to_end=lambda scores: "turned" if has_turned(scores, selection.patience) else None,
            controls=controls,
            finished=Finished(whole.origin.lambda_max),
        )
        pass_on_interrupt(runner.run())
        if np.isnan(table).any(1).all():
            raise ValueError("the score is NaN in some fold at every lam: choose another scoring or cv")
        best = best_index(runner.finished.scores)
        self.lam_ratios_ = np.array(ratios[: len(table)])
        self.lams_ = self.lam_ratios_ * whole.origin.lambda_max
        self.scores_, self.lam_ratio_ = np.array(table), ratios[best]
        self.best_score_ = runner.finished.scores[best].accuracy
        self._keep(whole.fit(Strength(lam=self.lams_[best]), restart_clock(controls))[0])
        return self

    def _fitter(self, examples: Examples, method: Method) -> Fitter:
        with solving():
            return Fitter(
                TrainingSet.prepare(examples, intercept=self.fit_intercept, standardize=self.standardize), method
            )

    def _folds(self, examples: Examples, method: Method, splits: Iterable[Any], is_scored: np.ndarray) -> list["_Fold"]:
        """A fold gives no weight to the rows that it must not see, so that all folds share one copy of X."""
        rows, folds, can_score = np.arange(len(is_scored)), [], False
        for train, test in splits:
            counts, test = torch.from_numpy(np.bincount(rows[train], minlength=len(rows))), rows[test][is_scored[test]]
            seen = _with_classes_of(examples, examples.weights * counts > 0)
            training = replace(seen, targets=seen.targets.clamp(min=0), weights=seen.weights * counts)
            if len(test):
                folds.append(_Fold(self._fitter(training, method), HeldOut(seen, torch.from_numpy(test)), test))
                can_score |= bool((seen.targets.cpu()[test] >= 0).any())
        if not can_score:
            raise ValueError("no fold of cv tests on a class that it trains on: use a stratified or shuffled splitter")
        return folds

    def _score(
        self, model: LowRankLinear, test: np.ndarray, X: Any, y: np.ndarray, weights: np.ndarray | None
    ) -> float:
        """The score of the fold's model, dressed as the estimator that a scorer expects."""
        classifier = TraceNormClassifier(loss=self.loss)
        classifier.model_, classifier.n_features_in_ = model, self.n_features_in_
        classifier.classes_ = np.array(model.classes, dtype=self.classes_.dtype)
        weighing = {} if weights is None else {"sample_weight": weights[test]}
        return check_scoring(classifier, self.scoring)(classifier, X[test], y[test], **weighing)


@dataclass
class _Fold:
    """One split."""

    fitter: Fitter
    held_out: HeldOut
    test: np.ndarray


def _with_classes_of(examples: Examples, rows: torch.Tensor) -> Examples:
    """The examples with only the classes that these rows have. Any other gets the code −1."""
    present, classes = examples.targets.cpu()[rows].unique(), examples.classes or []
    codes = torch.full((len(classes),), -1, device="cpu").index_put_((present,), torch.arange(len(present)))
    targets = codes.to(examples.targets.device)[examples.targets]
    return replace(examples, targets=targets, classes=[classes[code] for code in present.tolist()])
