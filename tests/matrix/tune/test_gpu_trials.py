"""What one of `tune`'s trials may spend on a GPU, for each iteration of its L-BFGS."""

import pytest
import scipy.sparse
import torch

from tests import truth
from tests.gpu_counters import Passes, Work
from tracenorm_torch.driver.loop import Controls
from tracenorm_torch.linalg import lbfgs
from tracenorm_torch.matrix.data.examples import examples_from
from tracenorm_torch.matrix.data.training_set import TrainingSet
from tracenorm_torch.matrix.room import state_bytes
from tracenorm_torch.matrix.tune.rough import RoughFitter
from tracenorm_torch.runtime.kernels import solving

X, y = truth.blobs(3000, 64, 16, signal=0.3, dtype=torch.float32)
WORDS = scipy.sparse.hstack([scipy.sparse.csr_array((X * (X > 2)).numpy()), scipy.sparse.csr_array((3000, 1000))])


@pytest.mark.parametrize(
    ("layout", "lam_ratio", "launches", "syncs"),
    [("dense", 0.0, 180, 2.5), ("dense", 0.05, 520, 8), ("sparse", 0.0, 180, 2.5), ("sparse", 0.05, 520, 8)],
)
def test_a_trial_keeps_its_budgets(gpu, monkeypatch, layout, lam_ratio, launches, syncs):
    monkeypatch.setattr("tracenorm_torch.matrix.risk.examples._CHEAP_WORK", 0)  # so that it rounds, as large ones do
    monkeypatch.setattr("tracenorm_torch.linalg.operators.rows.free_bytes", lambda device: 0)  # and keeps no copy
    steps, search, rows = [], lbfgs._search, X.cuda()
    monkeypatch.setattr(lbfgs, "_search", lambda *given: steps.append(1) or search(*given))
    with solving():
        examples = examples_from(rows if layout == "dense" else WORDS.astype("f4"), y, device="cuda")
        data = TrainingSet.prepare(examples, whiten=1.0 if layout == "dense" else 0.0)
        fitter = RoughFitter(data, seed=0)
        start, gpu.syncs, gpu.upload_bytes = data.model_of(fitter.empty), 0, 0
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        with Passes(rows) as passes, Work() as work:
            model, _ = fitter.fit(10 * data.ridge_unit(), lam_ratio, None, start, Controls(0.0))
        peak = torch.cuda.max_memory_allocated() - before
    assert fitter.risk.value(data.point_of(model)) < 0.97 * fitter.empty_risk
    assert work.launches <= launches * len(steps)
    assert gpu.syncs <= syncs * len(steps)
    assert passes.count <= 6.5 * len(steps)
    assert gpu.upload_bytes <= X.nbytes / 20
    assert peak <= state_bytes(len(X), data.risk.shape, 16, torch.float32) + 4 * len(X) * 16 * X.itemsize  # and chunks
    assert work.over_rows(len(X), torch.float64) == 0
