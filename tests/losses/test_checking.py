"""A user's loss is fitted as its `forward` says, or refused by name."""

import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import tracenorm_torch as tn
from tracenorm_torch.driver.solver import check_bound

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(100, 5))
Y = X @ RANDOM.normal(size=(5, 3)) + RANDOM.standard_t(3, size=(100, 3))


class Plain(tn.losses.Loss):
    def forward(self, scores, targets):
        return (scores - targets) ** 2 / 2


class LowConjugate(Plain):
    def conjugate(self, duals, targets):
        return (duals * (duals / 2 + targets) - 0.1).sum(1)


class WrongGradient(Plain):
    def value_and_gradient(self, scores, targets):
        return self.values(scores, targets), 2 * (scores - targets)


class Welsch(tn.losses.Loss):
    def forward(self, scores, targets):
        return 1 - (-((scores - targets) ** 2) / 2).exp()


class HuberMixin:
    def forward(self, scores, targets):
        return F.huber_loss(scores, targets, reduction="none")


class LogCosh(tn.losses.Loss):
    def forward(self, scores, targets):
        return torch.logaddexp(scores - targets, targets - scores) - math.log(2)


def patched():
    loss = tn.losses.Squared()
    loss.forward = HuberMixin().forward
    return loss


def hooked():
    loss = tn.losses.Squared()
    loss.register_forward_hook(lambda module, inputs, output: output / 2)
    return loss


@pytest.mark.parametrize(
    "solve", [lambda **given: tn.fit(X, Y, **given), lambda **given: tn.complete_matrix(Y, **given)]
)
@pytest.mark.parametrize(
    ("make", "cause"),
    [(WrongGradient, "value_and_gradient"), (Welsch, "not convex"), (patched, "disagrees"), (hooked, "disagrees")],
)
def test_a_loss_that_would_give_a_false_bound_is_refused(solve, make, cause):
    with pytest.raises(ValueError, match=cause):
        solve(loss=make())


def test_a_conjugate_that_is_too_low_is_refused():
    with pytest.raises(ValueError, match=r"LowConjugate\.conjugate"):
        tn.fit(X, Y, loss=LowConjugate())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", sorted(set(tn.losses.__all__) - {"Loss"}))
def test_our_own_closed_forms_pass_the_check(name, dtype):
    loss = type("Own", (getattr(tn.losses, name),), {})()
    assert not loss.is_built_in
    assert loss.check_closed_forms(torch.zeros(60, 4, dtype=dtype), torch.arange(60) % 4) is None


def test_forward_from_a_mixin_is_the_loss_that_is_fitted():
    mixed = type("Mixed", (HuberMixin, tn.losses.Squared), {})()
    found, truth = (tn.fit(X, Y, loss=loss, lam=0.1, tol=1e-6, seed=0) for loss in (mixed, tn.losses.Huber()))
    assert found.objective == pytest.approx(truth.objective, rel=2e-6)


@pytest.mark.parametrize("targets", [Y + 1000, Y * 300], ids=["shifted", "scaled"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_loss_whose_autograd_curvature_overflows_converges(targets, dtype):
    assert tn.fit(X.astype(dtype), targets, loss=LogCosh(), seed=0).converged


def test_a_bound_above_the_objective_is_an_error_and_rounding_is_not():
    check_bound(1.0, 1.00001)
    with pytest.raises(ValueError, match="not convex, a wrong `conjugate`"):
        check_bound(1.0, 1.001)
