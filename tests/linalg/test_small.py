"""Where small matrices are factorised, and what happens when a GPU gets one wrong."""

import pytest
import torch

import tracenorm_torch as tn
from tests import truth
from tracenorm_torch.linalg import small
from tracenorm_torch.linalg.bounds.spectral_bound import Deflated
from tracenorm_torch.linalg.operators.rows import Dense

ROOT = torch.randn(12, 12, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
MATRIX = ROOT @ ROOT.T + torch.eye(12)
SPECTRUM = torch.linalg.eigvalsh(MATRIX)
NARROW = 4  # it stands in for 256, so that small problems have wide factorisations


def from_eigh(matrix):
    values, vectors = small.eigh(matrix)
    return vectors.cpu() * values @ vectors.cpu().T


def from_svd(matrix):
    left, values, right = small.svd(matrix)
    return left.cpu() * values @ right.cpu()


FACTORISATIONS = {  # by torch's name: something computed with ours, and its true value
    "eigh": (from_eigh, MATRIX),
    "svd": (from_svd, MATRIX),
    "eigvalsh": (small.eigvalsh, SPECTRUM),
    "svdvals": (small.svdvals, SPECTRUM.flip(0)),
    "qr": (lambda matrix: torch.mm(*small.qr(matrix)), MATRIX),
    "solve": (lambda matrix: small.solve(matrix, MATRIX @ ROOT), ROOT),
    "cholesky_ex": (small.cholesky, torch.linalg.cholesky(MATRIX)),
}


@pytest.fixture
def host_widths(gpu, monkeypatch):
    """The width of every matrix that is factorised on the host."""
    widths = []

    def watch(factorize):
        def call(matrix, *rest, **options):
            widths.extend([] if matrix.is_cuda else [min(matrix.shape)])
            return factorize(matrix, *rest, **options)

        return call

    for name in (*FACTORISATIONS, "cholesky", "inv"):
        monkeypatch.setattr(torch.linalg, name, watch(getattr(torch.linalg, name)))
    monkeypatch.setattr(small, "WIDEST_ON_HOST", NARROW)
    return widths


def test_only_a_wide_matrix_stays_on_the_gpu(gpu):
    narrow, wide = (small.placed(torch.zeros(300, width, device="cuda")) for width in (256, 257))
    assert (narrow.device.type, narrow.dtype) == ("cpu", torch.float64)
    assert (wide.device.type, wide.dtype) == ("cuda", torch.float64)


@pytest.mark.parametrize("name", FACTORISATIONS)
def test_a_sound_result_of_the_gpu_is_kept(host_widths, name):
    compute, expected = FACTORISATIONS[name]
    torch.testing.assert_close(compute(MATRIX.cuda()).cpu(), expected)
    assert host_widths == []


@pytest.mark.parametrize("fault", [torch.nan, 1 + 1e-6, "raises"])
@pytest.mark.parametrize("name", FACTORISATIONS)
def test_a_wrong_result_of_the_gpu_is_computed_again_on_the_host(gpu, monkeypatch, name, fault):
    factorize = getattr(torch.linalg, name)

    def faulty(matrix, *rest, **options):
        result = factorize(matrix, *rest, **options)
        if matrix.is_cuda and fault == "raises":
            raise torch.linalg.LinAlgError("the algorithm failed to converge")
        if matrix.is_cuda:
            (result if isinstance(result, torch.Tensor) else result[0])[..., -1] *= fault
        return result

    monkeypatch.setattr(torch.linalg, name, faulty)
    compute, expected = FACTORISATIONS[name]
    torch.testing.assert_close(compute(MATRIX.cuda()).cpu(), expected, rtol=0, atol=1e-11)


def test_an_indefinite_matrix_has_no_cholesky_factor(host_widths):
    assert small.cholesky((MATRIX - 1.001 * SPECTRUM[0] * torch.eye(12)).cuda()) is None
    assert host_widths == []


X, Y = truth.blobs(160, 140, 24, dtype=torch.float32)
RUNS = {
    "fit": lambda X: tn.fit(X, Y, lam_ratio=0.3, seed=0).objective,
    "ridge": lambda X: tn.fit(X, Y, lam_ratio=0.3, ridge=0.1, whiten=1.0, seed=0).objective,
    "minimize": lambda X: (
        tn.minimize(lambda W: (W - X[:9, :8]).square().sum(), (9, 8), lam=2, device=X.device).objective
    ),
    "svd": lambda X: tn.linalg.svd(X, 2, seed=0).S.sum().item(),
    "threshold": lambda X: tn.linalg.singular_value_threshold(X[:, :20], 5, seed=0).trace_norm(),
    "deflation": lambda X: (rest := Deflated(Dense(X), X[:8].T)).allowance(2 * rest.least_top()),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_run_on_a_gpu_leaves_no_wide_factorisation_to_the_host(host_widths, name):
    found = RUNS[name](X.cuda())
    assert max(host_widths, default=0) <= NARROW
    assert found == pytest.approx(RUNS[name](X), rel=2e-3)


def test_tuning_on_a_gpu_leaves_no_wide_factorisation_to_the_host(host_widths):
    assert tn.tune(X[:, :6].cuda(), Y % 5, validation=0.3, seed=0).best.converged
    assert max(host_widths, default=0) <= NARROW
