"""The experiments of Harchaoui, Juditsky and Nemirovski, on synthetic least squares with k targets.

    python scripts/experiments/conditional_gradient.py table        # memoryless against M = 5, by size
    python scripts/experiments/conditional_gradient.py synthetic    # by size, penalty and feature correlation
    python scripts/experiments/conditional_gradient.py table --sizes 32000x32000 --cap 600 --proximal-steps 5

Each prints a Markdown table. A cell is iterations / seconds to a proven gap, with the gap reached if a run was capped.
"""

import argparse
import itertools
import sys
import time
import warnings

import numpy as np
import torch

import tracenorm_torch as tn

SOLVERS = {
    "memoryless": tn.ConditionalGradient(memory=0),
    "M = 5": tn.ConditionalGradient(memory=5),
    "default": tn.BlockConditionalGradient(),
    "proximal": tn.ProximalGradient(),
}
SIZES = {"table": "2000x2000 4000x4000 8000x8000 1043x65000", "synthetic": "200x200 1000x1000"}
SHARED_VARIANCE = {"low": 0.0, "high": 0.8}
FACTORS, NOISE = 10, 0.5


def synthetic(
    rows: int, features: int, outputs: int, rank: int, correlation: str, seed: int
) -> tuple[torch.Tensor, torch.Tensor]:
    """Gaussian features that owe a share of their variance to a few common factors, and noisy low-rank targets."""
    generator, share = torch.Generator().manual_seed(seed), SHARED_VARIANCE[correlation]

    def gaussian(*shape: int) -> torch.Tensor:
        return torch.randn(shape, generator=generator)

    loadings = torch.nn.functional.normalize(gaussian(FACTORS, features), dim=0)
    X = gaussian(rows, features).addmm_(gaussian(rows, FACTORS), loadings, beta=(1 - share) ** 0.5, alpha=share**0.5)
    signal = X @ gaussian(features, rank) @ gaussian(rank, outputs)
    return X, signal.div_(signal.std()).add_(gaussian(rows, outputs), alpha=NOISE)


def measured(X: torch.Tensor, y: torch.Tensor, lam_ratio: float, args: argparse.Namespace) -> list[list[float]]:
    """Each solver's iterations, seconds and gap."""
    runs = []
    for name, solver in SOLVERS.items():
        limits = {"max_seconds": args.cap, "max_iter": args.proximal_steps if name == "proximal" else None}
        began = time.perf_counter()
        result = tn.fit(X, y, lam_ratio=lam_ratio, solver=solver, intercept=False, tol=args.tol, seed=0, **limits)
        runs.append([result.iterations, time.perf_counter() - began, result.gap])
        print(f"{name}: {result.iterations} / {runs[-1][1]:.1f}, gap {result.gap:.2g}", file=sys.stderr)
    return runs


def cells(runs: np.ndarray, tol: float) -> list[str]:
    """From (repeats, solvers, 3) runs: each solver's means, then how many times fewer iterations memory takes."""
    iterations, seconds, gaps = runs[..., 0].mean(0), runs[..., 1].mean(0), runs[..., 2].max(0)
    texts = [
        f"{count:.0f} / {spent:.1f}" + (f" (gap {gap:.2g})" if gap > tol else "")
        for count, spent, gap in zip(iterations, seconds, gaps, strict=True)
    ]
    ratio = f"{'> ' if gaps[0] > tol else ''}{iterations[0] / max(iterations[1], 1):.1f}"
    return [*texts, ratio if gaps[1] <= tol else ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("experiment", choices=SIZES)
    parser.add_argument("--sizes", nargs="+", metavar="KxD", help="targets by features")
    parser.add_argument("--ranks", nargs="+", type=int, default=[3], help="of the true weights (default: 3)")
    parser.add_argument("--rows", type=int, default=500, help="examples (default: 500)")
    parser.add_argument("--tol", type=float, default=1e-2, help="the relative gap to prove (default: 1e-2)")
    parser.add_argument("--cap", type=float, default=60, help="seconds for each run (default: 60)")
    parser.add_argument("--repeats", type=int, default=1, help="data sets to average over (default: 1)")
    parser.add_argument(
        "--proximal-steps", type=int, help="stop proximal gradient there and prove its gap, as it does every ten steps"
    )
    args = parser.parse_args()
    warnings.simplefilter("ignore", tn.ConvergenceWarning)
    is_table = args.experiment == "table"
    sizes = [tuple(map(int, size.split("x"))) for size in args.sizes or SIZES[args.experiment].split()]
    settings = [("low", 0.1)] if is_table else list(itertools.product(SHARED_VARIANCE, (0.3, 0.03)))
    tn.fit(*synthetic(50, 300, 300, 3, "low", 0))  # the first fit also loads kernels
    header = ["k × d", "rank", "correlation", "lam ratio", *SOLVERS, "fewer iterations"]
    print("|", " | ".join(header), "|\n|" + " --- |" * len(header))
    for (outputs, features), rank, (correlation, lam_ratio) in itertools.product(sizes, args.ranks, settings):
        draws = (synthetic(args.rows, features, outputs, rank, correlation, seed) for seed in range(args.repeats))
        found = cells(np.array([measured(X, y, lam_ratio, args) for X, y in draws]), args.tol)
        row = [f"{outputs} × {features}", str(rank), correlation, str(lam_ratio), *found]
        print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
