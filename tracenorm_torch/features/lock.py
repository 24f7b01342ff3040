"""One job at a time in a feature folder.

The lock is the system's, on an open file, so it ends with its process however that ends. A file that a killed job
leaves behind locks nothing. Where the system has no such locks, the folder is not guarded.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_LOCK_NAME = ".lock"


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Make the folder if need be, and keep other jobs out of it. One process of a job takes the lock for all."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"cannot write features to {folder}: it is not a folder")
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / _LOCK_NAME
    descriptor = _lock(path)
    try:
        yield
    finally:
        if descriptor is not None:
            with suppress(OSError):
                path.unlink()  # while it is still locked
            os.close(descriptor)


def _lock(path: Path) -> int | None:
    """The locked file's descriptor, or None if no lock can be had here."""
    if sys.platform == "win32":
        return None
    import fcntl

    while True:
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError:  # a folder that cannot be written says so later, unless it is finished
            return None
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        except BlockingIOError:
            os.close(descriptor)
            raise ValueError(
                f"another run is writing features to {path.parent}: wait for it to end, or name another folder"
            ) from None
        except FileNotFoundError:
            pass
        except OSError:  # a file system without locks
            return descriptor
        os.close(descriptor)  # its last holder deleted it between the opening and the locking
