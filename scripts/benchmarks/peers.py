"""Run tn.fit and its peers side by side on one task, and print a Markdown table.

    python scripts/benchmarks/peers.py TASK --lam-ratio 0.05 --cap 60 --plot objective.png

TASK is a folder as tasks.py writes it. The peers come with `pip install ".[benchmarks]"`. Each runs alone in a new
process. Its weights are scored afterwards, in float64, with the best intercept for them. "Equal objective" is within
1e-3 of tn.fit's, and memory is the peak beyond the loaded data.
"""

import argparse
import contextlib
import math
import multiprocessing
import pickle
import sys
import tempfile
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch
from contenders import CONTENDERS, Job
from tasks import Task, load

import tracenorm_torch as tn


@dataclass
class Outcome:
    name: str
    points: list[dict[str, Any]]
    capped: bool
    memory: int


@contextlib.contextmanager
def watching(job: Job) -> Iterator[None]:
    """Keep the job's progress and peak memory in a file, which outlives a peer that must be killed."""
    process, done = psutil.Process(), threading.Event()
    base = process.memory_info().rss

    def watch() -> None:
        peak, written = base, None
        while True:
            is_last = done.wait(0.02)
            peak = max(peak, process.memory_info().rss)
            if (now := (len(job.points), job.capped or not is_last, peak - base)) != written:
                (job.folder / "next").write_bytes(pickle.dumps((job.points, *now[1:])))
                (job.folder / "next").replace(job.folder / "progress")
                written = now
            if is_last:
                return

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()


def work(name: str, task: Path, job: Job) -> None:
    job.X, job.y, _, _ = load(task)
    with watching(job), contextlib.redirect_stdout(sys.stderr):
        CONTENDERS[name](job)


def run(name: str, task: Path, job: Job) -> Outcome:
    job.folder.mkdir()
    process = multiprocessing.get_context("spawn").Process(target=work, args=(name, task, job))
    process.start()
    process.join(None if name == "tn.fit" else 2 * job.cap + 10)
    process.kill()
    process.join()
    if process.exitcode and process.exitcode > 0:
        raise SystemExit(f"{name} failed")
    return Outcome(name, *pickle.loads((job.folder / "progress").read_bytes()))


def score(point: dict[str, Any], data: Task, lam: float) -> None:
    """Add the objective and test accuracy of a recorded model."""
    X, y, X_test, y_test = data
    if "model" in point:
        model = tn.load(point["model"]).requires_grad_(False)
    else:
        stored = np.load(point["file"])
        weights = torch.from_numpy(stored["weights"])
        bias = torch.from_numpy(stored["bias"]).float() if "bias" in stored else None
        model = tn.LowRankLinear(weights, torch.eye(weights.shape[1]), bias).requires_grad_(False)
    scores, labels = model(X).double(), torch.from_numpy(y)
    shift = 0.0 if model.bias is not None else best_intercept(scores, labels)
    norm = tn.linalg.Factored(model.left, model.right).trace_norm()
    point["objective"] = float(torch.nn.functional.cross_entropy(scores + shift, labels)) + lam * norm
    point["accuracy"] = float(((model(X_test) + shift).argmax(1).numpy() == y_test).mean())


def best_intercept(scores: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
    """Iterative scaling: each class's probabilities come to sum to its count."""
    odds, counts = scores.softmax(1).clamp(min=1e-200), torch.bincount(labels).double()
    scale = torch.ones_like(counts)
    for _ in range(100):
        scale = counts / ((1 / (odds @ scale)) @ odds)
    return scale.log()


def row(outcome: Outcome, good_enough: float, best: float) -> str:
    scored = [point for point in outcome.points if "accuracy" in point]
    memory = f"{outcome.memory / 1e6:,.0f} MB"
    if not scored:
        return f"| {outcome.name} | no result within the cap | | | | {memory} |"
    if outcome.name == "scikit-learn L2":
        last = max(scored, key=lambda point: point["accuracy"])
        seconds, excess = f"another model: {last['seconds']:.3g} s{' (cap)' if last['capped'] else ''}", ""
    else:
        last = min(scored, key=lambda point: point["objective"])
        reached = [point["seconds"] for point in outcome.points if point["objective"] <= good_enough]
        seconds = f"{min(reached):.3g} s" if reached else f"not by {scored[-1]['seconds']:.3g} s"
        seconds += " (cap)" if outcome.capped and not reached else ""
        seconds += f", certified at {last['seconds']:.3g} s" if outcome.name == "tn.fit" else ""
        excess = "" if outcome.name == "tn.fit" else f"{last['objective'] / best - 1:+.2%}"
    size = f"{last['bytes'] / 1e3:,.{0 if last['bytes'] > 1e4 else 1}f} kB"
    return f"| {outcome.name} | {seconds} | {excess} | {last['accuracy']:.1%} | {size} | {memory} |"


def draw(outcomes: list[Outcome], good_enough: float, title: str, file: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    bound = outcomes[0].points[-1]["bound"]
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    for outcome in outcomes:
        if outcome.points and outcome.name != "scikit-learn L2":
            excess = [point["objective"] / bound - 1 for point in outcome.points]
            axes.loglog([point["seconds"] for point in outcome.points], excess, ".-", label=outcome.name)
    axes.axhline(good_enough / bound - 1, color="grey", linestyle=":", linewidth=1, label="equal objective")
    axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="seconds", ylabel="objective / proven lower bound − 1", title=title)
    axes.legend()
    figure.savefig(file, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", type=Path)
    parser.add_argument("--lam-ratio", type=float, default=0.05)
    parser.add_argument("--cap", type=float, default=60, help="seconds for each peer")
    parser.add_argument("--peers", nargs="*", choices=list(CONTENDERS)[1:], default=list(CONTENDERS)[1:])
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    data = load(arguments.task)
    lam = arguments.lam_ratio * tn.lambda_max(*data[:2])
    title = f"{arguments.task.name}: {data[0].shape[0]:,} × {data[0].shape[1]:,}, {data[1].max() + 1:,} classes"
    print(f"{title}, lam ratio {arguments.lam_ratio:g}\n")
    print("| solver | time to equal objective | objective above ours | test accuracy | model | peak memory |")
    print("| --- | --- | --- | --- | --- | --- |")
    outcomes, best = [], math.nan
    with tempfile.TemporaryDirectory() as scratch:
        job = Job(None, data[1], lam, arguments.cap, Path(scratch))
        for index, name in enumerate(["tn.fit", *arguments.peers]):
            outcomes.append(run(name, arguments.task, replace(job, folder=Path(scratch, str(index)))))
            for point in outcomes[-1].points:
                if "objective" not in point:
                    score(point, data, lam)
            if index == 0:
                last = outcomes[0].points[-1]
                best, model = last["objective"], tn.load(last["model"]).requires_grad_(False)
                job.radius, job.good_enough = tn.linalg.Factored(model.left, model.right).trace_norm(), best * 1.001
                job.bias = model(np.asarray(data[0].mean(0)).reshape(1, -1))[0].numpy()  # for centred features
            print(row(outcomes[-1], job.good_enough, best), flush=True)
    if arguments.plot:
        draw(outcomes, job.good_enough, title, arguments.plot)


if __name__ == "__main__":
    main()
