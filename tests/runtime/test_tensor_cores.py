"""Steering on tensor cores, with TF32's rounding emulated."""

import threading

import pytest
import torch

import tracenorm_torch as tn
from tests import truth
from tests.pretend_cuda import pretend_cuda
from tests.tf32_rounding import TF32Rounding
from tracenorm_torch.matrix.fitter import Fitter
from tracenorm_torch.matrix.risk import examples
from tracenorm_torch.matrix.solvers import tf32
from tracenorm_torch.runtime import tensor_cores
from tracenorm_torch.runtime.kernels import full_precision, product
from tracenorm_torch.runtime.tensor_cores import reduced_precision

X, Y = truth.blobs(500, 30, 10, dtype=torch.float32)


@pytest.fixture(autouse=True)
def large_enough(monkeypatch):
    monkeypatch.setattr(examples, "_CHEAP_WORK", 0)


@pytest.fixture
def tf32_device(monkeypatch):
    """A real GPU, or else the CPU as if it had tensor cores, which is much quicker than the model of CUDA."""
    if torch.cuda.is_available():
        return "cuda"
    for module in (tensor_cores, tf32):
        monkeypatch.setattr(module, "has_tf32", lambda device: True)
    monkeypatch.setattr("tracenorm_torch.matrix.data.precision._SMALL", 0)  # or it would work in float64
    return "cpu"


def read_flags():
    matmul = torch.backends.cuda.matmul
    return matmul.fp32_precision, matmul.allow_tf32, torch.get_float32_matmul_precision()


def whole_numbers(rows, columns, by_columns):
    matrix = torch.randint(-9, 9, (rows + 1, columns + 1), generator=torch.Generator().manual_seed(rows)).float().cuda()
    return (matrix.T.contiguous().T if by_columns else matrix)[1:, 1:]


@pytest.mark.parametrize("b_by_columns", [False, True])
@pytest.mark.parametrize("a_by_columns", [False, True])
@pytest.mark.parametrize("shape", [(13, 5, 3), (16, 8, 24), (9, 0, 3), (9, 4, 0)], ids=str)
def test_factors_are_padded_and_the_product_is_unchanged(gpu, shape, a_by_columns, b_by_columns):
    rows, inner, columns = shape
    a, b = whole_numbers(rows, inner, a_by_columns), whole_numbers(inner, columns, b_by_columns)
    bias = torch.arange(columns, dtype=torch.float32, device="cuda")
    with TF32Rounding() as seen, reduced_precision(True):
        found = product(a, b, bias)
    assert found.equal(a @ b + bias)
    assert seen.factors
    for sizes, strides in seen.factors:
        assert 0 in sizes or sizes[strides.index(1)] % 8 == max(strides) % 4 == 0


@pytest.mark.parametrize("by_columns", [False, True])
@pytest.mark.parametrize("shape", [(4001, 13, 3), (13, 4001, 3), (3, 13, 4001)], ids=str)
def test_a_large_factor_is_padded_a_piece_at_a_time(shape, by_columns):
    rows, inner, columns = shape
    with pretend_cuda(memory=2**20):
        a, b = whole_numbers(rows, inner, by_columns), whole_numbers(inner, columns, by_columns)
        bias = torch.arange(columns, dtype=torch.float32, device="cuda")
        torch.cuda.reset_peak_memory_stats()
        with reduced_precision(True):
            found = product(a, b, bias)
        assert torch.cuda.max_memory_allocated() < max(a.nbytes, b.nbytes) / 2
        assert found.equal(a @ b + bias)


def test_weights_keep_their_digits_and_rows_lose_theirs(gpu):
    fine, identity = X[:32, :24].cuda(), torch.eye(32, device="cuda")
    with TF32Rounding(), reduced_precision(True):
        as_weights, as_rows = product(identity, fine), product(fine.T, identity).T
    torch.testing.assert_close(as_weights, fine, rtol=1e-6, atol=0)
    assert 1e-4 < (as_rows / fine - 1).abs().max() < 1e-3


def test_tf32_stays_off_while_another_thread_needs_true_float32(gpu):
    has_begun, may_end = threading.Event(), threading.Event()

    def prove():
        with full_precision():
            has_begun.set()
            may_end.wait()

    other = threading.Thread(target=prove)
    other.start()
    has_begun.wait()
    try:
        with TF32Rounding() as seen, reduced_precision(True):
            product(X.cuda(), X.T.cuda())
    finally:
        may_end.set()
        other.join()
    assert seen.rounded_work == 0 < seen.exact_work


def test_a_fit_steers_in_tf32_and_reports_in_float32(tf32_device):
    flags = [read_flags()]
    with TF32Rounding() as seen:
        result = tn.fit(X.to(tf32_device), Y, lam_ratio=0.03, seed=0, callback=lambda line: flags.append(read_flags()))
    assert result.converged
    assert seen.rounded_work > 2 * seen.exact_work
    assert result.objective == pytest.approx(truth.objective(result, X, Y), rel=1e-6)
    assert result.lower_bound <= truth.proven_bound(result.model, X, Y, result.lam)
    assert result.lambda_max == pytest.approx(tn.lambda_max(X.double(), Y), rel=1e-5)
    assert {*flags, read_flags()} == {flags[0]}


def test_a_fit_that_tf32_would_stall_goes_on_in_float32(tf32_device, monkeypatch):
    monkeypatch.setattr(Fitter, "_allows_float64", False)  # float64 must not come to the rescue
    work = []
    with TF32Rounding(truncates=True) as seen:
        options = {"lam_ratio": 0.01, "tol": 2e-4, "callback": lambda line: work.append(seen.rounded_work)}
        result = tn.fit((X + 2).to(tf32_device), Y, seed=0, **options)
    assert result.converged
    assert 0 < work[-2] == work[-1]
    assert result.history[-1].objective == pytest.approx(truth.objective(result, X + 2, Y), rel=1e-5)


def test_an_l2_fit_steers_in_tf32_and_reports_in_float32(tf32_device):
    options = {"penalty": tn.penalties.L2(), "lam": 1e-2}
    with TF32Rounding(truncates=True) as seen:
        result = tn.fit(X.to(tf32_device), Y, **options)
    objective = truth.risk(result.model, X, Y) + 1e-2 * float(truth.dense_weights(result.model).square().sum()) / 2
    assert result.converged
    assert seen.rounded_work > seen.exact_work
    assert result.history[-1].objective == pytest.approx(objective, rel=2e-6)
    assert result.lower_bound <= tn.fit(X.double(), Y, tol=1e-8, **options).objective


def test_tuning_in_tf32_gives_a_true_certificate(tf32_device):
    with TF32Rounding() as seen:
        tuned = tn.tune(X[:, :4].to(tf32_device), Y % 3, validation=0.3, seed=0)
    exact = tn.fit(X[:, :4].double(), Y % 3, **tuned.settings | {"tol": 1e-6})
    assert seen.rounded_work > seen.exact_work
    assert tuned.best.converged
    assert tuned.best.lower_bound <= exact.objective
    assert tuned.best.objective >= exact.lower_bound * (1 - 1e-6)


@pytest.mark.parametrize("precision", ["auto", "full"])
def test_a_gpu_uses_tf32_unless_that_is_forbidden(gpu, precision):
    with TF32Rounding() as seen:
        result = tn.fit(X.cuda(), Y, lam_ratio=0.7, seed=0, solver=tn.BlockConditionalGradient(precision=precision))
    assert result.converged
    assert (seen.rounded_work > 0) == (precision == "auto")
