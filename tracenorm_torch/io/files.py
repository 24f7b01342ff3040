"""Finding files, and opening them through any compression."""

import bz2
import glob
import gzip
import lzma
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from tracenorm_torch.storage import PathLike

_COMPRESSIONS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY": bz2.open, rb"\xfd7zXZ\x00": lzma.open}


def split_part(name: PathLike) -> tuple[Path, str | None]:
    """The file, and the array or column, that FILE:PART names. A plain name has no part."""
    file, _, part = str(name).rpartition(":")
    if file and not Path(name).exists() and Path(file).is_file():
        return Path(file), part
    return Path(name), None


def expand(name: PathLike) -> list[Path]:
    """The files that match a pattern such as part-*.npy or rank-*.pt:NAME, or else the name itself."""
    path = Path(name).expanduser() if str(name).startswith("~/") else Path(name)
    matches = [] if path.exists() else glob.glob(str(path))
    pattern, _, part = str(path).rpartition(":")
    if not matches and pattern and not path.exists() and not Path(pattern).exists():
        matches = [f"{match}:{part}" for match in glob.glob(pattern)]
    return in_natural_order(map(Path, matches)) or [path]


def in_natural_order(paths: Iterable[Path]) -> list[Path]:
    """Sorted so that part-2 comes before part-10."""
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda number: number[0].zfill(20), str(path)))


def describe_files(names: Sequence[Any]) -> str:
    return f"{names[0]}{f' (and {len(names) - 1} more)' if len(names) > 1 else ''}"


def suffix_of(path: Path) -> str:
    """The suffix in lower case, that of a compression aside."""
    return Path(re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())).suffix


def is_compressed(path: Path) -> bool:
    return _decompressor(path) is not None


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """The file's bytes, decompressed."""
    decompressor = _decompressor(path)
    errors = (EOFError, zlib.error, lzma.LZMAError, OSError) if decompressor else ()
    with reporting_damage(path, *errors), (decompressor or open)(path, "rb") as file:
        yield file


@contextmanager
def reporting_damage(where: object, *errors: type[Exception]) -> Iterator[None]:
    """Turn the errors with which a library meets a bad file into one that names it."""
    try:
        yield
    except errors as error:
        if isinstance(error, MemoryError):  # pyarrow's is among its own errors
            raise
        raise ValueError(f"{where} is cut short or damaged: {error}") from error


def _decompressor(path: Path) -> Any:
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is {'a folder' if path.is_dir() else 'a pipe or device'}, where a file is needed")
    with path.open("rb") as file:
        start = file.read(8)
    return next((opener for magic, opener in _COMPRESSIONS.items() if re.match(magic, start)), None)
