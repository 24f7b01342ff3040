"""How much memory the work may take, and the row chunks that keep it there."""

import ctypes
import errno
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.checks import check_number

MIB, GIB = 2**20, 2**30
_UNRECYCLED = 32 * MIB  # glibc maps fresh pages for every allocation of this size
_KEPT_IN_FITS = 256 * MIB  # of freed pages at the top of its heap
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # its numbers for these two settings
_kept_bytes = ContextVar("kept_bytes", default=2 * _UNRECYCLED)  # where it settles by itself
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12, "ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}
_CGROUP_FILES = {"": ("memory.max", "anon"), "memory": ("memory.limit_in_bytes", "total_rss")}  # versions 2 and 1
_RLIMITS = {"RLIMIT_AS": "vms", "RLIMIT_DATA": "data"}  # and psutil's name for what counts against each
_LEAST_ROOM = 16 * MIB  # under a limit that is already reached, so that chunks still have some size
_GPU_ROWS = 8  # tensor cores take a chunk of a multiple of this many rows with no padded copy
_CHUNKS_IN_GPU = 128  # at least, since a step holds several at once
# Allocators that run out say so in a RuntimeError: torch's, C++'s, mmap, oneDNN's, CUDA's and its libraries'.
_OUT_OF_MEMORY = re.compile(
    r"(can't|cannot|could not) allocate memory|not enough memory|out of memory|bad[_ ]alloc|_ALLOC(ATION)?_FAILED", re.I
)
# These have other causes too, but under an rlimit they come from a kernel, stack or library that found no room.
_NO_ROOM = re.compile(r"could not (create|execute) a|can't start new thread|(failed to|cannot) map (segment|zero)")


def free_bytes(device: torch.device) -> int:
    """What this process may still take. Those that torchrun started on one machine share its memory evenly."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    import psutil

    shared = min([psutil.virtual_memory().available, *room_in_cgroups()])
    return min([shared // int(os.environ.get("LOCAL_WORLD_SIZE", "1")), *room_under_rlimits()])


def room_under_rlimits() -> list[int]:
    """What is left under each limit on this process alone, as `ulimit -v` and `ulimit -d` set them."""
    import psutil

    if not hasattr(psutil, "RLIMIT_AS"):  # the system does not enforce them
        return []
    process = psutil.Process()
    limits = {usage: process.rlimit(getattr(psutil, name))[0] for name, usage in _RLIMITS.items()}
    return [
        max(limit - getattr(process.memory_info(), usage), _LEAST_ROOM)
        for usage, limit in limits.items()
        if limit != psutil.RLIM_INFINITY
    ]


def out_of_memory_cause(error: BaseException | None) -> BaseException | None:
    """The error, or the one that it was raised from, if that says that memory ran out."""
    while error is not None:
        if isinstance(error, MemoryError | torch.OutOfMemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
            return error
        is_from_library = isinstance(error, RuntimeError | ImportError | OSError) and not getattr(error, "filename", "")
        if is_from_library and (_OUT_OF_MEMORY.search(str(error)) or (_NO_ROOM.search(str(error)) and _is_limited())):
            return error
        error = error.__cause__
    return None


def _is_limited() -> bool:
    """Whether an rlimit is set. It loads no library, for there may be no room for one."""
    return re.search(r"^Max (data size|address space) +\d", _text(Path("/proc/self/limits")), re.MULTILINE) is not None


def room_in_cgroups(membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> Iterator[int]:
    """What is left under each limit that a container or a Slurm job sets. The page cache counts as free."""
    for line in _text(membership).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers in _CGROUP_FILES:
            limit_file, used_entry = _CGROUP_FILES[controllers]
            for level in (own := Path(group.lstrip("/")), *own.parents):
                folder = root / controllers / level
                if (limit := _text(folder / limit_file).strip()).isdigit():  # else "max"
                    used = re.search(rf"^{used_entry} (\d+)", _text(folder / "memory.stat"), re.MULTILINE)
                    yield max(int(limit) - int(used[1] if used else 0), _LEAST_ROOM)


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def budget_bytes(memory_budget: float | str | None, device: torch.device) -> int:
    """A user's budget (bytes, or text such as "4GiB"), or half of the device's free memory."""
    if memory_budget is None:
        return free_bytes(device) // 2
    if isinstance(memory_budget, str):
        match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\d+)?)\s*([kmgt]i?|)b?\s*", memory_budget.lower())
        if match is None:
            raise ValueError(f"memory_budget must be a number of bytes or text such as '4GiB', not {memory_budget!r}")
        memory_budget = float(match[1]) * _UNITS[match[2]]
    return int(check_number("memory_budget", memory_budget, least=1))


def rows_per_chunk(row_bytes: int, device: torch.device, budget: int | None = None, cpu_bytes: int = 8 * MIB) -> int:
    """Rows for one temporary: about a cache's worth on a CPU, enough to hide launch costs on a GPU."""
    size = cpu_bytes if device.type == "cpu" else 256 * MIB
    if device.type == "cuda":
        size = min(size, torch.cuda.get_device_properties(device).total_memory // _CHUNKS_IN_GPU)
    if budget is not None:
        size = min(size, budget // 16)
    rows = max(1, size // max(1, row_bytes))
    return rows if device.type == "cpu" or rows < _GPU_ROWS else rows - rows % _GPU_ROWS


def needs_fresh_pages(like: Tensor, rows: int, columns: int) -> bool:
    is_plain = like.device.type == "cpu" and like.dtype in (torch.float32, torch.float64)
    return is_plain and rows * columns * like.itemsize >= _UNRECYCLED


def empty_matrix(like: Tensor, rows: int, columns: int) -> Tensor:
    """`like.new_empty`. A large one comes from NumPy, which asks for huge pages and so spares most page faults."""
    if not needs_fresh_pages(like, rows, columns):
        return like.new_empty(rows, columns)
    return torch.from_numpy(np.empty((rows, columns), f"f{like.itemsize}"))


def empty_like(like: Tensor) -> Tensor:
    """`empty_matrix` in a tensor's shape, for `out=`."""
    return empty_matrix(like, 1, like.numel()).view(like.shape)


def empty_matrix_after_trim(like: Tensor, rows: int, columns: int) -> Tensor:
    """`empty_matrix` at a peak of memory, not in an inner loop.

    glibc keeps the pages of freed blocks, yet never uses them for a large one. So they are handed back first.
    """
    if needs_fresh_pages(like, rows, columns):
        trim_heap()
    return empty_matrix(like, rows, columns)


def trim_heap() -> None:
    """Hand the pages of freed blocks back to the system, where the C library can."""
    _of_glibc("malloc_trim")(ctypes.c_size_t(0))


@contextmanager
def recycling_pages() -> Iterator[None]:
    """A block in which glibc keeps freed pages. Else each evaluation would fault in all its temporaries anew."""
    mallopt, kept_before = _of_glibc("mallopt"), _kept_bytes.get()
    mallopt(_M_MMAP_THRESHOLD, _UNRECYCLED)
    mallopt(_M_TRIM_THRESHOLD, _KEPT_IN_FITS)
    token = _kept_bytes.set(_KEPT_IN_FITS)
    try:
        yield
    finally:
        _kept_bytes.reset(token)
        mallopt(_M_TRIM_THRESHOLD, kept_before)


@cache
def _of_glibc(name: str) -> Callable[..., int]:
    """One of its functions, which does nothing under another C library."""
    return getattr(ctypes.CDLL(None) if sys.platform == "linux" else None, name, lambda *_: 0)


def chunks(count: int, size: int) -> Iterator[slice]:
    """Slices of at most `size` that cover range(count)."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))
