"""A fit that streams a feature folder from disk: time, gap, accuracy, and the process's own memory.

tracenorm features omniglot/train --out train --pyramid 1x1,2x2,3x1 --dtype float16
tracenorm features omniglot/test --out test --encoder train --dtype float16
python scripts/benchmarks/from_disk.py train --test test
"""

import argparse

import numpy as np
from own_memory import GIB, watching_own_memory

import tracenorm_torch as tn


def show(line):
    print(
        f"{line.seconds:6.1f} s, objective {line.objective:.6f}, rank {line.rank}, ~{line.estimated_gap:.1e}",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train", help="a folder that `tracenorm features` wrote")
    parser.add_argument("--test", help="another, from the same encoder")
    parser.add_argument("--lam-ratio", type=float, default=0.1)
    args = parser.parse_args()
    with watching_own_memory() as memory:
        train = tn.features.FeatureFolder.open(args.train)
        result = tn.fit(train.X, train.y, lam_ratio=args.lam_ratio, seed=0, callback=show)
    rows, features = train.X.shape
    print(f"{rows:,} x {features:,}, {len(result.model.classes):,} classes, lam {result.lam:.6g}")
    print(f"{result.status}: rank {result.model.rank}, gap {result.gap:.1e}, probabilistic {result.probabilistic}")
    print(f"{result.seconds:.0f} s, {result.iterations} iterations")
    print(f"own memory {memory.peak / GIB:.2f} GiB; X in float32 {4 * rows * features / GIB:.2f} GiB")
    if args.test:
        test = tn.features.FeatureFolder.open(args.test)
        print(f"test accuracy {np.mean(np.asarray(result.model.predict(test.X)) == test.y):.1%}")


if __name__ == "__main__":
    main()
