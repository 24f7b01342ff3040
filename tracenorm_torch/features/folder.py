"""Folders of encoded images: an index, and the rows in .npy shards."""

import math
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from numpy.lib import format as npy_format
from torch import Tensor

from tracenorm_torch.checks import check_choice, check_count
from tracenorm_torch.features.base import ImageEncoder
from tracenorm_torch.features.encoder_file import image_encoder_in
from tracenorm_torch.io.arrays.containers import read_npy
from tracenorm_torch.io.dataset import RowKeeper
from tracenorm_torch.io.images.folder import labels_of
from tracenorm_torch.linalg.operators.streamed import Shard, Streamed, as_tensor
from tracenorm_torch.storage import Format, PathLike, Record, replacing

INDEX = Format("feature index", version=2)
SKIPPED = Format("list of skipped images", version=2)
INDEX_NAME = "index.safetensors"
STORED_AS = {"float32": "<f4", "float16": "<f2", "bfloat16": "|V2"}  # NumPy has no bfloat16: raw bytes stand for it
_ROWS_PER_SHARD = 1024
_MOST_SHARDS = 100  # every memory map keeps a file open, and some systems allow only 256


@dataclass(frozen=True, eq=False)
class FeatureFolder:
    """Features on disk, as `write_features` and `tracenorm features` leave them. Get one from `open`.

    `tn.fit(folder.X, folder.y)` trains on them.

    Attributes:
        path: The folder.
        encoder: What made the features.
        listed: Every image's file name, with those that turned out to be unreadable.
        shards: How many .npy files hold the rows.
        dtype: How they are stored: "float32", "float16" or "bfloat16".
        images_fingerprint: A digest of the images, by which a resumed run knows them.
        options: How the encoder was asked for.
    """

    path: Path
    encoder: ImageEncoder
    listed: list[str]
    shards: int
    dtype: str
    images_fingerprint: str
    options: dict[str, Any]

    @classmethod
    def open(cls, path: PathLike) -> "FeatureFolder":
        """Read the index of a feature folder, which may be unfinished. The rows stay on disk."""
        if not is_feature_folder(path):
            raise ValueError(f"{path} is not a feature folder: it has no {INDEX_NAME}")
        with INDEX.read(Path(path, INDEX_NAME)) as record:
            fields = record.fields
            listed = record.tensors["names"].numpy().tobytes().decode(errors="surrogateescape").split("\0")
            if (shards := check_count("shards", fields["shards"])) > len(listed):
                raise ValueError("it lists more shards than images")
            dtype = check_choice("dtype", fields["dtype"], STORED_AS)
            encoder = image_encoder_in(record)
            return cls(Path(path), encoder, listed, shards, dtype, fields["images"], dict(fields["options"]))

    @property
    def X(self) -> Streamed:
        """The features (images, dim), streamed from disk."""
        return self.rows(slice(0, len(self.names)))

    @property
    def y(self) -> np.ndarray | None:
        """The images' class folders, or None if they lay in none."""
        labels = labels_of(self.names)
        return None if labels is None else np.array(labels, dtype=object)

    @cached_property
    def names(self) -> list[str]:
        """The image file of each row. An unfinished folder raises a ValueError."""
        if missing := self.missing_shards():
            raise ValueError(
                f"{self.path} is unfinished, with {len(missing)} of {self.shards} shards missing: "
                "run the same `tracenorm features` command again"
            )
        skipped = {row for shard in range(self.shards) for row in self.skipped_in(shard)}
        return [name for row, name in enumerate(self.listed) if row not in skipped]

    def rows(self, share: slice) -> Streamed:
        """Consecutive rows of `X`, such as one process's share, still on disk."""
        keeper = RowKeeper(share)
        return Streamed([shard[keeper.part_of_next(len(shard))] for shard in map(self._map, range(self.shards))])

    def span(self, shard: int) -> slice:
        """The part of `listed` that a shard stands for. Shards count from 0."""
        return slice(len(self.listed) * shard // self.shards, len(self.listed) * (shard + 1) // self.shards)

    def missing_shards(self) -> list[int]:
        """The shards that are not written yet."""
        return [shard for shard in range(self.shards) if not self._shard_path(shard).exists()]

    def skipped_in(self, shard: int) -> dict[int, str]:
        """The positions in `listed` of a shard's unreadable images, each with its reason."""
        if not self._skipped_path(shard).exists():
            return {}
        with SKIPPED.read(self._skipped_path(shard)) as record:
            return {int(row): str(reason) for row, reason in record.fields.items()}

    def write_index(self) -> None:
        """Write the index, which holds the encoder and the file names, atomically."""
        names = np.frombuffer("\0".join(self.listed).encode(errors="surrogateescape"), np.uint8)
        fields = {"shards": self.shards, "dtype": self.dtype, "images": self.images_fingerprint}
        record = Record({"names": as_tensor(names)}, fields | {"options": self.options})
        INDEX.write(self.path / INDEX_NAME, record.including("encoder", self.encoder.to_record()))

    def write_shard(self, shard: int, blocks: Iterable[Tensor], skipped: dict[int, str]) -> None:
        """Write a shard's rows. Its file appears last, so that it is complete if it is there.

        `skipped` is what `skipped_in` will give, and may fill as the blocks are drawn.
        """
        with replacing(self._shard_path(shard)) as temporary:
            with temporary.open("wb") as file:
                write_rows(file, blocks, self.encoder.dim, self.dtype)
            self._skipped_path(shard).unlink(missing_ok=True)
            if skipped:
                SKIPPED.write(self._skipped_path(shard), Record(fields={str(row): why for row, why in skipped.items()}))

    def _map(self, shard: int) -> Shard:
        path, span = self._shard_path(shard), self.span(shard)
        array, shape = read_npy(path), (span.stop - span.start - len(self.skipped_in(shard)), self.encoder.dim)
        if array.shape != shape or array.dtype != STORED_AS[self.dtype]:
            raise ValueError(
                f"{path} holds {array.shape} of {array.dtype}, but the index expects {shape} of {self.dtype}: "
                "delete it, and run the same `tracenorm features` command again"
            )
        return as_tensor(array.view("<i2")).view(torch.bfloat16) if self.dtype == "bfloat16" else array

    def _shard_path(self, shard: int) -> Path:
        return self.path / f"shard-{shard:05}.npy"

    def _skipped_path(self, shard: int) -> Path:
        return self.path / f"shard-{shard:05}.skipped.safetensors"


def is_feature_folder(path: PathLike) -> bool:
    return Path(path, INDEX_NAME).is_file()


def shard_count(images: int, writers: int) -> int:
    """As many shards for each writer."""
    return min(images, writers * math.ceil(min(images / _ROWS_PER_SHARD, _MOST_SHARDS) / writers))


def half_written(folder: Path) -> Sequence[Path]:
    """What `replacing` leaves behind when its process is killed."""
    return [folder / name for name in os.listdir(folder) if re.fullmatch(r"\.(shard-|index\.).*\.tmp", name)]


def write_rows(file: IO[bytes], blocks: Iterable[Tensor], width: int, dtype: str) -> None:
    """An .npy file, a block at a time. Its header is padded, so the final number of rows fits in its place."""
    header, rows = {"descr": STORED_AS[dtype], "fortran_order": False}, 0
    npy_format.write_array_header_1_0(file, header | {"shape": (rows, width)})
    for block in blocks:
        file.write(block.to(getattr(torch, dtype)).cpu().view(torch.uint8).numpy().data)
        rows += len(block)
    file.seek(0)
    npy_format.write_array_header_1_0(file, header | {"shape": (rows, width)})
