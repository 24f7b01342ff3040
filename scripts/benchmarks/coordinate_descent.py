"""Lasso and ℓ1 logistic regression against skglm and scikit-learn, at equal objective.

    python scripts/benchmarks/coordinate_descent.py spam spam.csv
    python scripts/benchmarks/coordinate_descent.py features X_train.npy y_train.npy
    python scripts/benchmarks/coordinate_descent.py sparse
    python scripts/benchmarks/coordinate_descent.py first-call

Each peer gets the loosest tolerance, by factors of ten, that brings its objective within 1e-6 of the optimum.
tracenorm_torch runs with tol=1e-6, so its time includes proving that accuracy.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

import tracenorm_torch as tn

ACCURACY = 1e-6
LOSSES = {"lasso": tn.losses.Squared(), "logistic": tn.losses.Logistic()}
FIRST_CALL = """
import time, numpy as np
X = np.random.default_rng(0).normal(size=(4601, 57)); y = X[:, :5].sum(1)
{load}
began = time.perf_counter(); {call}; print(time.perf_counter() - began)
"""


def spam(path):
    table = pd.read_csv(path)
    X = table.drop(columns="type").to_numpy()
    return np.ascontiguousarray((X - X.mean(0)) / X.std(0)), np.where(table["type"] == "spam", 1.0, -1.0)


def features(X_path, y_path):
    """The lower half of the classes against the upper half."""
    X, y = np.load(X_path), np.load(y_path)
    return X, np.where(y > np.median(y), 1, -1).astype(X.dtype)


def synthetic_text(rows=20_000, columns=1_000_000, words=200):
    """Bags of words with Zipf's frequencies, labelled by a noisy rule on 2,000 of the commoner words."""
    random = np.random.default_rng(0)
    ranks, names = (columns ** random.random(rows * words)).astype(int), random.permutation(columns)
    where = np.arange(rows, dtype=np.int32).repeat(words), names[ranks].astype(np.int32)
    X = sparse.csc_matrix((np.ones(rows * words), where), shape=(rows, columns))
    X.data = np.log1p(X.data)
    rule = np.zeros(columns)
    rule[names[random.choice(np.arange(20, 20_000), 2000, replace=False)]] = random.normal(size=2000)
    scores = X @ rule
    return X, np.where(scores + 0.3 * scores.std() * random.normal(size=rows) > np.median(scores), 1.0, -1.0)


def peers(problem, X, lam):
    """For each peer, a function from a tolerance to an estimator."""
    import skglm
    from sklearn.linear_model import Lasso, LogisticRegression

    if problem == "lasso":
        makers = {
            "skglm": lambda tol: skglm.Lasso(lam, tol=tol, max_iter=200),
            "scikit-learn": lambda tol: Lasso(lam, tol=tol, max_iter=10**5),
            "Gram": lambda tol: Lasso(lam, tol=tol, max_iter=10**5, precompute=True),
        }
        return {name: make for name, make in makers.items() if name != "Gram" or not sparse.issparse(X)}
    # liblinear penalises its intercept, unless the intercept's column is large.
    options = {
        "C": 1 / (lam * X.shape[0]),
        "l1_ratio": 1,
        "intercept_scaling": 1e3,
        "max_iter": 1000,
        "random_state": 0,
    }
    return {
        "skglm": lambda tol: skglm.SparseLogisticRegression(lam, tol=tol, max_iter=200),
        "scikit-learn": lambda tol: LogisticRegression(solver="liblinear", tol=tol, **options),
    }


def objective(problem, X, y, lam, coef, intercept):
    coef = np.asarray(coef, dtype=np.float64).ravel()
    used = np.flatnonzero(coef)
    scores = X[:, used] @ coef[used] + float(np.ravel(intercept)[0])
    losses = (scores - y) ** 2 / 2 if problem == "lasso" else np.logaddexp(0, -y * scores)
    return losses.mean() + lam * np.abs(coef).sum()


def timed(function):
    began = time.perf_counter()
    result = function()
    return result, time.perf_counter() - began


