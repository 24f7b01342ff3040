"""What all encoders share: their file, and the way from images to rows."""

import hashlib
import json
import os
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from tracenorm_torch.io.images.decoding import UnreadableImage, open_image
from tracenorm_torch.io.images.folder import ImageFolder
from tracenorm_torch.runtime.devices import Device
from tracenorm_torch.runtime.kernels import full_precision, solving
from tracenorm_torch.runtime.memory import chunks
from tracenorm_torch.runtime.threads import in_parallel
from tracenorm_torch.storage import Format, PathLike, Record

if TYPE_CHECKING:
    from PIL.Image import Image

ENCODER = Format("feature encoder", version=2)
Block = TypeVar("Block", Tensor, np.ndarray)
OnUnreadable = Callable[[int, UnreadableImage], None]
_IMAGES_PER_TASK = 16  # for a decoding thread, so that handing out tasks costs little
_CPU_BLOCK, _GPU_BLOCK = 128, 1024  # images decoded ahead, among which those of one shape form batches


class Encoder(ABC):
    """Turns examples into rows of `dim` features, on `device`."""

    dim: int
    device: torch.device

    @abstractmethod
    def to(self, device: Device) -> Self:
        """The same encoder on another device, or for None where it is. This one does not change."""

    @abstractmethod
    def to_record(self) -> Record:
        """The tensors and fields that `from_record` needs."""

    @classmethod
    @abstractmethod
    def from_record(cls, record: Record) -> Self:
        """The encoder that `to_record` described, on the CPU."""

    def save(self, path: PathLike) -> None:
        """Write the encoder alone to a safetensors file, atomically and with a checksum. `load_encoder` reads it."""
        ENCODER.write(path, self.to_record())

    def fingerprint(self) -> str:
        """A digest that two encoders share only if their features mean the same."""
        record = self.to_record()
        digest = hashlib.sha256(json.dumps(record.fields, sort_keys=True).encode())
        for name in sorted(record.tensors):
            digest.update(record.tensors[name].cpu().numpy().tobytes())
        return digest.hexdigest()


class ImageEncoder(Encoder):
    """An encoder of images: threads decode and resize them, and the device encodes them in batches."""

    least_side: int  # JPEG files may be decoded at a lower resolution, down to this many pixels a side

    def encode(self, images: Any, *, progress: bool | None = None) -> Tensor:
        """Features (n, dim) in float32, on the encoder's device. An unreadable image is a ValueError.

        `images` is a folder, a file, a stack of images, or a list of paths, Pillow images, arrays or tensors. Pixels
        are uint8, or floats between 0 and 1. By default there is a `progress` bar only on a terminal.
        """
        sources = as_sources(images)
        result = torch.empty(len(sources), self.dim, dtype=torch.float32, device=self.device)
        with progress_bar(len(sources), progress) as bar:
            done = 0
            for block in counted(self.blocks(sources), bar):
                result[done : done + len(block)] = block
                done += len(block)
        return result

    def blocks(self, sources: Sequence[Any], on_unreadable: OnUnreadable | None = None) -> Iterator[Tensor]:
        """Blocks of rows (b, dim), in order and in constant memory, from paths, Pillow images, arrays or CPU tensors.

        `on_unreadable` gets the index and error of each damaged file, which is then left out. By default it raises.
        """
        pixels = decoded(sources, self.resized, self.least_side, on_unreadable)
        while block := list(islice(pixels, _CPU_BLOCK if self.device.type == "cpu" else _GPU_BLOCK)):
            with solving(), full_precision(cudnn=self.device.type == "cuda"):
                features = torch.empty(len(block), self.dim, dtype=torch.float32, device=self.device)
                for rows, batch in batches_of_one_shape(block, self.batch_size, self.device):
                    features[rows] = self.encode_batch(batch)
            yield features

    @abstractmethod
    def resized(self, image: "Image") -> "Image":
        """An upright 8-bit image at the size that `encode_batch` takes. It is called from several threads."""

    @abstractmethod
    def batch_size(self, height: int, width: int) -> int:
        """How many resized images of this shape the device should encode at once."""

    @abstractmethod
    def encode_batch(self, images: Tensor) -> Tensor:
        """Features (b, dim) of resized images (b, 3, height, width) on the device, with values in [0, 1]."""


def as_sources(images: Any) -> Sequence[Any]:
    """Something with a length and one image at each index."""
    if isinstance(images, str | os.PathLike):
        return ImageFolder.scan(images).paths
    if isinstance(images, Tensor | np.ndarray) and images.dtype != object and str(images.dtype)[:2] != "<U":
        if images.ndim not in (3, 4) or (images.ndim == 3 and images.shape[2] == 3):
            raise ValueError(
                f"a stack of images must be (n, height, width), or have 1, 3 or 4 channels too, "
                f"not {tuple(images.shape)}. Put a single image in a list"
            )
        return images.detach().cpu() if isinstance(images, Tensor) else images  # type: ignore[return-value]
    listed = list(images) if isinstance(images, Iterable) else [images]
    return [image.detach().cpu() if isinstance(image, Tensor) else image for image in listed]


def decoded(
    sources: Sequence[Any], prepare: Callable[["Image"], Any], least_side: int, on_unreadable: OnUnreadable | None
) -> Iterator[np.ndarray]:
    """The array of prepare(image) for each source, in order."""

    def attempt(index: int) -> np.ndarray | UnreadableImage:
        try:
            return np.asarray(prepare(open_image(sources[index], least_side)))
        except UnreadableImage as error:
            return error.with_traceback(None)
        except ValueError as error:
            raise ValueError(f"image {index} (counting from 0): {error}") from error

    tasks = chunks(len(sources), _IMAGES_PER_TASK)
    results = in_parallel(lambda rows: [attempt(index) for index in range(rows.start, rows.stop)], tasks)
    for index, result in enumerate(chain.from_iterable(results)):
        if not isinstance(result, UnreadableImage):
            yield result
        elif on_unreadable is None:
            raise result
        else:
            on_unreadable(index, result)


def batches_of_one_shape(
    pixels: list[np.ndarray], batch_size: Callable[[int, int], int], device: torch.device
) -> Iterator[tuple[Tensor, Tensor]]:
    """Positions in the list, and those images as floats (b, 3, height, width). They cross the bus as bytes."""
    rows_of_shape = defaultdict(list)
    for row, image in enumerate(pixels):
        rows_of_shape[image.shape].append(row)
    for (height, width, *_), rows in rows_of_shape.items():
        stack = torch.from_numpy(np.stack([pixels[row] for row in rows])).to(device)
        stack = stack.view(len(rows), height, width, -1).permute(0, 3, 1, 2)
        positions, size = torch.tensor(rows, device=device), batch_size(height, width)
        for part in chunks(len(rows), size):
            yield positions[part], (stack[part].contiguous().float() / 255).expand(-1, 3, -1, -1)


def progress_bar(total: int, shown: bool | None, done: int = 0, unit: str = "images") -> tqdm:
    hidden = None if shown is None else not shown  # None: unless on a terminal
    return tqdm(total=total, initial=done, desc="encoding", unit=f" {unit}", disable=hidden, leave=False)


def counted(blocks: Iterator[Block], bar: tqdm) -> Iterator[Block]:
    for block in blocks:
        bar.update(len(block))
        yield block
