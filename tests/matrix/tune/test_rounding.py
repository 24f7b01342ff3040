"""Trials and far steps in bfloat16, which is emulated where the processor lacks it."""

import numpy as np
import pytest
import torch
from sklearn.metrics import log_loss

import tracenorm_torch as tn
from tests.matrix.tune.data import clouds
from tracenorm_torch.linalg.operators import low_precision
from tracenorm_torch.matrix.risk import examples
from tracenorm_torch.matrix.solvers import quasi_newton
from tracenorm_torch.matrix.solvers.block import corrective
from tracenorm_torch.runtime import kernels

y = np.arange(600) % 24
X, X_TEST = (torch.from_numpy(clouds(y, seed, features=48, signal=0.4)).float() for seed in (0, 1))


@pytest.fixture
def rounded(monkeypatch):
    """A switch, which returns a list that grows with each product in bfloat16."""
    monkeypatch.setattr(examples, "_CHEAP_WORK", 0)
    monkeypatch.setattr("tracenorm_torch.matrix.data.precision._SMALL", 0)
    monkeypatch.setattr(kernels, "_LEAST_ONEDNN_WORK", 0)
    monkeypatch.setattr(corrective, "_ROUGH_GAIN", 1e-6)  # even these quick fits then count as far from the optimum
    monkeypatch.setattr(quasi_newton, "_ROUGH_GAP", -1.0)
    products, suits = [], kernels._suits_bfloat16

    def counted(a, b):
        products.extend([1] * suits(a, b))
        return suits(a, b)

    def switch(is_on):
        monkeypatch.setattr(low_precision, "has_fast_bfloat16", lambda device: is_on)
        monkeypatch.setattr(kernels, "_suits_bfloat16", counted)
        return products

    return switch


def test_tuning_in_bfloat16_gives_as_good_a_model(rounded):
    losses = []
    for is_on in (False, True):
        products = rounded(is_on)
        tuned = tn.tune(X, y, validation=0.3)
        assert tuned.best.converged and bool(products) == is_on
        losses.append(log_loss(y, tuned.model.predict_proba(X_TEST.numpy())))
    assert losses[1] == pytest.approx(losses[0], rel=0.02)


@pytest.mark.parametrize("settings", [{"lam_ratio": 0.02}, {"penalty": tn.penalties.L2(), "lam": 1e-3}])
def test_no_rounded_value_enters_a_certificate(rounded, settings):
    rounded(False)
    exact = tn.fit(X.double(), y, tol=1e-6, seed=0, **settings)
    products = rounded(True)
    result = tn.fit(X, y, seed=0, **settings)
    assert products and result.converged
    assert result.lower_bound <= exact.objective * (1 + 1e-6) <= result.objective * (1 + 2e-6)
