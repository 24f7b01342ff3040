"""Finding files, telling their formats, and opening them through any compression."""

import bz2
import glob
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from tracenorm_torch.storage import PathLike

_COMPRESSIONS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY": bz2.open, rb"\xfd7zXZ\x00": lzma.open}
_FOREIGN = {
    b"PAR1": "a Parquet file",
    b"ARROW1": "an Arrow file",
    b"\x89HDF": "an HDF5 file",
    b"MATLAB": "a MATLAB file",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"SQLite format": "an SQLite database",
    b"%PDF": "a PDF document",
}
_OLD_TORCH_MAGIC = bytes.fromhex("8a0a6cfc9c46f9206aa85019")
_BINARY_SUFFIXES = (".npy", ".npz", ".safetensors", ".pt", ".pth")


def split_part(name: PathLike) -> tuple[Path, str | None]:
    """The file, and the array or column, that FILE:PART names. A plain name has no part."""
    file, _, part = str(name).rpartition(":")
    if file and not Path(name).exists() and Path(file).is_file():
        return Path(file), part
    return Path(name), None


def expand(name: PathLike) -> list[Path]:
    """The files that match a pattern such as part-*.npy, or else the name itself."""
    path = Path(name).expanduser() if str(name).startswith("~/") else Path(name)
    matches = [] if path.exists() else glob.glob(str(path))
    return in_natural_order(map(Path, matches)) or [path]


def in_natural_order(paths: Iterable[Path]) -> list[Path]:
    """Sorted so that part-2 comes before part-10."""
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda number: number[0].zfill(20), str(path)))


def suffix_of(path: Path) -> str:
    """The suffix in lower case, that of a compression aside."""
    return Path(re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())).suffix


def is_compressed(path: Path) -> bool:
    return _decompressor(path) is not None


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """The file's bytes, decompressed."""
    decompressor = _decompressor(path)
    try:
        with (decompressor or open)(path, "rb") as file:
            yield file
    except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
        if decompressor is None or getattr(error, "errno", None):
            raise
        raise ValueError(f"{path} is cut short or damaged: {error}") from error


def format_of(path: Path) -> str:
    """One of npy, npz, safetensors, torch and text, from the file's first bytes."""
    with opened(path) as file:
        start = file.read(64)
    if not start:
        raise ValueError(f"{path} is empty")
    if start.startswith(b"\x93NUMPY"):
        return "npy"
    if (kind := _archive_format(start)) is not None:
        if is_compressed(path):
            raise ValueError(f"{path} is a compressed archive of arrays: decompress it first")
        return _zip_format(path) if kind == "zip" else kind
    if re.match(rb"\x80[\x02-\x05]", start):
        raise ValueError(f"{path} is a pickle, which is never loaded because it can run code: save it as .npy")
    for magic, description in _FOREIGN.items():
        if start.startswith(magic):
            raise ValueError(f"{path} is {description}: save the data as CSV or .npy")
    if suffix_of(path) in _BINARY_SUFFIXES:
        raise ValueError(f"{path} is damaged, or is not the {suffix_of(path)} file that its name says")
    return "text"


def _archive_format(start: bytes) -> str | None:
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "zip"
    if start[4:9] == b"\0\0\0\0{":
        return "safetensors"
    return "torch" if _OLD_TORCH_MAGIC in start else None


def _zip_format(path: Path) -> str:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except zipfile.BadZipFile as error:
        raise ValueError(f"{path} is cut short or damaged: {error}") from error
    if any(name.endswith("data.pkl") for name in names):
        return "torch"
    if any(name.endswith(".npy") for name in names):
        return "npz"
    if "[Content_Types].xml" in names or "content.xml" in names:
        raise ValueError(f"{path} is a spreadsheet or document: save the sheet as CSV")
    raise ValueError(f"{path} is a zip archive without arrays: unpack it first")


def _decompressor(path: Path) -> Any:
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is {'a folder' if path.is_dir() else 'a pipe or device'}, where a file is needed")
    with path.open("rb") as file:
        start = file.read(8)
    return next((opener for magic, opener in _COMPRESSIONS.items() if re.match(magic, start)), None)
