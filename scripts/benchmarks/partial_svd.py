"""Time the top singular values to a relative accuracy, against peers that are tuned with the true values in hand.

python scripts/benchmarks/partial_svd.py X.npy --rank 50 --tol 1e-3
"""

import argparse
import statistics
import time
from functools import partial

import numpy as np
import torch
from scipy.sparse.linalg import svds
from sklearn.utils.extmath import randomized_svd

import tracenorm_torch as tn


def ours(X, rank, tol, seed):
    return tn.linalg.svd(X, rank, tol=tol, seed=seed).S.numpy()


def torch_lowrank(X, rank, width, iterations, seed):
    torch.manual_seed(seed)
    return torch.svd_lowrank(torch.from_numpy(X), q=width, niter=iterations)[1][:rank].numpy()


def scikit_learn(X, rank, width, iterations, seed):
    return randomized_svd(X, rank, n_oversamples=width - rank, n_iter=iterations, random_state=seed)[1]


def propack(X, rank, tol, seed):
    return np.sort(svds(X, rank, tol=tol, solver="propack", random_state=seed)[1])[::-1]


def measure(method, truth, tol, seconds_to_beat):
    """The median time and the largest relative error over three seeds. It gives up on a setting that cannot win."""
    times, errors = [], []
    for seed in range(3):
        time.sleep(0.1)  # lets the last library's threads stop spinning
        began = time.perf_counter()
        values = method(seed)
        times.append(time.perf_counter() - began)
        errors.append(np.abs(values / truth - 1).max())
        if errors[-1] > tol or min(times) > 1.1 * seconds_to_beat:
            break
    return statistics.median(times), max(errors)


def tuned(ladders, truth, tol):
    """The time, error and settings of the quickest call that meets tol. Each ladder rises in cost."""
    best = (np.inf, np.nan, ())
    for ladder in ladders:
        for method in ladder:
            seconds, error = measure(method, truth, tol, best[0])
            if error <= tol and seconds < best[0]:
                best = (seconds, error, method.args[2:])
            if error <= tol or seconds > best[0]:
                break
    return best


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("matrix", help="an .npy file")
    parser.add_argument("--rank", type=int, default=50)
    parser.add_argument("--tol", type=float, default=1e-3)
    args = parser.parse_args()
    X, rank, tol = np.load(args.matrix).astype(np.float32, copy=False), args.rank, args.tol
    precise = torch.from_numpy(X).double()
    truth = torch.linalg.eigvalsh(precise.T @ precise).flip(0)[:rank].sqrt().numpy()
    widths = [8 * round(factor * rank / 8) for factor in (2.5, 1.3, 1.9, 3.2)]
    methods = {
        "tn.linalg.svd": [[partial(ours, X, rank, tol)]],
        "torch.svd_lowrank": [[partial(torch_lowrank, X, rank, w, count) for count in range(3, 40)] for w in widths],
        "scikit-learn": [[partial(scikit_learn, X, rank, w, count) for count in range(3, 40)] for w in widths],
        "SciPy PROPACK": [[partial(propack, X, rank, looseness) for looseness in (0.7, 0.3, 0.03, 0)]],
    }
    print(f"{X.shape}, {torch.get_num_threads()} threads; ours takes {tn.linalg.svd(X, rank, tol=tol).passes} passes")
    for name, ladders in methods.items():
        seconds, error, settings = tuned(ladders, truth, tol)
        print(f"{name:18} {seconds:6.3f} s  error {error:.1e}  settings {settings}", flush=True)


if __name__ == "__main__":
    main()
