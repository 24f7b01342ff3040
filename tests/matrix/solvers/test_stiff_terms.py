"""The preconditioner for sparse data, against dense Hessians."""

import numpy as np
import pytest
import scipy.sparse
import torch

import tracenorm_torch as tn
from tests.matrix.tune.data import texts
from tracenorm_torch.matrix.data.examples import examples_from
from tracenorm_torch.matrix.data.training_set import TrainingSet
from tracenorm_torch.matrix.solvers.block import preconditioner, stiff_terms
from tracenorm_torch.matrix.solvers.block.factors import FactoredMerit


@pytest.mark.parametrize("count", [1, 3, 9])
def test_each_row_is_solved_with_its_stiffest_terms_exact(count, monkeypatch):
    monkeypatch.setattr(stiff_terms, "_SHRINKAGE", 0.0)
    random = np.random.default_rng(count)
    curvatures, vectors, block = random.random((7, 9)) ** 4, random.normal(size=(9, 5)), random.normal(size=(7, 5))
    curvatures[0], usual, damping = 0, random.random(5), 0.01 + random.random(5)
    inverse = stiff_terms.StiffInverse(*map(torch.from_numpy, (curvatures, vectors, usual, damping)), count)
    for own, row, found in zip(curvatures, block, inverse(torch.from_numpy(block)), strict=True):
        exact, others = np.split(np.argsort(-own), [count])
        hessian = vectors[exact].T * own[exact] @ vectors[exact] + np.diag(own[others].sum() * usual + damping)
        np.testing.assert_allclose(found, np.linalg.solve(hessian, row), rtol=1e-9)


def test_the_curvatures_are_the_hessians_diagonal():
    X, y = texts(100)
    model = tn.fit(X, y, lam_ratio=0.1, intercept=False).model
    data = TrainingSet.prepare(examples_from(X, y), intercept=False, standardize=True)
    chances, rows = model.predict_proba(X), X.toarray() * data.feature_map.scale.numpy()
    found = stiff_terms.weight_curvatures(data.risk, data.point_of(model))
    np.testing.assert_allclose(found, (rows**2).T @ (chances * (1 - chances)) / 100, rtol=1e-3, atol=1e-7)


def test_they_save_evaluations_on_words_of_few_classes(monkeypatch):
    random = np.random.default_rng(0)
    y = random.zipf(1.3, 3000) % 150
    words = np.c_[7 * y[:, None] + random.zipf(1.5, (3000, 3)), random.zipf(1.2, (3000, 2))].ravel() % 1500
    X = scipy.sparse.csr_array((np.ones(len(words), "f"), (np.arange(len(words)) // 5, words)), (3000, 1500))
    calls, evaluate = [], FactoredMerit.evaluate
    monkeypatch.setattr(FactoredMerit, "evaluate", lambda *given: calls.append(None) or evaluate(*given))
    quick, used = tn.fit(X, y, lam_ratio=0.01, ridge=1e-5, seed=0), len(calls)
    monkeypatch.setattr(preconditioner, "weight_curvatures", lambda *_: None)
    slow = tn.fit(X, y, lam_ratio=0.01, ridge=1e-5, seed=0)
    assert quick.converged and slow.converged and quick.lower_bound <= slow.objective
    assert used < 0.8 * (len(calls) - used)
