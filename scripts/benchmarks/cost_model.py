"""A projection of the default solver's time on GPUs, from counted operations and bytes. Nothing is timed.

python scripts/benchmarks/cost_model.py [--rank 500] [--read-rate 20e9] ...
"""

import argparse
from typing import NamedTuple

DATA = {"ILSVRC": (1_281_167, 65_536, 1000), "full ImageNet": (14_197_122, 65_536, 21_841)}  # n, d, k
ASSUMED = {
    "rank": 300,
    "iterations": 15,
    "corrections": 40,  # evaluations of the risk in an iteration's corrective step
    "lanczos_steps": 60,  # for lambda_max and the certificate together
    "flops": 15e12,  # of one GPU in float32, without TF32
    "memory_rate": 1.3e12,  # bytes a second, within one GPU
    "read_rate": 5e9,  # from disk or host memory to one GPU
    "link_rate": 10e9,  # of one GPU in a ring
    "host_flops": 50e9,  # in small factorisations
    "gpu_bytes": 80e9,
}
LANCZOS_WIDTH, EXACT_UP_TO = 128, 4096


class Work(NamedTuple):
    shared: float  # multiply-adds that the processes divide
    repeated: float  # multiply-adds that every process does
    host: float  # flops of small factorisations, on every process
    data_passes: float
    score_passes: float
    exchanged: float  # float32 numbers


def iteration(n, d, k, r, corrections):
    """With r/2 probes, so that X meets w = 1.5 r columns, in a subspace of q = 4 r dimensions."""
    w, q = 1.5 * r, 4 * r
    score_passes = corrections + 8
    in_scores = k * (score_passes * r + 2 * corrections * r + 3 * q + 4 * r + w)
    in_subspace = 2 * corrections * q * r + 2 * q * q
    repeated = d * q * (4 * w + q) + k * (4 * q * q + corrections * (2 * q + 4 * r) * r)
    exchanged = d * w + corrections * (q + k) * r + 5 * k * q + 4 * q * q
    return Work(n * (2 * d * w + in_scores + in_subspace), repeated, 80 * q**3, 2, score_passes, exchanged)


def once(n, d, k, r, lanczos_steps):
    """Checks and moments (3 passes over X), lambda_max, and the certificate with its intercept (20 over the scores)."""
    steps, exact = (lanczos_steps, 0) if k > EXACT_UP_TO else (lanczos_steps / 4, 1)
    columns = 2 * steps * LANCZOS_WIDTH + 2.5 * r + exact * k
    score_passes = 2 * steps + 20
    shared = n * ((d + k) * columns + k * r * score_passes)
    return Work(shared, exact * d * k * k / 2, 0, 2 * steps + 5 + exact, score_passes, (d + k) * columns / (2 - exact))


def seconds(work, n, d, k, gpus, given):
    """By cause. They are added, as if nothing overlapped."""
    is_resident = 4 * n * d / gpus <= given.gpu_bytes / 4
    return {
        "products": 2 * (work.shared / gpus + work.repeated) / given.flops,
        "scores": work.score_passes * 8 * 4 * n * k / gpus / given.memory_rate,  # 8 reads and writes of each
        "reading X": work.data_passes * n * d / gpus * (4 / given.memory_rate if is_resident else 2 / given.read_rate),
        "exchange": 2 * 4 * work.exchanged / given.link_rate,
        "host": work.host / given.host_flops,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in ASSUMED.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=float, default=default, help="default: %(default)g")
    given = parser.parse_args()
    print("| data | GPUs | products | scores | reading X | exchange | host | iteration | once | fit | GPU memory |")
    print("| --- " * 11 + "|")
    for name, (n, d, k) in DATA.items():
        for gpus in (8, 64):
            parts = seconds(iteration(n, d, k, given.rank, given.corrections), n, d, k, gpus, given)
            fixed = sum(seconds(once(n, d, k, given.rank, given.lanczos_steps), n, d, k, gpus, given).values())
            step = sum(parts.values())
            memory = 4 * given.rank * (20 * n / gpus + 16 * d + 60 * k)
            cells = [f"{value:,.1f} s" for value in (*parts.values(), step)]
            cells += [f"{value / 60:,.1f} min" for value in (fixed, fixed + given.iterations * step)]
            print(f"| {name} | {gpus} | {' | '.join(cells)} | {memory / 1e9:.0f} GB |")


if __name__ == "__main__":
    main()
