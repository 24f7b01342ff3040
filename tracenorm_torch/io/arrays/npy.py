"""NumPy's .npy format, without its pickles."""

import math
import tokenize
from pathlib import Path
from typing import IO, Literal

import numpy as np
from numpy.lib import format as npy_format

from tracenorm_torch.io.files import is_compressed, opened
from tracenorm_torch.io.limits import check_memory

_PIECE_BYTES = 2**24


def read_npy(path: Path) -> np.ndarray:
    """A read-only memory map, or an array in memory if the file is compressed."""
    with opened(path) as file:
        if is_compressed(path):
            return read_npy_stream(file, path)
        shape, order, dtype = _header(file, path, path.stat().st_size)
        offset = file.tell()
    return np.memmap(path, dtype, "r", offset, shape, order) if math.prod(shape) else np.empty(shape, dtype)


def read_npy_stream(file: IO[bytes], where: object, size: int | None = None) -> np.ndarray:
    """The array in a stream of `size` bytes, if that is known."""
    shape, order, dtype = _header(file, where, size)
    check_memory(where, needed := math.prod(shape) * dtype.itemsize)
    content, filled = np.empty(needed, np.uint8), 0
    while piece := file.read(min(_PIECE_BYTES, needed - filled)):
        content[filled : (filled := filled + len(piece))] = np.frombuffer(piece, np.uint8)
    if filled < needed:
        raise ValueError(f"{where} is cut short: its header claims {needed:,} bytes of data, but it has {filled:,}")
    file.read(1)  # a compressed stream verifies its checksum at its end
    return content.view(dtype).reshape(shape, order=order)


def read_npy_shape(file: IO[bytes], where: object) -> tuple[int, ...]:
    return _parse_header(file, where)[0]


def _parse_header(file: IO[bytes], where: object) -> tuple[tuple[int, ...], bool, np.dtype]:
    try:
        is_old = npy_format.read_magic(file) == (1, 0)
        return (npy_format.read_array_header_1_0 if is_old else npy_format.read_array_header_2_0)(file)
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError) as error:
        raise ValueError(f"{where} is cut short or damaged: its .npy header cannot be read") from error


def _header(file: IO[bytes], where: object, size: int | None) -> tuple[tuple[int, ...], Literal["C", "F"], np.dtype]:
    shape, is_fortran, dtype = _parse_header(file, where)
    if dtype.hasobject:
        raise ValueError(
            f"{where} holds pickled Python objects, which are never loaded because they can run code: "
            "save array.astype(float), or array.astype(str) for labels"
        )
    if min(shape, default=0) < 0 or dtype.itemsize == 0:
        raise ValueError(f"{where} is damaged: its header gives the shape {shape} and the type {dtype}")
    needed = math.prod(shape) * dtype.itemsize
    if size is not None and needed > (left := size - file.tell()):
        raise ValueError(f"{where} is cut short: its header claims {needed:,} bytes of data, but it has {left:,}")
    return shape, "F" if is_fortran else "C", dtype
