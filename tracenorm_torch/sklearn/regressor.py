"""The regressor."""

from typing import Any, Self

import numpy as np
import torch
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import validate_data

from tracenorm_torch.linalg.operators.conversion import Device
from tracenorm_torch.losses import Loss, Squared
from tracenorm_torch.matrix.solvers.base import MatrixSolver
from tracenorm_torch.sklearn.base import ACCEPTED, LowRankEstimator


class TraceNormRegressor(MultiOutputMixin, RegressorMixin, LowRankEstimator):
    """Linear regression of many outputs that share a few directions, solved to a certified duality gap by `tn.fit`.

    The loss is `Squared()` by default. Parameters and attributes are those of `TraceNormClassifier`, without the
    classes. `coef_` and `intercept_` are shaped as in scikit-learn's `LinearRegression`.
    """

    def __init__(
        self,
        *,
        lam_ratio: float | None = None,
        lam: float | None = None,
        radius: float | None = None,
        target_risk: float | None = None,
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
        self.loss, self.solver, self.fit_intercept, self.standardize = loss, solver, fit_intercept, standardize
        self.tol, self.max_iter, self.max_rank = tol, max_iter, max_rank
        self.device, self.memory_budget, self.random_state, self.verbose = device, memory_budget, random_state, verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to X (n, d), dense or sparse, and targets y (n, k) or (n,)."""
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **ACCEPTED)
        self._has_one_target = y.ndim == 1
        self._solve(X, y[:, None] if self._has_one_target else y, sample_weight)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predictions, with the dimensions of the y that was fitted."""
        X = self._checked(X)
        values = self.model_.predict(X)
        return values[:, 0] if self._has_one_target else values

    def _fit_options(self) -> dict[str, Any]:
        """With the loss named, `tn.fit` does not warn that whole numbers may be labels."""
        return super()._fit_options() | {"loss": Squared() if self.loss is None else self.loss}

    def _per_target(self, values: torch.Tensor) -> Any:
        return values.numpy()[0] if self._has_one_target else values.numpy()
