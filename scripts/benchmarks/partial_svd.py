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


def measure(method, truth, seeds):
    """The median time and the largest relative error."""
    times, errors = [], []
    for seed in seeds:
        time.sleep(0.2)  # lets the last library's threads stop spinning
        began = time.perf_counter()
        values = method(seed)
        times.append(time.perf_counter() - began)
        errors.append(np.abs(values / truth - 1).max())
    return statistics.median(times), max(errors)


def tuned(ladders, truth, tol):
    """The quickest setting that meets tol. Each ladder lists settings in order of rising cost."""
    best = (np.inf, None)
    for ladder in ladders:
        for method in ladder:
            seconds, error = measure(method, truth, [0])
            if error <= tol and seconds < best[0]:
                best = (seconds, method)
            if error <= tol or seconds > best[0]:
                break
    return best[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("matrix", help="an .npy file")
    parser.add_argument("--rank", type=int, default=50)
    parser.add_argument("--tol", type=float, default=1e-3)
    args = parser.parse_args()
    X, rank, tol = np.load(args.matrix).astype(np.float32, copy=False), args.rank, args.tol
    precise = torch.from_numpy(X).double()
    truth = torch.linalg.eigvalsh(precise.T @ precise).flip(0)[:rank].sqrt().numpy()
    widths = [8 * round(factor * rank / 8) for factor in (2, 1.3, 1.6, 2.5, 3.2, 4.5)]
    methods = {"tn.linalg.svd": partial(ours, X, rank, tol)}
    for name, peer in (("torch.svd_lowrank", torch_lowrank), ("scikit-learn", scikit_learn)):
        ladders = [[partial(peer, X, rank, width, count) for count in range(1, 40)] for width in widths]
        methods[name] = tuned(ladders, truth, tol)
    methods["SciPy PROPACK"] = tuned(
        [[partial(propack, X, rank, t) for t in (0.7, 0.5, 0.3, 0.1, 0.03, 0)]], truth, tol
    )
    print(f"{X.shape}, {torch.get_num_threads()} threads; ours takes {tn.linalg.svd(X, rank, tol=tol).passes} passes")
    for name, method in methods.items():
        seconds, error = measure(method, truth, range(5))
        print(f"{name:18} {seconds:6.3f} s  error {error:.1e}  settings {method.args[2:]}")


if __name__ == "__main__":
    main()
