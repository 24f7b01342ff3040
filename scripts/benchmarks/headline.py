"""tn.tune beside its rivals: accuracy, calibration error, size and time, as a Markdown table.

    run.py headline tasks/* --out headline.jsonl
    run.py headline tasks/omniglot:tune,probe=600 tasks/naics_tfidf:liblinear --out headline.jsonl
    run.py headline --out headline.jsonl

A task is a folder. After a colon it may name its contenders, each with a limit of its own in seconds. By default dense
tasks get tune, probe and scikit-learn, and sparse ones tune, liblinear and napkinxc. Each result is added to --out as
it ends, and is not measured again unless it failed or now has more time. The table has all that --out holds.
"""

import argparse
import json
import os
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch
from isolation import run_alone
from printing import machine, table
from rivals import RIVALS
from tasks import is_sparse, load

import tracenorm_torch as tn

CONTENDERS = ["tune", *RIVALS]
DENSE, SPARSE = "tune,probe,scikit-learn", "tune,liblinear,napkinxc"
BINS, BATCH = 15, 2048
TUNE_SHARE = 0.8  # of the limit is tune's max_seconds, so that it ends by itself with a model


@torch.no_grad()
def measure(probabilities, X, y):
    """The accuracy, and the expected calibration error of the top class."""
    best = [torch.as_tensor(probabilities(X[start : start + BATCH])).max(1) for start in range(0, len(y), BATCH)]
    confidence, predicted = (torch.cat(parts).numpy() for parts in zip(*best, strict=True))
    bins = np.minimum(confidence * BINS, BINS - 1).astype(int)
    error = np.abs(np.bincount(bins, weights=(predicted == y) - confidence)).sum() / len(y)
    return {"accuracy": float(np.mean(predicted == y)), "calibration_error": float(error)}


def contend(clock, name, task, scratch, limit):
    X, y, X_test, y_test = load(task)
    os.chdir(scratch)

    def of_tune(tuned):
        tuned.model.save(file := Path("model.safetensors"))
        facts = {"bytes": file.stat().st_size, "rank": tuned.model.rank, "converged": tuned.best.converged}
        return measure(tuned.model.predict_proba, X_test, y_test) | facts | {"settings": repr(tuned.settings)}

    def of_rival(choice):
        temperature = choice.temperature()
        facts = measure(lambda rows: (choice.model(rows) / temperature).softmax(1), X_test, y_test)
        return facts | {"bytes": choice.model.nbytes, "C": choice.C}

    clock.start()
    if name == "tune":
        clock.report(partial(of_tune, tn.tune(X, y, max_seconds=TUNE_SHARE * limit)))
    else:
        for choice in RIVALS[name](X, y):
            clock.report(partial(of_rival, choice))


def planned(word, limit):
    """(folder, contender, limit) for each contender of FOLDER[:NAME[=SECONDS],...]."""
    path, _, names = (word, "", "") if Path(word).is_dir() else word.rpartition(":")
    folder = Path(path or word).absolute()
    if not (folder / "y_test.npy").exists():
        raise SystemExit(f"{folder} is not a task: it has no y_test.npy")
    for entry in (names or (SPARSE if is_sparse(folder) else DENSE)).split(","):
        name, _, seconds = entry.partition("=")
        if name not in CONTENDERS:
            raise SystemExit(f"{name} is not one of the contenders: {', '.join(CONTENDERS)}")
        if name == "probe" and is_sparse(folder):
            raise SystemExit(f"the probe takes dense features, and those of {folder} are sparse")
        yield folder, name, float(seconds or limit)


def stands(row, limit):
    if row is None or row["status"].startswith("failed"):
        return False
    return row["limit"] >= limit or (row["status"] == "done" and row.get("converged", True))


def headline(rows):
    lines = []
    for task in dict.fromkeys(task for task, _ in rows):
        own = [rows[task, name] for name in CONTENDERS if (task, name) in rows]
        for row in own:
            heading = [task, f"{own[0]['classes']:,}"] if row is own[0] else ["", ""]
            lines.append([*heading, row["contender"], *_cells(row)])
    return table(["task", "classes", "method", "accuracy", "calibration error", "model", "time"], lines)


def _cells(row):
    if row["status"].startswith("failed"):
        return ["", "", "", row["status"]]
    if row["status"] == "stopped":
        time = f"stopped at {row['limit']:,g} s"
    else:
        time = f"{row['seconds']:,.{int(row['seconds'] < 10)}f} s" + ", not converged" * (
            not row.get("converged", True)
        )
    if "accuracy" not in row:
        return ["", "", "", time]
    size = f"{row['bytes'] / 1e6:,.{2 if row['bytes'] < 1e6 else 1}f} MB"
    return [f"{row['accuracy']:.1%}", f"{row['calibration_error']:.3f}", size, time]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tasks", nargs="*", metavar="FOLDER[:NAME[=SECONDS],...]")
    parser.add_argument("--out", type=Path, required=True, help="a JSON-lines file of results")
    parser.add_argument("--limit", type=float, default=600, help="seconds for each contender; default: %(default)s")
    args = parser.parse_args()
    plan = [job for word in args.tasks for job in planned(word, args.limit)]
    if len({folder for folder, *_ in plan}) > len({folder.name for folder, *_ in plan}):
        raise SystemExit("two of the tasks' folders have the same name")
    stored = map(json.loads, args.out.read_text().splitlines()) if args.out.exists() else []
    rows = {(row["task"], row["contender"]): row for row in stored}
    machines = {row["machine"] for row in rows.values()} | ({machine()} if plan else set())
    if len(machines) > 1:
        raise SystemExit(f"a table is from one machine, so use another --out. These differ: {sorted(machines)}")

    for folder, name, limit in plan:
        if stands(rows.get((folder.name, name)), limit):
            continue
        with tempfile.TemporaryDirectory() as scratch, args.out.open("a") as out:
            outcome = run_alone(contend, name, folder, scratch, limit, limit=limit)
            row = {"task": folder.name, "contender": name, "status": outcome.status, "limit": limit}
            row |= outcome.reports[-1] if outcome.reports else {}
            row["progress"] = [[facts["seconds"], facts["accuracy"]] for facts in outcome.reports]
            row |= {"classes": int(np.load(folder / "y_train.npy").max()) + 1, "machine": machine()}
            print(json.dumps(row), file=out)
        rows[folder.name, name] = row
        print(folder.name, name, *_cells(row), sep="  ", file=sys.stderr)
    print(*machines, headline(rows), sep="\n\n")
    return int(any(rows[folder.name, name]["status"].startswith("failed") for folder, name, _ in plan))
