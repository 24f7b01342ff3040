"""Problems, and what a process does with its share of one."""

import warnings
from dataclasses import dataclass
from datetime import timedelta
from functools import cache

import numpy as np
import scipy.sparse
import torch
import torch.distributed as dist

import tracenorm_torch as tn
from tests import truth


@cache
def problem(name):
    """Rows sorted by class, so that every share lacks classes. "wide" works in float32 and in a proper subspace."""
    if name == "many":  # classes, so that a fit draws shortlists of them
        return truth.blobs(2400, 24, 600, signal=1.5, dtype=torch.float32)
    rows, features, classes, dtype = {"small": (90, 8, 5, torch.float64), "wide": (1000, 600, 16, torch.float32)}[name]
    X, y = truth.blobs(rows, features, classes, signal=2 / features**0.5, dtype=dtype)
    X = X * (torch.rand(X.shape, generator=torch.Generator().manual_seed(1)) < 0.6)
    order = y.argsort(stable=True)
    return X[order], y[order]


def share(group, rows):
    """Uneven shares, of which the first of three is empty."""
    ends = {1: [0, rows], 2: [0, rows // 7, rows], 3: [0, 0, 2 * rows // 3, rows]}[group.size()]
    return slice(*ends[group.rank() : group.rank() + 2])


def regroup(group, store, backend, current=None):
    """A new job of the same processes, and this one's GPU."""
    rank = group.rank()
    dist.destroy_process_group()
    torch.cuda.set_device(rank if current is None else current)
    dist.init_process_group(backend, f"file://{store}", timedelta(seconds=120), world_size=2, rank=rank)
    return dist.group.WORLD, torch.device("cuda", rank)


@dataclass
class Fitted:
    """A result without its tensors, which would travel by shared memory."""

    objective: float
    lower_bound: float
    lam: float
    status: str
    iterations: int
    resumed_from: int
    probabilistic: bool
    classes: list
    parts: list[np.ndarray]

    @classmethod
    def of(cls, result):
        facts = [getattr(result, name) for name in list(cls.__annotations__)[:-2]]
        return cls(*facts, result.model.classes, [part.detach().cpu().numpy() for part in result.model.parameters()])

    @property
    def model(self):
        return tn.LowRankLinear(*map(torch.from_numpy, self.parts), self.classes)


def fit(group, name, sparse=False, **options):
    X, y = problem(name)
    mine = share(group, len(y))
    return fit_rows(group, scipy.sparse.csr_array(X[mine].numpy()) if sparse else X[mine], y[mine], **options)


def fit_rows(group, X, y, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tn.ConvergenceWarning)  # tests look at the status
        return Fitted.of(tn.fit(X, y, process_group=group, **options))
