"""How the time of a fit grows with its rows, and falls with its ranks.

python scripts/benchmarks/scaling.py rows
python scripts/benchmarks/scaling.py ranks
"""

import argparse
import os
import sys
import tempfile
import time
import warnings

import torch
import torch.distributed as dist
from planted import planted

import tracenorm_torch as tn


def timed_fit(X, y, group=None, max_iter=None):
    """The seconds of the whole call and of a mean iteration, and the result."""
    started = time.perf_counter()
    result = tn.fit(X, y, lam_ratio=0.1, seed=0, process_group=group, max_iter=max_iter)
    first, last = result.history[0], result.history[-1]
    return time.perf_counter() - started, (last.seconds - first.seconds) / (last.iteration - first.iteration), result


def report(names, runs):
    """The best of each list of runs."""
    best = [(min(run[0] for run in some), min(run[1] for run in some), some[0][2]) for some in runs]
    for name, (whole, iteration, result) in zip(names, best, strict=True):
        outcome = f"{result.iterations} iterations, rank {result.model.rank}, objective {result.objective:.6f}"
        print(f"{name}: fit {whole:.2f} s, iteration {iteration:.3f} s ({outcome})")
    print(f"ratio: fit {best[0][0] / best[1][0]:.2f}, iteration {best[0][1] / best[1][1]:.2f}")


def rows(args):
    """The larger set repeats the smaller ten times, so that both have one solution. Both stop after four steps."""
    warnings.simplefilter("ignore", tn.ConvergenceWarning)
    X, y = planted(args.rows // 10, args.features, args.classes)
    sets = [(X.repeat(10, 1), y.repeat(10)), (X, y)]
    timed_fit(X, y, max_iter=4)  # warms the kernels
    runs = [[timed_fit(*data, max_iter=4) for data in sets] for _ in range(args.repeats)]
    report([f"{len(labels):,} rows" for _, labels in sets], zip(*runs, strict=True))


def one_of_two_ranks(rank, args, store):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{store}", world_size=2, rank=rank)
    (X, y), alone, together = planted(args.rows, args.features, args.classes), [], []
    for _ in range(args.repeats):
        if rank == 0:
            alone.append(timed_fit(X, y))
        dist.barrier()
        together.append(timed_fit(X.chunk(2)[rank], y.chunk(2)[rank], dist.group.WORLD))
    if rank == 0:
        report(["one rank", "two ranks"], [alone, together])
    dist.destroy_process_group()


def ranks(args):
    os.environ.update(OMP_NUM_THREADS="1", GLOO_SOCKET_IFNAME="lo0" if sys.platform == "darwin" else "lo")
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(one_of_two_ranks, (args, f"{folder}/store"), nprocs=2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=("rows", "ranks"))
    for flag, default in {"--rows": 100_000, "--features": 2048, "--classes": 200, "--repeats": 1}.items():
        parser.add_argument(flag, type=int, default=default)
    arguments = parser.parse_args()
    {"rows": rows, "ranks": ranks}[arguments.what](arguments)
