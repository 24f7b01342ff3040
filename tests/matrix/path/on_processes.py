"""What each process of `test_on_processes` runs."""

import numpy as np
import pytest
import torch.distributed as dist

import tracenorm_torch as tn
from tests.matrix.path.data import blobs


def run(group, folder):
    rank = group.rank()
    (X, y), (held_X, held_y) = blobs(), blobs(seed=1)
    mine, everything = slice(*[0, 3, 60][rank : rank + 2]), slice(0, 60 * rank)  # the first process lacks a class
    options = {"lam_ratios": [0.7, 0.5], "seed": 0}
    spread = {"process_group": group, **options}

    if rank == 0:  # one process begins the path, and two finish it
        tn.fit_path(X, y, folds=2, checkpoint=folder / "path", **options | {"lam_ratios": [0.7]})
    dist.barrier(group)
    folded = tn.fit_path(X[mine], y[mine], folds=2, checkpoint=folder / "path", **spread)
    validated = tn.fit_path(X[mine], y[mine], validation=(held_X[everything], held_y[everything]), **spread)
    assert folded.resumed_points == 1
    for path, choice in ((folded, {"folds": 2}), (validated, {"validation": (held_X, held_y)})):
        alone = tn.fit_path(X, y, **choice, **options)
        assert path.losses == pytest.approx(alone.losses, rel=2e-2)
        assert path.results[1].objective == pytest.approx(alone.results[1].objective, rel=1e-3)

    with pytest.raises(ValueError, match="rank 1: the validation X has NaN"):
        tn.fit_path(X[mine], y[mine], validation=(held_X * [1, np.nan][rank], held_y), **spread)
