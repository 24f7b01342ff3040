"""DataLoaders, and the online form."""

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import tracenorm_torch as tn
from tests import truth
from tracenorm_torch.matrix.data.batches import collected

X, y = truth.blobs(1500, 8, 5)


def loader(*tensors):
    return DataLoader(TensorDataset(*tensors), 100, shuffle=True, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("memory_budget", [None, "100kB"])
def test_a_shuffled_loader_gives_the_fit_of_its_rows(memory_budget):
    solver = tn.StochasticConditionalGradient(batch_size=100, steps=4)
    result = tn.fit(loader(X, y), lam=0.2, solver=solver, memory_budget=memory_budget, tol=1e-2, seed=0)
    assert result.objective == pytest.approx(truth.objective(result, X, y))
    assert result.converged and result.lower_bound <= tn.fit(X, y, lam=0.2, tol=1e-6).objective


def test_rows_beyond_the_budget_go_to_disk():
    features, labels = collected(zip(X.split(400), y.split(400), strict=True), budget=4000)
    assert isinstance(features, np.memmap) and np.array_equal(features, X) and np.array_equal(labels, y)


@pytest.mark.parametrize(
    ("batches", "message"),
    [
        ([], "no rows"),
        ([X], "pairs"),
        ([(X, y), (X[:, :3], y)], "batch 1 has 3 features"),
        ([(X, y), (X / 0, y)], "batch 1 has NaN"),
        ([(X, y[:5])], "the y of batch 0 has 5"),
    ],
)
def test_bad_batches_are_named(batches, message):
    with pytest.raises(ValueError, match=message):
        tn.fit(DataLoader(batches, batch_size=None))


def learned(features=X, targets=y, **options):
    learner = tn.OnlineConditionalGradient(seed=0, **options)
    for _ in range(3):
        for batch in loader(features, targets):
            learner.partial_fit(*batch)
    return learner.model


@pytest.mark.parametrize("penalty", [tn.penalties.TraceNorm(), tn.penalties.GroupLasso()], ids=type)
def test_online_steps_approach_the_batch_optimum(penalty):
    best = tn.fit(X, y, lam=0.05, penalty=penalty)
    model = learned(X + 100, lam=0.05, penalty=penalty, classes=range(5))
    reached = truth.risk(model, X + 100, y) + 0.05 * float(penalty(truth.dense_weights(model)))
    assert reached - best.objective <= 0.03 * (np.log(5) - best.objective)


def test_online_weights_stay_in_their_ball_and_rank():
    model = learned(radius=2.0, classes=range(5), max_rank=3)
    assert truth.trace_norm(model) <= 2 and model.rank <= 3
    assert truth.risk(model, X, y) <= 1.02 * tn.fit(X, y, radius=2.0).objective


@pytest.mark.parametrize("penalty", [tn.penalties.TraceNorm(), tn.penalties.L1()], ids=type)
def test_online_steps_on_single_examples_are_stable(penalty):
    learner = tn.OnlineConditionalGradient(lam=0.02, penalty=penalty, classes=range(5), seed=0)
    for batch in zip(X[:100].split(1), y[:100].split(1), strict=True):
        learner.partial_fit(*batch)
    assert truth.risk(learner.model, X, y) + 0.02 * penalty(truth.dense_weights(learner.model)) < 0.8 * np.log(5)


def test_online_regression_finds_a_distant_intercept():
    targets = X[:, :2] * 3 + 1000
    assert (learned(targets=targets, lam=1e-3)(X) - targets).square().mean() < 0.02


def test_a_refused_batch_changes_nothing():
    learner = tn.OnlineConditionalGradient(lam=0.1, classes=["b", "a"]).partial_fit(X[:4], ["a", "a", "b", "a"])
    before = learner.model(X)
    for features, labels, message in ((X[:1], ["c"], "'c' is not among"), (X[:1, :2], ["a"], "2 features")):
        with pytest.raises(ValueError, match=message):
            learner.partial_fit(features, labels)
    assert torch.equal(learner.model(X), before) and learner.model.classes == ["a", "b"] and learner.examples_seen == 4


def test_online_steps_run_on_a_gpu(gpu):
    learner = tn.OnlineConditionalGradient(lam=0.05, classes=range(5), device="cuda", seed=0)
    for batch in zip(X[:300].float().split(100), y[:300].split(100), strict=True):
        learner.partial_fit(*batch)
    assert gpu.syncs <= 3 * 45 and gpu.upload_bytes <= 3 * X[:300].nbytes
    assert learner.model.left.is_cuda and truth.risk(learner.model, X, y) < 0.9 * np.log(5)
