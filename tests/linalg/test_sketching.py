"""The error bounds of Halko, Martinsson and Tropp, as Cevher's lecture states them, over many seeds."""

import math

import pytest
import scipy.linalg
import torch
from torch.testing import assert_close

import tracenorm_torch as tn
from tests.linalg.spectra import Counted, norm, with_spectrum

ROWS, COLUMNS, RANK = 80, 60, 5
i = torch.arange(COLUMNS, dtype=torch.float64)
SPECTRA = {"geometric": 0.6**i, "polynomial": 1 / (1 + i), "step": torch.where(i < RANK, 1, 1e-4 + 0 * i)}


def errors(matrix, order, seeds=60, **options):
    bases = (tn.linalg.range_finder(matrix, RANK, seed=seed, **options) for seed in range(seeds))
    return torch.linalg.matrix_norm(torch.stack([matrix - Q @ (Q.T @ matrix) for Q in bases]), order)


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("extra", [5, 10])
def test_gaussian_errors_obey_the_frobenius_and_spectral_bounds(name, extra):
    values = SPECTRA[name]
    matrix, options = (
        with_spectrum(values, ROWS, COLUMNS, torch.float64),
        {"oversampling": extra, "power_iterations": 0},
    )
    frobenius, spectral = errors(matrix, "fro", **options), errors(matrix, 2, **options)
    assert frobenius.mean() <= math.sqrt(1 + RANK / (extra - 1)) * values[RANK:].norm()
    assert spectral.mean() <= (1 + 4 * math.sqrt((RANK + extra) * COLUMNS) / (extra - 1)) * values[RANK]
    assert spectral.max() <= (1 + 9 * math.sqrt((RANK + extra) * COLUMNS)) * values[RANK]
    assert spectral.min() >= values[RANK + extra] * (1 - 1e-9)


@pytest.mark.parametrize("name", SPECTRA)
def test_srft_errors_obey_the_spectral_bound(name):
    values = SPECTRA[name]
    spectral = errors(with_spectrum(values, ROWS, COLUMNS), 2, sketch="srft", oversampling=20, power_iterations=0)
    assert spectral.max() <= math.sqrt(1 + 7 * COLUMNS / (RANK + 20)) * values[RANK]


def test_the_fft_and_the_explicit_srft_are_one_sketch():
    matrix = with_spectrum(SPECTRA["polynomial"], ROWS, COLUMNS, torch.float64)
    fast, explicit = (tn.linalg.range_finder(A, 5, sketch="srft", seed=0) for A in (matrix, Counted(matrix)))
    assert_close(fast @ fast.T, explicit @ explicit.T)


def test_each_power_iteration_takes_two_passes_and_lowers_the_error():
    matrix = with_spectrum(SPECTRA["polynomial"], ROWS, COLUMNS)
    means = [errors(matrix, 2, 20, oversampling=2, power_iterations=count).mean() for count in range(3)]
    assert means[0] > means[1] > means[2]
    operator = Counted(matrix)
    assert tn.linalg.randomized_svd(operator, 5, power_iterations=3).passes == operator.calls == 8


@pytest.mark.parametrize("tol", [2, 0.3, 1e-3, 1e-9])
def test_the_adaptive_range_meets_its_target_with_few_columns_to_spare(tol):
    values = 0.7 ** torch.arange(100, dtype=torch.float64)
    matrix = with_spectrum(values, 120, 100, torch.float64)
    for seed in range(5):
        Q = tn.linalg.adaptive_range_finder(matrix, tol, seed=seed)
        assert norm(matrix - Q @ (Q.T @ matrix)) <= tol
        assert Q.shape[1] <= (values > tol).sum() + 2


def test_the_adaptive_range_warns_when_it_is_held_back():
    matrix = with_spectrum(SPECTRA["geometric"], ROWS, COLUMNS)
    with pytest.warns(tn.ConvergenceWarning, match="4 columns"):
        assert tn.linalg.adaptive_range_finder(matrix, 1e-3, max_rank=4, seed=0).shape == (ROWS, 4)
    with pytest.warns(tn.ConvergenceWarning, match="resolves no more"):
        tn.linalg.adaptive_range_finder(matrix, 1e-12, seed=0)


def test_pivoted_qr_chooses_lapacks_columns_even_where_their_lengths_cancel():
    matrix = with_spectrum(0.3**i, ROWS, COLUMNS, torch.float64)
    _, triangle, order = scipy.linalg.qr(matrix.numpy(), pivoting=True)
    result = tn.linalg.pivoted_qr(matrix, 24)
    assert result.order[:24].tolist() == order[:24].tolist()
    assert_close(result.R.diagonal().abs(), torch.tensor(triangle.diagonal()[:24]).abs(), rtol=1e-3, atol=0)


@pytest.mark.parametrize("matrix", [torch.zeros(30, 30), torch.ones(30, 30), torch.eye(30)[:, :12], torch.ones(4, 9)])
def test_pivoted_qr_at_full_rank_reproduces_the_matrix(matrix):
    Q, R, order = tn.linalg.pivoted_qr(matrix, 99)
    assert_close(Q.T @ Q, torch.eye(min(matrix.shape)))
    assert_close(Q @ R, matrix[:, order])
