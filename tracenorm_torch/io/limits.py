"""The largest inputs that the readers take. Each limit is checked before the memory is asked for."""

import torch

from tracenorm_torch.runtime.memory import free_bytes

MAX_ROWS = 2**31 - 1
MAX_FEATURES = 2**27
MAX_LINE_CHARACTERS = 2**26
_WORKING_BYTES_PER_FEATURE = 256  # a solver holds at least a few dozen vectors of length d


def check_shape(where: object, rows: int, features: int) -> None:
    if rows == 0 or features == 0:
        raise ValueError(f"{where} has no {'rows' if rows == 0 else 'features'}")
    if rows > MAX_ROWS:
        raise ValueError(f"{where} has {rows:,} rows, over the limit of {MAX_ROWS:,}")
    if features > MAX_FEATURES:
        raise ValueError(f"{where} has {features:,} features, over the limit of {MAX_FEATURES:,}")


def check_memory(where: object, needed: int, remedy: str = "save it as .npy, which is read from disk") -> None:
    free = free_bytes(torch.device("cpu"))
    if needed > free:
        raise ValueError(
            f"{where} needs {needed / 1e9:,.1f} GB, over the limit of {free / 1e9:,.1f} GB of free memory: {remedy}"
        )


def check_trainable_width(where: object, features: int) -> None:
    """A sparse file of a few bytes can name a width that no solver could hold."""
    needed = features * _WORKING_BYTES_PER_FEATURE
    check_memory(f"{where}: training on {features:,} features", needed, "renumber the features that are in use")
