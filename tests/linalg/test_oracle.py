"""The pieces that the solvers call: power iteration, the spectral bound and thresholding."""

import math
from functools import cache

import pytest
import scipy.stats
import torch
from torch.testing import assert_close

import tracenorm_torch as tn
from tests.linalg.spectra import Counted, Diagonal, assert_orthonormal, norm, with_spectrum
from tracenorm_torch.linalg.bounds import spectral_bound as bounds
from tracenorm_torch.linalg.bounds.spectral_bound import least_overlap, spectral_bound
from tracenorm_torch.linalg.decompositions.power import power_iteration
from tracenorm_torch.linalg.operators.rows import Dense
from tracenorm_torch.linalg.small import thin_qr

LARGE, SMALL = 2**30, 2**20
NOISE = torch.randn(560, 520, generator=torch.Generator().manual_seed(0))
MATRICES = {
    "noise": NOISE,
    "wide": NOISE[:300],
    "zero": torch.zeros(300, 400),
    "constant": torch.full((1100, 520), 0.1),
    "identity": torch.eye(520),
    "tiny": NOISE[:, :300] * 1e-25,
    "huge": NOISE * 1e20,
    "one column": NOISE[:, :1],
}


@cache
def top_value(name):
    return norm(MATRICES[name])


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


@pytest.mark.parametrize("condition", [1, 5, 30, 1e3, 1e6, math.inf])
@pytest.mark.parametrize("scale", [1e-22, 1, 1e22])
def test_thin_qr_is_accurate_at_any_condition_and_scale(condition, scale):
    block = with_spectrum(torch.tensor(condition) ** -torch.linspace(0, 1, 32), 1100, 32) * scale
    basis, triangle = thin_qr(block)
    assert_orthonormal(basis)
    assert norm(basis @ triangle - block) <= 2e-6 * scale


def test_warm_started_power_iteration_converges_one_pass_at_a_time():
    matrix, right = with_spectrum(0.8 ** torch.arange(40), 60, 40), None
    for _ in range(8):
        left, values, right = power_iteration(Dense(matrix), 8, 1, seeded(), right)
    assert_close(values[:3], 0.8 ** torch.arange(3))
    assert_close(left.T @ matrix @ right, values.diag())


@pytest.mark.parametrize("shape", [(3, 9), (9, 3)])
def test_power_iteration_on_zero_with_too_wide_a_block_gives_orthonormal_vectors(shape):
    left, values, right = power_iteration(Dense(torch.zeros(shape)), 20, 2, seeded(), torch.zeros(shape[1], 30))
    assert values.tolist() == [0, 0, 0]
    assert_orthonormal(left)
    assert_orthonormal(right)


def test_power_iteration_syncs_once(gpu):
    power_iteration(Dense(NOISE.cuda()), 64, 5, seeded())
    assert gpu.syncs <= 1


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("budget", [LARGE, SMALL])
def test_the_bound_is_above_the_top_value_and_within_its_slack(name, budget):
    matrix = MATRICES[name]
    bound, top = spectral_bound(Dense(matrix), seeded(), 1e-3, budget, matrix[:3].T), top_value(name)
    assert top <= bound.upper <= 1.001 * top
    assert bound.probabilistic == (budget == SMALL and name != "one column")
    assert bound.S[0] >= 0.9995 * top
    assert norm(bound.U.T @ matrix @ bound.V - bound.S.diag()) <= 1e-5 * top


@pytest.mark.parametrize("budget", [LARGE, SMALL])
def test_the_bound_runs_on_a_gpu(budget, gpu):
    matrix = with_spectrum(0.9 ** torch.arange(50), 560, 520)
    assert 1 <= spectral_bound(Dense(matrix.cuda()), seeded(), 1e-3, budget).upper <= 1.001
    assert gpu.syncs <= 45


def test_an_operator_too_tall_to_hold_still_gets_an_exact_bound():
    matrix = NOISE.double().view(-1, 40)
    bound = spectral_bound(Counted(matrix), seeded(), 1e-9, SMALL)
    assert not bound.probabilistic and norm(matrix) <= bound.upper <= (1 + 1e-9) * norm(matrix)


def test_a_value_just_over_a_flat_spectrum_is_found_even_from_a_start_that_hides_it():
    values = torch.cat([torch.tensor([1.002]), torch.ones(40), torch.linspace(1, 0, 959)])
    for seed in range(2):
        bound = spectral_bound(Diagonal(values), seeded(seed), 1e-3, SMALL, torch.eye(1000)[:, 1:41])
        assert 1.002 <= bound.upper <= 1.002 * 1.001 and bound.V[0, 0].abs() > 0.9


def test_the_bound_fails_no_more_often_than_it_allows_for(monkeypatch):
    monkeypatch.setattr(bounds, "FAILURE_CHANCE", 0.2)
    values = torch.cat([torch.tensor([1.06]), torch.linspace(1, 0.9, 20000)])
    failures = sum(spectral_bound(Diagonal(values), seeded(seed), 0.05, SMALL).upper < 1.06 for seed in range(10))
    assert failures <= 3


@pytest.mark.parametrize("width", [4, 128])
def test_the_least_overlap_is_the_chi_quantile(width):
    assert 0.995 <= least_overlap(width, 1e-9) / scipy.stats.chi.ppf(1e-9, width) <= 1


@pytest.mark.parametrize("rank", [0, 3, 45])
def test_thresholding_finds_the_rank_and_a_warm_start_saves_passes(rank):
    values = 1 / (1 + torch.arange(600.0)) ** 0.5
    level = 1.001 * float(values[rank])
    cold, warm = Diagonal(values), Diagonal(values)
    first = tn.linalg.singular_value_threshold(cold, level, seed=0)
    second = tn.linalg.singular_value_threshold(warm, level, start=first, seed=0)
    for result in (first, second):
        assert result.rank == rank
        assert (result.to_dense() - (values - level).clamp(min=0).diag()).norm() <= 1e-5
    assert warm.calls < cold.calls or rank == 0


def test_thresholding_finds_a_value_just_over_a_plateau():
    values = torch.cat([torch.tensor([1.05]), torch.ones(999)])
    result = tn.linalg.singular_value_threshold(Diagonal(values), 1.045, tol=1e-3, seed=0)
    assert result.rank == 1 and result.trace_norm() == pytest.approx(0.005, abs=1e-3)


def test_thresholding_does_not_widen_its_block_to_chase_rounding():
    class Rounded(Diagonal):
        """Its products err as those of a much larger matrix do."""

        def matmul(self, block):
            widths.append(block.shape[1])
            return super().matmul(block) + 4e-7 * torch.randn(block.shape, generator=generator)

    widths, generator = [], seeded()
    values = torch.cat([torch.tensor([1.0, 0.8, 0.6]), torch.full((597,), 0.01)])
    result = tn.linalg.singular_value_threshold(Rounded(values), 0.5, tol=1e-7, seed=0)
    assert result.trace_norm() == pytest.approx(0.9, abs=1e-4)
    assert max(widths) < 30
