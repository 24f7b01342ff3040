"""Run tn.fit and its peers side by side on one task, and print a Markdown table.

    python scripts/benchmarks/peers.py TASK --lam-ratio 0.05 --out rows.json --plot objective.png
    python scripts/benchmarks/peers.py TASK --lam-ratio 0.05 --out rows.json --peers rlaopt      one more row
    python scripts/benchmarks/peers.py TASK --lam-ratio 0.05 --out rows.json --peers             only the table

TASK is a folder as tasks.py writes it. The peers come with `pip install ".[benchmarks]"`. Each runs alone in a new
process, until it reaches the equal objective or its cap. Its weights are scored off the clock, in float64, with the
best intercept for them. "Equal objective" is within 1e-3 of tn.fit's. The ratio is to the whole of tn.fit's time, with
its proof. Memory is the peak beyond the loaded data.
"""

import argparse
import math
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from contenders import CONTENDERS, Problem
from isolation import Point, Results, add_options, default_cap, run
from linear_models import as_module, size_in_bytes
from tasks import Task, load

import tracenorm_torch as tn

OURS, ANOTHER_MODEL = "tn.fit", "scikit-learn L2"
EQUAL = 1.001
Row = dict[str, Any]


def score(point: Point, data: Task, lam: float) -> Point:
    """Put a recorded model's objective, test accuracy and size in its place."""
    if (recorded := point.pop("model", None)) is None:
        return point
    (X, y, X_test, y_test), model = data, as_module(recorded)
    scores, labels = model(X).double(), torch.from_numpy(y)
    shift = 0.0 if model.bias is not None else best_intercept(scores, labels)
    norm = tn.linalg.Factored(model.left, model.right).trace_norm()
    point["objective"] = float(torch.nn.functional.cross_entropy(scores + shift, labels)) + lam * norm
    point["accuracy"] = float(((model(X_test) + shift).argmax(1).numpy() == y_test).mean())
    if "bound" in point:  # one of ours, which some peers need help from
        point |= {"radius": norm, "bias": model(np.asarray(X.mean(0)).reshape(1, -1))[0].tolist()}
    return point | {"bytes": size_in_bytes(recorded)}


def best_intercept(scores: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
    """Iterative scaling: each class's probabilities come to sum to its count."""
    odds, counts = scores.softmax(1).clamp(min=1e-200), torch.bincount(labels).double()
    scale = torch.ones_like(counts)
    for _ in range(100):
        scale = counts / ((1 / (odds @ scale)) @ odds)
    return scale.log()


def measure(name: str, task: Path, data: Task, problem: Problem, cap: float) -> Row:
    """A peer may overrun its cap to finish an iteration, and is killed at about twice the cap."""
    contender, judge = partial(CONTENDERS[name], problem=problem), partial(score, data=data, lam=problem.lam)
    outcome = run(contender, task, judge, cap, overrun=cap + 10)
    outcome.points.sort(key=lambda point: point["seconds"])
    return asdict(outcome)


def line(name: str, row: Row, ours: Point) -> str:
    scored = [point for point in row["points"] if "accuracy" in point]
    memory = f"{row['memory'] / 1e6:,.0f} MB"
    if row["error"]:
        return f"| {name} | failed: {row['error']} | | | | | |"
    if not scored:
        return f"| {name} | no result within the cap | | | | | {memory} |"
    if name == ANOTHER_MODEL:
        last = max(scored, key=lambda point: point["accuracy"])
        seconds, excess = f"another model: {_rounded(last['seconds'])} s" + " (cap)" * last["capped"], ""
        times = "over " * last["capped"] + _rounded(last["seconds"] / ours["seconds"])
    else:
        last = min(scored, key=lambda point: point["objective"])
        reached = [point["seconds"] for point in row["points"] if point["objective"] <= EQUAL * ours["objective"]]
        spent = min(reached, default=scored[-1]["seconds"])
        seconds = f"{_rounded(spent)} s" if reached else f"not by {_rounded(spent)} s"
        times = "over " * (not reached) + _rounded(spent / ours["seconds"])
        excess = f"{last['objective'] / ours['objective'] - 1:+.2%}"
        if any("has_settled" in point for point in row["points"]):
            near = [point for point in scored if point["objective"] <= EQUAL * last["objective"]]
            seconds = f"settles above it, from {_rounded(near[0]['seconds'])} s"
            times = f"{_rounded(near[0]['seconds'] / ours['seconds'])} to settle"
    if name == OURS:
        seconds, times, excess = f"{seconds}, certified at {_rounded(ours['seconds'])} s", "", ""
    size = f"{last['bytes'] / 1e3:,.{0 if last['bytes'] > 1e4 else 1}f} kB"
    return f"| {name} | {seconds} | {times} | {excess} | {last['accuracy']:.1%} | {size} | {memory} |"


def _rounded(value: float) -> str:
    return f"{value:.3g}" if value < 100 else f"{value:,.0f}"


def draw(rows: dict[str, Row], ours: Point, title: str, file: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    bound, good_enough = ours["bound"], EQUAL * ours["objective"]
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    for name, row in rows.items():
        if row["points"] and name != ANOTHER_MODEL:
            excess = [point["objective"] / bound - 1 for point in row["points"]]
            axes.loglog([point["seconds"] for point in row["points"]], excess, ".-", label=name)
    axes.axhline(good_enough / bound - 1, color="grey", linestyle=":", linewidth=1, label="equal objective")
    axes.xaxis.set(major_locator=LogLocator(subs=(1, 3)), minor_formatter=NullFormatter())
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="seconds", ylabel="objective / proven lower bound − 1", title=title)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(file, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", type=Path)
    parser.add_argument("--lam-ratio", type=float, default=0.05)
    parser.add_argument("--peers", nargs="*", choices=list(CONTENDERS)[1:], default=list(CONTENDERS)[1:])
    add_options(parser)
    arguments = parser.parse_args()
    task, data, results = arguments.task, load(arguments.task), Results(arguments.out)
    keys = {name: f"{task.name}/{arguments.lam_ratio:g}/{name}" for name in CONTENDERS}
    if arguments.again or results.lacks(keys[OURS]):
        lam = arguments.lam_ratio * tn.lambda_max(*data[:2])
        results.put(keys[OURS], lam=lam, **measure(OURS, task, data, Problem(lam), math.inf))
    our_row = results.parts[keys[OURS]]
    if our_row["error"]:
        raise SystemExit(f"{OURS} failed: {our_row['error']}")
    ours = next(point for point in our_row["points"] if "bound" in point)
    problem = Problem(our_row["lam"], EQUAL * ours["objective"], ours["radius"], ours["bias"])
    cap = arguments.cap or default_cap(ours["seconds"])

    title = f"{task.name}: {data[0].shape[0]:,} × {data[0].shape[1]:,}, {data[1].max() + 1:,} classes"
    print(f"{title}, lam ratio {arguments.lam_ratio:g}, cap {_rounded(cap)} s\n")
    columns = ["solver", "time to equal objective", "times tn.fit's", "objective above ours", "test accuracy"]
    print("|", " | ".join(columns), "| model | peak memory |\n|" + " --- |" * 7)
    rows = {}
    for name, key in keys.items():
        if name in arguments.peers and (arguments.again or results.lacks(key)):
            results.put(key, **measure(name, task, data, problem, cap))
        if key in results.parts:
            rows[name] = results.parts[key]
            print(line(name, rows[name], ours), flush=True)
    if arguments.plot:
        draw(rows, ours, title, arguments.plot)


if __name__ == "__main__":
    main()
