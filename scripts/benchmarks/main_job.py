"""Time tn.fit in dense gradients, and say where the time goes.

    python scripts/benchmarks/main_job.py TASK 0.1 0.03 [--device cuda] [--precision full] [--profile] [--save FOLDER]

TASK is a folder as tasks.py writes it. A dense gradient is X @ W, a softmax and Xᵀ R in plain float32 torch, at a full
d × k matrix: the price of one iteration of any method that stores W. On a GPU a fit's time includes the upload
of X, and the first fit's also includes loading the kernels.
"""

import argparse
import cProfile
import math
import pstats
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from tasks import load

import tracenorm_torch as tn
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.matrix.data.examples import examples_from
from tracenorm_torch.matrix.data.training_set import TrainingSet
from tracenorm_torch.matrix.risk.certificate import certify
from tracenorm_torch.matrix.risk.origin import find_origin
from tracenorm_torch.matrix.solvers.block.atoms import add_atoms
from tracenorm_torch.matrix.solvers.block.corrective import correct
from tracenorm_torch.matrix.solvers.block.gap import multiply_gradient
from tracenorm_torch.matrix.solvers.block.sketch import expand_subspace, gradient_within, update_sketch
from tracenorm_torch.runtime import kernels
from tracenorm_torch.runtime.kernels import product

# The functions themselves, so that a renamed one is an error here.
PHASES: dict[str, list[Callable[..., Any]]] = {
    "checks, centring and lambda_max": [examples_from, TrainingSet.prepare, find_origin],
    "passes over X": [expand_subspace, multiply_gradient],
    "choosing and weighing atoms": [gradient_within, add_atoms, update_sketch],
    "corrections": [correct],
    "certificates": [certify],
}


def best_seconds(work: Callable[[], object], repeats: int) -> float:
    best = math.inf
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        best = min(best, time.perf_counter() - start)
    return best


def dense_gradient_seconds(X: Any, y: torch.Tensor, device: str = "cpu") -> float:
    """A sparse X keeps its sparse products."""
    matrix = as_matrix(X, device=device)
    X, y = matrix if matrix.is_sparse else matrix.to_dense(), y.to(device)
    weights = torch.randn(X.shape[1], int(y.max()) + 1, device=device) / 10

    def gradient() -> float:
        scores = X @ weights
        torch.nn.functional.cross_entropy(scores, y)
        residual = scores.softmax(1).clamp_(min=1e-20)
        residual[torch.arange(len(y), device=device), y] -= 1
        return float((X.T @ residual)[0, 0])  # reading an entry waits for a GPU

    return best_seconds(gradient, 2 if X.shape[0] * weights.numel() > 1e11 else 5)


def explain(fit: Callable[[], tn.FitResult]) -> None:
    """Each phase's share of the time, and the matrix products' rate against the best that the machine gives."""
    square = torch.randn(2048, 2048)
    peak = 2 * 2048**3 / best_seconds(lambda: product(square, square), 10)
    operations, seconds = 0, 0.0

    def counted(kernel: Callable[..., torch.Tensor], first_factor: int = 0) -> Callable[..., torch.Tensor]:
        def call(*operands: Any, **options: Any) -> torch.Tensor:
            nonlocal operations, seconds
            start = time.perf_counter()
            result = kernel(*operands, **options)
            seconds += time.perf_counter() - start
            operations += 2 * result.numel() * operands[first_factor].shape[-1]
            return result

        return call

    profile = cProfile.Profile()
    with (
        patch.object(kernels, "_onednn_product", counted(kernels._onednn_product)),
        patch.object(torch.Tensor, "__matmul__", counted(torch.Tensor.__matmul__)),
        patch.object(torch.Tensor, "addmm_", counted(torch.Tensor.addmm_, first_factor=1)),
        patch.object(torch, "addmm", counted(torch.addmm, first_factor=1)),
        patch.object(torch, "bmm", counted(torch.bmm)),
    ):
        total = profile.runcall(fit).seconds
    entries = pstats.Stats(profile).stats  # type: ignore[attr-defined]
    for phase, functions in PHASES.items():
        codes = [function.__code__ for function in functions]  # a phase that did not run is a KeyError, never 0%
        spent = sum(entries[code.co_filename, code.co_firstlineno, code.co_name][3] for code in codes)
        print(f"  {phase}: {spent / total:.0%}")
    rate = operations / seconds / 1e9
    print(f"  dense products in all phases: {seconds / total:.0%} of the time, at {rate:.0f} GFLOP/s")
    print(f"  the whole fit: {operations / total / peak:.0%} of the float32 peak of {peak / 1e9:.0f} GFLOP/s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", type=Path)
    parser.add_argument("ratios", type=float, nargs="+")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--precision", nargs="+", default=["auto"])
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--profile", action="store_true")
    parser.add_argument("--save", type=Path, help="a folder for the models")
    arguments = parser.parse_args()
    if arguments.profile and arguments.device != "cpu":
        parser.error("--profile times the host, so it needs --device cpu")
    X, y, X_test, y_test = load(arguments.task)
    unit = dense_gradient_seconds(X, torch.from_numpy(y), arguments.device)
    print(f"{arguments.task.name}: a dense gradient takes {unit:.3g} s")
    for ratio in arguments.ratios:
        for precision in arguments.precision:
            solver = tn.BlockConditionalGradient(precision=precision)
            options = {"lam_ratio": ratio, "solver": solver, "device": arguments.device}
            for seed in range(arguments.seeds):
                result = tn.fit(X, y, seed=seed, **options)
                print(
                    f"ratio {ratio:g}, precision {precision}: {result.seconds:.3g} s, {result.seconds / unit:.1f} "
                    f"gradients, {result.iterations} steps, objective {result.objective:.7f}, gap {result.gap:.1e}, "
                    f"rank {result.model.rank}, accuracy {(result.model.predict(X_test) == y_test).mean():.1%}",
                    flush=True,
                )
            if arguments.save:
                result.model.save(arguments.save / f"{arguments.task.name}-{ratio:g}-{precision}.safetensors")
            if arguments.profile:
                explain(lambda options=options: tn.fit(X, y, seed=0, **options))  # type: ignore[misc]


if __name__ == "__main__":
    main()
