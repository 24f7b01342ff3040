"""A folder of video frames as a matrix with one frame a row, and back."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath

import numpy as np

from tracenorm_torch.io.images.decoding import open_image
from tracenorm_torch.io.images.folder import ImageFolder
from tracenorm_torch.runtime.threads import in_parallel
from tracenorm_torch.storage import replacing


@dataclass(frozen=True)
class Frames:
    """`pixels` is uint8 (frames, height, width), with a last axis of 3 if any frame has colour."""

    names: list[str]
    pixels: np.ndarray

    @classmethod
    def read(cls, folder: ImageFolder, *, grey: bool = False, max_side: int | None = None) -> "Frames":
        """Frames of one size, shrunk if a side is over `max_side`."""
        if len(folder.names) < 2:
            raise ValueError(f"{folder.paths[0]} is a single frame: a background takes a folder of several")
        frames, first = [], None
        for path, (size, frame) in zip(
            folder.paths, in_parallel(partial(_decode, grey=grey, max_side=max_side), folder.paths), strict=True
        ):
            first = first or size
            if size != first:
                raise ValueError(
                    f"frames must all have one size, but {path} is {size[0]} x {size[1]} pixels "
                    f"and {folder.paths[0]} is {first[0]} x {first[1]}"
                )
            frames.append(frame)
        if any(frame.ndim == 3 for frame in frames):
            frames = [frame if frame.ndim == 3 else np.dstack([frame] * 3) for frame in frames]
        return cls(folder.names, np.stack(frames))

    @property
    def matrix(self) -> np.ndarray:
        return self.pixels.reshape(len(self.names), -1)

    def write(self, folder: Path, row_of: Callable[[int], np.ndarray]) -> None:
        """Save `row_of(index)`, on the scale 0 to 255, as a PNG named after each frame."""
        from PIL import Image

        names = [str(PurePosixPath(name).with_suffix(".png")) for name in self.names]
        if len({name.lower() for name in names}) < len(names):  # a.jpg beside a.png
            names = [f"{name}.png" for name in self.names]

        def save(job: tuple[str, np.ndarray]) -> None:
            path, pixels = folder / job[0], job[1].clip(0, 255).round().astype(np.uint8)
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path) as temporary:
                Image.fromarray(pixels.reshape(self.pixels.shape[1:])).save(temporary, "PNG")

        list(in_parallel(save, ((name, row_of(index)) for index, name in enumerate(names))))


def _decode(path: str, grey: bool, max_side: int | None) -> tuple[tuple[int, int], np.ndarray]:
    image = open_image(path)
    size = image.size
    if max_side is not None:
        image.thumbnail((max_side, max_side))
    return size, np.asarray(image.convert("L") if grey else image)
