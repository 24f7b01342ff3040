from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import sparse

import tracenorm_torch as tn
from tests import truth
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.linalg.operators.sparse import Sparse

random = np.random.default_rng(0)
FULL = (random.normal(size=(14, 2)) @ random.normal(size=(2, 9)) + random.normal(size=9)).round(1)
SEEN = random.random(FULL.shape) < 0.6
SEEN[3], SEEN[:, 2], SEEN[0, 0], FULL[0, 0] = False, False, True, 0.0  # an empty row and column, an observed zero
HOLED = np.where(SEEN, FULL, np.nan)
LAM = 0.01


@cache
def solution(intercept=False):
    W = cp.Variable(FULL.shape)
    scores = W + np.ones((14, 1)) @ cp.Variable((1, 9)) if intercept else W
    risk = cp.sum_squares(cp.multiply(SEEN, scores - FULL)) / (2 * SEEN.sum())
    return cp.Problem(cp.Minimize(risk + LAM * cp.normNuc(W))).solve("CLARABEL"), cp.normNuc(W).value, risk.value


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("solver", [None, tn.ConditionalGradient(), tn.ProximalGradient()], ids=type)
def test_it_matches_cvxpy(solver, intercept):
    result = tn.complete_matrix(HOLED, lam=LAM, solver=solver, intercept=intercept, tol=5e-3, seed=0)
    risk = np.nanmean((result.to_dense().numpy() - HOLED) ** 2) / 2
    assert result.objective == pytest.approx(risk + LAM * truth.trace_norm(result.model))
    assert result.converged and result.lower_bound <= solution(intercept)[0] <= result.objective + 1e-7


def test_the_other_formulations_give_the_same_matrix():
    _, norm, risk = solution()
    on_ball, least = tn.complete_matrix(HOLED, radius=norm, seed=0), tn.complete_matrix(HOLED, target_risk=risk, seed=0)
    assert [on_ball.objective, least.objective] == pytest.approx([risk, norm], rel=1e-3)
    assert [on_ball.lam, least.lam] == pytest.approx([LAM, LAM], rel=0.05)


@pytest.mark.parametrize(
    "observed",
    [
        sparse.coo_array((FULL[SEEN], SEEN.nonzero()), FULL.shape),
        torch.sparse_coo_tensor(np.array(SEEN.nonzero()), FULL[SEEN], FULL.shape, check_invariants=True),
        np.ma.array(FULL, mask=~SEEN),
    ],
    ids=["scipy", "torch", "masked"],
)
def test_every_form_of_input_keeps_its_observed_zeros(observed):
    assert tn.complete_matrix(observed, lam=LAM, tol=1e-5).objective == pytest.approx(solution()[0], rel=1e-5)


def test_a_large_matrix_is_never_made_dense(monkeypatch):
    for kind in (Sparse, Factored):
        monkeypatch.setattr(kind, "to_dense", lambda self: pytest.fail("it was made dense"))
    size, block = 3000, np.outer([1.0, 2, 3], [1.0, -1, 2]).astype(np.float32)
    rows, columns = (indices.ravel() * 1000 for indices in np.indices(block.shape))
    observed = sparse.coo_array((block.ravel(), (rows, columns)), (size, size))
    with pytest.warns(tn.ConvergenceWarning):
        solver = tn.ConditionalGradient()
        result = tn.complete_matrix(observed, solver=solver, lam_ratio=0.5, tol=0, max_iter=1, memory_budget="4MB")
    assert result.predict(rows, columns).numpy() == pytest.approx(block.ravel() / 2, rel=1e-3)


def test_signs_are_completed_with_the_logistic_loss():
    generator = np.random.default_rng(1)
    signs = np.outer(generator.choice([-1, 1], 30), generator.choice([-1, 1], 20)) > 0
    observed = np.where(generator.random(signs.shape) < 0.4, signs, np.nan)
    assert np.array_equal(tn.complete_matrix(observed, loss=tn.losses.Logistic(), seed=0).to_dense() > 0, signs)


def test_a_checkpoint_resumes_only_its_own_matrix(tmp_path):
    first, again = (tn.complete_matrix(HOLED, lam=LAM, checkpoint=tmp_path / "run") for _ in range(2))
    assert again.resumed_from == first.iterations > 0
    with pytest.raises(ValueError, match="another fit"):
        tn.complete_matrix(HOLED[::-1], lam=LAM, checkpoint=tmp_path / "run")


def test_it_runs_on_a_gpu(gpu):
    result = tn.complete_matrix(HOLED.astype(np.float32), lam=LAM, intercept=True, device="cuda", seed=0)
    assert result.lower_bound <= solution(True)[0] <= result.objective + 1e-6
    assert gpu.syncs <= 200 * (1 + result.iterations)
    assert torch.allclose(result.predict([[0], [5]], [1, 8]), result.to_dense()[[0, 5]][:, [1, 8]], atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tn.complete_matrix(np.full((2, 2), np.nan)), "no entries"),
        (lambda: tn.complete_matrix([[1, np.nan], [np.inf, 2]]), "row 1"),
        (lambda: tn.complete_matrix(HOLED, loss=tn.losses.Multinomial()), "Logistic"),
        (lambda: tn.complete_matrix(HOLED, solver=tn.StochasticConditionalGradient()), "use ConditionalGradient"),
        (lambda: tn.complete_matrix(HOLED, lam_ratio=1).predict([14], [0]), "rows must be from 0 to 13"),
        (lambda: tn.complete_matrix(HOLED, lam_ratio=1).predict([1], [0.5]), "whole numbers"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
