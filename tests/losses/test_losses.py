import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from tracenorm_torch import losses
from tracenorm_torch.losses import Loss

generator = torch.Generator().manual_seed(0)
SCORES, DIRECTION = 2 * torch.randn(2, 30, 4, dtype=torch.float64, generator=generator)
CODES = torch.randint(4, (30,), generator=generator)
BINARY = (DIRECTION > 0).double()
ELEMENTWISE = [
    losses.Logistic(),
    losses.SquaredHinge(),
    losses.Exponential(),
    losses.Squared(),
    losses.Huber(0.7),
    losses.Poisson(),
]
CASES = [(loss, SCORES, CODES) for loss in [*ELEMENTWISE, losses.Multinomial()]]
CASES += [(loss, SCORES, BINARY) for loss in ELEMENTWISE] + [(loss, SCORES[:, 0], BINARY[:, 0]) for loss in ELEMENTWISE]
CASES += [(losses.Multinomial(), SCORES, DIRECTION.softmax(1))]


@pytest.mark.parametrize("loss, scores, targets", CASES)
def test_closed_forms_equal_autograd(loss, scores, targets):
    assert_close(loss.value_and_gradient(scores, targets), Loss.value_and_gradient(loss, scores, targets))
    assert_close(loss.gradient(scores, targets), Loss.value_and_gradient(loss, scores, targets)[1])
    direction = scores.flip(0)
    assert_close(
        loss.hessian_product(scores, targets, direction), Loss.hessian_product(loss, scores, targets, direction)
    )
    hessian = torch.autograd.functional.hessian(lambda s: loss(s, targets).sum(), scores)
    assert_close(loss.curvature(scores, targets).flatten(), hessian.reshape(scores.numel(), -1).diagonal())


@pytest.mark.parametrize("loss, scores, targets", CASES)
def test_dual_values_are_tight_at_the_gradient_and_below_the_conjugates_definition(loss, scores, targets):
    values, gradient = loss.value_and_gradient(scores, targets)

    def pairing(a, b):
        return (a * b).reshape(len(a), -1).sum(1)

    assert_close(loss.dual_values(scores, targets, 1.0), values - pairing(gradient, scores))
    bound = loss.dual_values(scores, targets, 0.6)
    assert (bound >= 0.6 * (values - pairing(gradient, scores)) - 1e-12).all()
    for other in (0.8 * scores, scores.flip(0), torch.zeros_like(scores)):
        assert (bound <= loss(other, targets) - 0.6 * pairing(gradient, other) + 1e-12).all()


def test_values_equal_torchs():
    assert_close(losses.Multinomial()(SCORES, CODES), F.cross_entropy(SCORES, CODES, reduction="none"))
    assert_close(losses.Huber(0.7)(SCORES, BINARY), F.huber_loss(SCORES, BINARY, delta=0.7, reduction="none").sum(1))
    expected = F.binary_cross_entropy_with_logits(SCORES, BINARY, reduction="none").sum(1)
    assert_close(losses.Logistic()(SCORES, 2 * BINARY - 1), expected)


@pytest.mark.parametrize("loss", [losses.Multinomial(), losses.Logistic()])
def test_huge_scores_give_the_right_values_and_gradients(loss):
    found = loss.value_and_gradient(500 * SCORES.float(), CODES)
    assert_close(found, Loss.value_and_gradient(loss, 500 * SCORES.float(), CODES))


def test_a_subclass_with_its_own_forward_does_not_inherit_closed_forms():
    class Doubled(losses.Multinomial):
        def forward(self, scores, targets):
            return 2 * super().forward(scores, targets)

    plain = losses.Multinomial().value_and_gradient(SCORES, CODES)[1]
    assert_close(Doubled().value_and_gradient(SCORES, CODES)[1], 2 * plain)
    assert Doubled().conjugate(plain, CODES) is None


def test_a_reduced_loss_is_refused():
    class Mean(Loss):
        def forward(self, scores, targets):
            return F.cross_entropy(scores, targets)

    with pytest.raises(ValueError, match="one loss per example"):
        Mean().value_and_gradient(SCORES, CODES)
