"""The ways to a tuned linear classifier that alternatives.py compares.

Each sweep fits nine tenths of the rows, records every model that is the best so far on the other tenth, and records
last its refit to all rows. Strengths are scikit-learn's C: the penalty is ‖W‖² / (2·C·n) beside the mean loss.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np
import probe
import torch
from isolation import Job
from linear_models import Dense, dense

import tracenorm_torch as tn

USUAL_STRENGTHS = np.logspace(-6, 5, 45)  # DINOv2's protocol (Oquab and others, 2023)
FEW_STRENGTHS = np.logspace(-4, 4, 10)  # LogisticRegressionCV's
TOL = 1e-3  # relative, as ours
MOST_ITERATIONS = 1000
PROBE_CHUNK = 4096  # rows
PATIENCE = 2

Fit = Callable[[float, Dense | None], Dense]  # from C and a model to start at
Prepare = Callable[[np.ndarray, np.ndarray], Fit]  # it may overwrite X


def split(y: np.ndarray) -> list[np.ndarray]:
    """The rows to fit and the rows to hold out: a tenth, or one of each class if that is more."""
    from sklearn.model_selection import train_test_split

    return train_test_split(np.arange(len(y)), test_size=max(len(y) // 10, y.max() + 1), stratify=y, random_state=0)


def ours(job: Job) -> None:
    tune = tn.tune  # loads its modules
    job.count_memory_from_here()
    job.start()
    tuned = tune(job.X, job.y, progress=False)
    facts = {"chose": str(tuned.settings), "status": str(tuned.best.status)}
    job.record(model=tuned.model, is_refit=True, is_calibrated=True, **facts)


def our_l2_path(job: Job) -> None:
    (fitted, held), fit_path = split(job.y), tn.fit_path
    options = {"penalty": tn.penalties.L2(), "seed": 0, "progress": False}
    job.count_memory_from_here()
    job.start()
    lams, validation = 1 / (FEW_STRENGTHS * len(fitted)), (job.X[held], job.y[held])
    path = fit_path(job.X[fitted], job.y[fitted], lams=lams, validation=validation, patience=None, **options)
    best, C = path.best.model, FEW_STRENGTHS[path.best_index]
    del path
    job.record(model=best, chose=f"C = {C:.3g}")
    refit = tn.fit(job.X, job.y, lam=1 / (C * len(job.y)), init=best, **options)
    job.record(model=refit.model, chose=f"C = {C:.3g}", status=str(refit.status), is_refit=True)


def sweep(job: Job, prepare: Prepare, strengths: np.ndarray, warm: bool, patience: float = math.inf) -> None:
    """Choose by held-out accuracy, then loss. Stop once `patience` strengths in a row have improved neither."""
    fitted, held = split(job.y)
    warnings.simplefilter("ignore")
    job.count_memory_from_here()
    job.start()
    fit, X_held, y_held = prepare(job.X[fitted], job.y[fitted]), job.X[held], job.y[held]
    model, top, least_loss, failures = None, (-math.inf, 0.0), math.inf, 0
    for C in strengths:
        model = fit(C, model if warm else None)
        accuracy, loss = _accuracy_and_loss(X_held @ model[0] + model[1], y_held)
        failures = 0 if accuracy > top[0] or loss < least_loss else failures + 1
        least_loss = min(least_loss, loss)
        if (accuracy, -loss) > top:
            top, best, best_C = (accuracy, -loss), model, C
            job.record(model=best, chose=f"C = {C:.3g}")
        else:
            job.record()
        if failures >= patience:
            break
    del fit
    refit = prepare(job.X, job.y)(best_C, best if warm else None)
    job.record(model=refit, chose=f"C = {best_C:.3g}", is_refit=True)


def _accuracy_and_loss(scores: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    shifted = scores - scores.max(1, keepdims=True)  # in NumPy, so that torch's threads never vie with a peer's
    losses = np.log(np.exp(shifted).sum(1)) - shifted[np.arange(len(y)), y]
    return float((scores.argmax(1) == y).mean()), float(losses.mean())


def _as_peers_keep_it(model: Dense) -> Dense:
    weights, bias = model
    return (2 * weights[:, 1:], 2 * bias[1:]) if len(bias) == 2 else (weights, bias)


def scikit_learn(job: Job, strengths: np.ndarray, warm: bool) -> None:
    from sklearn.linear_model import LogisticRegression

    # Its tolerance of 1e-4 is absolute, and with many classes the very first gradient can be below that.
    tol = 1e-4 if (first := _largest_first_gradient(job.X, job.y)) >= 1e-3 else first / 100

    def prepare(X: np.ndarray, y: np.ndarray) -> Fit:
        def fit(C: float, start: Dense | None) -> Dense:
            model = LogisticRegression(C=C, tol=tol, max_iter=MOST_ITERATIONS, warm_start=True)
            if start is not None:
                weights, model.intercept_ = _as_peers_keep_it(start)
                model.coef_ = weights.T
            model.fit(X, y)
            return dense(model.coef_.T, model.intercept_)

        return fit

    sweep(job, prepare, strengths, warm)


def _largest_first_gradient(X: np.ndarray, y: np.ndarray) -> float:
    mean = X.mean(0)
    return max(float(np.abs((X[y == label] - mean).sum(0)).max()) for label in np.unique(y)) / len(y)


def torch_probe(job: Job) -> None:
    """On centred and scaled features, which give the same model sooner. A fit ends when a round gains under TOL."""
    torch.set_flush_denormal(True)  # a softmax over many classes underflows, and denormals slow the next product
    torch.optim.LBFGS([torch.zeros(1)])  # the first optimiser loads many modules

    def prepare(features: np.ndarray, labels: np.ndarray) -> Fit:
        X, y = torch.from_numpy(features), torch.from_numpy(labels).long()
        mean, scale = probe.normalise(X)

        def fit(C: float, start: Dense | None) -> Dense:
            if start is None:
                bias = torch.bincount(y).to(X.dtype).log()
                weights = X.new_zeros(X.shape[1], len(bias))
            else:
                weights, bias = map(torch.from_numpy, start)
                weights, bias = weights * scale, bias + mean @ weights
            rounds, last = probe.descend(X, y, weights, bias, 1 / (C * len(y) * scale**2), PROBE_CHUNK), None
            for values in islice(rounds, MOST_ITERATIONS // probe.ROUND):
                if (values[0] if last is None else last) - min(values) <= TOL * min(values):
                    break
                last = min(values)
            weights = weights.detach() / scale
            return weights.numpy(), (bias.detach() - mean @ weights).numpy()

        return fit

    sweep(job, prepare, FEW_STRENGTHS, warm=True, patience=PATIENCE)


def cyanure(job: Job, solver: str) -> None:
    """On centred features, to a relative duality gap like ours."""
    from cyanure.estimators import Classifier

    loss = "multiclass-logistic" if job.y.max() > 1 else "logistic"
    options = {"loss": loss, "penalty": "l2", "solver": solver, "tol": TOL, "n_threads": torch.get_num_threads()}

    def prepare(X: np.ndarray, y: np.ndarray) -> Fit:
        mean = X.mean(0)
        X -= mean

        def fit(C: float, start: Dense | None) -> Dense:
            model = Classifier(lambda_1=1 / (C * len(y)), warm_start=True, verbose=False, **options)
            if start is not None:
                model.coef_, bias = _as_peers_keep_it(start)
                model.intercept_ = bias + mean @ model.coef_
            model.fit(X, y)
            weights, bias = dense(model.coef_, model.intercept_)
            return weights, bias - mean @ weights

        return fit

    sweep(job, prepare, FEW_STRENGTHS, warm=True, patience=PATIENCE)


@dataclass(frozen=True)
class Contender:
    label: str
    variants: dict[str, Callable[[Job], None]]  # by name; the default comes first


CYANURE_SOLVERS = ("auto", "qning-ista", "catalyst-miso")
CONTENDERS = {
    "tune": Contender("tn.tune", {"": ours}),
    "path": Contender("tn.fit_path, 10 of L2", {"": our_l2_path}),
    "sklearn-warm": Contender("scikit-learn, 10 warm", {"": partial(scikit_learn, strengths=FEW_STRENGTHS, warm=True)}),
    "sklearn-cold": Contender(
        "scikit-learn, 45 cold", {"": partial(scikit_learn, strengths=USUAL_STRENGTHS, warm=False)}
    ),
    "torch": Contender("torch L-BFGS probe", {"": torch_probe}),
    "cyanure": Contender("Cyanure", {solver: partial(cyanure, solver=solver) for solver in CYANURE_SOLVERS}),
}
