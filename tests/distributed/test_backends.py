"""Each kind of group gets its tensors where it can take them."""

import pytest
import torch

import tracenorm_torch as tn
from tests.distributed.jobs import fit, problem, regroup, share
from tracenorm_torch.runtime.collectives import Processes, RankLostError, processes_of


def exchange(group, store, backend):
    group, gpu = regroup(group, store, backend)
    sums = [Processes(group).sum(torch.ones(20, device=device)) for device in ("cpu", gpu)]
    return Processes(group).gather(group.rank()), [(total.device.type, total.sum().item()) for total in sums]


@pytest.mark.parametrize("backend", [None, "nccl", "cuda:nccl", "gloo", "cpu:gloo", "cpu:gloo,cuda:nccl"])
def test_values_on_the_host_and_on_a_gpu_travel_with_any_backend(gpus, tmp_path, backend):
    assert gpus.run(exchange, tmp_path / "store", backend) == [([0, 1], [("cpu", 40), ("cuda", 40)])] * 2


def agree_on_factors(group, store):
    group, gpu = regroup(group, store, "nccl")
    own = torch.full((2 + group.rank(), 9), group.rank() + 1.0, device=gpu).T
    factor, values, number = Processes(group).agree((own, own.cpu()[0], group.rank()))
    return factor.device == own.device, factor.tolist(), values.device.type, values.tolist(), number


def test_an_agreed_factor_has_the_first_processs_shape_and_lies_on_each_ones_gpu(gpus, tmp_path):
    assert gpus.run(agree_on_factors, tmp_path / "store") == [(True, [[1, 1]] * 9, "cpu", [1, 1], 0)] * 2


def fit_without_naming_a_backend(group, store):
    return fit(regroup(group, store, None)[0], "small", device="cuda").status


def test_a_fit_needs_no_named_backend(gpus, tmp_path):
    assert gpus.run(fit_without_naming_a_backend, tmp_path / "store") == ["converged"] * 2


def exchange_without_set_device(group, store, told_by):
    group, gpu = regroup(group, store, "nccl", current=0)
    data = torch.ones(20, device=gpu)
    processes = processes_of(group, *{"device": (str(gpu), None), "data": ("no device", data), "a sum": ()}[told_by])
    if told_by == "a sum":
        processes.sum(data)
    return processes.gather(group.rank()), torch.cuda.current_device()


@pytest.mark.parametrize("told_by", ["device", "data", "a sum"])
def test_exchanges_go_through_the_datas_gpu_and_not_the_current_one(gpus, tmp_path, told_by):
    assert gpus.run(exchange_without_set_device, tmp_path / "store", told_by) == [([0, 1], 0)] * 2


def sum_by_unlike_backends(group, store):
    group, gpu = regroup(group, store, "cpu:gloo,cuda:nccl")
    return Processes(group).sum(torch.ones(20, device=gpu if group.rank() else "cpu"))


def test_processes_that_would_wait_in_different_backends_are_told_so(gpus, tmp_path):
    for outcome in gpus.outcomes(sum_by_unlike_backends, tmp_path / "store"):
        assert outcome.kind is RankLostError
        assert "by nccl" in outcome.message


CALLS = {
    "fit": lambda X, y, **more: tn.fit(X, y, lam_ratio=0.9, **more).objective,
    "lambda_max": tn.lambda_max,
    "fit_path": lambda X, y, **more: tn.fit_path(X, y, lam_ratios=[1.0], **more).results[0].objective,
    "svd": lambda X, y, **more: tn.linalg.svd(X, 1, **more).S.item(),
}


def call_without_set_device(group, store, name):
    group, gpu = regroup(group, store, "nccl", current=0)
    X, y = problem("small")
    return CALLS[name](X[share(group, len(y))].to(gpu), y[share(group, len(y))], process_group=group)


@pytest.mark.parametrize("name", CALLS)
def test_a_call_needs_no_set_device(gpus, tmp_path, name):
    alone = CALLS[name](*problem("small"))
    assert gpus.run(call_without_set_device, tmp_path / "store", name) == pytest.approx([alone] * 2, rel=1e-3)
