import numpy as np
import pytest
import torch
from torch.testing import assert_close

import tracenorm_torch as tn
from tests.linalg.spectra import Counted, Diagonal, assert_orthonormal, with_spectrum

i = torch.arange(1000, dtype=torch.float64)
SPECTRA = {
    "slow decay": (1 + i) ** -0.3,
    "flat edge": 1 - (i / 1000) ** (2 / 3),
    "linear": 1 - i / 1000,
    "all equal": torch.ones_like(i),
    "wide plateau": torch.where(i < 500, 1, 0.5 - i / 2000),
    "spike over a plateau": torch.where(i < 1, 1.003, torch.ones_like(i)),
    "spikes over a plateau and a tail": torch.where(i < 3, 1.02, torch.where(i < 500, 1, 1 - i / 1000)),
    "repeated values": 0.9 ** (i // 7),
    "one far above": torch.where(i < 1, 100, (1 + i) ** -0.2),
}


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize(("rank", "tol"), [(1, 1e-3), (5, 1e-2), (8, 1e-4)])
def test_each_value_is_within_tol_and_within_the_reported_error(name, rank, tol):
    operator = Diagonal(SPECTRA[name].float())
    result = tn.linalg.svd(operator, rank, tol=tol, seed=rank)
    assert result.converged and result.method == "lanczos" and result.passes == operator.calls
    assert (result.S / SPECTRA[name][:rank] - 1).abs().max() <= result.error <= tol


def test_a_fixed_number_of_iterations_is_wrong_where_svd_is_right():
    values = SPECTRA["flat edge"]
    assert (1 - tn.linalg.randomized_svd(Diagonal(values), 5, seed=0).S / values[:5]).max() > 0.05
    assert_close(tn.linalg.svd(Diagonal(values), 5, tol=1e-10, seed=0).S, values[:5], rtol=1e-10, atol=0)


def test_too_few_passes_give_a_warning_and_an_honest_error():
    values = SPECTRA["linear"]
    with pytest.warns(tn.ConvergenceWarning, match="max_passes"):
        result = tn.linalg.svd(Diagonal(values), 5, max_passes=7, seed=0)
    assert result.converged is False and result.passes == 6
    assert 1e-4 < (1 - result.S / values[:5]).max() <= result.error


@pytest.mark.parametrize("method", ["lanczos", "exact"])
def test_values_that_float32_blurs_are_refined_or_else_reported(method):
    matrix = with_spectrum(0.1 ** torch.arange(8), 90, 80)
    result = tn.linalg.svd(matrix, 6, tol=1e-6, method=method, seed=0)
    assert result.S.dtype == torch.float32
    assert_close(result.S.double(), torch.linalg.svdvals(matrix.double())[:6], rtol=1e-6, atol=0)
    with pytest.warns(tn.ConvergenceWarning, match="float32 resolves no more"):
        assert not tn.linalg.svd(Counted(matrix), 6, tol=1e-6, method=method, seed=0).converged


def test_zero_tol_ends_at_the_rounding_level():
    with pytest.warns(tn.ConvergenceWarning, match="resolves no more"):
        result = tn.linalg.svd(Diagonal(SPECTRA["slow decay"]), 3, tol=0, seed=0)
    assert result.passes < 60
    assert_close(result.S, SPECTRA["slow decay"][:3], rtol=1e-14, atol=0)


def test_a_small_budget_costs_passes_but_no_accuracy():
    values = SPECTRA["flat edge"].float()
    free, tight = (tn.linalg.svd(Diagonal(values), 4, seed=0, memory_budget=budget) for budget in (None, "100kB"))
    assert tight.passes > free.passes
    assert_close(tight.S, values[:4], rtol=1e-4, atol=0)
    assert_orthonormal(tight.U)


@pytest.mark.parametrize("shape", [(1, 1), (1, 6), (6, 1), (9, 4)])
def test_a_rank_above_the_size_gives_the_whole_svd(shape):
    matrix = np.random.default_rng(0).integers(1, 9, shape)
    U, S, Vh = tn.linalg.svd(matrix, rank=20)
    assert len(S) == min(shape)
    assert_close((U * S) @ Vh, torch.tensor(matrix).float())


def test_a_seed_repeats_the_result():
    first, second = (tn.linalg.svd(Diagonal(SPECTRA["slow decay"]), 3, seed=7) for _ in range(2))
    assert all(map(torch.equal, first, second))


@pytest.mark.parametrize("bad", [{"rank": 0}, {"rank": 2.5}, {"tol": -1}, {"method": "qr"}, {"max_passes": 1}])
def test_a_bad_argument_is_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        tn.linalg.svd(torch.eye(3), **{"rank": 1, **bad})


def test_very_many_sorted_float32_rows_cost_no_digits():
    steps = torch.arange(1_000_000)
    A = torch.stack([1.0 * (steps > 333_333), 0.1 * (steps > 500_000), 0.3 + 0 * steps, 0.3 + 0 * steps], 1)
    U, S, _ = tn.linalg.svd(A, 2)
    torch.testing.assert_close(S.double(), torch.linalg.svdvals(A.double())[:2], rtol=3e-5, atol=0)
    torch.testing.assert_close(U.double().T @ U.double(), torch.eye(2).double(), rtol=0, atol=1e-4)
