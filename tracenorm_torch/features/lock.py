"""One job at a time in a feature folder. The lock is the system's, so it ends with its process however that ends."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Make the folder if need be, and keep other jobs out of it. One process of a job takes the lock for all."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"cannot write features to {folder}: it is not a folder")
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / ".lock"
    with ExitStack() as held:
        try:
            held.enter_context(FileLock(path, blocking=False))
            held.callback(_remove, path)  # while it is still locked
        except Timeout:
            raise ValueError(
                f"another run is writing features to {folder}: wait for it to end, or name another folder"
            ) from None
        except OSError:  # a folder that cannot be written says so later, unless it is finished
            pass
        yield


def _remove(path: Path) -> None:
    with suppress(OSError):  # Windows removes no open file
        path.unlink()
