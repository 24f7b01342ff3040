"""The 2,501-point spam paths against scikit-learn, warm-started where it can be, at gaps of 1e-3 in the paper's units.

python scripts/benchmarks/spam_paths.py spam.csv [--stretches 10]
"""

import argparse
import runpy
import time
import warnings
from pathlib import Path

import numpy as np
import sklearn
from sklearn.linear_model import LogisticRegression

experiment = runpy.run_path(str(Path(__file__).parents[1] / "experiments" / "spam_paths.py"))
LAMBDAS = np.linspace(0, 50, 2501)
# Tolerances that put the gap near 1e-3. liblinear ignores warm starts, and saga is cut off at 200 passes.
PEERS = {
    "ℓ2": {"newton-cholesky": 2e-7, "lbfgs": 2e-7},
    "ℓ1": {"liblinear": 1e-6, "saga": 1e-7},
}


def time_peer(X, y, name, solver, coefs, stretches):
    """Seconds for the whole path, the largest gap of each fit, and how many fits were timed.

    Each stretch of ten fits starts from the exact solution before it. Without `stretches`, one covers the whole path.
    """
    runs = [range(1, 2501)]
    if stretches:
        runs = [range(first, first + 10) for first in ((np.arange(stretches) + 0.5) * 2490 / stretches).astype(int)]
    model = LogisticRegression(solver=solver, tol=PEERS[name][solver], l1_ratio=float(name == "ℓ1"), max_iter=200)
    model.set_params(fit_intercept=False, warm_start=True, random_state=0)
    seconds, fitted = 0.0, {}
    with warnings.catch_warnings(action="ignore"), sklearn.config_context(assume_finite=True):
        for run in runs:
            model.coef_, model.intercept_ = coefs[run[0] - 1][None].copy(), np.zeros(1)
            for index in run:
                model.C = 1 / (LAMBDAS[index] * experiment["PENALTIES"][name][1])
                began = time.perf_counter()
                fitted[index] = model.fit(X, y).coef_[0].copy()
                seconds += time.perf_counter() - began
    gaps = experiment["paper_gaps"](X, y, name, LAMBDAS[list(fitted)], np.array(list(fitted.values())))
    return seconds * 2500 / len(fitted), gaps, len(fitted)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("spam", help="Spambase as CSV, with a header and the label last")
    parser.add_argument("--stretches", type=int, help="time the peers on this many evenly spread stretches of ten fits")
    parser.add_argument("--solvers", nargs="+", default=["newton-cholesky", "lbfgs", "liblinear"], help="or saga")
    args = parser.parse_args()
    X, y = experiment["load_spam"](args.spam)
    X = np.ascontiguousarray(X)
    print(
        "| penalty | solver | fits timed | seconds for the path | median gap | largest gap | ratio |\n|" + " --- |" * 7
    )
    for name, peers in PEERS.items():
        began = time.perf_counter()
        coefs = experiment["follow"](X, y, name).coefs.numpy()
        ours = time.perf_counter() - began
        show(name, "tn.newton_path", ours, experiment["paper_gaps"](X, y, name, LAMBDAS, coefs), len(coefs), ours)
        for solver in peers:
            if solver in args.solvers:
                show(name, solver, *time_peer(X, y, name, solver, coefs, args.stretches), ours)


def show(name, solver, seconds, gaps, count, ours):
    cells = f"{count} | {seconds:.2f} | {np.median(gaps):.1e} | {gaps.max():.1e} | {seconds / ours:.0f}"
    print(f"| {name} | {solver} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
