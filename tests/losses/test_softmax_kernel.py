"""The Triton kernel: run on a GPU or in the interpreter, compiled for two GPUs, and checked before it is used."""

import multiprocessing
import os
import warnings
from importlib.util import find_spec

import numpy as np
import pytest
import torch

import tracenorm_torch as tn
from tracenorm_torch.losses import multinomial

needs_triton = pytest.mark.skipif(find_spec("triton") is None, reason="needs Triton")
LEADS = torch.tensor([-1e30, -1e4, -60, -3, 0, 0, 5, 18, 30, 1e4, torch.nan])


def examples(classes):
    """Scores that lie apart in memory, with losses from huge to tiny, a tie for the top, and last a NaN."""
    generator = torch.Generator().manual_seed(classes)
    scores = torch.randn(len(LEADS), classes + 3, generator=generator)[:, :classes]
    codes = torch.randint(classes, (len(LEADS),), generator=generator)
    scores[range(len(LEADS)), codes] += LEADS
    scores[5] = 7.0
    return scores, codes


def true_value_and_gradient(scores, codes):
    is_own = np.arange(scores.shape[1]) == codes.numpy()[:, None]
    margins = scores.double().numpy() - scores.double().numpy()[is_own][:, None]
    values = np.logaddexp(0, np.logaddexp.reduce(np.where(is_own, -np.inf, margins), 1))
    return values, np.where(is_own, np.expm1(-values)[:, None], scores.double().softmax(1).numpy())


def run_kernel(class_counts):
    """In a new interpreter, since Triton looks at the variable when it is first imported."""
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    os.environ["TRITON_INTERPRET"] = str(int(device.type == "cpu"))
    warnings.simplefilter("ignore", RuntimeWarning)  # NumPy's, on the NaN
    results = [multinomial._fused(*(part.to(device) for part in examples(count))) for count in class_counts]
    return [[part.cpu().numpy() for part in result] for result in results], multinomial._kernel_works(device, 10)


@needs_triton
def test_the_kernel_keeps_tiny_losses_accurate_and_huge_ones_finite():
    class_counts, context = (1, 2, 7, 1000, 2500), multiprocessing.get_context("spawn")
    with context.Pool(1) as pool:
        results, passes_check = pool.apply(run_kernel, (class_counts,))
    assert passes_check
    for count, found in zip(class_counts, results, strict=True):
        scores, codes = examples(count)
        for part, expected in zip(found, true_value_and_gradient(scores[:-1], codes[:-1]), strict=True):
            np.testing.assert_allclose(part[:-1], expected, rtol=5e-6, atol=2e-18 * count)
            assert np.isnan(part[-1]).all()


@needs_triton
@pytest.mark.parametrize("capability, classes", [(80, 10), (90, 21841)])
def test_the_kernel_compiles(capability, classes, monkeypatch, tmp_path):
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from tracenorm_torch.losses.softmax_kernel import softmax_loss, tile_for

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    constants = {"LEAST": 1e-18, **tile_for(classes)}
    types = ["*fp32", "*i64", "*fp32", "*fp32", "i32", "i32", *["constexpr"] * len(constants)]
    source = ASTSource(softmax_loss, dict(zip(softmax_loss.arg_names, types, strict=True)), constants)
    built = triton.compile(source, target=GPUTarget("cuda", capability, 32))
    assert f".target sm_{capability}" in built.asm["ptx"]
    assert built.asm["cubin"].startswith(b"\x7fELF")


def naive(scores, codes):
    """Right but for the digits of small losses."""
    return -scores.log_softmax(1).gather(1, codes[:, None])[:, 0], multinomial._unfused(scores, codes)[1]


def missing(scores, codes):
    raise ModuleNotFoundError("No module named 'triton'")


@pytest.mark.parametrize("kernel, is_used", [(multinomial._unfused, True), (naive, False), (missing, False)])
def test_a_kernel_is_used_only_if_it_passes_its_check(gpu, monkeypatch, request, kernel, is_used):
    calls = []
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(multinomial, "_fused", lambda *arguments: calls.append(1) or kernel(*arguments))
    multinomial._kernel_works.cache_clear()
    request.addfinalizer(multinomial._kernel_works.cache_clear)
    scores, codes = (part[:-1] for part in examples(7))
    for device in ("cuda", "cuda", "cpu"):
        values, _ = tn.losses.Multinomial().value_and_gradient(scores.to(device), codes.to(device))
        np.testing.assert_allclose(values.cpu(), true_value_and_gradient(scores, codes)[0], rtol=5e-6, atol=1e-17)
    assert len(calls) == 1 + 2 * is_used
