"""What the estimators share: their parameters, the way into `tn.fit`, and scikit-learn's attributes.

Parameters are dataclass fields, whose constructor only stores them, as scikit-learn demands. A pickle that is older
than a parameter gets the field's default.
"""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning as SklearnConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from tracenorm_torch.checks import ConvergenceWarning, warning_as
from tracenorm_torch.driver.solver import pass_on_interrupt
from tracenorm_torch.losses import Loss
from tracenorm_torch.matrix.fit import fit
from tracenorm_torch.matrix.options import note_class_weight
from tracenorm_torch.matrix.result import FitResult
from tracenorm_torch.matrix.solvers.base import MatrixSolver
from tracenorm_torch.models.base import keeping_certificate
from tracenorm_torch.penalties import Penalty
from tracenorm_torch.runtime.devices import Device

ACCEPTED = {"accept_sparse": "csr", "dtype": [np.float64, np.float32, np.float16]}  # none of which is copied
_FIT_NAMES = {"fit_intercept": "intercept", "verbose": "progress", "random_state": "seed"}


class EstimatorConvergenceWarning(ConvergenceWarning, SklearnConvergenceWarning):
    """An estimator's fit stopped short. A filter on either library's `ConvergenceWarning` catches it."""


@dataclass(kw_only=True, repr=False, eq=False)
class PenaltyParameters:
    """What `TunedClassifier` chooses by itself, apart from lam."""

    ridge: float = 0.0
    penalty: Penalty | None = None
    standardize: bool | None = None
    whiten: float = 0.0


@dataclass(kw_only=True, repr=False, eq=False)
class SingleFitParameters(PenaltyParameters):
    """With the four ways to state lam."""

    lam_ratio: float | None = None
    lam: float | None = None
    radius: float | None = None
    target_risk: float | None = None


@dataclass(kw_only=True, repr=False, eq=False)
class LowRankEstimator(BaseEstimator):
    """An estimator whose parameters, apart from `class_weight`, are options of `tn.fit`."""

    loss: Loss | None = None
    solver: MatrixSolver[Any] | None = None
    fit_intercept: bool = True
    tol: float | None = None
    max_iter: int | None = None
    max_rank: int | None = None
    device: Device = None
    memory_budget: float | str | None = None
    random_state: Any = 0
    verbose: bool = False

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def _fit_options(self) -> dict[str, Any]:
        """The parameters under the names of `tn.fit`, which takes None for its own default."""
        given = self.get_params(deep=False)
        options = {_FIT_NAMES.get(name, name): value for name, value in given.items() if name != "class_weight"}
        return options | {"seed": seed_of(options["seed"]), "progress": bool(options["progress"])}

    def _solve(self, X: Any, y: np.ndarray, weights: Any) -> None:
        with warning_as(EstimatorConvergenceWarning):
            self._keep(fit(X, y, sample_weight=weights, **self._fit_options()))

    def _keep(self, result: FitResult) -> None:
        pass_on_interrupt(result.status)
        model = result.model
        with keeping_certificate(model):  # a direction's sign is arbitrary: fix it, so that equal fits embed alike
            signs = model.left.gather(0, model.left.abs().argmax(0, keepdim=True)).sign()
            model.left.mul_(signs)
            model.right.mul_(signs)
            if model.link == "softmax" and model.bias is not None:  # so is a shift of all the scores
                model.bias.sub_(model.bias.mean())
        if hasattr(self, "feature_names_in_"):
            model.inputs["columns"] = self.feature_names_in_.tolist()
        note_class_weight(model, getattr(self, "class_weight", None))
        self.result_, self.model_, self.rank_ = result, model, model.rank
        self.lam_, self.gap_, self.n_iter_ = result.lam, result.gap, result.iterations

    def _checked(self, X: Any) -> Any:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, ensure_all_finite=False, **ACCEPTED)  # the model checks that

    def _per_target(self, values: torch.Tensor) -> Any:
        """From an entry or row for each of the model's scores to scikit-learn's shape."""
        raise NotImplementedError

    @property
    def coef_(self) -> np.ndarray:
        """The dense weights, multiplied out at each reading."""
        check_is_fitted(self)
        with torch.no_grad():
            return self._per_target(self.model_.weight.cpu() / self.model_.temperature)

    @property
    def intercept_(self) -> np.ndarray:
        """The intercept, which is 0 if none was fitted."""
        check_is_fitted(self)
        model = self.model_
        bias = model.right.new_zeros(model.out_features) if model.bias is None else model.bias.detach()
        return self._per_target(bias.cpu() / model.temperature)


def seed_of(random_state: Any) -> int | None:
    """None stays None, so that NumPy's global generator is left alone."""
    if random_state is None:
        return None
    return int(random_state if isinstance(random_state, Integral) else check_random_state(random_state).randint(2**31))
