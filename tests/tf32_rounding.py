"""TF32 on a CPU: while torch's flag for CUDA allows it, the factors of a float32 product lose their last 13 bits."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode

_PRODUCTS = {"mm": (0, 1), "bmm": (0, 1), "addmm": (1, 2), "addmm_": (1, 2)}  # and where their factors are


class TF32Rounding(TorchDispatchMode):
    """It counts multiply-adds in each precision. Some GPU kernels round to nearest, and others truncate."""

    def __init__(self, truncates=False):
        super().__init__()
        self.half_unit = 0 if truncates else 2**12
        self.rounded_work = self.exact_work = 0
        self.factors = []  # the shape and strides of each one that was rounded

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        places = _PRODUCTS.get(func.overloadpacket.__name__)
        if places and args[places[0]].dtype == torch.float32 and args[places[0]].layout == torch.strided:
            work = args[places[0]].numel() * args[places[1]].shape[-1]
            if torch.backends.cuda.matmul.fp32_precision == "tf32":
                self.rounded_work += work
                args = [self._rounded(part) if place in places else part for place, part in enumerate(args)]
            else:
                self.exact_work += work
        return func(*args, **(kwargs or {}))

    def _rounded(self, factor):
        self.factors.append((factor.shape, factor.stride()))
        return (factor.view(torch.int32) + self.half_unit).bitwise_and_(-(2**13)).view(torch.float32)
