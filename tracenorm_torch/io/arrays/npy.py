"""NumPy's .npy format, without its pickles."""

import math
import tokenize
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from tracenorm_torch.io.files import is_compressed, opened
from tracenorm_torch.io.limits import check_memory


def read_npy(path: Path) -> np.ndarray:
    """A read-only memory map, or an array in memory if the file is compressed."""
    with opened(path) as file:
        return read_npy_stream(file, path, mapped=None if is_compressed(path) else path)


def read_npy_stream(file: IO[bytes], where: object, mapped: Path | None = None) -> np.ndarray:
    shape, dtype = read_npy_header(file, where)
    if dtype.hasobject:
        raise ValueError(
            f"{where} holds pickled Python objects, which are never loaded because they can run code: "
            "save array.astype(float), or array.astype(str) for labels"
        )
    if mapped is None:
        check_memory(where, math.prod(shape) * dtype.itemsize)
    try:
        file.seek(0)
        array = np.load(mapped, "r") if mapped and math.prod(shape) else npy_format.read_array(file)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{where} is cut short or damaged: its header claims {shape} values of {dtype}") from error
    file.read(1)  # a compressed stream verifies its checksum at its end
    return array


def read_npy_header(file: IO[bytes], where: object) -> tuple[tuple[int, ...], np.dtype]:
    try:
        is_old = npy_format.read_magic(file) == (1, 0)
        return (npy_format.read_array_header_1_0 if is_old else npy_format.read_array_header_2_0)(file)[::2]
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError) as error:
        raise ValueError(f"{where} is cut short or damaged: its .npy header cannot be read") from error
