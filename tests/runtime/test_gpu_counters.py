"""The counters for a real GPU, with torch's "meta" device in its place."""

from contextlib import nullcontext

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

import tracenorm_torch as tn
from tests import truth
from tests.gpu_counters import count_traffic


class Answering(TorchDispatchMode):
    """A meta tensor has no values, so where an operator needs some it gets ones."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        try:
            return func(*args, **kwargs or {})
        except (NotImplementedError, RuntimeError):
            ones = tree_map_only(torch.Tensor, lambda t: torch.ones(t.shape, dtype=t.dtype), args)
            return func(*ones, **kwargs or {})


WORK = {  # on a 2 × 2 matrix on the device; then its syncs and uploaded bytes
    "arithmetic": (lambda a: (a @ a * torch.tensor(2.0)).double().sum(), 0, 0),
    "item": (lambda a: a.sum().item(), 1, 0),
    "if": (lambda a: bool(a.any()), 1, 0),
    "cpu": (lambda a: a.cpu(), 1, 0),
    "download without waiting": (lambda a: a.to("cpu", non_blocking=True), 0, 0),
    "nonzero": (lambda a: a.nonzero(), 1, 0),
    "mask": (lambda a: a[a > 0], 1, 0),
    "svd": (lambda a: torch.linalg.svd(a), 1, 0),
    "cholesky_ex": (lambda a: torch.linalg.cholesky_ex(a), 0, 0),
    "to": (lambda a: torch.ones(5).to(a.device), 0, 20),
    "copy_": (lambda a: a.copy_(torch.ones(2, 2)), 0, 16),
    "indices on the host": (lambda a: a[torch.arange(2)], 0, 16),
}


@pytest.mark.parametrize("mode", [nullcontext, torch.inference_mode])
@pytest.mark.parametrize("name", WORK)
def test_syncs_and_uploads_are_counted(name, mode):
    work, syncs, uploaded = WORK[name]
    with mode(), Answering(), count_traffic("meta") as counters:
        work(torch.empty(2, 2, device="meta"))
    assert counters.syncs == syncs
    assert counters.upload_bytes == uploaded


def test_an_explicit_wait_is_a_sync(monkeypatch):
    monkeypatch.setattr(torch.cuda, "synchronize", lambda: None)
    with count_traffic() as counters:
        torch.cuda.synchronize()
    assert counters.syncs == 1


def test_a_whole_fit_is_counted_and_not_changed():
    X, y = truth.blobs(60, 6, 3)
    with count_traffic("cpu") as counters:
        counted = tn.fit(X, y, seed=0)
    assert counters.syncs > counted.iterations
    assert counted.objective == pytest.approx(tn.fit(X, y, seed=0).objective, rel=1e-6)
