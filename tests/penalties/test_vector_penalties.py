import math
import pickle

import numpy as np
import pytest
import torch

from tracenorm_torch.penalties import L1, L2, Box, ElasticNet, GroupLasso, Lq, TotalVariation

PENALTIES = [
    L1(),
    L2(),
    ElasticNet(0.3),
    *(Lq(q) for q in (1, 1.2, 2, 3.5)),
    Box(-0.2, np.linspace(0, 1, 12)),
    GroupLasso(),
    GroupLasso(5),
    GroupLasso([[0, 11], range(1, 11)], weights=[2, 0.5]),
    TotalVariation(),
    TotalVariation((3, 4)),
    TotalVariation((3, 4), isotropic=False),
]


def random(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def test_values_follow_their_definitions():
    x = torch.tensor([3.0, -4.0, 0.0, 1.0])
    expected = {
        L1(): 8,
        L2(): 13,
        ElasticNet(0.25): 0.25 * 8 + 0.75 * 13,
        Lq(3): 92,
        Box(-4, 3): 0,
        Box(): math.inf,
        GroupLasso(["b", "b", "a", "a"], weights=[2, 1]): 7,
        TotalVariation(): 12,
        TotalVariation((2, 2)): math.hypot(3, 7) + 5 + 1,
        TotalVariation((2, 2), isotropic=False): 16,
    }
    assert {penalty: float(penalty(x)) for penalty in expected} == pytest.approx(expected)
    assert GroupLasso()(x.view(2, 2)) == 6


@pytest.mark.parametrize("shape", [(12,), (12, 3)])
@pytest.mark.parametrize("penalty", PENALTIES, ids=repr)
def test_prox_leaves_a_subgradient(penalty, shape):
    point = random(*shape)
    result = penalty.prox(point, 0.4)
    slope = (point - result) / 0.4
    others = [result + size * random(*shape, seed=seed) for seed in range(5) for size in (1e-3, 1)]
    others += [factor * result for factor in (0.999, 1.001)] + [result + 1e-3, result - 1e-3]
    assert penalty(result).isfinite() and result.any()
    assert all(penalty(other) >= penalty(result) + (slope * (other - result)).sum() - 1e-8 for other in others)


@pytest.mark.parametrize("q", [1.001, 1.1, 1.5, 3, 30])
def test_lq_prox_solves_its_equation_at_every_scale(q):
    roots = torch.logspace(-6, 3, 200, dtype=torch.float64)
    for step in (0, 1e-6, 1, 1e3):
        points = roots + step * q * roots ** (q - 1)
        torch.testing.assert_close(Lq(q).prox(-points, step), -roots, rtol=1e-10, atol=0)


def test_chain_prox_agrees_with_the_grid_method():
    point = random(40, 2).cumsum(0)
    as_grid = TotalVariation((20, 2), isotropic=False).prox(point[:20].repeat_interleave(2, 0), 1.5)
    torch.testing.assert_close(TotalVariation().prox(point[:20], 1.5), as_grid[::2], atol=1e-6, rtol=0)


@pytest.mark.parametrize("penalty", PENALTIES, ids=repr)
def test_penalties_work_on_a_gpu_and_have_finite_gradients_at_zero(penalty, gpu):
    point = random(12, 3).float()
    result = penalty.prox(point.cuda(), 0.05)
    assert result.device.type == penalty(result).device.type == "cuda" and result.dtype == torch.float32
    torch.testing.assert_close(result.cpu(), penalty.prox(point, 0.05), atol=1e-3, rtol=0)
    zero = torch.zeros(12, requires_grad=True)
    assert not torch.autograd.grad(penalty(zero), zero)[0].any()
    assert pickle.loads(pickle.dumps(penalty)) == penalty


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ElasticNet(1.5), "l1_ratio"),
        (lambda: Lq(0.5), "at least 1"),
        (lambda: Box(1, 0), "empty"),
        (lambda: Box(math.nan), "NaN"),
        (lambda: Box([0, 0])(torch.zeros(3)), "2 features"),
        (lambda: GroupLasso([[0, 1], [1, 2]]), "feature 1 is in the groups twice"),
        (lambda: GroupLasso([[0], [2]]), "feature 1 is in no group"),
        (lambda: GroupLasso(2, weights=[1])(torch.zeros(4)), "1 weights for 2 groups"),
        (lambda: TotalVariation((2, 2))(torch.zeros(5)), "4 features"),
    ],
)
def test_bad_settings_are_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()
