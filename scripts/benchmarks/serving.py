"""A tuned model in service: the time of a refit, the rows that it accepts, and the time to predict one row.

    run.py serving tasks/banking77_minilm tasks/cifar_dino data_full.json

A folder is a task. A file is CLINC150, as its data_full.json or as a CSV of text, intent and split. It is embedded by
all-MiniLM-L6-v2, and also has queries that are out of scope. Times are the process's CPU time.
"""

import argparse
import json
import time
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import tasks
from printing import machine, table, table_row
from sklearn.linear_model import LogisticRegression

import tracenorm_torch as tn

COLUMNS = ["task", "accepted", "out of scope", "refit", "cold fit", "one row", "scikit-learn"]


def clinc150(path):
    if path.suffix == ".json":
        rows = [(*row, split) for split, part in json.loads(path.read_text("utf-8")).items() for row in part]
        queries = pd.DataFrame(rows, columns=["text", "intent", "split"])
    else:
        queries = pd.read_csv(path, keep_default_na=False)
    train, test, unknown = (queries[queries.split == split] for split in ("train", "test", "oos_test"))
    embed = tasks.minilm(train.text)
    return embed(train.text), train.intent.to_numpy(), embed(test.text), embed(unknown.text)


def least_seconds(calls, repeats, number=1):
    """Each call's best time. They take turns, so that a busy machine slows them alike."""
    rounds = [[timeit.timeit(call, number=number, timer=time.process_time) for call in calls] for _ in range(repeats)]
    return np.min(rounds, 0) / number


def measure(X, y, X_test, X_unknown, repeats):
    """The model is tuned on ten elevenths of the rows, refitted to them all, and only then measured."""
    old = np.random.default_rng(0).permutation(len(y))[: len(y) * 10 // 11]
    tuned = tn.tune(X[old], y[old]).model
    refit, cold = partial(tn.fit, X, y, init=tuned, seed=0), partial(tn.fit, X, y, **tuned.settings, seed=0)
    fit_seconds, model = least_seconds([refit, cold], repeats), refit().model

    rival = LogisticRegression()  # with the same weights, in the layout that its own fit leaves
    rival.coef_, rival.intercept_ = np.asfortranarray(model.weight.detach()), model.bias.detach().numpy()
    rival.classes_, rival.n_features_in_ = np.array(model.classes), model.in_features
    row_seconds = least_seconds([partial(one.predict, X_test[:1]) for one in (model, rival)], 5, number=200)

    shares = ["" if rows is None else f"{model.accepts(rows, 0.95).mean():.1%}" for rows in (X_test, X_unknown)]
    return [*shares, *(f"{s:.2f} s" for s in fit_seconds), *(f"{s * 1e6:.0f} µs" for s in row_seconds)]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, nargs="+", help="tasks' folders, or CLINC150's file")
    parser.add_argument("--repeats", type=int, default=3, help="of each fit (default: %(default)s)")
    args = parser.parse_args()
    print(machine(), table(COLUMNS), sep="\n\n")
    for path in args.data:
        name, parts = (path.name, (*tasks.load(path)[:3], None)) if path.is_dir() else ("clinc150", clinc150(path))
        print(table_row([name, *measure(*parts, args.repeats)]), flush=True)
