"""The sweeps that the benchmarks compare must solve the problem that they claim to."""

import importlib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.special
from sklearn.linear_model import LogisticRegression


@pytest.mark.parametrize("classes", [2, 3])
def test_a_warm_sweep_ends_with_the_fit_to_all_rows(monkeypatch, classes):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts" / "benchmarks")
    sweeps = importlib.import_module("sweeps")
    random, y, points = np.random.default_rng(0), np.arange(60) % classes, []
    X = random.normal(size=(classes, 4))[y] + random.normal(size=(60, 4))
    job = SimpleNamespace(X=X.copy(), y=y, record=lambda **point: points.append(point))
    job.start = job.count_memory_from_here = lambda: None

    sweeps.scikit_learn(job, np.array([0.1, 1.0]), warm=True)

    weights, bias = points[-1]["model"]
    C = float(points[-1]["chose"].removeprefix("C = "))
    expected = LogisticRegression(C=C, tol=1e-8).fit(X, y).predict_proba(X)
    np.testing.assert_allclose(scipy.special.softmax(X @ weights + bias, axis=1), expected, atol=2e-3)
