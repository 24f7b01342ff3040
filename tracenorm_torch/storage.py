"""Atomic, versioned safetensors files with a checksum, for models, encoders and checkpoints alike.

A file's metadata has three entries: the header (JSON with its kind, version and fields), the version again, and a
SHA-256 of the header and the tensors. Release 0.1.0 wrote no checksum, and version 1 of every kind. Only a file that
is just like those may lack one, so damage to the checksum or to a version does not switch the check off.
"""

import glob
import hashlib
import json
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

PathLike = str | os.PathLike[str]
_HEADER_KEY, _VERSION_KEY, _CHECKSUM_KEY = "tracenorm_torch", "format_version", "sha256"


@dataclass(frozen=True)
class Record:
    """What a file holds: named tensors, and fields that JSON can carry."""

    tensors: Mapping[str, Tensor] = field(default_factory=dict)
    fields: Mapping[str, Any] = field(default_factory=dict)

    def including(self, name: str, part: "Record") -> "Record":
        """This record with another nested under `name`."""
        tensors = {f"{name}.{key}": tensor for key, tensor in part.tensors.items()}
        return Record({**self.tensors, **tensors}, {**self.fields, name: dict(part.fields)})

    def part(self, name: str) -> "Record | None":
        """The record nested under `name`, if there is one."""
        if self.fields.get(name) is None:
            return None
        prefix = f"{name}."
        tensors = {key.removeprefix(prefix): tensor for key, tensor in self.tensors.items() if key.startswith(prefix)}
        return Record(tensors, self.fields[name])


@dataclass(frozen=True)
class Format:
    """A kind of file, and the newest version of it that this release reads and writes."""

    kind: str
    version: int

    def write(self, path: PathLike, record: Record) -> None:
        entries = {"kind": self.kind, "format_version": self.version, "fields": record.fields}
        header = json.dumps(entries, default=_plain)
        tensors = {
            name: tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
            for name, tensor in record.tensors.items()
        }
        metadata = {_HEADER_KEY: header, _VERSION_KEY: str(self.version), _CHECKSUM_KEY: _checksum(header, tensors)}
        content = safetensors.torch.save(tensors, metadata)
        with replacing(path) as temporary:
            temporary.write_bytes(content)

    @contextmanager
    def read(self, path: PathLike) -> Iterator[Record]:
        """The file's record. An entry that the block finds missing or malformed is reported as damage to the file."""
        tensors, header, metadata = self._open(path)
        is_newer = header["format_version"] > self.version  # and may then be checked in another way
        versions_agree = metadata.get(_VERSION_KEY) == str(header["format_version"])
        if not (versions_agree and (is_newer or _matches_checksum(metadata, tensors))):
            raise ValueError(f"{path} is a damaged {self.kind} file: its contents do not match their checksum")
        if header["kind"] != self.kind:
            raise ValueError(f"{path} holds a {header['kind']}, not a {self.kind}")
        if is_newer:
            raise ValueError(
                f"{path} has {self.kind} format version {header['format_version']}, which is newer than this release "
                f"reads ({self.version}): upgrade tracenorm_torch"
            )
        try:
            yield Record(tensors, header["fields"])
        except (KeyError, TypeError, IndexError, AttributeError, ValueError) as error:
            cause = f"it has no entry {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"{path} is a damaged {self.kind} file: {cause}") from error

    def is_kind_of(self, path: PathLike) -> bool:
        return self._open(path, with_tensors=False)[1]["kind"] == self.kind

    def _open(
        self, path: PathLike, with_tensors: bool = True
    ) -> tuple[dict[str, Tensor], dict[str, Any], dict[str, str]]:
        """The tensors, the parsed header, and the metadata as it is stored."""
        if obstacle := _obstacle(Path(path)):
            raise ValueError(f"{path} is {obstacle}, not a {self.kind} file")
        Path(path).open("rb").close()  # a missing or forbidden file gets the system's own error
        try:
            with safetensors.safe_open(os.fspath(path), framework="pt") as file:
                metadata = file.metadata() or {}
                if _HEADER_KEY not in metadata:
                    raise ValueError(f"{path} is a safetensors file, but not a tracenorm_torch {self.kind}")
                names = file.keys() if with_tensors else []
                tensors = {name: file.get_tensor(name).clone() for name in names}
            header = json.loads(metadata[_HEADER_KEY])
        except (safetensors.SafetensorError, json.JSONDecodeError, RecursionError) as error:
            raise ValueError(f"{path} is cut short, damaged or not a {self.kind} file ({error})") from error
        expected = {"kind": str, "format_version": int, "fields": dict}
        if not isinstance(header, dict) or not all(isinstance(header.get(k), kind) for k, kind in expected.items()):
            raise ValueError(f"{path} is a damaged {self.kind} file: its header is incomplete")
        return tensors, header, metadata


def _checksum(header: str, tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(header.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(json.dumps([name, str(tensor.dtype), tensor.shape]).encode())
        if tensor.numel():
            digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def _matches_checksum(metadata: Mapping[str, str], tensors: Mapping[str, Tensor]) -> bool:
    predates_checksums = metadata.keys() == {_HEADER_KEY, _VERSION_KEY} and metadata[_VERSION_KEY] == "1"
    return predates_checksums or metadata.get(_CHECKSUM_KEY) == _checksum(metadata[_HEADER_KEY], tensors)


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary path to write. It takes the place of `path` only if the block succeeds."""
    target = _target_of(path)
    temporary = _temporary_beside(target)
    try:
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        if error.filename in (None, str(temporary)) and error.errno is not None:
            raise OSError(error.errno, error.strerror, os.fspath(path)) from error
        raise
    finally:
        with suppress(OSError):  # it was never made, or has become the target
            temporary.unlink()


def remove_leftovers(path: PathLike) -> None:
    """Delete what `replacing(path)` left behind in a process that was killed."""
    target = _target_of(path)
    prefix = _temporary_beside(target).name.rsplit(".", 2)[0]
    for leftover in target.parent.glob(f"{glob.escape(prefix)}.{'[0-9a-f]' * 8}.tmp"):
        with suppress(OSError):
            leftover.unlink()


def check_writable(path: PathLike) -> None:
    """Fail now if `replacing(path)` would fail later."""
    try:
        target = _target_of(path)
        if not target.parent.is_dir():
            raise ValueError(f"cannot write {path}: there is no folder {Path(path).parent}")
        probe = _temporary_beside(target)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}") from error


def _target_of(path: PathLike) -> Path:
    """The file behind any links. Renaming over a pipe or a device would destroy it."""
    target = Path(os.path.realpath(path))
    if obstacle := "a folder" if os.fspath(path).endswith(os.sep) else _obstacle(target):
        raise ValueError(f"cannot write {path}: it is {obstacle}")
    return target


def _obstacle(path: Path) -> str | None:
    if path.is_file() or not path.exists():
        return None
    return "a folder" if path.is_dir() else "a pipe or a device"


def _temporary_beside(target: Path) -> Path:
    return target.with_name(f".{target.name[:48]}.{secrets.token_hex(4)}.tmp")  # within 255 bytes in any alphabet


def _plain(value: Any) -> Any:
    """NumPy's and torch's numbers, and paths, as JSON can carry them."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    raise ValueError(f"a {type(value).__name__} cannot be stored: use numbers, text, lists and dicts")
