"""What a job on a GPU may spend on X: passes, uploads and memory."""

from threading import get_ident
from unittest.mock import patch

import numpy as np
import pytest
import torch

import tracenorm_torch as tn
from tests import truth
from tests.gpu_counters import Passes
from tests.pretend_cuda import pretend_cuda
from tests.tf32_rounding import TF32Rounding
from tracenorm_torch.driver.loop import Controls
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.linalg.operators.streamed import Streamed
from tracenorm_torch.matrix.data.examples import examples_from
from tracenorm_torch.matrix.data.training_set import TrainingSet
from tracenorm_torch.matrix.fitter import Fitter
from tracenorm_torch.matrix.options import FitOptions, Regularisation
from tracenorm_torch.matrix.risk.certificate import certify
from tracenorm_torch.matrix.risk.formulations import Penalised
from tracenorm_torch.matrix.solvers.subspace import Subspace
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.runtime.randomness import generator_from

X, y = truth.blobs(4000, 400, 4, signal=0.2, dtype=torch.float16)  # far larger than anything that a solver holds
MANY_X, MANY_Y = truth.blobs(1200, 300, 280, signal=0.5, dtype=torch.float16)  # too many classes for a dense oracle


class Counted:
    """A shard that knows how many of its rows have been read."""

    def __init__(self, rows):
        self.rows, self.ndim, self.shape, self.rows_read = rows, 2, rows.shape, 0

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, wanted):
        self.rows_read += len(self.rows[wanted])
        return self.rows[wanted]


def leave_free(monkeypatch, size):
    """Make the GPU one that has this many bytes free now."""
    torch.cuda.reset_peak_memory_stats()  # the model counts memory from here on
    total = torch.cuda.memory_allocated() + size
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (total - torch.cuda.memory_reserved(), total))


def start_peak():
    """A function that gives the most that has been allocated since."""
    torch.ones(2, 2, device="cuda").mm(torch.ones(2, 2, device="cuda"))  # cuBLAS takes its workspace
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    return lambda: torch.cuda.max_memory_allocated() - before


def dense_gradient(features, residual):
    return (features.double() - features.double().mean(0)).T @ residual / len(features)


def test_the_counters_see_passes_and_live_tensors(gpu):
    peak, rows = start_peak(), torch.ones(256, 4, device="cuda")
    with Passes(rows) as passes:
        for _ in range(3):
            rows[:128].double().sum()
    assert passes.count == 1.5
    assert 2 * rows.nbytes <= peak() < 3 * rows.nbytes


@pytest.mark.parametrize("form", ["bfloat16 tensor", "float16 file", "float32 shards"])
def test_a_fit_uploads_x_once_and_holds_it_as_it_is_stored(gpu, form, tmp_path, monkeypatch):
    rows = X.to(getattr(torch, form.split()[0]))
    if form == "float16 file":
        np.save(tmp_path / "X.npy", rows.numpy())
    data = np.load(tmp_path / "X.npy", mmap_mode="r") if form == "float16 file" else rows
    data = Streamed(rows.split([7, 0, 3993])) if form == "float32 shards" else data
    peak = start_peak()
    result = tn.fit(data, y, lam_ratio=0.3, device="cuda", memory_budget=2 * rows.nbytes, seed=0)
    assert result.converged
    assert result.objective == pytest.approx(truth.objective(result, rows, y), rel=1e-5)
    assert rows.nbytes <= gpu.upload_bytes <= 1.1 * rows.nbytes
    assert peak() <= 1.6 * rows.nbytes


def test_tuning_uploads_x_once_for_all_its_fits(gpu):
    rows, lines, peak = X[:, :160], [], start_peak()
    shard = Counted(rows)

    def stop_at_third(line):
        lines.append(line)
        return len(lines) == 3

    with pytest.warns(tn.ConvergenceWarning):
        tuned = tn.tune(Streamed([shard]), y, device="cuda", memory_budget=8 * rows.nbytes, callback=stop_at_third)
    assert tuned.trials
    assert shard.rows_read == len(rows)
    assert peak() <= 4 * rows.nbytes  # of which the budget allows temporaries the most


def test_by_default_x_may_fill_most_of_a_gpu_if_the_state_is_small(gpu, monkeypatch):
    leave_free(monkeypatch, int(X.nbytes / 0.7))
    tn.lambda_max(X, y, device="cuda")
    assert gpu.upload_bytes <= 1.1 * X.nbytes


