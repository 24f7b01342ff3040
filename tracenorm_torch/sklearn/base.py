"""What the estimators share: the way into `tn.fit`, and from its result to scikit-learn's attributes."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from tracenorm_torch.checks import ConvergenceWarning
from tracenorm_torch.driver.solver import Status
from tracenorm_torch.matrix.fit import fit
from tracenorm_torch.matrix.result import FitResult
from tracenorm_torch.models.base import keeping_certificate

ACCEPTED = {"accept_sparse": "csr", "dtype": [np.float64, np.float32, np.float16]}  # none of which is copied
_USUAL_TOL, _TIGHT_TOL = 1e-3, 1e-12
_TINY = 2**14  # n·d·k: up to here a few more iterations cost milliseconds
_FIT_NAMES = {"fit_intercept": "intercept", "verbose": "progress", "random_state": "seed"}


class LowRankEstimator(BaseEstimator):
    """An estimator whose parameters, apart from `class_weight`, are options of `tn.fit`."""

    tol: float | None
    max_iter: int | None
    solver: Any

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def _fit_options(self) -> dict[str, Any]:
        given = self.get_params(deep=False)
        options = {_FIT_NAMES.get(name, name): value for name, value in given.items() if name != "class_weight"}
        return options | {"seed": seed_of(options["seed"]), "progress": bool(options["progress"])}

    def _solve(self, X: Any, y: np.ndarray, weights: Any) -> None:
        options = self._fit_options()
        del options["tol"], options["max_iter"]
        self._keep(self._solved(partial(fit, X, y, sample_weight=weights, **options), X))

    @property
    def _tol(self) -> float:
        return _USUAL_TOL if self.tol is None else self.tol

    def _solved(self, solve: Callable[..., FitResult], X: Any) -> FitResult:
        """The fit. With default settings a tiny one goes on to full precision, so that equal problems agree."""
        result = finished(solve(tol=self._tol, max_iter=self.max_iter, init=None))
        is_tiny = X.dtype == np.float64 and X.shape[0] * X.shape[1] * result.model.out_features <= _TINY
        is_default = self.tol is None and self.max_iter is None and self.solver is None
        if not (is_tiny and is_default and result.status is Status.CONVERGED):
            return result
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            tight = finished(solve(tol=_TIGHT_TOL, max_iter=8, init=result.model))
            steps = result.iterations + tight.iterations
            tight = finished(solve(tol=0.0, max_iter=1, init=tight.model))  # weights are less accurate than the gap
        if tight.gap > max(result.gap, _TIGHT_TOL):
            return result
        tight.model.fit_info |= {"converged": True, "status": str(result.status)}  # the tol asked for was met
        return replace(tight, iterations=steps + tight.iterations, status=result.status, note=result.note)

    def _keep(self, result: FitResult) -> None:
        model = result.model
        with keeping_certificate(model):  # a direction's sign is arbitrary: fix it, so that equal fits embed alike
            signs = model.left.gather(0, model.left.abs().argmax(0, keepdim=True)).sign()
            model.left.mul_(signs)
            model.right.mul_(signs)
            if model.link == "softmax" and model.bias is not None:  # so is a shift of all the scores
                model.bias.sub_(model.bias.mean())
        if hasattr(self, "feature_names_in_"):
            model.inputs["columns"] = self.feature_names_in_.tolist()
        self.result_, self.model_, self.rank_ = result, model, model.rank
        self.lam_, self.gap_, self.n_iter_ = result.lam, result.gap, result.iterations

    def _checked(self, X: Any) -> Any:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **ACCEPTED)

    def _per_target(self, values: torch.Tensor) -> Any:
        """From an entry or row for each of the model's scores to scikit-learn's shape."""
        raise NotImplementedError

    @property
    def coef_(self) -> np.ndarray:
        """The dense weights, multiplied out at each reading."""
        check_is_fitted(self)
        with torch.no_grad():
            return self._per_target(self.model_.weight.cpu())

    @property
    def intercept_(self) -> np.ndarray:
        check_is_fitted(self)
        model = self.model_
        bias = model.right.new_zeros(model.out_features) if model.bias is None else model.bias.detach().clone()
        return self._per_target(bias.cpu())


def finished(result: FitResult) -> FitResult:
    """Ctrl-C is passed on: else a search would go on to its next fit."""
    if result.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result


def seed_of(random_state: Any) -> int | None:
    """None stays None, so that NumPy's global generator is left alone."""
    if random_state is None:
        return None
    return int(random_state if isinstance(random_state, Integral) else check_random_state(random_state).randint(2**31))
