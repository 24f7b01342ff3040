"""The classifier."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import ClassifierMixin, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d, validate_data

from tracenorm_torch.losses import Logistic, Loss
from tracenorm_torch.losses.base import LINKS_WITHOUT_PROBABILITIES, LOGIT_SCALES, check_loss
from tracenorm_torch.models.low_rank import chosen_labels
from tracenorm_torch.sklearn.base import ACCEPTED, LowRankEstimator, SingleFitParameters
from tracenorm_torch.targets import as_array, as_weights, distinct_labels

ClassWeight = dict[Any, float] | str | None


def _has_probabilities(classifier: Any) -> bool:
    if classifier._is_multi_label:
        return getattr(classifier._loss, "link", None) in LOGIT_SCALES
    return getattr(classifier.loss, "link", None) not in LINKS_WITHOUT_PROBABILITIES


@dataclass(kw_only=True, repr=False, eq=False)
class LowRankClassifier(ClassNamePrefixFeaturesOutMixin, ClassifierMixin, TransformerMixin, LowRankEstimator):
    """All of a classifier but the choice of lam."""

    class_weight: ClassWeight = None

    _indicator_dtype: np.dtype | None = field(default=None, init=False)  # y's, if it was a matrix of labels

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        tags.classifier_tags.multi_label = self.loss is None or getattr(self.loss, "two_class", False)
        return tags

    def decision_function(self, X: Any) -> np.ndarray:
        """The scores X @ coef_.T + intercept_, (n, k). For two classes (n,): the later's score less the earlier's."""
        X = self._checked(X)
        with torch.no_grad():
            scores = self.model_(X).cpu().numpy()
        return scores[:, 1] - scores[:, 0] if self._is_binary else scores

    def predict(self, X: Any) -> np.ndarray:
        """The class with the highest score, (n,); or for many labels a row a dense matrix of 0 and 1, (n, k)."""
        X = self._checked(X)
        if not self._is_multi_label:
            return self.model_.predict(X).astype(self.classes_.dtype)
        with torch.no_grad():
            return chosen_labels(self.model_, self.model_(X)).cpu().numpy().astype(self._indicator_dtype)

    @available_if(_has_probabilities)
    def predict_proba(self, X: Any) -> np.ndarray:
        """The probabilities (n, k), in the order of `classes_`. With many labels a row they need not sum to 1.

        A loss that gives none, such as `SquaredHinge()`, leaves this method out.
        """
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

    @property
    def _is_multi_label(self) -> bool:
        return self._indicator_dtype is not None

    @property
    def _is_binary(self) -> bool:
        return len(self.classes_) == 2 and not self._is_multi_label

    @property
    def _loss(self) -> Loss | None:
        return Logistic() if self.loss is None and self._is_multi_label else self.loss

    def _fit_options(self) -> dict[str, Any]:
        return super()._fit_options() | {"loss": self._loss}

    def _training_data(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        """Checked data, and each row's sample weight times its class's weight."""
        X, y = validate_data(self, X, y, multi_output=True, **ACCEPTED)
        y = as_array(y, "y", X.shape[0])
        weights = as_weights(sample_weight, len(y)).numpy()
        if y.ndim == 2 and y.shape[1] > 1:
            y = self._checked_indicators(y)
            self.classes_, self._indicator_dtype = np.arange(y.shape[1]), y.dtype
            return X, y, weights
        y = column_or_1d(y, warn=True)
        if y.dtype == object:
            distinct_labels(y)  # it names a missing label's row, where scikit-learn would fail to sort
        check_classification_targets(y)
        weights = weights * self._class_weights(y, weights)
        self.classes_, self._indicator_dtype = np.unique(y[weights > 0]), None
        return X, y, weights

    def _checked_indicators(self, y: np.ndarray) -> np.ndarray:
        if len(bad := np.argwhere((y != 0) & (y != 1))):
            row, column = bad[0]
            raise ValueError(
                f"a y of several columns must hold only 0 and 1, for many labels a row, but y[{row}, {column}] is "
                f"{y.item(row, column)!r}: for several sets of classes use sklearn.multioutput.MultiOutputClassifier"
            )
        if self.class_weight is not None:
            raise ValueError("class_weight needs one label a row: for a matrix of labels use sample_weight")
        if self.loss is not None and not check_loss(self.loss).two_class:
            raise ValueError(f"a matrix of labels needs a two-class loss, such as Logistic(), not {self.loss!r}")
        return y.astype(np.int64) if y.dtype == object else y

    def _class_weights(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weight of each row's class."""
        labels, codes = np.unique(y, return_inverse=True)
        if self.class_weight == "balanced":
            totals = np.bincount(codes, weights)
            factors = np.divide(1, totals, out=np.zeros_like(totals), where=totals > 0)
        else:
            factors = compute_class_weight(self.class_weight, classes=labels, y=y)
        if not (np.isfinite(factors) & (factors >= 0)).all():
            raise ValueError(f"class_weight must hold finite numbers of at least 0, not {self.class_weight}")
        return factors[codes]

    def _per_target(self, values: torch.Tensor) -> np.ndarray:
        return (values.diff(dim=0) if self._is_binary else values).numpy()


