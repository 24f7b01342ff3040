"""The classifier with nothing to choose."""

from dataclasses import dataclass
from typing import Any, Self

from tracenorm_torch.checks import check_number, warning_as
from tracenorm_torch.driver.solver import pass_on_interrupt
from tracenorm_torch.matrix.tune.fit import tune
from tracenorm_torch.sklearn.base import EstimatorConvergenceWarning
from tracenorm_torch.sklearn.classifier import LowRankClassifier


@dataclass(kw_only=True, repr=False, eq=False)
class TunedClassifier(LowRankClassifier):
    """The linear classifier of `tn.tune`, with calibrated probabilities.

    It chooses standardising, whitening, ridge and lam on held-out rows, prefers the smaller model among near ties,
    and refits to all rows with a certificate. Its scores are calibrated too. For many labels a row, `predict`
    compares the probabilities with `model_.thresholds`.

    The parameters and attributes not listed here are as in `TraceNormClassifier`.

    Parameters
    ----------
    validation_fraction : float, default=None
        The share of the rows to hold out, at most 0.5.
    folds : int, default=None
        The number of folds of a cross-validation, instead. With neither, a fifth of the rows is held out, or with
        under 4,000 rows there are five folds. A class's only example is never held out.
    metric : str, default=None
        What chooses: "log_loss" at the best temperature by default, "accuracy", "balanced_accuracy" or "top5". For
        many labels a row "log_loss", "precision_at_1", "precision_at_3", "precision_at_5", "map", "micro_f1" or
        "macro_f1".
    max_rank : int, default=None
        A limit on the model's rank. Where it binds, the certificate is that of L2 on a fixed projection.
    max_seconds : float, default=None
        A limit on the time. A model on all the classes comes first, and then better ones.
    class_weight : dict or "balanced", default=None
        It multiplies the sample weights. It is "balanced" by default if the metric is "balanced_accuracy". Not for
        many labels a row.
    solver : tn.BlockConditionalGradient, default=None
        One with other settings, for the refit.
    tol : float, default=1e-3
        The relative duality gap of the refit. Stopping short of it gives a `ConvergenceWarning`.
    max_iter : int, default=None
        A limit on the refit's iterations; by default the solver's own.
    random_state : int, RandomState or None, default=0
        Draws the held-out rows and the sketches. None is the same as 0.

    Attributes
    ----------
    tuning_ : tn.TuneResult
        The `settings` that were chosen, and all `trials`. It prints as a table.
    temperature_ : float
        What calibration divided the weights by. `coef_`, `intercept_` and `decision_function` include it.

    Examples
    --------
    >>> import tracenorm_torch as tn
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> classifier = tn.sklearn.TunedClassifier(validation_fraction=0.3).fit(X, y)
    >>> classifier.predict(X[:2]).tolist(), classifier.tuning_.best.converged
    ([0, 0], True)
    """

    validation_fraction: float | None = None
    folds: int | None = None
    metric: str | None = None
    max_seconds: float | None = None
    tol: float = 1e-3

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose the settings, and fit to all rows. X and y are as for `TraceNormClassifier`.

        `sample_weight` also weighs the held-out scores. Rows with one label in `groups`, such as a patient's, are held
        out only together.
        """
        if (share := self.validation_fraction) is not None:
            check_number("validation_fraction", share, above=0)
            if self.folds is not None:
                raise ValueError("give either validation_fraction or folds, not both")
        X, y, weights = self._training_data(X, y, sample_weight)
        options = self._fit_options()
        del options["validation_fraction"]
        if self.class_weight is not None:
            options["class_weight"] = {}  # it is in the weights already, and no metric's default may replace it
        with warning_as(EstimatorConvergenceWarning):
            tuned = tune(X, y, validation=share, groups=groups, sample_weight=weights, **options)
        pass_on_interrupt(tuned.status)
        self._keep(tuned.best)
        self.tuning_, self.temperature_ = tuned, tuned.model.temperature
        return self
