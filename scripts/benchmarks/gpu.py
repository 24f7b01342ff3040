"""The benchmark for a GPU's owner to run and send back. It needs no data, and prints one JSON object.

python scripts/benchmarks/gpu.py > report.json
torchrun --standalone --nproc-per-node 8 scripts/benchmarks/gpu.py > report.json

Each process makes its own rows. Every fit's objective is checked against float64 arithmetic on the CPU.
"""

import argparse
import json
import platform
import time

import torch
import torch.nn.functional as F
from planted import planted

import tracenorm_torch as tn
from tracenorm_torch.runtime.collectives import launched_processes


def timed(work):
    torch.cuda.synchronize()
    started = time.perf_counter()
    result = work()
    torch.cuda.synchronize()
    return time.perf_counter() - started, result


def dense_gradient(X, y, classes):
    """What a method that holds W densely pays for an iteration."""
    weights, gradient = X.new_zeros(2, X.shape[1], classes)
    for rows, labels in zip(X.split(8192), y.split(8192), strict=True):
        gradient.addmm_(rows.T, (rows @ weights).softmax(1) - F.one_hot(labels, classes))
    return gradient


def objective_on_host(result, X, y, processes):
    left, right, bias = (part.detach().cpu().double() for part in result.model.parameters())
    parts = zip(X.split(8192), y.split(8192), strict=True)
    total = sum(F.cross_entropy(x.double() @ left @ right.T + bias, labels, reduction="sum") for x, labels in parts)
    norm = torch.linalg.svdvals(torch.linalg.qr(left).R @ torch.linalg.qr(right).R.T).sum()
    return float(processes.sum(total) / (processes.size * len(y)) + result.lam * norm)


def fitted(given, X, y, processes, **options):
    """The facts of a fit of `given`, which is X in some form."""
    torch.cuda.reset_peak_memory_stats()
    seconds, result = timed(lambda: tn.fit(given, y, lam_ratio=0.1, seed=0, process_group=processes.group, **options))
    facts = {name: getattr(result, name) for name in ("status", "iterations", "objective", "gap", "probabilistic")}
    error = result.objective / objective_on_host(result, X, y, processes) - 1
    memory = torch.cuda.max_memory_allocated() / 2**30
    return facts | {"seconds": seconds, "rank": result.model.rank, "objective_error": error, "peak_gib": memory}


def images_a_second(count):
    images = torch.randint(256, (count, 64, 64, 3), dtype=torch.uint8, generator=torch.Generator().manual_seed(0))
    encoder = tn.features.FisherEncoder.fit(images[:256].numpy(), seed=0, device="cuda")
    return count / timed(lambda: encoder.encode(images.numpy()))[0]


def measured(args, processes):
    X, y = planted(args.rows, args.features, args.classes, seed=processes.index)
    report = {"gpu": torch.cuda.get_device_name(), "ranks": processes.size, **vars(args)}
    report |= {"tracenorm_torch": tn.__version__, "torch": torch.__version__, "system": platform.platform()}
    half = X.half()
    report["streamed_float16"] = fitted(half, half, y, processes, device="cuda", memory_budget=X.nbytes)
    resident = X.cuda()
    report["resident"] = fitted(resident, X, y, processes)
    report["full_precision"] = fitted(resident, X, y, processes, solver=tn.BlockConditionalGradient(precision="full"))
    report["dense_gradient_seconds"] = timed(lambda: dense_gradient(resident, y.cuda(), args.classes))[0]
    if args.images:
        report["fisher_images_a_second"] = images_a_second(args.images)
    return report


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for flag, default in {"--rows": 100_000, "--features": 8192, "--classes": 1000, "--images": 8192}.items():
        parser.add_argument(flag, type=int, default=default, help="default: %(default)s")
    args = parser.parse_args()
    if not torch.cuda.is_available():
        parser.error("torch finds no GPU")
    with launched_processes(use_gpu=True) as processes:
        tn.fit(*planted(200, 20, 5), device="cuda", process_group=processes.group)  # loads the kernels
        report = measured(args, processes)
        if processes.is_first:
            print(json.dumps(report, indent=2))


if __name__ == "__main__":
    main()
