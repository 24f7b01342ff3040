"""Fits of data that stays on disk or on the host."""

from functools import cache

import numpy as np
import pytest
import torch

import tracenorm_torch as tn
from tests import truth
from tracenorm_torch.linalg.operators.streamed import Streamed

X, y = truth.blobs(400, 200, 10, signal=0.2, dtype=torch.bfloat16)
OPTIONS = {"lam": 0.1, "tol": 1e-4, "seed": 0, "memory_budget": "256KiB"}


@cache
def optimum():
    assert X.half().double().equal(X.double())  # so every form holds the same rows
    return tn.fit(X.double(), y, lam=0.1, tol=1e-6).objective


def memory_map(rows, path):
    np.save(path, rows.numpy())
    return np.load(path, mmap_mode="r")


@pytest.mark.parametrize("form", ["float16 file", "float32 shards", "bfloat16 tensor"])
def test_streamed_rows_give_the_objective_of_rows_in_memory(tmp_path, form):
    rows = X.half() if form == "float16 file" else X
    if form == "float32 shards":
        data = Streamed([memory_map(part, tmp_path / f"{len(part)}.npy") for part in X.float().split([7, 0, 393])])
    else:
        data = memory_map(rows, tmp_path / "X.npy") if form == "float16 file" else rows
    result = tn.fit(data, y, **OPTIONS)
    assert result.converged and result.model.rank > 1
    assert result.objective == pytest.approx(truth.objective(result, rows, y), rel=1e-6)
    assert result.objective == pytest.approx(optimum(), rel=1e-4)


def test_a_gpu_gets_float16_twice_an_iteration_if_the_rows_do_not_fit_it(gpu):
    (half, labels), counts = truth.blobs(2000, 400, 50, signal=0.2, dtype=torch.float16), []

    def count(line):
        counts.append((gpu.syncs, gpu.upload_bytes))
        return line.iteration == 2

    with pytest.warns(tn.ConvergenceWarning):
        options = {"lam_ratio": 0.05, "tol": 1e-4, "seed": 0, "memory_budget": "4MiB"}
        result = tn.fit(half, labels, device="cuda", callback=count, **options)
    assert result.objective == pytest.approx(truth.objective(result, half, labels), rel=1e-5)
    syncs, uploaded = np.subtract(counts[1], counts[0])
    assert syncs <= 150 and uploaded <= 2.5 * half.nbytes
