"""The classifiers that a user would tune instead. Each takes the training rows and returns a sweep's choices."""

import itertools
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import probe
import scipy.sparse
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sweep import Linear, logistic_strengths, rising_from, split, sweep
from threadpoolctl import threadpool_limits


def torch_probe(X, y):
    return probe.choices(torch.from_numpy(X), torch.from_numpy(y))


def scikit_learn(X, y):
    """Warm-started L-BFGS, on features at a scale that suits its absolute tolerance, and centred unless sparse."""
    moments = StandardScaler(with_mean=False).fit(X)
    mean, scale = moments.mean_.astype(np.float32), float(moments.var_.mean()) ** 0.5
    if scipy.sparse.issparse(X):
        mean, Z = 0 * mean, X / scale
    else:
        Z = (X - mean) / scale
    fitted, held = split(y)
    parts, estimator = {False: (Z[fitted], y[fitted]), True: (Z, y)}, LogisticRegression(warm_start=True, max_iter=300)

    def fit(C, start, on_all_rows):
        if start is not None:
            estimator.coef_, estimator.intercept_ = start.solution
        estimator.set_params(C=C * scale**2).fit(*parts[on_all_rows])
        weights = estimator.coef_.T / scale
        model = _linear(weights, estimator.intercept_ - mean @ weights)
        model.solution = estimator.coef_, estimator.intercept_
        return model

    def trial_seconds(threads):
        with threadpool_limits(threads):
            started = time.perf_counter()
            LogisticRegression(max_iter=3).fit(*parts[False])
            return time.perf_counter() - started

    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        threads = min([1, None], key=trial_seconds)  # its libraries' pools of threads can get in each other's way
        with threadpool_limits(threads):
            yield from sweep(fit, logistic_strengths(scale**2), X[held], torch.from_numpy(y[held]))


def liblinear(X, y):
    """One squared-hinge machine for each class, by scikit-learn's copy of LIBLINEAR. The threads share the classes."""
    X = scipy.sparse.csr_array(X, dtype=np.float64)
    fitted, held = split(y)
    parts = {False: (X[fitted], y[fitted]), True: (X, y)}

    def fit(C, start, on_all_rows):
        rows, labels = parts[on_all_rows]

        def one_class(label):
            machine = LinearSVC(C=C, dual=True, tol=0.1, random_state=0).fit(rows, labels == label)  # LIBLINEAR's tol
            return np.append(machine.coef_, machine.intercept_).astype(np.float32)

        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            solution = np.stack(list(pool.map(one_class, range(y.max() + 1))), axis=1)
        return _linear(solution[:-1], solution[-1])

    strengths = rising_from(len(y) / X.power(2).sum())  # from its default of 1, for rows of unit length
    return sweep(fit, strengths, X[held].astype(np.float32), torch.from_numpy(y[held]), watch_loss=False)


class LabelTree:
    """napkinXC's probabilistic label tree, kept in `folder`. Its scores are the best classes' log-probabilities."""

    TOP, FLOOR = 10, 1e-5

    def __init__(self, X, y, C, folder):
        from napkinxc.models import PLT

        self.classes, self.tree = int(y.max()) + 1, PLT(folder, liblinear_c=C, seed=0, threads=torch.get_num_threads())
        self.tree.fit(scipy.sparse.csr_matrix(X), y[:, None].tolist())
        self.nbytes = sum(file.stat().st_size for file in Path(folder).iterdir())

    def __call__(self, X):
        probabilities = np.full((X.shape[0], self.classes), self.FLOOR, np.float32)
        for row, best in zip(probabilities, self.tree.predict_proba(scipy.sparse.csr_matrix(X), self.TOP), strict=True):
            labels, values = zip(*best, strict=True)
            row[list(labels)] += values
        return torch.from_numpy(probabilities).log()


def napkinxc(X, y):
    """It writes its models under the current folder."""
    (fitted, held), count = split(y), itertools.count()

    def fit(C, start, on_all_rows):
        return LabelTree(*((X, y) if on_all_rows else (X[fitted], y[fitted])), C, f"tree-{next(count)}")

    return sweep(fit, rising_from(10.0), X[held], torch.from_numpy(y[held]), watch_loss=False)


def _linear(weights, bias):
    if len(bias) == 1:  # of two classes, scikit-learn keeps only the difference
        weights, bias = np.hstack([0 * weights, weights]), np.append(0, bias)
    return Linear(*(torch.from_numpy(np.ascontiguousarray(part, np.float32)) for part in (weights, bias)))


RIVALS = {"probe": torch_probe, "scikit-learn": scikit_learn, "liblinear": liblinear, "napkinxc": napkinxc}
