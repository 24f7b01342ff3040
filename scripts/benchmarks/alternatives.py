"""How accurate, how large and how soon: tn.tune against the sweeps that one would run instead.

    python scripts/benchmarks/alternatives.py TASK [TASK ...] --out rows.json --plot alternatives.png
    python scripts/benchmarks/alternatives.py TASK --out rows.json --peers cyanure      one more row
    python scripts/benchmarks/alternatives.py TASK --out rows.json --peers              only the table

TASK is a folder of dense arrays, as tasks.py writes it. Cyanure comes with `pip install ".[benchmarks]"`. Each
contender runs alone in a new process, chooses on held-out rows and refits. The test set only measures.

A peer first gets short trials on one thread and on all, with each of its solvers, and runs as it got furthest. If that
run takes under a minute, every other setting gets as long, and the quickest counts. A peer that meets its cap is
stopped, and its row has the best model that it had chosen by then. The calibration error has 15 bins. It is also given
after a temperature fitted on the held-out rows, off the clock, since tn.tune's includes one. Memory is the peak beyond
the loaded data and libraries.
"""

import argparse
import math
import sys
from dataclasses import asdict
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize
import torch
from alternatives_plot import draw
from isolation import CAP_TIMES_OURS, Point, Results, add_options, default_cap, run
from linear_models import as_module, size_in_bytes
from sweeps import CONTENDERS, Contender, split
from tasks import load

import tracenorm_torch as tn

OURS = ("tune", "path")
SHORTEST_TRIAL = 2.0  # seconds
SHORT_RUN = 60.0  # seconds; the trials of so short a run see only its first fits, which can mislead
COLUMNS = (
    "task",
    "method",
    "test accuracy",
    "calibration error",
    "with a temperature",
    "model",
    "seconds",
    "times tn.tune's",
    "peak memory",
    "threads",
)
Row = dict[str, Any]
Setting = tuple[str, int]  # a variant and a thread count


class Judge:
    """Measures each recorded model on the test set."""

    def __init__(self, task: Path) -> None:
        X, y, self.X_test, self.y_test = load(task)
        if not isinstance(X, np.ndarray):
            raise SystemExit(f"{task} is sparse, and these sweeps centre their features: use peers.py")
        held = split(y)[1]
        self.X_held, self.y_held = X[held], torch.from_numpy(y[held]).long()
        self.sharpness = 1.0  # 1 / temperature, of the last model that had not seen the held-out rows

    def __call__(self, point: Point) -> Point:
        if (model := point.pop("model", None)) is None:
            return point
        module = as_module(model)
        report = tn.evaluate(module, self.X_test, self.y_test)
        point |= {"accuracy": report["accuracy"], "ece": report["ece"], "bytes": size_in_bytes(model)}
        if not point.get("is_refit"):
            self.sharpness = best_sharpness(module(self.X_held), self.y_held)
        if not point.get("is_calibrated"):
            tempered = tn.LowRankLinear(module.left * self.sharpness, module.right, module.bias * self.sharpness)
            point["tempered_ece"] = tn.evaluate(tempered, self.X_test, self.y_test)["ece"]
        return point


def best_sharpness(scores: torch.Tensor, y: torch.Tensor) -> float:
    def loss(logarithm: float) -> float:
        return float(torch.nn.functional.cross_entropy(scores.double() * math.exp(logarithm), y))

    return math.exp(scipy.optimize.minimize_scalar(loss, bounds=(-5, 15), method="bounded").x)


def quickest_setting(contender: Contender, task: Path, seconds: float, settings: list[Setting]) -> Setting:
    """The setting that finishes the most fits in a short trial. A tie goes to the first."""

    def progress(setting: Setting) -> tuple[float, float]:
        variant, count = setting
        points = run(contender.variants[variant], task, _time_only, seconds, threads=count).points
        last = points[-1]["seconds"] if points else 0.0
        print(f"  trial on {count} threads {variant}: {len(points)} fits in {last:.3g} s", file=sys.stderr)
        return math.inf if points and points[-1]["is_refit"] else len(points), -last

    return settings[0] if len(settings) == 1 else max(settings, key=progress)


