"""Counts of what the package asks of a GPU at full size, with no GPU and no data.

A job runs twice. First it runs at a small size, on real numbers, under the tests' model of CUDA, and every value that
the host reads from the device is recorded. Then it runs at full size on torch's "meta" device, whose tensors have only
shapes, and each read gets the recorded answer. So it takes the same decisions, in the real code, on the real shapes.
"""

import copy
import math
import sys
from collections import Counter, deque
from contextlib import contextmanager
from pathlib import Path

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

sys.path.insert(0, str(Path(__file__).parents[2]))
from tests.pretend_cuda import count_as_allocated, pretend_cuda

PRODUCTS = {"mm", "addmm", "addmm_", "bmm", "mv", "addmv", "addmv_", "dot"}
# Floating-point operations of a factorisation, in units of rows · columns · min(rows, columns). They are rough.
FACTORISATIONS = {"_linalg_eigh": 10, "_linalg_svd": 25, "linalg_qr": 4, "linalg_cholesky_ex": 1 / 3}
FACTORISATIONS |= {"_linalg_solve_ex": 3, "linalg_solve_triangular": 1, "cholesky_solve": 2}
OTHER_LINALG = {"linalg_vector_norm", "_linalg_check_errors"}
SOFTMAXES = {"_softmax", "_log_softmax"}
GATHERS, SCATTERS = {"gather", "index", "index_select"}, {"scatter_", "scatter_add_", "index_put_", "index_add_"}
OVERWRITES = {"copy_", "zero_", "fill_"}
GPU, META = torch.device("cuda", 0), torch.device("meta")
DISGUISE = {"device": GPU, "is_cuda": True, "is_meta": False}


class TraceError(Exception):
    """The counts would be wrong. It is not a RuntimeError, which the package may catch."""


class Trace:
    """`kernels` counts each distinct (kind, precision, operations, bytes, caller), until `cut` hands them over."""

    def __init__(self, data):
        self.data, self.peak = data.untyped_storage(), (0, None)  # the most bytes in use, and the caller then
        self.kernels, self.totals = Counter(), Counter()

    def add(self, kind, precision, operations, size):
        self.kernels[kind, precision, operations, size, caller()] += 1

    def cut(self):
        """The kernels and totals since the last cut."""
        part, self.kernels, self.totals = (self.kernels, self.totals), Counter(), Counter()
        return part


@contextmanager
def recording(memory):
    """The first run. It yields the list of reads."""
    with pretend_cuda(memory=memory) as counters, Recorder(counters) as recorder:
        yield recorder.reads


@contextmanager
def replaying(reads, memory, shape, dtype, small_shape):
    """The second run. It yields X, which has only a shape, and the trace."""
    with pretend_cuda(memory=memory):
        data = torch.empty(shape, dtype=dtype, device=META)
        count_as_allocated(data.untyped_storage())
        trace = Trace(data)
        with Replayer(reads, dict(zip(small_shape, shape, strict=True)), trace) as replayer, Counting(trace):
            yield data, trace
    if replayer.reads:
        raise TraceError(f"the full-size run did not make these reads: {[read[:2] for read in replayer.reads]}")


class Recorder(TorchFunctionMode):
    def __init__(self, counters):
        super().__init__()
        self.counters, self.reads = counters, []

    def __torch_function__(self, func, types, args=(), kwargs=None):
        syncs, name = self.counters.syncs, getattr(func, "__name__", "")
        result = func(*args, **kwargs or {})
        if self.counters.syncs > syncs and not name.startswith("linalg_"):
            if isinstance(result, torch.Tensor):  # of one that stays on the device, only the shape was unknown
                self.reads.append((name, caller(), (result.shape, result.dtype) if result.is_cuda else result.clone()))
            else:
                self.reads.append((name, caller(), copy.deepcopy(result)))
        return result


class Replayer(TorchFunctionMode):
    """Meta tensors pass for a GPU's."""

    def __init__(self, reads, sizes, trace):
        super().__init__()
        self.reads, self.sizes, self.trace = deque(reads), sizes, trace

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = getattr(func, "__name__", ""), dict(kwargs or {})
        with torch._C.DisableTorchFunction():  # the model of CUDA only answers for `torch.cuda` here
            if name == "__get__" and getattr(func.__self__, "__name__", "") in DISGUISE and args[0].is_meta:
                return DISGUISE[func.__self__.__name__]
            if "device" in kwargs:
                kwargs["device"] = as_meta(kwargs["device"])
            try:
                return func(*(map(as_meta, args) if name == "to" else args), **kwargs)
            except RuntimeError as error:
                return self.answer(name, args, error)

    def answer(self, name, args, error):
        recorded, place, value = self.reads.popleft() if self.reads else (None, None, None)
        if (recorded, place) != (name, caller()):
            raise TraceError(
                f"the runs part: {name} in {caller()} at full size, {recorded} in {place} before"
            ) from error
        self.trace.totals["syncs"] += 1
        if isinstance(value, tuple):
            return torch.empty([self.sizes.get(size, size) for size in value[0]], dtype=value[1], device=META)
        if isinstance(value, torch.Tensor):
            if value.shape != args[0].shape:  # such as the model itself; a decision that it changes will show
                value = value.new_ones(args[0].shape)
            self.trace.add("transfer", None, 0, value.nbytes)
        return value


