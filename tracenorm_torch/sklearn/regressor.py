"""The regressor."""

from typing import Any, Self

import numpy as np
import torch
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import validate_data

from tracenorm_torch.linalg.operators.conversion import Device
from tracenorm_torch.losses import Loss, Squared
from tracenorm_torch.matrix.solvers.base import MatrixSolver
from tracenorm_torch.penalties import Penalty
from tracenorm_torch.sklearn.base import ACCEPTED, LowRankEstimator


class TraceNormRegressor(MultiOutputMixin, RegressorMixin, LowRankEstimator):
    """Linear regression of many outputs that share a few directions, solved to a certified duality gap by `tn.fit`.

    It minimises the weighted mean loss + lam·‖W‖ + ridge·‖W‖²_F / 2, with the trace norm by default.

    Parameters
    ----------
    lam_ratio : float, default=None
        lam as a share of `tn.lambda_max`. Give at most one of this and the next three; with none, it is 0.05.
    lam : float, default=None
        The penalty's weight.
    radius : float, default=None
        Find the least mean loss with ‖W‖ at most this.
    target_risk : float, default=None
        Find the least ‖W‖ with at most this mean loss.
    ridge : float, default=0.0
        The weight of ‖W‖²_F / 2 beside the trace norm.
    loss : tn.losses.Loss, default=None
        `Squared()` by default.
    penalty : tn.penalties.Penalty, default=None
        A norm, `TraceNorm()` by default, or `L2()` for lam·‖W‖²_F / 2 alone.
    solver : solver, default=None
        Such as `tn.BlockConditionalGradient()`. By default the quickest that suits the penalty.
    fit_intercept : bool, default=True
        Whether to fit one. It is never penalised.
    standardize : bool, default=None
        Penalise the weights of features scaled to unit variance. The model takes X as given. By default only if no
        strength is given and one column would dominate; `result_.note` then says so.
    whiten : float, default=0.0
        Penalise the weights of whitened features, as in `tn.fit`. 0.1 and 1 are usual. The model takes X as given.
    tol : float, default=None
        The relative duality gap to reach. None means 1e-3. Stopping short of it gives a `ConvergenceWarning`.
    max_iter : int, default=None
        A limit on a fit's iterations; by default the solver's own.
    max_rank : int, default=None
        A limit on the model's rank.
    device : str or torch.device, default=None
        Where to work; by default the CPU. Predictions are NumPy arrays in any case.
    memory_budget : float or str, default=None
        Bytes, or text such as "4GiB", for temporaries; half of the free memory by default.
    random_state : int, RandomState or None, default=0
        Seeds the solver's sketches. None draws afresh.
    verbose : bool, default=False
        Whether to show a progress line.

    Attributes
    ----------
    coef_ : ndarray of shape (k, d), or (d,) if y had one dimension
        The dense weights, multiplied out at each reading.
    intercept_ : ndarray of shape (k,), or a float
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
    >>> from sklearn.datasets import load_linnerud
    >>> X, y = load_linnerud(return_X_y=True)
    >>> regressor = TraceNormRegressor(lam_ratio=0.5).fit(X, y)
    >>> regressor.rank_, regressor.predict(X).shape
    (1, (20, 3))
    """

    def __init__(
        self,
        *,
        lam_ratio: float | None = None,
        lam: float | None = None,
        radius: float | None = None,
        target_risk: float | None = None,
        ridge: float = 0.0,
        loss: Loss | None = None,
        penalty: Penalty | None = None,
        solver: MatrixSolver[Any] | None = None,
        fit_intercept: bool = True,
        standardize: bool | None = None,
        whiten: float = 0.0,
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
        self.ridge, self.whiten, self.penalty = ridge, whiten, penalty
        self.tol, self.max_iter, self.max_rank = tol, max_iter, max_rank
        self.device, self.memory_budget, self.random_state, self.verbose = device, memory_budget, random_state, verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n, d)
            The features.
        y : array-like of shape (n, k) or (n,)
            The targets.
        sample_weight : array-like of shape (n,), default=None
            Weights of at least 0.

        Returns
        -------
        self
            The fitted estimator.

        Raises
        ------
        ValueError
            If a parameter or the data is bad.
        """
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **ACCEPTED)
        self._has_one_target = y.ndim == 1
        self._solve(X, y[:, None] if self._has_one_target else y, sample_weight)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predict the targets.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n, d)
            The features.

        Returns
        -------
        ndarray of shape (n, k) or (n,)
            With the dimensions of the y that was fitted.
        """
        X = self._checked(X)
        values = self.model_.predict(X)
        return values[:, 0] if self._has_one_target else values

    def _fit_options(self) -> dict[str, Any]:
        """With the loss named, `tn.fit` does not warn that whole numbers may be labels."""
        return super()._fit_options() | {"loss": Squared() if self.loss is None else self.loss}

    def _per_target(self, values: torch.Tensor) -> Any:
        return values.numpy()[0] if self._has_one_target else values.numpy()
