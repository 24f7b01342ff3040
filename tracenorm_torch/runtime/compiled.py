"""Loops compiled by numba, on first use. Import this module only from modules that load on first use."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba.extending

FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. Infinities keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_ENTRY_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cfunc_wrapper": True}  # less to compile


def compiled(function: FunctionT) -> FunctionT:
    """The function as machine code, cached on disk wherever numba may write."""
    njit: Any = numba.njit  # its result is called like the function itself
    try:
        return njit(cache=True, **_ENTRY_OPTIONS)(function)
    except RuntimeError:  # no folder for the cache
        return njit(**_ENTRY_OPTIONS)(function)


def inlined(function: FunctionT) -> FunctionT:
    """A helper that only compiled functions may call. Their caches do not notice an edit to it in another file."""
    return numba.extending.register_jitable(forceinline=True, **_OPTIONS)(function)
