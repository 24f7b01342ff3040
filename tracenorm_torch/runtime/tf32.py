"""Switching torch's TF32 and bfloat16 stand-ins for float32, and putting its flags back as they were.

The flags form a tree: one for all, one for each backend, and one for each of its operations. A flag set to "none"
inherits, and reading it gives the inherited value, so writing back what was read would cut it off from its parent.
Beside the tree stand the older flags, such as `allow_tf32`, which raise when they are read unless the tree agrees.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import torch

Flag = tuple[str, str]  # a backend and an operation

_ROOT, _CUDA = ("generic", "all"), ("cuda", "all")
_PARENTS = (_ROOT, _CUDA, ("mkldnn", "all"))
_CUBLAS = ("cuda", "matmul")
_PRODUCTS = (_CUBLAS, ("mkldnn", "matmul"))
_ONEDNN_LAYERS = (("mkldnn", "conv"), ("mkldnn", "rnn"))
_CUDNN_LAYERS = (("cuda", "conv"), ("cuda", "rnn"))
_switching = threading.RLock()  # the flags are the whole process's, and finding their own values changes them briefly
_strict_threads: list[int] = []  # one entry for each open block of `without_tf32`


@contextmanager
def without_tf32(cudnn: bool) -> Iterator[None]:
    """True float32 in products and oneDNN's layers, and in cuDNN's if asked. Flags that are strict are not touched."""
    undo = ExitStack()
    try:
        with _switching:
            _strict_threads.append(threading.get_ident())
            undo.callback(_strict_threads.remove, threading.get_ident())
            if _is_loose(*_PRODUCTS, *_ONEDNN_LAYERS):
                _tighten_products(undo)
            if cudnn and _is_loose(*_CUDNN_LAYERS):
                _tighten_cudnn(undo)
        yield
    finally:
        with _switching:
            undo.close()


@contextmanager
def with_tf32() -> Iterator[None]:
    """TF32 in cuBLAS, for as long as it takes to launch a product, unless another thread counts on true float32."""
    with _switching, ExitStack() as undo:
        if set(_strict_threads) <= {threading.get_ident()} and not _is_loose(_CUBLAS):
            _override(_CUBLAS, "tf32", undo)
            if _raises(torch._C._get_cublas_allow_tf32):  # it disagrees, so it is off
                undo.callback(torch._C._set_cublas_allow_tf32, False)
                torch._C._set_cublas_allow_tf32(True)
        yield


def _tighten_products(undo: ExitStack) -> None:
    for flag in _PRODUCTS + _ONEDNN_LAYERS:
        _override(flag, "ieee", undo)
    older = torch.get_float32_matmul_precision()  # it can be read now that no product is loose
    if older != "highest":
        undo.callback(torch.set_float32_matmul_precision, older)  # this writes the tree too, so it is undone first
        torch.set_float32_matmul_precision("highest")


def _tighten_cudnn(undo: ExitStack) -> None:
    """Newer releases start cuDNN's flags at "TF32 unless a parent is set", to which no call can set them back.

    Such a flag is reached through its parent. The older flag must then stay, since setting it would overwrite them,
    and so `torch.backends.cudnn.allow_tf32` cannot be read meanwhile.
    """
    _override(_CUDA, "ieee", undo)
    restorable = [flag for flag in _CUDNN_LAYERS if _read(flag) == "tf32" or _read_own(flag) != "tf32"]
    for flag in restorable:
        _override(flag, "ieee", undo)
    if len(restorable) == len(_CUDNN_LAYERS) and _raises(torch._C._get_cudnn_allow_tf32):  # it disagrees, so it is on
        undo.callback(torch._C._set_cudnn_allow_tf32, True)
        torch._C._set_cudnn_allow_tf32(False)


def _override(flag: Flag, precision: str, undo: ExitStack) -> None:
    undo.callback(_write, flag, _read_own(flag))
    _write(flag, precision)


def _read_own(flag: Flag) -> str:
    """The flag's value with nothing to inherit."""
    with ExitStack() as undo:
        for parent in _PARENTS:
            if parent == flag:
                break
            undo.callback(_write, parent, _read(parent))
            _write(parent, "none")
        return _read(flag)


def _is_loose(*flags: Flag) -> bool:
    return any(_read(flag) in ("tf32", "bf16") for flag in flags)


def _read(flag: Flag) -> str:
    return torch._C._get_fp32_precision_getter(*flag)


def _write(flag: Flag, precision: str) -> None:
    torch._C._set_fp32_precision_setter(*flag, precision)  # no public attribute sets oneDNN's parent flag


def _raises(read: Callable[[], object]) -> bool:
    try:
        read()
    except RuntimeError:
        return True
    return False
