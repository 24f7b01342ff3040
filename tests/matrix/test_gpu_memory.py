"""Jobs stay within a GPU of any size, and survive if it runs out of memory all the same."""

import time
import warnings
from contextlib import contextmanager

import numpy as np
import pytest
import torch

import tracenorm_torch as tn
from tests import truth
from tests.pretend_cuda import pretend_cuda
from tracenorm_torch.matrix.room import state_bytes, streaming_if_memory_runs_out


@contextmanager
def card(size):
    """The model of a GPU that raises an error once more than this many bytes are in use."""
    with pretend_cuda(memory=int(size)) as gpu, warnings.catch_warnings():
        warnings.simplefilter("ignore", tn.ConvergenceWarning)
        torch.cuda.reset_peak_memory_stats()
        yield gpu


def drawn_job(seed):
    """Correlated features, and a card that holds the state and from a third to twice their size."""
    random = np.random.default_rng(seed)
    features, classes = int(random.choice([20, 61, 150, 250])), int(random.choice([2, 10, 40]))
    y = random.integers(classes, size=min(1_500_000 // features, 200_000 // classes))
    X = 3 * random.normal(size=(classes, features))[y] / features**0.5 + random.normal(size=(len(y), features))
    X = X / np.arange(1, features + 1) ** 0.5 @ np.linalg.qr(random.normal(size=(features, features)))[0]
    X = X.astype(random.choice(["f2", "f4", "f8"]))
    state = state_bytes(len(y), (features, classes), min(features, classes), torch.float32) + 64 * features**2
    options = {"penalty": tn.penalties.L2(), "lam": 1e-2, "max_iter": 1} if seed % 3 == 0 else {"max_iter": 3}
    return X, y, options, 8 / 7 * (state + random.uniform(1 / 3, 2) * X.size * min(4, X.itemsize))


@pytest.mark.parametrize("seed", [0, 2, 3])
def test_a_fit_stays_within_the_card(seed):
    X, y, options, size = drawn_job(seed)
    with card(size):
        result = tn.fit(X, y, device="cuda", seed=0, **options)
        assert torch.cuda.max_memory_allocated() <= 15 / 16 * size  # the rest is for the allocator's waste
    assert "ran out" not in (result.note or "")
    assert result.objective < 0.999 * np.log(y.max() + 1)


X, y = truth.blobs(1000, 160, 3, signal=0.2, dtype=torch.float32)
CALLS = {
    "fit": lambda **more: tn.fit(X, y, lam_ratio=0.5, **more),
    "fit_path": lambda **more: tn.fit_path(X, y, lam_ratios=[0.5], validation=(X[:50], y[:50]), **more),
    "tune": lambda **more: tn.tune(X, y, validation=0.3, **more),
}


@pytest.mark.parametrize("name", CALLS)
def test_x_is_streamed_if_memory_runs_out(name):
    taken, size = [], 10 * X.nbytes

    def take_memory(line):
        """As another program might."""
        if not taken:
            taken.append(torch.empty(torch.cuda.mem_get_info()[0] // 2, dtype=torch.uint8, device="cuda"))
            torch.empty(size, dtype=torch.uint8, device="cuda")
        assert torch.cuda.memory_allocated() < taken[0].nbytes + X.nbytes
        return True

    with card(size) as gpu:
        result = CALLS[name](device="cuda", callback=take_memory, seed=0)
        assert gpu.upload_bytes > 3 * X.nbytes
    assert "a GPU ran out of memory" in result.note
    assert (result.best if name != "fit" else result).lower_bound < np.log(3)


def test_the_second_attempt_has_only_the_time_that_is_left(monkeypatch):
    limits, clock = [], iter([100.0, 104.0])

    @streaming_if_memory_runs_out
    def run_out(X, *, max_seconds, memory_budget=None):
        limits.append(max_seconds)
        raise RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`")

    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="CUBLAS"):
        patch.setattr(time, "perf_counter", lambda: next(clock))
        run_out(X, max_seconds=10)
    assert limits == [10, 6]
