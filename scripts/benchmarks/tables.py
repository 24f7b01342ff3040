"""Tables against the usual tools: the time to read one, and the accuracy on one with categories and gaps.

python scripts/benchmarks/run.py tables read big.csv --labels label
python scripts/benchmarks/run.py tables accuracy titanic.csv --labels survived
"""

import argparse
import time

import numpy as np
import pandas as pd
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import tracenorm_torch as tn


def compare_reading(path, labels):
    """The least CPU time and elapsed time of three runs each. A recent pandas reads on several threads."""
    readers = {"pandas": lambda: pd.read_csv(path), "read_data": lambda: tn.io.read_data(path, labels=labels)}
    seconds = dict.fromkeys(readers, np.inf)
    for name, reader in [*readers.items()] * 3:
        start = np.array([time.process_time(), time.perf_counter()])
        reader()
        seconds[name] = np.minimum(seconds[name], [time.process_time(), time.perf_counter()] - start)
    for clock, theirs, ours in zip(("CPU", "elapsed"), *seconds.values(), strict=True):
        print(f"{path}, {clock}: pandas {theirs:.1f} s, read_data {ours:.1f} s, {ours / theirs:.2f} times")


def usual_pipeline():
    numbers = make_pipeline(SimpleImputer(strategy="median"), StandardScaler())
    columns = make_column_transformer(
        (numbers, make_column_selector(dtype_include="number")),
        (OneHotEncoder(handle_unknown="ignore"), make_column_selector(dtype_exclude="number")),
    )
    return make_pipeline(columns, LogisticRegression(max_iter=1000))


def compare_accuracy(path, labels):
    """Over the same five folds."""
    X = pd.read_csv(path)
    y, scores = X.pop(labels).to_numpy(), []
    for train, test in StratifiedKFold(5, shuffle=True, random_state=0).split(X, y):
        models = usual_pipeline().fit(X.iloc[train], y[train]), tn.tune(X.iloc[train], y[train]).model
        scores.append([np.mean(model.predict(X.iloc[test]) == y[test]) for model in models])
    print("{}: scikit-learn {:.1%}, tune {:.1%}".format(path, *np.mean(scores, 0)))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["read", "accuracy"])
    parser.add_argument("paths", nargs="+")
    parser.add_argument("--labels", default="label")
    args = parser.parse_args()
    for path in args.paths:
        {"read": compare_reading, "accuracy": compare_accuracy}[args.what](path, args.labels)


if __name__ == "__main__":
    main()