def _time_only(point: Point) -> Point:
    return {"seconds": point["seconds"], "is_refit": point.get("is_refit", False)}


def measure(name: str, task: Path, cap: float, threads: list[int]) -> Row:
    contender = CONTENDERS[name]
    print(f"{task.name}: {contender.label}", file=sys.stderr)
    settings = list(product(contender.variants, threads[:1] if name in OURS else threads))
    first = quickest_setting(contender, task, max(cap / CAP_TIMES_OURS, SHORTEST_TRIAL), settings)
    best = whole_run(contender, task, cap, first)
    if best["seconds"] < SHORT_RUN and not best["error"]:
        for setting in (other for other in settings if other != first):
            row = whole_run(contender, task, best["seconds"], setting)
            if not row["killed"] and not row["error"] and row["seconds"] < best["seconds"]:
                best = row
    return best


def whole_run(contender: Contender, task: Path, cap: float, setting: Setting) -> Row:
    variant, count = setting
    outcome = run(contender.variants[variant], task, Judge(task), cap, threads=count)
    seconds = cap if outcome.killed else max((point["seconds"] for point in outcome.points), default=0.0)
    outcome.points = [point for point in outcome.points if "accuracy" in point]
    return {"label": contender.label, "variant": variant, "threads": count, "seconds": seconds, **asdict(outcome)}


def cells(row: Row, our_seconds: float) -> list[str]:
    label = row["label"] + (f" ({row['variant']})" if row["variant"] else "")
    if row["error"]:
        return [label, f"failed: {row['error']}", *[""] * 7]
    quality = ["no model within the cap", "", "", ""]
    if row["points"]:
        last = row["points"][-1]
        tempered = f"{last.get('tempered_ece', last['ece']):.3f}"
        quality = [f"{last['accuracy']:.1%}", f"{last['ece']:.3f}", tempered, f"{last['bytes'] / 1e6:.2f} MB"]
    seconds = f"{row['seconds']:,.{1 if row['seconds'] < 100 else 0}f}" + " (capped)" * row["killed"]
    ratio = row["seconds"] / our_seconds
    times = "over " * row["killed"] + f"{ratio:.{2 if ratio < 1 else 1}f}"
    return [label, *quality, seconds, times, f"{row['memory'] / 1e6:,.0f} MB", str(row["threads"])]


def table(tasks: dict[str, dict[str, Row]]) -> str:
    lines = [list(COLUMNS), ["---"] * len(COLUMNS)]
    for task, rows in tasks.items():
        lines += [[task * (name == "tune"), *cells(row, rows["tune"]["seconds"])] for name, row in rows.items()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main() -> None:
    peers = list(CONTENDERS)[1:]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tasks", type=Path, nargs="+")
    parser.add_argument("--peers", nargs="*", choices=peers, default=peers, help="default: all")
    parser.add_argument("--threads", type=int, help="for every contender, in place of the trials of one and of all")
    add_options(parser)
    arguments = parser.parse_args()
    threads = [arguments.threads] if arguments.threads else sorted({1, torch.get_num_threads()}, reverse=True)
    results, shown = Results(arguments.out), {}
    for task in arguments.tasks:
        keys = {name: f"{task.name}/{name}" for name in CONTENDERS}
        if arguments.again or results.lacks(keys["tune"]):
            results.put(keys["tune"], **measure("tune", task, math.inf, threads))
        if error := results.parts[keys["tune"]]["error"]:
            raise SystemExit(f"tn.tune failed: {error}")
        cap = arguments.cap or default_cap(results.parts[keys["tune"]]["seconds"])
        for name in arguments.peers:
            if arguments.again or results.lacks(keys[name]):
                results.put(keys[name], **measure(name, task, cap, threads))
        shown[task.name] = {name: results.parts[key] for name, key in keys.items() if key in results.parts}
    print(table(shown))
    if arguments.plot:
        draw(shown, arguments.plot)


if __name__ == "__main__":
    main()
