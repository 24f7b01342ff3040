"""A sparse fit with n = d = k and a low-rank solution: time, passes over the scores, and memory beyond the input."""

import argparse
import time

import numpy as np
import scipy.sparse
from isolation import watching_memory

import tracenorm_torch as tn

GIB = 2**30


class Counted(tn.losses.Multinomial):
    """Counts the rows of scores that it is asked about."""

    rows = 0

    def value_and_gradient(self, scores, targets):
        self.rows += len(scores)
        return super().value_and_gradient(scores, targets)


def documents(size, topics, words):
    """A class for each row. Half of a row's words come from the 100 of its topic, and half from anywhere."""
    random = np.random.default_rng(0)
    topical = (np.arange(size) % topics)[:, None] * 100 + random.integers(100, size=(size, words // 2))
    columns = np.hstack([topical, random.integers(size, size=(size, words // 2))])
    rows = np.repeat(np.arange(size), columns.shape[1])
    values = np.full(columns.size, words**-0.5, np.float32)
    return scipy.sparse.csr_array((values, (rows, columns.ravel())), (size, size)), random.permutation(size)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=32_000)
    parser.add_argument("--topics", type=int, default=12)
    parser.add_argument("--lam-ratio", type=float, default=0.5)
    args = parser.parse_args()
    (X, y), loss, started = documents(args.size, args.topics, words=40), Counted(), time.perf_counter()

    def show(line):
        print(f"{line.seconds:6.1f} s, {loss.rows / args.size:4.0f} gradient passes, rank {line.rank}", flush=True)

    with watching_memory() as memory:
        result = tn.fit(X, y, lam_ratio=args.lam_ratio, loss=loss, seed=0, callback=show)
    print(f"{result.status}: rank {result.model.rank}, gap {result.gap:.1e}, probabilistic {result.probabilistic}")
    print(f"{time.perf_counter() - started:.0f} s, {result.iterations} iterations, {X.nnz:,} non-zeros")
    print(
        f"{(memory.peak - memory.before) / GIB:.2f} GiB beyond the input; a dense W: {4 * args.size**2 / GIB:.1f} GiB"
    )
