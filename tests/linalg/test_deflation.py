"""Bounds that take the known leading directions out first."""

import pytest
import torch

from tests.linalg.spectra import Diagonal, norm, with_spectrum
from tracenorm_torch.linalg.bounds.spectral_bound import Deflated, spectral_bound
from tracenorm_torch.linalg.operators.rows import Dense

BUDGET, SIZE, KNOWN = 2**21, 1000, 40


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def near_optimum(rest):
    """A gradient's singular values: a tight cluster at lam, and the others up to `rest`."""
    return torch.cat([torch.linspace(1, 0.999, KNOWN), torch.linspace(rest, 0, SIZE - KNOWN)])


def guesses(error, seed=0):
    return torch.eye(SIZE, KNOWN) + error / SIZE**0.5 * torch.randn(SIZE, KNOWN, generator=seeded(seed))


@pytest.mark.parametrize("seed", range(20))
def test_a_rest_within_its_allowance_keeps_the_whole_under_the_level(seed):
    matrix = with_spectrum([3, 2.9, 2.5, 1, 0.9, 0.5, 0.1], 9, 7, torch.float64, seed)
    start = torch.linalg.svd(matrix).Vh[:3].T + seed / 200 * torch.randn(7, 3, generator=seeded(seed))
    rest = Deflated(Dense(matrix), start)
    top, rest_top = (norm(matrix) / rest.scale) ** 2, (norm(rest.to_dense()) / rest.scale) ** 2
    assert rest.least_top() <= top * (1 + 1e-12)
    assert rest.allowance(top * (1 - 1e-9)) < rest_top < rest.allowance(top * 1.02)


def test_knowing_the_cluster_spares_most_products():
    calls = []
    for start in (None, guesses(1e-3)):
        operator = Diagonal(near_optimum(0.6))
        assert 1 <= spectral_bound(operator, seeded(), 1e-4, BUDGET, start).upper <= 1.0001
        calls.append(operator.calls)
    assert calls[1] <= min(15, calls[0] / 3)


@pytest.mark.parametrize("hidden", [0.6, 0.999, 1.0005, 1.5])
@pytest.mark.parametrize("error", [0, 0.01, 1])
def test_the_bound_holds_whatever_the_guesses_miss(hidden, error):
    values = near_optimum(0.6)
    values[-1] = hidden
    bound = spectral_bound(Diagonal(values), seeded(), 1e-3, BUDGET, guesses(error))
    assert bound.probabilistic and max(1, hidden) <= bound.upper <= 1.001 * max(1, hidden)


@pytest.mark.parametrize("scale", [0, 1e-25, 1, 1e20])
def test_guesses_may_hold_all_of_the_matrix_at_any_scale(scale):
    operator = Diagonal(near_optimum(0) * scale)
    top = float(operator.values[0])
    assert top <= spectral_bound(operator, seeded(), 1e-3, BUDGET, guesses(0)).upper <= 1.001 * top
