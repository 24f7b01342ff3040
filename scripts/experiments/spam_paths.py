"""The spam experiment of Rosset's "Following Curved Regularized Optimization Solution Paths", and its figure.

python scripts/experiments/spam_paths.py spam.csv --figure spam-paths.png
"""

import argparse
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from scipy.special import expit

import tracenorm_torch as tn

# The paper sums the loss, and its ℓ2 penalty has no ½: our lam is its λ times this factor, over n.
PENALTIES = {"ℓ1": (tn.penalties.L1(), 1), "ℓ2": (tn.penalties.L2(), 2)}
METHODS = {
    "default": {},
    "plain": {"method": "plain"},
    "plain, a Hessian every 10 steps": {"method": "plain", "hessian_every": 10},
}


def load_spam(path):
    """The standardised features, and labels of ±1 from the last column."""
    table = pd.read_csv(path)
    labels = table.pop(table.columns[-1])
    return (table - table.mean()) / table.std(ddof=0), np.where(labels == labels.max(), 1.0, -1.0)


def follow(X, y, name, **options):
    """λ from 0 to 50 in steps of 0.02, with no intercept."""
    penalty, factor = PENALTIES[name]
    stop, step = 50 * factor / len(y), 0.02 * factor / len(y)
    return tn.newton_path(
        X, y, loss=tn.losses.Logistic(), penalty=penalty, start=0, stop=stop, step=step, intercept=False, **options
    )


def paper_gaps(X, y, name, lambdas, coefs):
    """Each point's largest |∇C + λ∇J|, or |∇C| − λ at a zero of ℓ1, in the paper's units and from the definition."""
    X, lambdas = np.asarray(X), lambdas[:, None]
    gradients = -(y * expit(-y * (coefs @ X.T))) @ X
    if name == "ℓ2":
        return np.abs(gradients + 2 * lambdas * coefs).max(1)
    return np.where(coefs == 0, np.abs(gradients) - lambdas, np.abs(gradients + lambdas * np.sign(coefs))).max(1)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("spam", help="Spambase as CSV, with a header and the label last")
    parser.add_argument("--figure", default="spam-paths.png")
    args = parser.parse_args()
    X, y = load_spam(args.spam)
    lambdas = np.linspace(0, 50, 2501)
    figure = Figure(figsize=(13, 7), layout="constrained")
    print("| penalty | method | largest gap | median | points above 1e-3 | seconds |\n|" + " --- |" * 6)
    for name, axes in zip(PENALTIES, figure.subplots(2, 3), strict=True):
        for method, options in METHODS.items():
            began = time.perf_counter()
            track = follow(X, y, name, **options)
            seconds = time.perf_counter() - began
            gaps = paper_gaps(X, y, name, lambdas[: len(track.lams)], track.coefs.numpy())
            cells = f"{gaps.max():.1e} | {np.median(gaps):.1e} | {(gaps > 1e-3).sum()} of {len(gaps)} | {seconds:.2f}"
            print(f"| {name} | {method} | {cells} |", flush=True)
            axes[2].semilogy(lambdas[: len(gaps)], gaps, linewidth=0.7, label=method, zorder=5 - len(options))
            if not options:
                in_paper_units = replace(track, lams=torch.from_numpy(lambdas), optimality=len(y) * track.optimality)
                tn.plot.coefficients(in_paper_units, axes=axes[:2])
        axes[0].set(title=f"{name}: coefficients", xlabel="λ", ylim=(-4, 3))
        axes[1].set(title=f"{name}: the default's gaps", xlabel="λ")
        axes[2].axhline(1e-3, color="black", linestyle=":", label="the paper's 1e-3")
        axes[2].set(title=f"{name}: largest gap", xlabel="λ", ylim=(1e-10, 1e2))
    axes[2].legend(fontsize="small", frameon=False)
    figure.savefig(args.figure, dpi=80)


if __name__ == "__main__":
    main()
