"""The classifier."""

from typing import Any, Self

import numpy as np
import torch
from sklearn.base import ClassifierMixin, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from tracenorm_torch.linalg.operators.conversion import Device
from tracenorm_torch.losses import Loss
from tracenorm_torch.matrix.solvers.base import MatrixSolver
from tracenorm_torch.sklearn.base import ACCEPTED, LowRankEstimator
from tracenorm_torch.targets import as_weights

ClassWeight = dict[Any, float] | str | None


def _has_probabilities(classifier: Any) -> bool:
    return getattr(classifier.loss, "link", None) not in ("identity", "exp")


class LowRankClassifier(ClassNamePrefixFeaturesOutMixin, ClassifierMixin, TransformerMixin, LowRankEstimator):
    """All of a classifier but the choice of lam."""

    class_weight: ClassWeight

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def decision_function(self, X: Any) -> np.ndarray:
        """Scores (n, k). For two classes, (n,): the later class's score less the earlier's."""
        X = self._checked(X)
        with torch.no_grad():
            scores = self.model_(X).cpu().numpy()
        return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The class with the highest score, for each row."""
        X = self._checked(X)
        return self.model_.predict(X).astype(self.classes_.dtype)

    @available_if(_has_probabilities)
    def predict_proba(self, X: Any) -> np.ndarray:
        """Probabilities (n, k), in the order of `classes_`."""
        X = self._checked(X)
        return self.model_.predict_proba(X)

    @available_if(_has_probabilities)
    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`."""
        with np.errstate(divide="ignore"):
            return np.log(self.predict_proba(X))

    def transform(self, X: Any) -> np.ndarray:
        """The learnt embedding X @ model_.left, (n, rank_), with the strongest direction first."""
        X = self._checked(X)
        with torch.no_grad():
            return self.model_.embed(X).cpu().numpy()

    @property
    def _n_features_out(self) -> int:
        return self.rank_

    def _training_data(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        """Checked data, and each row's sample weight times its class's weight."""
        X, y = validate_data(self, X, y, **ACCEPTED)
        check_classification_targets(y)
        weights = as_weights(sample_weight, len(y)).numpy()
        labels, codes = np.unique(y, return_inverse=True)
        if self.class_weight == "balanced":
            totals = np.bincount(codes, weights)
            factors = np.divide(1, totals, out=np.zeros_like(totals), where=totals > 0)
        else:
            factors = compute_class_weight(self.class_weight, classes=labels, y=y)
        if not (np.isfinite(factors) & (factors >= 0)).all():
            raise ValueError(f"class_weight must hold finite numbers of at least 0, not {self.class_weight}")
        weights = weights * factors[codes]
        self.classes_ = np.unique(y[weights > 0])
        return X, y, weights

    def _per_target(self, values: torch.Tensor) -> np.ndarray:
        return (values.diff(dim=0) if len(self.classes_) == 2 else values).numpy()


class TraceNormClassifier(LowRankClassifier):
    """Multinomial logistic regression with low-rank weights, solved to a certified duality gap by `tn.fit`.

    Give at most one of `lam_ratio` (0.05 by default), `lam`, `radius` and `target_risk`. `class_weight` is "balanced"
    or a dict, and multiplies the sample weights. The other parameters are those of `tn.fit`, where `fit_intercept`,
    `random_state` and `verbose` are called `intercept`, `seed` and `progress`. `tol=None` is 1e-3, and 1e-12 where
    the data is so small that this costs next to nothing.

    Attributes:
        classes_: the labels that have any weight, sorted.
        model_: the `tn.LowRankLinear`.
        result_: the `tn.FitResult`, whose `lam`, `gap` and `iterations` are also `lam_`, `gap_` and `n_iter_`.
        rank_: the width of `transform`.
        coef_, intercept_: as in scikit-learn's `LogisticRegression`.
    """

    def __init__(
        self,
        *,
        lam_ratio: float | None = None,
        lam: float | None = None,
        radius: float | None = None,
        target_risk: float | None = None,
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
        self.lam_ratio, self.lam, self.radius, self.target_risk = lam_ratio, lam, radius, target_risk
        self.class_weight, self.loss, self.solver = class_weight, loss, solver
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.tol, self.max_iter, self.max_rank = tol, max_iter, max_rank
        self.device, self.memory_budget, self.random_state, self.verbose = device, memory_budget, random_state, verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to X (n, d), dense or sparse, and labels y (n,)."""
        self._solve(*self._training_data(X, y, sample_weight))
        return self