@dataclass(kw_only=True, repr=False, eq=False)
class TraceNormClassifier(LowRankClassifier, SingleFitParameters):
    """Multinomial logistic regression with low-rank weights, solved to a certified duality gap by `tn.fit`.

    It minimises the weighted mean loss + lam·‖W‖ + ridge·‖W‖²_F / 2, with the trace norm by default.
    `TunedClassifier` chooses the settings for you, and is usually more accurate.

    Give at most one of `lam_ratio`, `lam`, `radius` and `target_risk`; with none, `lam_ratio` is 0.05. Those are as in
    `tn.fit`, and so are `ridge`, `penalty`, `solver`, `standardize`, `whiten`, `max_iter`, `max_rank` and
    `memory_budget`.

    Parameters
    ----------
    class_weight : dict or "balanced", default=None
        It multiplies the sample weights. "balanced" gives each class the same total. Not for many labels a row.
    loss : tn.losses.Loss, default=None
        `Multinomial()` by default, or `Logistic()` for many labels a row.
    fit_intercept : bool, default=True
        Whether to fit one. It is never penalised.
    tol : float, default=None
        The relative duality gap to reach. None means 1e-3. Stopping short of it gives a `ConvergenceWarning`.
    device : str or torch.device, default=None
        Where to work; by default the CPU. Predictions are NumPy arrays in any case.
    random_state : int, RandomState or None, default=0
        Seeds the solver's sketches. None draws afresh.
    verbose : bool, default=False
        Whether to show a progress line.

    Attributes
    ----------
    classes_ : ndarray of shape (k,)
        The labels that have any weight, sorted. For many labels a row, the numbers of y's columns.
    coef_ : ndarray of shape (k, d), or (1, d) for two classes
        The dense weights, multiplied out at each reading.
    intercept_ : ndarray of shape (k,), or (1,) for two classes
        The intercept.
    model_ : tn.LowRankLinear
        The fitted layer. `model_.save(path)` writes a file that `tn.load` reads.
    result_ : tn.FitResult
        The fit to all rows, with its certificate.
    rank_ : int
        The model's rank.
    lam_, gap_, n_iter_ : float, float, int
        The result's `lam`, `gap` and `iterations`.
    n_features_in_ : int
        d, the number of features.
    feature_names_in_ : ndarray of shape (d,)
        The columns' names, if X had any.

    Examples
    --------
    >>> import tracenorm_torch as tn
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> classifier = tn.sklearn.TraceNormClassifier(lam_ratio=0.03, ridge=1e-4, whiten=1.0).fit(X, y)
    >>> classifier.predict(X[:2]).tolist(), classifier.gap_ <= 1e-3
    ([0, 0], True)
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to dense or sparse X (n, d), and labels y (n,) or for many labels a row a matrix (n, k) of 0 and 1."""
        self._solve(*self._training_data(X, y, sample_weight))
        return self