class Counting(TorchDispatchMode):
    def __init__(self, trace):
        super().__init__()
        self.trace, self.layouts = trace, {}

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func.is_view:
            return func(*args, **kwargs)
        name, inputs = func.overloadpacket.__name__, tensors_in([args, [v for k, v in kwargs.items() if k != "out"]])
        result = self.run(func, name, args, kwargs, inputs)
        outputs = tensors_in([result])
        for tensor in outputs:
            if tensor.is_meta:
                count_as_allocated(tensor.untyped_storage())
        self.trace.peak = max(self.trace.peak, (torch.cuda.memory_allocated(), caller()), key=lambda peak: peak[0])
        if outputs and "empty" not in name and name not in ("_unsafe_view", "lift_fresh"):
            self.count(name, [] if name.startswith("new_") or name.endswith("_like") else inputs, outputs)
        return result

    def run(self, func, name, args, kwargs, inputs):
        """Meta kernels are slow, so each result's layout is worked out once."""
        if not inputs or not all(tensor.is_meta for tensor in inputs) or name == "_unsafe_view":
            return func(*args, **kwargs)
        key = (func, describe(args), describe(list(kwargs.items())))
        if (layout := self.layouts.get(key)) is None:
            result = func(*args, **kwargs)
            if isinstance(result, torch.Tensor) and result.is_meta and torch.Tag.inplace_view not in func.tags:
                self.layouts[key] = result.shape, result.stride(), result.dtype
            return result
        if func._schema.is_mutable:
            return kwargs.get("out", args[0])
        return torch.empty_strided(*layout[:2], dtype=layout[2], device=META)

    def count(self, name, inputs, outputs):
        trace, is_on_gpu = self.trace, outputs[0].is_meta
        read = inputs[1:] if name in OVERWRITES else inputs
        if name in GATHERS:
            size = 2 * outputs[0].nbytes
        elif name in SCATTERS:
            size = 3 * max(tensor.numel() for tensor in inputs[1:]) * outputs[0].itemsize
        else:
            size = sum(map(stored_bytes, read + outputs))
        for tensor in read:
            if tensor.untyped_storage() is trace.data:
                trace.totals["bytes of X"] += outputs[0].nbytes if name in GATHERS else tensor.nbytes

        if name in FACTORISATIONS:
            rows, columns = inputs[0].shape[-2:]
            operations = FACTORISATIONS[name] * rows * columns * min(rows, columns)
            trace.add("factorisation" if is_on_gpu else "host", f"{name} {rows}×{columns}", operations, size)
        elif "linalg" in name and name not in OTHER_LINALG:
            raise TraceError(f"{name} in {caller()} has no price")
        elif name in PRODUCTS:
            left, right = inputs[-2:]
            operations = 2 * left.numel() * (right.shape[-1] if right.ndim > 1 else 1)
            trace.add("product" if is_on_gpu else "host", precision_of(left), operations, size)
            if name == "addmm_" and precision_of(left) == "tf32":  # it only makes up for TF32's rounding
                trace.totals["second terms"] += operations
        elif name in ("_to_copy", "copy_") and is_on_gpu and not inputs[-1].is_meta:
            trace.add("transfer", None, 0, outputs[0].nbytes)
        else:
            trace.add("elementwise" if is_on_gpu else "host", None, 0, size)
            trace.totals["scores"] += outputs[0].numel() * (name in SOFTMAXES and is_on_gpu)


def as_meta(argument):
    is_gpu = isinstance(argument, str | torch.device) and torch.device(argument).type == "cuda"
    return META if is_gpu else argument


def tensors_in(tree):
    if isinstance(tree, list | tuple):
        return [tensor for item in tree for tensor in tensors_in(item)]
    return [tree] if isinstance(tree, torch.Tensor) else []


def describe(tree):
    if isinstance(tree, list | tuple):
        return tuple(map(describe, tree))
    return (tree.shape, tree.stride(), tree.dtype) if isinstance(tree, torch.Tensor) else (type(tree), tree)


def stored_bytes(tensor):
    """A broadcast dimension is read once."""
    return tensor.itemsize * math.prod(size for size, step in zip(tensor.shape, tensor.stride(), strict=True) if step)


def precision_of(factor):
    if factor.dtype == torch.float32:
        return "tf32" if torch.backends.cuda.matmul.fp32_precision == "tf32" else "float32"
    return "float64" if factor.dtype == torch.float64 else "half"


def caller():
    """The innermost function of the package's solvers, risks or losses, and the one that it got to."""
    frame, innermost = sys._getframe(1), None
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        if module.startswith("tracenorm_torch."):
            innermost = innermost or frame.f_code.co_qualname
            if module.startswith(("tracenorm_torch.matrix", "tracenorm_torch.losses")):
                outer = frame.f_code.co_qualname
                return outer if outer == innermost else f"{outer} > {innermost}"
        frame = frame.f_back
    return innermost
