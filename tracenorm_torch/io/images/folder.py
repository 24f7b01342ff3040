"""Finding the images of a folder, and their classes."""

import hashlib
import os
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from tracenorm_torch.io.images.decoding import has_image_suffix
from tracenorm_torch.runtime.collectives import ALONE, Processes
from tracenorm_torch.storage import PathLike

_SYSTEM_NAMES = {"__macosx", "thumbs.db", "ehthumbs.db", "desktop.ini", "$recycle.bin", "@eadir", "icon\r"}
_SPLIT_NAMES = {"train", "training", "test", "testing", "val", "valid", "validation"}
_FILES_SAMPLED, _BYTES_SAMPLED = 2048, 2**16


@dataclass(frozen=True)
class ImageFolder:
    """The images under `root`, in order of name. An image's label is the name of its topmost folder below `root`.

    `names` are relative to `root`, and `notes` say what was left out.
    """

    root: Path
    names: list[str]
    notes: list[str] = field(default_factory=list)
    sizes: list[int | None] | None = None  # of the files, once `measure` has looked them up

    @classmethod
    def scan(cls, path: PathLike, processes: Processes = ALONE) -> "ImageFolder":
        """List a folder at every depth, or take a single file. Hidden and system files are passed over.

        Each process lists a share of the topmost folders, and all get the whole list.
        """
        root = Path(path)
        if root.is_file():
            return cls(root.parent, [root.name])
        if not root.is_dir():
            raise ValueError(f"there is no file or folder {path}")
        files = _list_together(root, processes)
        names = [name for name in files if has_image_suffix(name)]
        others = [name for name in files if not has_image_suffix(name)]
        if not names:
            raise ValueError(f"{path} holds no images" + (f", only files such as {others[0]}" if others else ""))
        filled = {name.partition("/")[0] for name in names}
        empty = [entry.name for entry in _entries(root) if entry.is_dir() and entry.name not in filled]
        notes = _left_out(path, "empty class folder(s)", empty) + _left_out(path, "file(s) of no image type", others)
        return cls(root, names, notes)

    @property
    def paths(self) -> list[str]:
        root = "" if self.root == Path() else self.root
        return [os.path.join(root, name) for name in self.names]

    @property
    def has_classes(self) -> bool:
        return any("/" in name for name in self.names)

    def labelled(self) -> "ImageFolder":
        """Only the images that lie in class folders."""
        if not self.has_classes:
            raise ValueError(
                f"{self.root / self.names[0]} has no label: name a folder that holds a folder of images for each class"
            )
        tops = {name.partition("/")[0] for name in self.names if "/" in name}
        splits = sorted({name.partition("/")[0] for name in self.names if name.count("/") > 1})
        if len(splits) > 1 and {top.lower() for top in tops} <= _SPLIT_NAMES:
            raise ValueError(
                f"the folders of {self.root} ({_some(splits)}) are parts of a data set, not classes: name one of them"
            )
        notes = _left_out(self.root, "image(s) outside any class folder", [n for n in self.names if "/" not in n])
        return ImageFolder(self.root, [name for name in self.names if "/" in name], self.notes + notes)

    def measure(self, processes: Processes = ALONE) -> "ImageFolder":
        """The same images with their files' sizes, of which each process looks up a share."""
        own = [_size_of(path) for path in self.paths[processes.share(len(self.names))]]
        return replace(self, sizes=[size for part in processes.gather(own) for size in part])

    def fingerprint(self) -> str:
        """A digest of all names and sizes, and of the opening bytes of a sample. Copying the folder leaves it alone."""
        digest, step = hashlib.sha256(), -(-len(self.names) // _FILES_SAMPLED)
        sizes = self.sizes or map(_size_of, self.paths)
        for index, (name, path, size) in enumerate(zip(self.names, self.paths, sizes, strict=True)):
            digest.update(os.fsencode(name) + b"\0" + (b"" if size is None else size.to_bytes(8)))
            if index % step == 0:
                with suppress(OSError), open(path, "rb") as file:
                    digest.update(file.read(_BYTES_SAMPLED))
        return digest.hexdigest()


def holds_images(folder: PathLike) -> bool:
    return any(map(has_image_suffix, _files_among(_entries(folder), "", ())))


def labels_of(names: Sequence[str]) -> list[str] | None:
    """The class folder of each name, if all have one, in one Unicode form: macOS spells accents differently."""
    if not all("/" in name for name in names):
        return None
    return [unicodedata.normalize("NFC", printable(name.partition("/")[0])) for name in names]


def printable(name: str) -> str:
    """A file's name, with any bytes that are not UTF-8 spelt out."""
    return name.encode(errors="surrogateescape").decode(errors="backslashreplace")


def _list_together(root: Path, processes: Processes) -> list[str]:
    entries = _entries(root)
    digest = hashlib.sha256(os.fsencode("/".join(entry.name for entry in entries))).digest()
    if len(set(processes.gather(digest))) > 1:
        raise ValueError(f"the processes do not all see the same files in {root}")
    own = list(_files_among(entries[processes.share(len(entries))], "", (os.path.realpath(root),)))
    return [name for part in processes.gather(own) for name in part]


def _size_of(path: str) -> int | None:
    try:
        return os.path.getsize(path)
    except OSError:  # decoding will report it, or skip it if asked to
        return None


def _files_among(entries: list[os.DirEntry[str]], prefix: str, above: tuple[str, ...]) -> Iterator[str]:
    for entry in entries:
        if entry.is_dir():
            if (real := os.path.realpath(entry.path)) not in above:  # else a link back to a folder that contains it
                yield from _files_among(_entries(entry.path), f"{prefix}{entry.name}/", (*above, real))
        elif entry.is_file() or not os.path.exists(entry.path):  # a broken link is an unreadable image
            yield prefix + entry.name


def _entries(folder: PathLike) -> list[os.DirEntry[str]]:
    with os.scandir(os.fspath(folder)) as entries:
        shown = [entry for entry in entries if entry.name[0] != "." and entry.name.lower() not in _SYSTEM_NAMES]
    return sorted(shown, key=lambda entry: entry.name)


def _left_out(path: PathLike, what: str, names: Sequence[str]) -> list[str]:
    return [f"{path}: left out {len(names)} {what}: {_some(names)}"] if names else []


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + (", ..." if len(names) > 3 else "")
