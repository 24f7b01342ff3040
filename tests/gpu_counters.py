"""Count syncs and copies on a real GPU, as `pretend_cuda` does on its model of one, and passes and launches."""

import math
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.pretend_cuda import Counters

_CHECKED_ON_THE_HOST = {"_linalg_check_errors", "_linalg_svd", "_linalg_eigh"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


@contextmanager
def count_traffic(device_type="cuda"):
    """Counters of syncs, uploads and downloads. Operators are seen in this thread and in its backward passes."""
    counters = Counters()

    def counting(synchronize):
        def call(*args, **options):
            counters.syncs += 1
            return synchronize(*args, **options)

        return call

    with ExitStack() as stack:
        for owner in (torch.cuda, torch.cuda.Event, torch.cuda.Stream):
            stack.enter_context(patch.object(owner, "synchronize", counting(owner.synchronize)))
        stack.enter_context(_Counting(counters, device_type))
        yield counters


class Passes(TorchDispatchMode):
    """Inside the block, `count` is how many times operators have read the tensor's entries, on any device."""

    def __init__(self, tensor):
        super().__init__()
        self.address, self.entries, self.count = tensor.untyped_storage().data_ptr(), tensor.numel(), 0.0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        name = func.overloadpacket.__name__
        if not (func.is_view or name.startswith("new_") or name.endswith("_like")):
            for part in (part for part in args if isinstance(part, torch.Tensor) and part.layout == torch.strided):
                if part.untyped_storage().data_ptr() == self.address:
                    self.count += (result if name in ("index", "index_select") else part).numel() / self.entries
        return result


class Work(TorchDispatchMode):
    """Inside the block, the operators that a GPU would launch, and the shapes and types of dense products."""

    def __init__(self):
        super().__init__()
        self.launches, self.products = 0, []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        self.launches += not (func.is_view or "empty" in name)
        if name in ("mm", "addmm", "addmm_"):
            a, b = args[-2:]
            self.products.append((a.dtype, (*a.shape, b.shape[1])))
        return func(*args, **kwargs or {})

    def over_rows(self, least, dtype):
        """Multiply-adds in this type, of the products that have a side of at least this length."""
        return sum(math.prod(sides) for own, sides in self.products if own == dtype and max(sides) >= least)


class _Counting(TorchDispatchMode):
    def __init__(self, counters, device_type):
        super().__init__()
        self.counters, self.device_type = counters, device_type

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if torch._C._dispatch_has_kernel_for_dispatch_key(func.name(), "CompositeImplicitAutograd"):
            with self:  # inference mode hands these over whole, and their parts are what counts
                return func._op_dk(torch._C.DispatchKey.CompositeImplicitAutograd, *args, **kwargs)
        result = func(*args, **kwargs)
        name, inputs = func.overloadpacket.__name__, _tensors((args, kwargs))
        if name in ("_to_copy", "copy_"):
            is_blocking = not (kwargs.get("non_blocking") or any(args[2:]))
            self._count_copy(inputs[-1].device.type, result.device.type, result, is_blocking)
        elif name == "lift_fresh":  # `torch.tensor` hides its copy from modes, and shows only the result
            self._count_copy("cpu", result.device.type, result)
        elif name in _INDEXING:
            for index in _tensors(args[1]):
                self._count_copy(index.device.type, inputs[0].device.type, index)
                self.counters.syncs += index.device.type == self.device_type and index.dtype == torch.bool
        elif any(tensor.device.type == self.device_type for tensor in inputs):
            self.counters.syncs += name in _CHECKED_ON_THE_HOST or _needs_values(func, kwargs)
        return result

    def _count_copy(self, source, target, tensor, is_blocking=True):
        if (source, target) == ("cpu", self.device_type):
            self.counters.uploads += 1
            self.counters.upload_bytes += _size(tensor)
        elif (source, target) == (self.device_type, "cpu"):
            self.counters.downloads += 1
            self.counters.download_bytes += _size(tensor)
            self.counters.syncs += is_blocking


def _needs_values(func, kwargs):
    """Whether the host must wait for the result, or for its shape."""
    has_unknown_shape = torch.Tag.dynamic_output_shape in func.tags and kwargs.get("output_size") is None
    return has_unknown_shape or torch.Tag.data_dependent_output in func.tags


def _size(tensor):
    if tensor.layout == torch.strided:
        return tensor.nbytes
    if tensor.layout == torch.sparse_coo:
        return tensor._values().nbytes + tensor._indices().nbytes
    is_by_rows = tensor.layout in (torch.sparse_csr, torch.sparse_bsr)
    starts = tensor.crow_indices() if is_by_rows else tensor.ccol_indices()
    return tensor.values().nbytes + starts.nbytes + tensor._nnz() * starts.itemsize


def _tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]
