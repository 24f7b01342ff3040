"""Robust PCA of a planted problem: ours, ours with full SVDs, and the textbook inexact ALM on torch.linalg.svd.

python scripts/benchmarks/robust_pca.py
"""

import argparse
import time

import torch

import tracenorm_torch as tn


def textbook(M):
    """The inexact augmented Lagrangian method, with no certificate. It stops at a residual of 1e-5, as ours does."""
    lam, norm = max(M.shape) ** -0.5, float(tn.linalg.svd(M, 1, tol=1e-2).S[0])
    Y, mu, L = M / max(norm, M.abs().max() / lam), 1.25 / norm, torch.zeros_like(M)
    for iteration in range(1, 200):
        S = torch.nn.functional.softshrink(M - L + Y / mu, lam / mu)
        U, values, Vh = torch.linalg.svd(M - S + Y / mu, full_matrices=False)
        rank = int((values > 1 / mu).sum())
        L = (U[:, :rank] * (values[:rank] - 1 / mu)) @ Vh[:rank]
        residual = M - L - S
        if residual.norm() <= 1e-5 * L.norm():
            return L, iteration
        Y, mu = Y + mu * residual, 1.5 * mu
    raise RuntimeError("the textbook method did not converge")


def ours(M, svd):
    split = tn.robust_pca(M, svd=svd, seed=0)
    return split.low_rank.to_dense(), split.iterations


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("rows", 20_000), ("columns", 1_000), ("rank", 20)):
        parser.add_argument(f"--{name}", type=int, default=default)
    args = parser.parse_args()
    torch.manual_seed(0)
    truth = torch.randn(args.rows, args.rank) @ torch.randn(args.rank, args.columns) / args.rank**0.5
    M = truth + torch.empty_like(truth).uniform_(-10, 10) * (torch.rand_like(truth) < 0.05)
    methods = {
        "default": lambda M: ours(M, "randomized"),
        "full SVDs": lambda M: ours(M, "exact"),
        "textbook": textbook,
    }
    for name, method in methods.items():
        began = time.perf_counter()
        low_rank, iterations = method(M)
        seconds, error = time.perf_counter() - began, (low_rank - truth).norm() / truth.norm()
        print(f"{name:10} {seconds:6.2f} s  {iterations} iterations  error {error:.1e}", flush=True)


if __name__ == "__main__":
    main()
