"""L-BFGS's compact form, against BFGS's dense updates."""

import pytest
import torch

from tracenorm_torch.linalg.lbfgs import ValueAndGradient, _InverseHessian, descend
from tracenorm_torch.runtime.collectives import ALONE


@pytest.mark.parametrize("memory", [1, 3, 20])
def test_the_step_is_that_of_dense_updates_by_the_latest_convex_pairs(memory):
    generator, identity = torch.Generator().manual_seed(memory), torch.eye(6, dtype=torch.float64)

    def draw(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    diagonal, inverse, pairs, scale = draw(6).exp(), _InverseHessian(draw(6), memory), [], 1.0
    for turn in range(9):
        move = draw(6)
        change = move * draw(6).exp() * (-1 if turn == 4 else 1)
        inverse.update((0 * move,) * 3, (move, change, diagonal * change))
        pairs.append((move, change))
        scale = scale if turn == 4 else move @ change / (change @ (diagonal * change))
        dense = scale * diagonal.diag()
        for s, y in pairs[-memory:]:
            if s @ y > 0:
                projection = identity - s.outer(y) / (s @ y)
                dense = projection @ dense @ projection.T + s.outer(s) / (s @ y)
        gradient = draw(6)
        torch.testing.assert_close(inverse.descent(gradient, diagonal * gradient), -dense @ gradient)


@pytest.mark.parametrize("power", [2, 4, 8])
def test_a_step_that_overshoots_is_cut_to_the_least_of_a_power_law(power):
    def evaluate(x):
        return ValueAndGradient(x, (x**power / power - x).sum(), x ** (power - 1) - 1)

    start = evaluate(torch.zeros(1, dtype=torch.float64))
    reached, gain = next(descend(start, evaluate, lambda gradient: 10 * gradient, 1, ALONE))
    assert float(reached.position) == pytest.approx(1) and gain == pytest.approx(1 - 1 / power)
