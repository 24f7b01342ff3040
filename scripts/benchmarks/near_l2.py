"""How far tn.tune is behind the best L2 model where it has least to gain: few classes, raw tables and long tails.

    python scripts/benchmarks/near_l2.py --few-classes TASK --long-tail TASK [TASK ...] --table CSV COLUMN

TASK is a folder as tasks.py writes it. scikit-learn's digits and breast cancer data are always run. The best L2 model
is the one that does best on the test set, so no honest sweep can expect as much. A long tail spares the test set.
"""

import argparse
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.model_selection import train_test_split
from tasks import Task, load, unbalanced

import tracenorm_torch as tn

SPLITS, CLASSES_AT_A_TIME = 6, 10


def random_splits(X: np.ndarray, y: np.ndarray) -> Iterator[Task]:
    for seed in range(SPLITS):
        X_train, X_test, y_train, y_test = train_test_split(X, y, test_size=0.3, stratify=y, random_state=seed)
        yield X_train, y_train, X_test, y_test


def few_classes(task: Path) -> Iterator[Task]:
    X, y, X_test, y_test = load(task)
    for group in range((y.max() + 1) // CLASSES_AT_A_TIME):
        rows, test_rows = y // CLASSES_AT_A_TIME == group, y_test // CLASSES_AT_A_TIME == group
        yield X[rows], y[rows], X_test[test_rows], y_test[test_rows]


def best_l2(X: np.ndarray, y: np.ndarray, X_test: np.ndarray, y_test: np.ndarray) -> list[float]:
    """On the features as given, and standardised."""
    options = {"penalty": tn.penalties.L2(), "validation": (X_test, y_test), "patience": None, "progress": False}
    return [max(tn.fit_path(X, y, standardize=scaled, **options).accuracies) for scaled in (False, True)]


def report(name: str, tasks: Iterable[Task], **options: str) -> None:
    rows = []
    for X, y, X_test, y_test in tasks:
        scores = tn.evaluate(tn.tune(X, y, progress=False, **options).model, X_test, y_test)
        rows.append((scores["ece"], scores["accuracy"], *best_l2(X, y, X_test, y_test)))
    error, *accuracies = np.mean(rows, 0)
    print(f"| {name} | {len(rows)} |", *(f"{value:.1%} |" for value in accuracies), f"{error:.3f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--few-classes", type=Path, nargs="+", default=[], metavar="TASK")
    parser.add_argument("--long-tail", type=Path, nargs="+", default=[], metavar="TASK")
    parser.add_argument("--table", nargs=2, action="append", default=[], metavar=("CSV", "COLUMN"))
    arguments = parser.parse_args()
    print("| data | test sets | tn.tune | best L2 | standardised | calibration error |\n|" + " --- |" * 6)
    for task in arguments.few_classes:
        report(f"{task.name}, {CLASSES_AT_A_TIME} classes at a time", few_classes(task))
    for file, column in arguments.table:
        frame = pd.read_csv(file)
        report(Path(file).name, random_splits(frame.drop(columns=column).to_numpy(), frame[column].to_numpy()))
    report("breast cancer", random_splits(*load_breast_cancer(return_X_y=True)))
    report("digits", random_splits(*load_digits(return_X_y=True)))
    for task in arguments.long_tail:
        report(f"{task.name}, with a long tail", [unbalanced(task)])
        report('the same, with `metric="balanced_accuracy"`', [unbalanced(task)], metric="balanced_accuracy")
        report('the same, with `class_weight="balanced"`', [unbalanced(task)], class_weight="balanced")


if __name__ == "__main__":
    main()
