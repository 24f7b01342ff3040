"""The classifier with nothing to choose."""

from typing import Any, Self

from tracenorm_torch.checks import check_number, warning_as
from tracenorm_torch.linalg.operators.conversion import Device
from tracenorm_torch.losses import Loss
from tracenorm_torch.matrix.solvers.base import MatrixSolver
from tracenorm_torch.matrix.tune.fit import tune
from tracenorm_torch.sklearn.base import EstimatorConvergenceWarning, pass_on_interrupt
from tracenorm_torch.sklearn.classifier import ClassWeight, LowRankClassifier


class TunedClassifier(LowRankClassifier):
    """The linear classifier of `tn.tune`, with calibrated probabilities.

    It chooses standardising, whitening, ridge and lam on held-out rows, prefers the smaller model among near ties,
    and refits to all rows with a certificate. Its scores are calibrated too. For many labels a row, `predict`
    compares the probabilities with `model_.thresholds`.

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
    loss : tn.losses.Loss, default=None
        `Multinomial()` by default, or `Logistic()` for many labels a row.
    solver : tn.BlockConditionalGradient, default=None
        One with other settings, for the refit.
    fit_intercept : bool, default=True
        Whether to fit one. It is never penalised.
    tol : float, default=1e-3
        The relative duality gap of the refit. Stopping short of it gives a `ConvergenceWarning`.
    max_iter : int, default=None
        A limit on the refit's iterations; by default the solver's own.
    device : str or torch.device, default=None
        Where to work; by default the CPU. Predictions are NumPy arrays in any case.
    memory_budget : float or str, default=None
        Bytes, or text such as "4GiB", for temporaries; half of the free memory by default.
    random_state : int, RandomState or None, default=0
        Draws the held-out rows and the sketches. None is the same as 0.
    verbose : bool, default=False
        Whether to show a progress line.

    Attributes
    ----------
    tuning_ : tn.TuneResult
        The `settings` that were chosen, and all `trials`. It prints as a table.
    temperature_ : float
        What calibration divided the weights by. `coef_`, `intercept_` and `decision_function` include it.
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
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> classifier = TunedClassifier(validation_fraction=0.3).fit(X, y)
    >>> classifier.predict(X[:2]).tolist(), classifier.tuning_.best.converged
    ([0, 0], True)
    """

    def __init__(
        self,
        *,
        validation_fraction: float | None = None,
        folds: int | None = None,
        metric: str | None = None,
        max_rank: int | None = None,
        max_seconds: float | None = None,
        class_weight: ClassWeight = None,
        loss: Loss | None = None,
        solver: MatrixSolver[Any] | None = None,
        fit_intercept: bool = True,
        tol: float = 1e-3,
        max_iter: int | None = None,
        device: Device = None,
        memory_budget: float | str | None = None,
        random_state: Any = 0,
        verbose: bool = False,
    ) -> None:
        self.validation_fraction, self.folds, self.metric = validation_fraction, folds, metric
        self.max_rank, self.max_seconds = max_rank, max_seconds
        self.class_weight, self.loss, self.solver, self.fit_intercept = class_weight, loss, solver, fit_intercept
        self.tol, self.max_iter = tol, max_iter
        self.device, self.memory_budget, self.random_state, self.verbose = device, memory_budget, random_state, verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose the settings, and fit the model to all rows.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n, d)
            The features.
        y : array-like of shape (n,), or {array-like, sparse matrix} of shape (n, k)
            The labels, or for many labels a row a matrix of 0 and 1.
        sample_weight : array-like of shape (n,), default=None
            Weights of at least 0. They also weigh the held-out scores.
        groups : array-like of shape (n,), default=None
            Rows of one group, such as a patient's, are held out only together.

        Returns
        -------
        self
            The fitted estimator.

        Raises
        ------
        ValueError
            If a parameter or the data is bad.
        """
        if (share := self.validation_fraction) is not None:
            check_number("validation_fraction", share, above=0)
            if self.folds is not None:
                raise ValueError("give either validation_fraction or folds, not both")
        X, y, weights = self._training_data(X, y, sample_weight)
        options = self._fit_options()
        del options["validation_fraction"]
        if groups is not None:
            options["groups"] = groups
        if self.class_weight is not None:
            options["class_weight"] = {}  # it is in the weights already, and no metric's default may replace it
        with warning_as(EstimatorConvergenceWarning):
            tuned = tune(X, y, validation=share, sample_weight=weights, **options)
        pass_on_interrupt(tuned.status)
        if self.class_weight is not None:
            tuned.settings["class_weight"] = self.class_weight
        self._keep(tuned.best)
        self.tuning_, self.temperature_ = tuned, tuned.model.temperature
        return self
