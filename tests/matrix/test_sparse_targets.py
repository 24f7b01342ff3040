"""Sparse targets give what the dense ones do, and are never made dense as a whole."""

import numpy as np
import pytest
import scipy.sparse
import torch

import tracenorm_torch as tn
from tracenorm_torch.matrix.sparse_targets import SparseTargets
from tracenorm_torch.matrix.tune import subset

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(300, 6))
DENSE = X @ RANDOM.normal(size=(6, 12)) + RANDOM.normal(size=(300, 12)) > 3
SPARSE = scipy.sparse.csr_array(DENSE)
LOGISTIC = {"loss": tn.losses.Logistic(), "seed": 0}


@pytest.mark.parametrize("options", [{"whiten": 1.0}, {"penalty": tn.penalties.L2()}])
def test_a_fit_equals_the_dense_one_and_sees_only_chunks(options, monkeypatch, tmp_path):
    dense = tn.fit(X, DENSE, checkpoint=tmp_path / "run", **LOGISTIC, **options)
    assert tn.fit(X, SPARSE, checkpoint=tmp_path / "run", **LOGISTIC, **options).resumed_from == dense.iterations

    index, heights = SparseTargets.__getitem__, []
    monkeypatch.setattr(SparseTargets, "__getitem__", lambda *given: heights.append(len(part := index(*given))) or part)
    monkeypatch.setattr("tracenorm_torch.matrix.sparse_targets.rows_per_chunk", lambda *given, **_: 50)
    sparse = tn.fit(X, SPARSE, memory_budget="100kB", **LOGISTIC, **options)
    assert sparse.objective == pytest.approx(dense.objective, rel=1e-3)
    assert 0 < max(heights) < 100


@pytest.mark.parametrize("validation", [0.3, (X[:50], SPARSE[:50])], ids=["share", "set"])
def test_tune_screens_on_some_labels_and_chooses_as_for_dense_ones(validation, monkeypatch):
    monkeypatch.setattr(subset, "_MOST_OUTPUTS", 8)
    sparse, dense = (tn.tune(X, targets, validation=validation) for targets in (SPARSE, DENSE))
    assert sparse.screened_outputs == 4
    assert sparse.trials == dense.trials


def test_a_bad_value_is_found_beyond_the_first_chunk(monkeypatch):
    monkeypatch.setattr("tracenorm_torch.matrix.sparse_targets.rows_per_chunk", lambda *given, **_: 100)
    targets = DENSE.astype(float)
    targets[207, 1] = 2
    with pytest.raises(ValueError, match=r"row 7 of y \(counting from row 200\)"):
        tn.fit(X, scipy.sparse.csr_array(targets), **LOGISTIC)


def test_on_a_gpu_they_give_the_same_fit(gpu):
    result = tn.fit(torch.as_tensor(X).cuda(), SPARSE, **LOGISTIC)
    assert result.objective == pytest.approx(tn.fit(X, DENSE, **LOGISTIC).objective, rel=1e-3)
