"""How tn.tune's time and memory grow with the classes, on planted data, beside the accuracy of the nearest class mean.

Class means lie in a random subspace, and each row is its class's mean plus unit Gaussian noise in every feature.
"""

import argparse
import math

import torch
from isolation import run_alone, watching_memory
from printing import machine, table, table_row

import tracenorm_torch as tn

TEST_ROWS, BATCH = 10_000, 1000


def planted_classes(classes, rows, features, rank, spread):
    generator = torch.Generator().manual_seed(0)
    axes = torch.linalg.qr(torch.randn(features, rank, generator=generator)).Q
    means = spread * torch.randn(classes, rank, generator=generator) @ axes.T
    y, y_test = torch.arange(classes * rows) % classes, torch.randint(classes, (TEST_ROWS,), generator=generator)
    X, X_test = (means[labels] + torch.randn(len(labels), features, generator=generator) for labels in (y, y_test))
    return X, y, X_test, y_test


def tune(clock, classes, rows, features, rank, spread):
    X, y, X_test, y_test = planted_classes(classes, rows, features, rank, spread)
    with watching_memory() as memory:
        clock.start()
        tuned = tn.tune(X, y)

    @torch.no_grad()
    def accuracy(scores):
        return float((torch.cat([scores(part).argmax(1) for part in X_test.split(BATCH)]) == y_test).double().mean())

    def facts():
        means = X.view(rows, classes, features).mean(0)
        return {
            "peak memory": f"{memory.peak / 1e6:,.0f} MB",
            "beyond the data and libraries": f"{(memory.peak - memory.before) / 1e6:,.0f} MB",
            "last fit": f"{tuned.best.status}, gap {tuned.best.gap:.0e}",
            "rank": str(tuned.model.rank),
            "accuracy": f"{accuracy(tuned.model):.1%}",
            "nearest class mean": f"{accuracy(lambda part: -torch.cdist(part, means)):.1%}",
        }

    clock.report(facts)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--classes", type=int, nargs="+", default=[2000, 20_000], help="a run for each")
    parser.add_argument("--rows", type=int, default=5, help="of each class")
    parser.add_argument("--features", type=int, default=128, help="of each row")
    parser.add_argument("--rank", type=int, default=32, help="of the class means")
    parser.add_argument("--spread", type=float, default=1.0, help="the means' deviation along each of their axes")
    parser.add_argument("--limit", type=float, default=math.inf, help="seconds for each run")
    args = parser.parse_args()
    if args.rank > args.features:
        parser.error("--rank cannot exceed --features")
    print(machine(), end="\n\n", flush=True)
    first = None
    for classes in args.classes:
        outcome = run_alone(tune, classes, args.rows, args.features, args.rank, args.spread, limit=args.limit)
        if outcome.status != "done":
            raise SystemExit(f"{classes:,} classes: {outcome.status}")
        facts = outcome.reports[0]
        seconds = facts.pop("seconds")
        if first is None:
            first = seconds
            print(table(["classes", "time", "times the first", *facts]))
        cells = [f"{classes:,}", f"{seconds:,.1f} s", f"{seconds / first:.1f}", *facts.values()]
        print(table_row(cells), flush=True)