def best_time(function, first):
    """The least of up to 30 runs in about a second. A run of over two seconds is not repeated."""
    return min([first, *(timed(function)[1] for _ in range(0 if first > 2 else min(30, math.ceil(1 / first))))])


def time_peer(make, X, y, excess, patience):
    """Seconds, and whether the accuracy was reached before a run took longer than `patience`."""
    for tol in 10.0 ** -np.arange(2, 13):
        model, seconds = timed(lambda tol=tol: make(tol).fit(X, y))
        if excess(model.coef_, model.intercept_) <= ACCURACY:
            return best_time(lambda tol=tol: make(tol).fit(X, y), seconds), True
        if seconds > patience:
            break
    return seconds, False


def compare(problem, X, y, ratio, patience, calibrate):
    loss = LOSSES[problem]
    exact = tn.fit_linear(X, y, loss=loss, lam_ratio=ratio, tol=1e-9)

    def ours(tol):
        return tn.fit_linear(X, y, loss=loss, lam=exact.lam, tol=tol)

    def excess(coef, intercept):
        return objective(problem, X, y, exact.lam, coef, intercept) / exact.objective - 1

    for tol in (1e-2, 1e-3, 1e-4, 1e-5, ACCURACY) if calibrate else (ACCURACY,):
        fit, seconds = timed(partial(ours, tol))
        if excess(fit.coef.numpy(), fit.intercept) <= ACCURACY:
            break
    else:
        raise SystemExit("the fit is further from the optimum than its gap says")
    seconds = best_time(partial(ours, tol), seconds)
    cells = [problem, f"{ratio:g}", str(int(exact.coef.count_nonzero())), f"{1000 * seconds:.1f}"]
    peers(problem, X, exact.lam / 100)["skglm"](1e-6).fit(X[:200, :2000], y[:200])  # it compiles once a process
    for make in peers(problem, X, exact.lam).values():
        seconds, reached = time_peer(make, X, y, excess, patience)
        cells.append(f"{'' if reached else '> '}{1000 * seconds:.1f}")
    print("|", " | ".join(cells), "|", flush=True)


def first_calls():
    """A lasso of spam's size in new processes: with an empty compilation cache, and then with that cache."""
    programs = {
        "tracenorm_torch": ("import tracenorm_torch as tn", "tn.fit_linear(X, y, lam=0.01)"),
        "skglm": ("import skglm", "skglm.Lasso(0.01).fit(X, y)"),
        "scikit-learn": ("from sklearn.linear_model import Lasso", "Lasso(0.01).fit(X, y)"),
    }
    for name, (load, call) in programs.items():
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-c", FIRST_CALL.format(load=load, call=call)]
            cold, warm = (
                subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": cache}) for _ in range(2)
            )
        print(f"{name}: {float(cold):.3f} s the first time, {float(warm):.3f} s in a later process", flush=True)


def main():
    readers = {"spam": spam, "features": features, "sparse": synthetic_text}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", choices=[*readers, "first-call"])
    parser.add_argument("paths", nargs="*")
    parser.add_argument("--ratios", type=float, nargs="+", default=[0.1, 0.01], help="of lam to lambda_max")
    parser.add_argument("--problems", nargs="+", choices=LOSSES, default=list(LOSSES))
    parser.add_argument("--patience", type=float, default=5, help="seconds of one run after which a peer is given up")
    parser.add_argument("--calibrate", action="store_true", help="give tracenorm_torch its loosest tolerance too")
    args = parser.parse_args()
    if args.data == "first-call":
        first_calls()
        return
    warnings.simplefilter("ignore")  # the peers warn at loose tolerances
    X, y = readers[args.data](*args.paths)
    print(f"{X.shape[0]} × {X.shape[1]}, {X.dtype}; milliseconds")
    print("| problem | lam_ratio | non-zeros | tracenorm_torch | skglm | scikit-learn | with precompute=True |")
    for problem in args.problems:
        for ratio in args.ratios:
            compare(problem, X, y, ratio, args.patience, args.calibrate)


if __name__ == "__main__":
    main()
