"""A projection of the default solver's time and memory on GPUs, from counts traced in the real code. Nothing is timed.

python scripts/benchmarks/cost_model.py [--jobs 1] [--details 20] [--memory-rate 2e12] ...
"""

import argparse
import math
import warnings
from collections import Counter
from contextlib import ExitStack
from typing import NamedTuple
from unittest.mock import patch

import torch
import torch.nn.functional as F
from tracing import TraceError, recording, replaying

import tracenorm_torch as tn
from tracenorm_torch.linalg.operators.rows import RowMatrix
from tracenorm_torch.losses import multinomial
from tracenorm_torch.matrix import fitter
from tracenorm_torch.matrix.solvers.block import corrective
from tracenorm_torch.runtime.collectives import Processes


class Job(NamedTuple):
    rows: int
    features: int
    classes: int
    rank: int
    dtype: torch.dtype
    gpus: int
    corrections: int  # iterations of L-BFGS in the corrective step; on real data they vary from 6 to 60

    @property
    def own_rows(self):
        return -(-self.rows // self.gpus)


JOBS = {
    1: Job(1_281_167, 2048, 1000, 500, torch.float32, 1, 20),
    2: Job(1_281_167, 65_536, 1000, 300, torch.float16, 8, 40),
}
ASSUMED = {  # of one GPU, a second; the first four and the memory's rate are about an H100's peaks
    "half_rate": 800e12,  # floating-point operations
    "tf32_rate": 400e12,
    "float32_rate": 50e12,
    "float64_rate": 50e12,
    "factorisation_rate": 0.5e12,
    "host_rate": 50e9,
    "memory_rate": 3e12,  # bytes
    "transfer_rate": 10e9,  # to or from the host, and within the host's memory
    "link_rate": 50e9,  # in a ring
    "launch_rate": 200e3,  # kernels
    "gpu_bytes": 80e9,
}
CAUSES = ("product", "elementwise", "launches", "transfer", "host", "exchange")
NEEDED_PASSES = {"set-up": 3, "iteration": 2, "certificate": 2}  # over X; more do not raise the floor
SCORE_BYTES = 16  # of a pass over a score: it is written and read in float32, and so is its derivative
SMALL_ROWS_A_CLASS, SMALL_FEATURES = 2, 3200  # the run on real numbers must have room for the same subspace
PLANTED_RANK = 1.25  # times the job's: so that no atom leaves, and max_rank holds the rank still
LAM_RATIO, NOISE = 0.5, 0.1  # so that the planted directions are above lam, and the noise is below it


def plant_problem(job):
    """A few rows of each class, about means of a higher rank than the job's, and a model of that rank to start from."""
    generator, features = torch.Generator().manual_seed(0), min(job.features, SMALL_FEATURES)
    left, right = (
        torch.linalg.qr(torch.randn(size, int(PLANTED_RANK * job.rank), generator=generator)).Q
        for size in (features, job.classes)
    )
    right = right * torch.linspace(1, 0.95, right.shape[1]) * job.classes**0.5
    X = (right @ left.T).repeat(SMALL_ROWS_A_CLASS, 1)
    X += NOISE * torch.randn(X.shape, generator=generator)
    return X.to(job.dtype), left[:, : job.rank], right[:, : job.rank] * (math.log(job.classes) / job.rank)


def fit_in_phases(job, X, left, right, cut):
    """Two iterations at the job's rank, of which the first fills the subspace. Gives what `cut` finds in each phase."""
    parts, ranks, find_origin = [], [], fitter.find_origin

    def fixed_rule(_, rule=corrective._StoppingRule):
        count = job.corrections if ranks else 2
        return rule(least_iterations=count, most_iterations=count)

    def end_set_up(*args):
        origin = find_origin(*args)
        parts.append(cut())
        return origin

    def end_iteration(line):
        parts.append(cut())
        ranks.append(line.rank)
        return len(ranks) == 2

    start = tn.LowRankLinear(F.pad(left, (0, 0, 0, X.shape[1] - len(left))), right, torch.zeros(job.classes))
    options = {"lam_ratio": LAM_RATIO, "max_rank": job.rank, "init": start, "seed": 0, "callback": end_iteration}
    with (
        patch.object(corrective, "_StoppingRule", fixed_rule),
        patch.object(fitter, "find_origin", end_set_up),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", tn.ConvergenceWarning)
        result = tn.fit(X, torch.arange(len(X)) % job.classes, **options)
    if ranks != [job.rank, job.rank] or result.probabilistic:
        raise TraceError(f"the fit had the ranks {ranks}, and not twice {job.rank} and an exact certificate")
    return {"set-up": parts[0], "iteration": parts[2], "certificate": cut()}


def trace_job(job, memory, has_triton):
    """One process's counts in each phase, and its peak of memory."""
    small, *start = plant_problem(job)
    with recording(memory) as reads, patch.object(RowMatrix, "row_cost", job.features):  # it steers the solver
        fit_in_phases(job, small.cuda(), *start, lambda: None)
    shape = (job.own_rows, job.features)
    with replaying(reads, memory, shape, job.dtype, small.shape) as (X, trace), ExitStack() as stack:
        for name in ("sum", "max", "first", "sum_each") if job.gpus > 1 else ():
            stack.enter_context(patch.object(Processes, name, counted_exchange(getattr(Processes, name), trace)))
        stack.enter_context(patch.multiple(multinomial, suits_triton=lambda _: has_triton, _fused=fused_stand_in))
        return fit_in_phases(job, X, *start, trace.cut), trace.peak


def fused_stand_in(scores, codes):
    """Triton's kernel cannot be traced. Like it, this reads the scores once and writes as much."""
    return scores.new_empty(len(scores)), scores.softmax(1)


def counted_exchange(exchange, trace):
    def call(processes, *tensors):
        trace.add("exchange", None, 0, sum(tensor.nbytes for tensor in tensors))
        return exchange(processes, *tensors)

    return call


def price(kind, precision, operations, size, given):
    """One kernel's seconds, by cause. It is bound by its arithmetic, its bytes or its launch."""
    if kind == "factorisation":
        return {kind: operations / given.factorisation_rate}
    if kind == "host":
        return {kind: max(operations / given.host_rate, size / given.transfer_rate)}
    if kind in ("transfer", "exchange"):
        seconds = size / given.transfer_rate if kind == "transfer" else 2 * size / given.link_rate
    else:
        seconds = max(operations and operations / getattr(given, f"{precision}_rate"), size / given.memory_rate)
    return {kind: seconds, "launches": max(0, 1 / given.launch_rate - seconds)}


def summarize(job, phase, kernels, totals, given):
    """Seconds by cause with their total and floor, counts, and seconds by caller."""
    seconds, operations, by_caller = Counter(), Counter(), Counter()
    for (kind, precision, work, size, place), count in kernels.items():
        parts = {cause: count * part for cause, part in price(kind, precision, work, size, given).items()}
        seconds.update(parts)
        by_caller[f"{kind}, {precision or 'bytes'}: {place}"] += sum(parts.values())
        operations[precision] += count * work * (kind == "product")
    passes = totals["bytes of X"] / (job.own_rows * job.features * job.dtype.itemsize)
    score_passes = totals["scores"] / (job.own_rows * job.classes)
    if not (passes and score_passes and operations.total() and seconds["elementwise"]):
        raise TraceError(
            f"the {phase} shows no pass over X or over the scores, or no product: the trace has missed them"
        )
    seconds["total"] = sum(seconds[cause] for cause in CAUSES)
    needed_bytes = min(passes, NEEDED_PASSES[phase]) * job.own_rows * job.features * job.dtype.itemsize
    needed_bytes += SCORE_BYTES * totals["scores"]
    seconds["floor"] = (
        operations.total() - totals["second terms"]
    ) / given.half_rate + needed_bytes / given.memory_rate
    on_cores = (operations["tf32"] + operations["half"]) / operations.total()
    counts = [f"{passes:.1f}", f"{score_passes:.0f}", f"{operations.total() / 1e12:,.1f}", f"{on_cores:.0%}"]
    return seconds, [*counts, f"{kernels.total():,}", str(totals["syncs"])], by_caller


def print_table(header, rows):
    print("\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows]), end="\n\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--jobs", type=int, nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--details", type=int, default=0, help="list this many of each phase's costliest callers")
    parser.add_argument("--no-triton", action="store_true", help="take the loss by torch's own kernels")
    for name, default in ASSUMED.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=float, default=default, help="default: %(default)g")
    given = parser.parse_args()
    torch.set_flush_denormal(True)
    times, counts, sizes = [], [], []
    for number in given.jobs:
        job = JOBS[number]
        phases, (peak, place_of_peak) = trace_job(job, int(given.gpu_bytes), not given.no_triton)
        data = job.own_rows * job.features * job.dtype.itemsize
        sizes.append(
            [str(number), f"{data / 1e9:.1f} GB", f"{data / given.transfer_rate:.1f} s", f"{peak / 1e9:.1f} GB"]
        )
        if given.details:
            print(f"job {number}: the memory peaks in {place_of_peak}")
        for phase, (kernels, totals) in phases.items():
            seconds, found, by_caller = summarize(job, phase, kernels, totals, given)
            cells = [f"{seconds[cause]:.2f}" for cause in (*CAUSES, "total", "floor")]
            cells += [f"{seconds['total'] / seconds['floor']:.1f}", f"{seconds['factorisation']:.2f}"]
            times.append([str(number), phase, *cells])
            counts.append([str(number), phase, *found])
            for place, part in by_caller.most_common(given.details):
                print(f"job {number}, {phase}: {part:.3f} s  {place}")
    print("\nA projection from traced counts and assumed rates. Nothing was timed.\n")
    print_table(
        ["job", "phase", "passes over X", "over the scores", "TFLOP", "on tensor cores", "kernels", "syncs"], counts
    )
    print_table(["job", "seconds of", *CAUSES, "total", "floor", "total ÷ floor", "factorisations"], times)
    print_table(["job", "X on a GPU", "its upload", "peak memory"], sizes)


if __name__ == "__main__":
    main()
