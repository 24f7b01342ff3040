"""Any spread of the rows gives the answer of one process."""

from unittest.mock import patch

import numpy as np
import pytest
import scipy.sparse
import torch

import tracenorm_torch as tn
from tests import truth
from tests.distributed.jobs import fit, fit_rows, problem, regroup, share
from tracenorm_torch.matrix.risk.shortlist import ShortlistModel

SOLVERS = {  # and a gap that each reaches in a few iterations
    "block": (tn.BlockConditionalGradient(), 5e-4),
    "paper": (tn.ConditionalGradient(), 2e-2),
    "proximal": (tn.ProximalGradient(), 1e-2),
    "stochastic": (tn.StochasticConditionalGradient(batch_size=40, steps=2), 3e-2),
}
STRENGTHS = {
    "small": {"lam": 0.05, "radius": 2.0, "target_risk": 1.2},
    "wide": {"lam": 0.08, "radius": 5, "target_risk": 2.2},
}


def true_objective(result, form, strength, X, y):
    """From the model alone, in dense float64. It must meet its constraint."""
    risk, norm = truth.risk(result.model, X, y), truth.trace_norm(result.model)
    assert {"lam": 0, "radius": norm, "target_risk": risk}[form] <= strength * (1 + 1e-6)
    return {"lam": risk + strength * norm, "radius": risk, "target_risk": norm}[form]


def assert_one_model(results):
    for other in results[1:]:
        assert (other.objective, other.lower_bound) == (results[0].objective, results[0].lower_bound)
        assert all(map(np.array_equal, other.parts, results[0].parts))


def fit_on_shortlists(group):
    with patch.object(ShortlistModel, "__call__", autospec=True, side_effect=ShortlistModel.__call__) as spy:
        result = fit(group, "many", lam_ratio=0.05, tol=0.01, seed=0)
    assert spy.called
    return result


def test_ranks_that_draw_their_own_shortlists_reach_one_model(processes):
    results = processes.run(fit_on_shortlists, size=2)
    assert_one_model(results)
    result = results[0]
    assert result.status == "converged"
    assert result.objective == pytest.approx(true_objective(result, "lam", result.lam, *problem("many")), rel=2e-6)


@pytest.mark.parametrize("form", ["lam", "radius", "target_risk"])
@pytest.mark.parametrize(("solver", "name"), [*((solver, "small") for solver in SOLVERS), ("block", "wide")])
def test_one_two_and_three_ranks_reach_one_objective(processes, solver, name, form):
    is_thorough = solver == "block" and (form == "lam") == (name == "wide")  # three processes crowd a small machine
    (solver, tol), strength, found = SOLVERS[solver], STRENGTHS[name][form], []
    for size, sparse in [(1, False), (2, form == "radius"), (3, True)][: 2 + is_thorough]:
        results = processes.run(fit, name, sparse, size=size, solver=solver, tol=tol, seed=0, **{form: strength})
        assert_one_model(results)
        found.append(result := results[0])
        assert result.status == "converged" and result.model.rank > 1
        assert result.objective == pytest.approx(true_objective(result, form, strength, *problem(name)), rel=2e-6)
    assert max(result.lower_bound for result in found) <= min(result.objective for result in found)
    assert [result.objective for result in found] == pytest.approx([found[0].objective] * len(found), rel=tol)


def fit_unlike_ranks(group, folder):
    """One process streams float16 from disk with a budget, and one has other kernels. Nothing is seeded."""
    X, y = problem("wide")
    mine, options = share(group, len(y)), {}
    rows = X[mine].half().float()
    if group.rank() == 1:
        np.save(folder / "X.npy", rows.half().numpy())
        rows, options = np.load(folder / "X.npy", mmap_mode="r"), {"memory_budget": "4MiB"}
    torch.backends.mkldnn.enabled = group.rank() != 2
    try:
        return fit_rows(group, rows, y[mine], lam=0.08, **options)
    finally:
        torch.backends.mkldnn.enabled = True


def test_ranks_with_unlike_storage_and_kernels_get_the_very_same_model(processes, tmp_path):
    results, (X, y) = processes.run(fit_unlike_ranks, tmp_path), problem("wide")
    assert_one_model(results)
    assert results[0].status == "converged"
    assert results[0].objective == pytest.approx(truth.objective(results[0], X.half(), y), rel=2e-6)
    assert results[0].lower_bound <= tn.fit(X.half(), y, lam=0.08, tol=1e-4).objective


def fit_with_options(group, regression):
    X, y = problem("small")
    mine = share(group, len(y))
    targets = (X[:, :3] * y[:, None])[mine] if regression else [f"class {label}" for label in y[mine].tolist()]
    weights = (torch.arange(len(y)) % 3 * (y > 0))[mine]  # none for a class, and so for all rows of one process
    return fit_rows(group, X[mine] + 1000, targets, sample_weight=weights, standardize=True, tol=1e-7)


@pytest.mark.parametrize(("regression", "sizes"), [(False, [2]), (True, [2, 3])])
def test_weights_scaling_and_classes_come_from_all_rows(processes, regression, sizes):
    alone, *spread = (processes.run(fit_with_options, regression, size=size)[0] for size in (1, *sizes))
    for result in spread:
        assert result.classes == (None if regression else ["class 1", "class 2", "class 3", "class 4"])
        assert (result.lam, result.objective) == pytest.approx((alone.lam, alone.objective), rel=1e-7)


def use_nccl(group, store):
    regroup(group, store, "nccl")


def test_two_ranks_on_gpus_reach_the_objective_of_one_cpu(gpus, tmp_path):
    X, y = problem("small")
    gpus.run(use_nccl, tmp_path / "store")
    optimum = tn.fit(X, y, lam=0.05, tol=1e-6).objective
    for name, (solver, _) in SOLVERS.items():
        tol = 3e-3 if name == "block" else 0.1  # the model of CUDA is slow
        options = {"lam": 0.05, "solver": solver, "tol": tol, "checkpoint": tmp_path / type(solver).__name__}
        results = gpus.run(fit, "small", device="cuda", **options)
        assert_one_model(results)
        assert results[0].objective == pytest.approx(optimum, rel=tol)
    assert gpus.run(fit, "small", sparse=True, device="cuda", **options)[0].resumed_from > 0
    assert gpus.run(fit, "wide", lam=0.08, tol=0.03, device="cuda", memory_budget="4MiB")[0].status == "converged"


def many_classes():
    X, y = truth.blobs(700, 270, 260, signal=0.5, dtype=torch.float32)
    return X[y.argsort()], y.sort().values


def lambda_max_of_many_classes(group, has_sparse_share):
    X, y = (part[share(group, 700)] for part in many_classes())
    X = scipy.sparse.csr_array(X.numpy()) if has_sparse_share and group.rank() == 1 else X
    return tn.lambda_max(X, y, standardize=True, process_group=group)


@pytest.mark.parametrize("has_sparse_share", [False, True])
def test_each_process_sums_its_own_classes_and_moments_for_lambda_max(processes, has_sparse_share):
    X, y = many_classes()
    scaled = (X.double() - X.double().mean(0)) / X.double().std(0, correction=0)
    exact = torch.linalg.matrix_norm(scaled.T @ torch.nn.functional.one_hot(y).double() / len(y), 2)
    assert processes.run(lambda_max_of_many_classes, has_sparse_share) == pytest.approx([float(exact)] * 3, rel=1e-5)
