"""A ten-point path from 0.5 to 0.03 of lambda_max, against a cold fit of its last point.

python scripts/benchmarks/fit_path.py FEATURES    # a folder with X_train.npy and y_train.npy
"""

import argparse
import time
from pathlib import Path

import numpy as np

import tracenorm_torch as tn


def timed(function, *args, **options):
    began = time.perf_counter()
    return function(*args, **options), time.perf_counter() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("features", type=Path)
    parser.add_argument("--classes", type=int, help="keep only this many classes")
    parser.add_argument("--device")
    args = parser.parse_args()
    X, y = np.load(args.features / "X_train.npy", mmap_mode="r"), np.load(args.features / "y_train.npy")
    kept = np.isin(y, np.unique(y)[: args.classes])
    X, y = np.asarray(X[kept]), y[kept]
    options, ratios = {"seed": 0, "device": args.device}, np.geomspace(0.5, 0.03, 10)
    tn.fit(X[::50], y[::50], lam_ratio=0.9, **options)  # so that neither side pays for loading kernels
    cold, cold_seconds = timed(tn.fit, X, y, lam_ratio=ratios[-1], **options)
    path, path_seconds = timed(tn.fit_path, X, y, lam_ratios=ratios, **options)

    print(f"{len(X):,} × {X.shape[1]:,}, {cold.model.out_features:,} classes\n")
    print("| fit | lam ratio | rank | objective | gap | iterations | seconds |\n|" + " --- |" * 7)
    for name, fit in [*(("path", result) for result in path.results), ("cold", cold)]:
        cells = f"{fit.model.rank} | {fit.objective:.6f} | {fit.gap:.1e} | {fit.iterations} | {fit.seconds:.2f}"
        print(f"| {name} | {fit.lam / fit.lambda_max:.3f} | {cells} |")
    print(f"\npath {path_seconds:.1f} s, cold fit {cold_seconds:.1f} s: {path_seconds / cold_seconds:.2f} times")


if __name__ == "__main__":
    main()