def test_the_rows_that_fit_stay_and_only_the_others_travel(gpu):
    with solving():
        matrix = examples_from(X, y, device="cuda", memory_budget=X.nbytes * 3 // 2).matrix
    gpu.upload_bytes = 0
    assert matrix.to_dense().cpu().equal(X.float())
    assert gpu.upload_bytes == X.nbytes / 4


@pytest.mark.parametrize("room", [X[:10].nbytes, X.nbytes], ids=["part", "all"])
def test_rows_that_stay_on_a_gpu_can_be_chosen_widened_and_moved(gpu, room):
    matrix = as_matrix(Streamed(X[:30].split(8)), device="cuda", budget=30_000, room=room)
    first, second = torch.tensor([9, 2, 2, 25, 4, 10]), torch.tensor([2, 0, 5, 1])
    chosen, expected = matrix.take(first).take(second), X[first][second]
    assert chosen.to_dense().cpu().equal(expected.float())
    assert as_matrix(chosen, dtype=torch.float64).to_dense().cpu().equal(expected.double())
    assert as_matrix(chosen, device="cpu").to_dense().equal(expected.float())


@pytest.mark.parametrize("place", ["cpu", "cuda"])
@pytest.mark.parametrize("dtype", [torch.uint16, torch.uint32, torch.uint64], ids=str)
def test_unsigned_rows_can_be_chosen_on_a_gpu(gpu, dtype, place):
    rows, chosen = torch.arange(65_500, 65_530).view(10, 3), torch.tensor([7, 0, 7])
    matrix = as_matrix(rows.to(dtype).to(place), device="cuda", budget=64, room=2**10)
    assert matrix.take(chosen).to_dense().cpu().equal(rows[chosen].float())


def test_the_thread_that_reads_for_a_gpu_makes_that_gpu_its_own():
    chosen = []
    with pretend_cuda(device_count=2), patch("torch.cuda.set_device", lambda own: chosen.append((own, get_ident()))):
        as_matrix(X[:8], device="cuda:1", room=0, check_finite=False).to_dense()
    assert [(str(device), thread == get_ident()) for device, thread in chosen] == [("cuda:1", False)]


def test_half_features_on_a_gpu_are_read_twice_an_iteration_and_never_copied(gpu, monkeypatch):
    monkeypatch.setattr("tracenorm_torch.matrix.risk.examples._CHEAP_WORK", 0)  # else every step is proved
    rows = X.cuda()
    peak = start_peak()
    with Passes(rows) as passes:
        result = tn.fit(rows, y, lam_ratio=0.3, memory_budget=4 * X.nbytes, seed=0)
    assert result.converged
    set_up, first_estimate, proof = 3.05, 1, 2
    assert passes.count <= set_up + first_estimate + 2 * result.iterations + proof
    assert peak() <= X.nbytes


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32])
def test_a_whole_subspace_makes_no_copy_of_x(gpu, dtype):
    rows = X[:, :128].repeat(3, 1).to("cuda", dtype)  # so few features that the first step takes them all
    peak = start_peak()
    assert tn.fit(rows, y.repeat(3), lam_ratio=0.1, memory_budget=rows.nbytes, seed=0).converged
    assert peak() <= rows.nbytes


@pytest.mark.parametrize(("device", "targets"), [("cpu", "labels"), ("cuda", "labels"), ("cuda", "numbers")])
def test_the_set_up_takes_three_passes(gpu, device, targets):
    rows = MANY_X.clone()
    rows[:, 0], rows[:, 1] = 1, rows[:, 1] + 100  # neither a constant column nor a far mean takes another
    indicators = torch.nn.functional.one_hot(MANY_Y).double()
    exact = torch.linalg.matrix_norm(dense_gradient(rows, indicators), 2)
    rows = (rows.float() if device == "cpu" else rows).to(device)
    with Passes(rows) as passes:
        found = tn.lambda_max(rows, MANY_Y if targets == "labels" else indicators.float(), memory_budget="20MB")
    assert found == pytest.approx(float(exact), rel=1e-5)
    assert 3 <= passes.count <= 3.05


@pytest.mark.parametrize("ridge", [0.0, 0.01])
@pytest.mark.parametrize("features", [300, 270], ids=["tall", "wide"])
def test_the_exact_certificate_reads_x_once(gpu, features, ridge):
    rows = MANY_X[:, :features].contiguous().cuda()
    with solving():
        data = TrainingSet.prepare(examples_from(rows, MANY_Y, memory_budget="4200kB"))
        with Passes(rows) as passes:
            form = Penalised(0.01, ridge)
            proof = certify(data.risk, tn.penalties.TraceNorm(), form, data.empty_point(), generator_from(0), 1e-3)
    assert passes.count == pytest.approx(1)
    assert not proof.probabilistic
    gradient = dense_gradient(rows.cpu(), torch.nn.functional.one_hot(MANY_Y).double())
    assert (gradient @ proof.leading[:, 0].cpu().double()).norm() >= 0.999 * torch.linalg.matrix_norm(gradient, 2)


