"""The choice of precision and of matrix kernels. It goes by the hardware, never by timing."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from tracenorm_torch.runtime.memory import chunks, empty_matrix, needs_fresh_pages, recycling_pages, rows_per_chunk
from tracenorm_torch.runtime.tensor_cores import (
    is_in_bfloat16,
    is_precision_reduced,
    reduced_precision,
    suits_tensor_cores,
    tensor_core_product,
)
from tracenorm_torch.runtime.tf32 import without_tf32

_LEAST_CHOSEN_WORK = 2**19  # multiply-adds; a smaller product takes less time than choosing its kernel
_LEAST_ONEDNN_WORK = 2**23  # below this, setting up oneDNN costs more than it saves
_CACHE_SIZES = ("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "LRU_CACHE_CAPACITY")
_CACHED_SHAPES = 128  # a step's products have fewer, and so do a usual network's layers
_VECTOR_WIDTH = 8  # float32 entries in an AVX2 register
_THIN_WIDTH = 11  # columns, up to which MKL takes other kernels on AMD processors
_LEAST_HEIGHT = 64  # rows of a result that repay a pass over the other operand
_TILE = 2**20  # entries that stay in a CPU's cache


@contextmanager
def full_precision(cudnn: bool = False) -> Iterator[None]:
    """Make float32 mean float32, whatever the caller chose: no TF32 and no autocast. The flags end as they began.

    A network on a GPU needs `cudnn` too. That is left off elsewhere, because it can make reading
    `torch.backends.cudnn.allow_tf32` raise, as in a user's callback.
    """
    casting = [kind for kind in ("cpu", "cuda") if torch.is_autocast_enabled(kind)]
    try:
        for kind in casting:
            torch.set_autocast_enabled(kind, False)
        with without_tf32(cudnn), reduced_precision(False):
            yield
    finally:
        for kind in casting:
            torch.set_autocast_enabled(kind, True)


@contextmanager
def solving() -> Iterator[None]:
    """The mode that solvers run in: full precision, no graph, and autograd at hand even inside inference mode."""
    with torch.inference_mode(False), torch.no_grad(), full_precision(), recycling_pages():
        yield


def sum_of_squares(matrix: Tensor) -> Tensor:
    """A matrix's rows are summed in its own type, which spares a copy of it in a wider one."""
    return torch.linalg.vector_norm(matrix, dim=-1).double().square().sum()


