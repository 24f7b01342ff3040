import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

import tracenorm_torch as tn
from tests import truth
from tracenorm_torch.losses import Loss, Multinomial

generator = torch.Generator().manual_seed(0)
SCORES, OTHER = 2 * torch.randn(2, 30, 4, dtype=torch.float64, generator=generator)
CODES = torch.randint(4, (30,), generator=generator)


@pytest.mark.parametrize("smoothing", [0.1, 1.0])
def test_values_are_torchs(smoothing):
    expected = F.cross_entropy(SCORES, CODES, reduction="none", label_smoothing=smoothing)
    assert_close(Multinomial(smoothing)(SCORES, CODES), expected)


def test_rows_of_probabilities_are_smoothed_and_their_entropy_is_taken_off():
    rows = OTHER.softmax(1)
    entropy = torch.special.entr(0.8 * rows + 0.05).sum(1)
    expected = F.cross_entropy(SCORES, rows, reduction="none", label_smoothing=0.2) - entropy
    assert_close(Multinomial(0.2)(SCORES, rows), expected)


@pytest.mark.parametrize("targets", [CODES, OTHER.softmax(1)], ids=["codes", "probabilities"])
@pytest.mark.parametrize("scale", [1, 500])
def test_closed_forms_equal_autograd_and_the_conjugate_is_tight(targets, scale):
    loss, scores = Multinomial(0.2), scale * SCORES
    values, gradient = Loss.value_and_gradient(loss, scores, targets)
    assert_close(loss.value_and_gradient(scores, targets), (values, gradient))
    assert_close(loss.hessian_product(scores, targets, OTHER), Loss.hessian_product(loss, scores, targets, OTHER))
    assert_close(loss.conjugate(gradient, targets), (gradient * scores).sum(1) - values)


def test_the_certificate_brackets_cvxpys_optimum():
    X, y = (np.asarray(part) for part in truth.blobs(40, 4, 3))
    weights, bias = cp.Variable((4, 3)), cp.Variable((1, 3))
    scores = X @ weights + np.ones((40, 1)) @ bias
    targets = 0.8 * np.eye(3)[y] + 0.2 / 3
    risk = (cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(cp.multiply(targets, scores))) / 40
    optimum = cp.Problem(cp.Minimize(risk + 0.05 * cp.normNuc(weights))).solve(solver=cp.CLARABEL)
    for tol in (0.1, 1e-6):
        result = tn.fit(X, y, lam=0.05, loss=Multinomial(0.2), tol=tol, seed=0)
        assert result.converged
        assert result.lower_bound - 1e-7 <= optimum <= result.objective + 1e-7
    assert result.model.rank > 0


def test_the_repr_shows_only_a_smoothing_above_zero():
    assert repr(Multinomial()) == "Multinomial()"
    assert repr(Multinomial(0.1)) == "Multinomial(label_smoothing=0.1)"


def test_a_pickle_without_the_attribute_has_no_smoothing():
    loss = Multinomial()
    del loss.label_smoothing
    assert_close(pickle.loads(pickle.dumps(loss))(SCORES, CODES), F.cross_entropy(SCORES, CODES, reduction="none"))


@pytest.mark.parametrize("smoothing", [-0.1, 1.5, "0.1"])
def test_a_bad_smoothing_is_refused(smoothing):
    with pytest.raises(ValueError, match="label_smoothing"):
        Multinomial(smoothing)
