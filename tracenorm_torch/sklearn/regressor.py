"""The regressor."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import validate_data

from tracenorm_torch.losses import Squared
from tracenorm_torch.sklearn.base import ACCEPTED, LowRankEstimator, SingleFitParameters


@dataclass(kw_only=True, repr=False, eq=False)
class TraceNormRegressor(MultiOutputMixin, RegressorMixin, LowRankEstimator, SingleFitParameters):
    """Linear regression of many outputs that share a few directions, solved to a certified duality gap by `tn.fit`.

    It minimises the weighted mean loss + lam·‖W‖ + ridge·‖W‖²_F / 2, with the trace norm by default.

    Its parameters and attributes are those of `TraceNormClassifier`, without `class_weight` and `classes_`. `loss` is
    `Squared()` by default.

    Attributes
    ----------
    coef_ : ndarray of shape (k, d), or (d,) if y had one dimension
        The dense weights, multiplied out at each reading.
    intercept_ : ndarray of shape (k,), or a float
        The intercept.

    Examples
    --------
    >>> import tracenorm_torch as tn
    >>> from sklearn.datasets import load_linnerud
    >>> X, y = load_linnerud(return_X_y=True)
    >>> regressor = tn.sklearn.TraceNormRegressor(lam_ratio=0.5).fit(X, y)
    >>> regressor.rank_, regressor.predict(X).shape
    (1, (20, 3))
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to dense or sparse X (n, d), and targets y (n, k) or (n,)."""
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **ACCEPTED)
        self._has_one_target = y.ndim == 1
        self._solve(X, y[:, None] if self._has_one_target else y, sample_weight)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The targets, with the dimensions of the y that was fitted."""
        X = self._checked(X)
        values = self.model_.predict(X)
        return values[:, 0] if self._has_one_target else values

    def _fit_options(self) -> dict[str, Any]:
        """With the loss named, `tn.fit` does not warn that whole numbers may be labels."""
        return super()._fit_options() | {"loss": Squared() if self.loss is None else self.loss}

    def _per_target(self, values: torch.Tensor) -> Any:
        return values.numpy()[0] if self._has_one_target else values.numpy()