def product(a: Tensor, b: Tensor, bias: Tensor | None = None) -> Tensor:
    """a @ b (+ bias) for dense matrices, by the fastest kernel that keeps their precision. Not for autograd.

    In `reduced_precision` on a GPU it keeps only TF32's, and the result's rows may lie further apart than their length.
    """
    if 0 < a.numel() * b.shape[1] < _LEAST_CHOSEN_WORK and not is_precision_reduced():
        return a @ b if bias is None else torch.addmm(bias, a, b)
    if _suits_bfloat16(a, b):
        result, b = a.new_empty(len(a), b.shape[1], dtype=torch.float32), b.bfloat16()
        for rows in chunks(len(a), rows_per_chunk(2 * max(b.shape), a.device)):
            result[rows] = _bfloat16_product(a[rows].bfloat16(), b)
        return result if bias is None else result.add_(bias)
    if suits_tensor_cores(a):
        return tensor_core_product(a, b, bias)
    if needs_fresh_pages(a, len(a), b.shape[1]) and b.shape[1] <= _TILE // 512 and a.is_contiguous():
        result = empty_matrix(a, len(a), b.shape[1])
        for rows in chunks(len(a), _TILE // b.shape[1]):
            result[rows] = product(a[rows], b, bias)
        return result
    if not _suits_onednn(a, b):
        if _is_thin_for_blas(a, b):
            result = (b.T @ a.T).T.contiguous() if a.stride(0) == 1 else a @ b.T.contiguous().T
            return result if bias is None else result.add_(bias)
        if _gains_by_padding(a, b):
            result = (a @ F.pad(b, (0, -b.shape[1] % _VECTOR_WIDTH)))[:, : b.shape[1]]
            return transposing_copy(result) if bias is None else result + bias
        return a @ b if bias is None else torch.addmm(bias, a, b)
    if a.is_contiguous() or bias is not None:
        return _onednn_product(a, b, bias)
    # oneDNN wants its first operand contiguous: copy the smaller one, in pieces that stay in cache.
    if a.numel() > b.numel():
        return product(b.T, a.T).T
    if not b.is_contiguous():
        return _onednn_product(a, b)
    pieces = (_onednn_product(transposing_copy(x), y) for x, y in zip(a.split(4096, 1), b.split(4096), strict=True))
    return reduce(Tensor.add_, pieces)


def backward_product(gradient: Tensor, weights: Tensor) -> Tensor:
    """`product` on the way back from the scores. Rounded weights there err by a share of lam, not of lambda_max."""
    if suits_tensor_cores(gradient) and not is_in_bfloat16():
        return tensor_core_product(gradient, weights, may_round_b=True)
    return product(gradient, weights)


def add_product(total: Tensor, a: Tensor, b: Tensor) -> None:
    """total += a @ b, a sum over rows, taken in a's type. On a CPU its temporaries stay small."""
    if _suits_bfloat16(a, b):
        for rows in chunks(len(b), max(_LEAST_HEIGHT * 8, rows_per_chunk(2 * b.shape[1], b.device))):
            total += _bfloat16_product(a[:, rows].bfloat16(), b[rows].bfloat16())
        return
    if suits_tensor_cores(a):
        total += tensor_core_product(a, b.to(a.dtype), may_round_b=True)
        return
    if total.dtype == a.dtype == b.dtype and not _suits_onednn(a, b):
        total.addmm_(a, b)
        return
    if a.device.type != "cpu":
        total += product(a.contiguous(), b.to(a.dtype))
        return
    a = a if a.is_contiguous() else transposing_copy(a)
    is_copied, height = b.dtype != a.dtype or not b.is_contiguous(), 4 * _TILE // max(1, b.shape[1])
    if not is_copied and height >= _LEAST_HEIGHT:  # cutting b is what would copy it
        for sums, rows in zip(total.split(height), a.split(height), strict=True):
            sums += product(rows, b)
        return
    width = max(256, _TILE // max(1, len(a), len(b) * is_copied))
    for sums, columns in zip(total.split(width, 1), b.split(width, 1), strict=True):
        sums += product(a, columns.to(a.dtype))


def batched_product(a: Tensor, b: Tensor) -> Tensor:
    """a @ b for stacks of matrices. Where oneDNN is the faster kernel, large pairs go to it one at a time."""
    if not _suits_onednn(a[0], b[0], _LEAST_ONEDNN_WORK // 2):
        return a @ b
    return torch.stack([_onednn_product(left, right) for left, right in zip(a, b, strict=True)])


def has_fast_bfloat16(device: torch.device) -> bool:
    """Whether bfloat16 products run in hardware. Emulated, they are slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    if device.type != "cpu" or not _onednn_is_on():
        return False
    limit = (os.environ.get("ONEDNN_MAX_CPU_ISA") or os.environ.get("DNNL_MAX_CPU_ISA") or "ALL").upper()
    allowed = any(word in limit for word in ("ALL", "DEFAULT", "BF16", "FP16", "AMX", "AVX10"))
    return allowed and any(_cpu().get(feature) for feature in ("avx512_bf16", "amx_bf16")) and _bfloat16_works()


def wants_contiguous_operand(dtype: torch.dtype, device: torch.device) -> bool:
    """Whether large products go to oneDNN, which cannot take their first operand transposed."""
    return dtype == torch.float32 and device.type == "cpu" and _onednn_is_on() and _onednn_beats_blas()


def transposing_copy(a: Tensor) -> Tensor:
    return torch.mul(a.detach(), 1, out=a.new_empty(a.shape))  # unlike `contiguous`, it runs on all threads


def _suits_bfloat16(a: Tensor, b: Tensor) -> bool:
    is_stored = torch.bfloat16 in (a.dtype, b.dtype)
    is_large = a.numel() * b.shape[1] >= _LEAST_ONEDNN_WORK and min(*a.shape, b.shape[1]) >= _VECTOR_WIDTH
    return is_in_bfloat16() and a.dtype != torch.float64 and (is_stored or is_large)


def _bfloat16_product(a: Tensor, b: Tensor) -> Tensor:
    return tensor_core_product(a, b) if suits_tensor_cores(a) else a @ b


@cache
def _bfloat16_works() -> bool:
    """The first such product on a CPU sets up oneDNN's caches, whose entries are then several times as large."""
    ones = torch.ones(64, 64, dtype=torch.bfloat16, device="cpu")
    with _small_kernel_caches(_CACHED_SHAPES // 4):
        return bool((ones @ ones == 64).all())


def _is_thin_for_blas(a: Tensor, b: Tensor) -> bool:
    """MKL then takes up to 15 times as long, unless the operands are laid out as `product` does it."""
    return 1 < b.shape[1] <= _THIN_WIDTH and min(a.shape) >= 32 and a.device.type == "cpu" and _is_amd()


def _gains_by_padding(a: Tensor, b: Tensor) -> bool:
    """MKL takes up to 40% longer over a long result whose rows do not fill whole registers."""
    (rows, inner), columns = a.shape, b.shape[1]
    is_ragged = columns > 4 * _VECTOR_WIDTH and columns % _VECTOR_WIDTH != 0
    return is_ragged and rows >= 256 and inner >= 64 and a.dtype == torch.float32 and a.device.type == "cpu"


def _suits_onednn(a: Tensor, b: Tensor, least_work: int = _LEAST_ONEDNN_WORK) -> bool:
    is_large = a.numel() * b.shape[1] >= least_work and min(*a.shape, b.shape[1]) > 1
    return is_large and a.dtype == b.dtype and a.device == b.device and wants_contiguous_operand(a.dtype, a.device)


def _onednn_product(a: Tensor, b: Tensor, bias: Tensor | None = None) -> Tensor:
    weight = b.T if b.is_contiguous() or b.T.is_contiguous() else b.contiguous().T
    bias = None if bias is None else bias.detach().contiguous()
    return torch.ops.mkldnn._linear_pointwise(a.detach().contiguous(), weight.detach(), bias, "none", [], "")


def _onednn_is_on() -> bool:
    return bool(torch.backends.mkldnn.is_available() and torch.backends.mkldnn.enabled)


@cache
def _cpu() -> dict[str, object]:
    return dict(torch.cpu.get_capabilities()) if hasattr(torch.cpu, "get_capabilities") else {}


def _is_amd() -> bool:
    return "amd" in str(_cpu().get("cpu_name")).lower()


@cache
def _onednn_beats_blas() -> bool:
    """MKL leaves AVX-512 unused on AMD processors. oneDNN's entry is private, so it must first prove to work."""
    if not _cpu().get("avx512_f") or not _is_amd():
        return False
    a = torch.arange(12, dtype=torch.float32, device="cpu").view(3, 4)
    try:
        with _small_kernel_caches():
            return torch.equal(_onednn_product(a, a.T), a @ a.T)
    except (AttributeError, RuntimeError, TypeError):
        return False


@contextmanager
def _small_kernel_caches(shapes: int = _CACHED_SHAPES) -> Iterator[None]:
    """oneDNN and torch keep 0.6 MB for each of 1,024 shapes, and a fit's change at every step.

    Each cache reads its size from the environment once, at its first use. A user's own setting stands.
    """
    unset = [name for name in _CACHE_SIZES if os.environ.keys().isdisjoint([name, name.replace("ONEDNN", "DNNL")])]
    os.environ.update(dict.fromkeys(unset, str(shapes)))
    try:
        yield
    finally:
        for name in unset:
            del os.environ[name]
