"""The block solver at sizes where it works in float32, in a proper subspace, and proves the gap only at the end."""

import numpy as np
import pytest
import torch

import tracenorm_torch as tn
from tests import truth
from tracenorm_torch.linalg.operators import low_precision as rough
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.matrix.data.training_set import TrainingSet
from tracenorm_torch.matrix.options import FitOptions
from tracenorm_torch.matrix.solvers.block.preconditioner import FactorPreconditioner

X, y = truth.blobs(900, 700, 150, signal=0.4, dtype=torch.float32)


def assert_certified(result, features=X, labels=y):
    reached, bound = (
        truth.objective(result, features, labels),
        truth.proven_bound(result.model, features, labels, result.lam),
    )
    assert result.converged and result.objective == pytest.approx(reached, rel=2e-6)
    assert reached * (1 - 1e-3) <= result.lower_bound <= bound * (1 + 1e-6)


@pytest.mark.parametrize("has_bfloat16", [False, True])
def test_the_gap_is_true_with_and_without_bfloat16(has_bfloat16, monkeypatch):
    monkeypatch.setattr(rough, "has_fast_bfloat16", lambda device: has_bfloat16)
    result = tn.fit(X, y, lam_ratio=0.3, seed=0)
    assert_certified(result)
    assert 10 < result.model.rank < 60 and result.iterations <= 10


def test_a_small_budget_gives_a_true_probabilistic_bound():
    features, labels = truth.blobs(600, 330, 300, signal=2, dtype=torch.float32)
    result = tn.fit(features, labels, lam_ratio=0.7, memory_budget="1MB", seed=0)
    assert_certified(result, features, labels)
    assert result.probabilistic and "probabilistic" in result.note


def test_the_rank_grows_far_past_the_block_size():
    features, labels = truth.blobs(400, 200, 60, signal=0.4)
    result = tn.fit(features, labels, lam_ratio=0.1, solver=tn.BlockConditionalGradient(block_size=1), seed=0)
    assert_certified(result, features, labels)
    assert result.model.rank > 15


def test_columns_of_very_different_scales_and_a_large_mean():
    features = X * torch.logspace(-3, 1, 700) + 1000
    assert_certified(tn.fit(features, y, lam_ratio=0.2, seed=0), features)


@pytest.mark.parametrize("classes, most_steps", [(2, 20), (12, 16)])
def test_a_steep_spectrum_is_preconditioned(classes, most_steps):
    features, labels = truth.blobs(1500, 400, classes, signal=0.1)
    rotation = torch.linalg.qr(truth.blobs(400, 400)[0]).Q
    features = features / torch.arange(1, 401) @ rotation
    result = tn.fit(features, labels, lam_ratio=0.003, seed=0)
    assert_certified(result, features, labels)
    assert result.iterations <= most_steps


def test_data_on_disk_in_float16(tmp_path):
    np.save(tmp_path / "x.npy", X.half().numpy())
    result = tn.fit(np.load(tmp_path / "x.npy", mmap_mode="r"), y, lam_ratio=0.5, memory_budget="8MB", seed=0)
    assert_certified(result, X.half())


@pytest.fixture
def on_cpu(form):
    """Named before `gpu`, it is fitted outside the model of CUDA, which slows every operator."""
    return tn.fit(X, y, seed=0, **form)


@pytest.mark.parametrize("form", [{"lam_ratio": 0.5}, {"radius": 3.0}, {"target_risk": 4.5}])
def test_on_a_gpu_a_step_syncs_and_uploads_little(form, on_cpu, gpu):
    features, labels = X.cuda(), y.cuda()
    uploaded = gpu.upload_bytes
    result = tn.fit(features, labels, seed=0, **form)
    assert result.converged and result.model.left.is_cuda
    assert gpu.syncs <= 100 * (result.iterations + 1)
    assert gpu.upload_bytes - uploaded <= X.nbytes / 2 * (result.iterations + 1)
    assert result.objective == pytest.approx(on_cpu.objective, rel=1e-3)


def test_a_class_that_is_predicted_far_too_seldom_takes_a_bounded_step():
    features, labels = truth.blobs(200, 6, 5)
    risk = TrainingSet.prepare(FitOptions().examples(features, labels, None)).risk
    left, right = 0.01 * torch.eye(6, 2, dtype=risk.dtype), 0.01 * torch.eye(5, 2, dtype=risk.dtype)
    point = risk.point(Factored(left, right), right.new_tensor([0, 0, 0, 0, -8]))
    in_bias = risk.evaluate(point).in_bias
    inverse = FactorPreconditioner(risk, risk.given_rows, point, in_bias, lam=0.1, ridge=0.0)
    step = -inverse.apply(0 * left, 0 * right, in_bias)[2]
    assert 0.5 < step[-1] < 8  # Newton's would be about e⁸
