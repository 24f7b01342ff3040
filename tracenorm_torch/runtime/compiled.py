"""Loops compiled by numba, on first use. Import this module only from modules that load on first use.

numba's cache is wrapped, since by itself it raises where no folder is writable, or one of its files is damaged.
"""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba.extending
from numba.core.serialize import dumps

FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. Infinities keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_ENTRY_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cfunc_wrapper": True}  # less to compile


def compiled(function: FunctionT) -> FunctionT:
    """The function as machine code, cached on disk wherever numba may write. Trouble there costs only a compilation."""
    njit: Any = numba.njit  # its result is called like the function itself
    try:
        dispatcher = njit(cache=True, **_ENTRY_OPTIONS)(function)
        dispatcher._cache = _OptionalCache(dispatcher._cache)
    except (RuntimeError, OSError, AttributeError):  # no folder for the cache, or a numba that keeps it otherwise
        return njit(**_ENTRY_OPTIONS)(function)
    return dispatcher


def inlined(function: FunctionT) -> FunctionT:
    """A helper that only compiled functions may call. Their caches do not notice an edit to it in another file."""
    return numba.extending.register_jitable(forceinline=True, **_OPTIONS)(function)


class _OptionalCache:
    """numba's cache of one function, where any failure counts as a miss."""

    def __init__(self, cache: Any) -> None:
        cache._cache_file = _CheckedFiles(cache._cache_file)
        self.cache, self.cache_path, self.flush = cache, cache.cache_path, cache.flush

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # unpickling a damaged file may raise anything
            return self.cache.load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, code: Any) -> None:
        with suppress(Exception):
            self.cache.save_overload(signature, code)


class _CheckedFiles:
    """numba's index and data files, with a checksum and a label on each piece of code.

    Damaged machine code would crash the process. And numba writes the index first, so after a failed write the index
    may point at an older file, with code for other types or another source.
    """

    def __init__(self, files: Any) -> None:
        self.files, self.source_stamp, self.flush = files, files._source_stamp, files.flush

    def load(self, key: Any) -> Any:
        if (stored := self.files.load(key)) is None:
            return None
        checksum, payload = stored
        if hashlib.sha256(payload).digest() != checksum:
            return None
        label, code = pickle.loads(payload)
        return code if label == (self.source_stamp, key) else None

    def save(self, key: Any, code: Any) -> None:
        payload = dumps(((self.source_stamp, key), code))
        stored = hashlib.sha256(payload).digest(), payload
        try:
            self.files.save(key, stored)
        except Exception:  # the index may be unreadable: start a new one
            self.files.flush()
            self.files.save(key, stored)
