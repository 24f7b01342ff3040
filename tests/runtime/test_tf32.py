"""The caller's precision flags. They are the whole process's and some cannot be reset, so each test forks."""

import multiprocessing

import pytest
import torch
from torch import backends

import tracenorm_torch as tn
from tests import truth
from tracenorm_torch.runtime.kernels import full_precision
from tracenorm_torch.runtime.tf32 import with_tf32

pytestmark = pytest.mark.skipif("forkserver" not in multiprocessing.get_all_start_methods(), reason="needs fork")

CHOICES = {
    "nothing": lambda: None,
    "all": lambda: setattr(backends, "fp32_precision", "tf32"),
    "all bfloat16": lambda: setattr(backends, "fp32_precision", "bf16"),
    "backend": lambda: setattr(backends.cudnn, "fp32_precision", "tf32"),
    "product": lambda: setattr(backends.cuda.matmul, "fp32_precision", "tf32"),
    "convolution": lambda: setattr(backends.cudnn.conv, "fp32_precision", "tf32"),
    "older product": lambda: setattr(backends.cuda.matmul, "allow_tf32", True),
    "older cudnn": lambda: setattr(backends.cudnn, "allow_tf32", True),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
}
LAYERS = [backends.cudnn.conv, backends.cudnn.rnn, backends.mkldnn.conv, backends.mkldnn.rnn]
OPERATIONS = [backends.cuda.matmul, backends.mkldnn.matmul, *LAYERS]


def in_a_new_process(job, *args):
    context = multiprocessing.get_context("forkserver")
    with context.Pool(1) as pool:
        return pool.apply(job, args)


def attempt(read):
    try:
        return read()
    except RuntimeError:
        return "raises"


def read_older_flags():
    reads = (
        lambda: backends.cuda.matmul.allow_tf32,
        torch.get_float32_matmul_precision,
        lambda: backends.cudnn.allow_tf32,
    )
    return [attempt(read) for read in reads]


def observe():
    """All flags, as they are and after each change at the root, which shows the ones that inherit."""
    seen, root = [], backends.fp32_precision
    for precision in (root, "none", "ieee", "tf32", root):
        backends.fp32_precision = precision
        seen += [flag.fp32_precision for flag in (backends.cudnn, backends.mkldnn, *OPERATIONS)] + read_older_flags()
    return [root, *seen]


def check_flags(choice):
    CHOICES[choice]()
    before = observe()
    with full_precision(cudnn=True):
        assert {flag.fp32_precision for flag in OPERATIONS} <= {"ieee", "none"}
        assert read_older_flags()[:2] == [False, "highest"]
        assert choice != "older cudnn" or backends.cudnn.allow_tf32 is False
        with with_tf32():
            assert backends.cuda.matmul.fp32_precision == "tf32"
            assert backends.cuda.matmul.allow_tf32
        assert read_older_flags()[:2] == [False, "highest"]
    assert observe() == before
    with pytest.raises(KeyError), full_precision(), full_precision(cudnn=True):
        raise KeyError
    assert observe() == before


@pytest.mark.parametrize("choice", CHOICES)
def test_flags_are_strict_inside_and_as_they_were_afterwards(choice):
    in_a_new_process(check_flags, choice)


def read_in_a_callback():
    seen = []
    torch.set_float32_matmul_precision("high")
    tn.fit(*truth.blobs(60, 6, 3), callback=lambda line: seen.append(read_older_flags()))
    return seen[0]


def test_a_callback_can_read_the_older_flags():
    assert in_a_new_process(read_in_a_callback) == [False, "highest", True]


def test_a_network_on_a_gpu_convolves_in_true_float32(gpu):
    seen, before = [], backends.cudnn.conv.fp32_precision
    network = torch.nn.Conv2d(3, 2, 8)
    network.register_forward_hook(lambda *_: seen.append(backends.cudnn.conv.fp32_precision))
    tn.features.BackboneEncoder(network, image_size=8, device="cuda").encode(torch.zeros(1, 3, 8, 8))
    assert seen[-1] in ("ieee", "none")
    assert backends.cudnn.conv.fp32_precision == before
