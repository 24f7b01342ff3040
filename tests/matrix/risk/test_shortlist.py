"""The sampled softmax that stands in for the risk when there are many classes."""

from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F

import tracenorm_torch as tn
from tests import truth
from tests.distributed.jobs import problem
from tracenorm_torch.linalg.operators import low_precision
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.linalg.operators.rows import Dense
from tracenorm_torch.losses import Multinomial
from tracenorm_torch.matrix.risk.examples import ExampleRisk
from tracenorm_torch.matrix.risk.shortlist import ShortlistModel
from tracenorm_torch.matrix.solvers.block.corrective import draw_local_model, with_balanced_classes

X, y = problem("many")
WEIGHTS = (torch.arange(len(y)) % 5).double() / (2 * len(y))  # a fifth are 0
RISK = ExampleRisk(Dense(X.double()), y, WEIGHTS, Multinomial(), len(y.unique()), True, 2**30)


@pytest.fixture(scope="module")
def anchored():
    """A point near an optimum, and the local model there."""
    fitted = tn.fit(X, y, lam_ratio=0.05, tol=0.1, seed=0).model.double()
    point, _ = RISK.point(Factored(fitted.left.detach(), fitted.right.detach()), fitted.bias.detach()).recompress()
    found = RISK.within(RISK.features)(point.left, point.right, point.bias)
    curvature = RISK.curvature(point, RISK.features)
    return (
        point,
        curvature,
        draw_local_model(RISK, RISK.features, point, found, curvature, is_near=True, may_round=False),
    )


def by_autograd(*parts):
    left, right, bias = (part.clone().requires_grad_() for part in parts)
    value = WEIGHTS @ F.cross_entropy(X.double() @ left @ right.T + bias, y, reduction="none")
    return value.detach(), *torch.autograd.grad(value, (left, right, bias))


def test_the_model_has_the_true_value_and_gradient_where_it_was_drawn(anchored):
    point, _, model = anchored
    parts = point.left, point.right, point.bias
    assert len(model.lists.rows) < len(y) * len(point.right) / 10
    for ours, true in zip(model(*parts), by_autograd(*parts), strict=True):
        torch.testing.assert_close(ours, true, rtol=1e-9, atol=1e-11)


def test_the_model_has_about_the_true_curvature(anchored):
    point, _, model = anchored
    move = 0.05 * torch.randn(point.right.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    value, _, in_right, _ = by_autograd(point.left, point.right, point.bias)
    moved, tangent = (point.left, point.right + move, point.bias), value + (in_right * move).sum()
    assert float(model(*moved).value - tangent) == pytest.approx(float(by_autograd(*moved)[0] - tangent), rel=0.1)


def test_the_model_depends_on_the_weights_and_not_on_their_factors(anchored):
    point, _, model = anchored
    turn = torch.linalg.qr(point.left[: point.rank]).Q
    turned = model(point.left @ turn, point.right @ turn, point.bias)
    assert abs(turned.value - model(point.left, point.right, point.bias).value) < 1e-12


def test_each_class_gets_about_its_own_hessian(anchored):
    point, curvature, model = anchored
    probabilities = (point.embedded @ point.right.T + point.bias).softmax(1)
    deviations = point.embedded - (curvature.centres @ point.left)[:, None]
    true = (deviations * (WEIGHTS * (probabilities * (1 - probabilities)).T)[..., None]).mT @ deviations
    hessians = model.lists.hessians(point, curvature.centres @ point.left, RISK.weights)
    assert (hessians - true).norm() < 0.3 * true.norm()  # from four rows a class


@pytest.mark.parametrize("is_misleading", [False, True])
def test_a_fit_is_certified_whatever_the_model_says(monkeypatch, is_misleading):
    calls, evaluate = [], ShortlistModel.__call__

    def spied(self, left, right, bias):
        calls.append(1)
        found = evaluate(self, left, right, bias)
        return (
            found._replace(value=found.value - bias[0], in_bias=found.in_bias - F.one_hot(y[0], len(bias)))
            if is_misleading
            else found
        )

    monkeypatch.setattr(ShortlistModel, "__call__", spied)
    result = tn.fit(X, y, lam_ratio=0.05, seed=0)
    assert result.converged and calls
    assert result.objective == pytest.approx(truth.objective(result, X, y), rel=2e-6)
    assert result.lower_bound <= truth.proven_bound(result.model, X, y, result.lam) * (1 + 1e-6)


@pytest.mark.parametrize(("precision", "is_rounded"), [("auto", True), ("full", False)])
def test_the_model_rounds_its_products_unless_that_is_forbidden(monkeypatch, precision, is_rounded):
    calls, matmul = [], low_precision.NearProducts.matmul
    monkeypatch.setattr(low_precision, "has_fast_bfloat16", lambda device: True)
    monkeypatch.setattr(low_precision.NearProducts, "matmul", lambda *parts: calls.append(1) or matmul(*parts))
    result = tn.fit(X, y, lam_ratio=0.1, tol=0.01, seed=0, solver=tn.BlockConditionalGradient(precision=precision))
    assert result.converged and bool(calls) == is_rounded
    assert result.lower_bound <= truth.proven_bound(result.model, X, y, result.lam) * (1 + 1e-6)


def test_a_sample_of_rows_gives_the_curvature_along_atoms():
    features, labels = truth.blobs(9000, 4, 600)
    weights = (torch.arange(9000) % 3).double() ** 3 / 27_000  # uneven, and in step with the labels
    risk = ExampleRisk(Dense(features), labels, weights, Multinomial(), 600, False, 2**30)
    point = risk.point(Factored(torch.eye(4).double(), features[:600] / 4))
    probabilities = (features @ point.right.T).softmax(1)
    true = weights @ ((probabilities @ point.right**2 - (probabilities @ point.right) ** 2) * features**2)
    found = risk.atom_curvatures(point, features, point.right)
    assert not torch.allclose(found, true) and torch.allclose(found, true, rtol=0.1)


def test_balancing_the_classes_undoes_most_of_an_error_in_the_intercept(anchored):
    point, _, _ = anchored
    noise = torch.randn(len(point.bias), generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    spoiled = replace(point, bias=point.bias + 2 * noise)
    start, worse, fixed = (
        by_autograd(one.left, one.right, one.bias)[0] for one in (point, spoiled, with_balanced_classes(RISK, spoiled))
    )
    assert fixed - start < 0.4 * (worse - start)