@pytest.mark.parametrize("budget", [4_200_000, 2_000_000], ids=["one pass", "panels"])
def test_the_gradient_from_running_sums_is_that_of_the_mapped_features(gpu, budget):
    weights = torch.arange(len(MANY_Y)) % 3.0
    with solving():
        examples = examples_from(MANY_X + 3, MANY_Y, sample_weight=weights + 1, device="cuda", memory_budget=budget)
        data = TrainingSet.prepare(examples, standardize=True, whiten=1.0)
        point = data.empty_point()
        found = data.risk.gradient(point).to_dense().cpu()
    shares, rows = (weights + 1).double() / (weights + 1).sum(), (MANY_X + 3).double()
    mapped = (rows - shares @ rows) @ data.whitening.to_dense().cpu().double()
    residual = point.bias.cpu().double().softmax(0) - torch.nn.functional.one_hot(MANY_Y)
    exact = mapped.T @ (shares[:, None] * residual)
    assert (found - exact).norm() <= 1e-5 * exact.norm()


@pytest.mark.parametrize("penalty", [None, tn.penalties.L2()], ids=["trace norm", "L2"])
def test_a_state_that_cannot_fit_is_refused_before_lambda_max(gpu, monkeypatch, penalty):
    rows = MANY_X.cuda()
    leave_free(monkeypatch, 400_000)
    with Passes(rows) as passes, pytest.raises(ValueError, match=r"needs at least [\d.]+ GiB of GPU memory"):
        tn.fit(rows, MANY_Y, penalty=penalty, memory_budget="20MB", max_iter=1)
    assert passes.count <= 2.05


def test_a_ridge_alone_needs_the_room_of_dense_weights_however_it_is_asked_for(gpu, monkeypatch):
    rows, features, classes = MANY_X.cuda(), MANY_X.shape[1], len(MANY_Y.unique())
    needed = (len(rows) + 6 * features) * classes * 4 / 2**30  # the scores, and six copies of the weights
    leave_free(monkeypatch, 400_000)
    for options in ({"penalty": tn.penalties.L2()}, {"lam": 0, "ridge": 0.01}, {"lam_ratio": 0, "ridge": 0.01}):
        with pytest.raises(ValueError, match=f"needs at least {needed:.3g} GiB"):
            tn.fit(rows, MANY_Y, memory_budget="20MB", max_iter=1, **options)


def test_running_out_of_memory_later_names_the_rank_that_fits(gpu):
    def run_out(line):
        raise torch.OutOfMemoryError("CUDA out of memory")

    with pytest.raises(torch.OutOfMemoryError, match=r"holds a rank of about [\d,]+\. Limit the rank by max_rank"):
        tn.fit(X[:100, :10], y[:100], device="cuda", callback=run_out)


def test_half_features_are_embedded_on_tensor_cores_with_no_digit_lost(gpu, monkeypatch):
    monkeypatch.setattr("tracenorm_torch.linalg.operators.resident._SUMMED_COLUMNS", 128)
    directions = torch.randn(400, 5, generator=generator_from(0)).cuda()
    for rows, is_on_cores in ((X[:100], True), (X[:100].float() / 3, False), (X[:100] + 100, False)):
        with solving():
            risk = TrainingSet.prepare(examples_from(rows, y[:100], device="cuda")).risk
            with TF32Rounding(truncates=True) as seen:
                space = Subspace.empty(risk).extend(risk, directions.clone(), may_use_tf32=True)
        exact = (rows.double() - rows.double().mean(0)) @ space.basis.cpu().double()
        assert (space.rows.to_dense().cpu() - exact).norm() <= 2e-6 * exact.norm()
        assert (seen.rounded_work > 0) == is_on_cores


def test_a_large_subspace_on_a_gpu_is_x_itself(gpu):
    rows = MANY_X[:, :190].float().cuda()
    with solving():
        fitter = Fitter(TrainingSet.prepare(examples_from(rows, MANY_Y)), FitOptions(seed=0))
        _, start = fitter.fit(Regularisation(lam_ratio=0.9), Controls(0.0, 1), warns=False)
    assert start.states[-1].sketch.space.rows is fitter.risk.features
