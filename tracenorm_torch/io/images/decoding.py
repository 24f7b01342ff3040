"""Decoding images, from files or memory, to upright 8-bit pixels."""

import os
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

if TYPE_CHECKING:
    from PIL.Image import Image

MOST_PIXELS = 500_000_000
_SUFFIXES_OF_FORMAT = {
    "PNG": ".png",
    "JPEG": ".jpg .jpeg .jpe .jfif",
    "BMP": ".bmp",
    "GIF": ".gif",
    "PPM": ".ppm .pgm .pbm .pnm",
    "TIFF": ".tif .tiff",
    "WEBP": ".webp",
    "JPEG2000": ".jp2",
    "AVIF": ".avif",
}
IMAGE_SUFFIXES = frozenset(" ".join(_SUFFIXES_OF_FORMAT.values()).split())
_DECODER_ERRORS = (OSError, SyntaxError, ValueError, EOFError, TypeError, IndexError, RuntimeError, struct.error)
_saved_limits, _limit_lock = list[int | None](), threading.Lock()  # one for each thread that decodes


class UnreadableImage(ValueError):
    """A file that cannot be decoded. The message names it."""


def has_image_suffix(path: str | os.PathLike[str]) -> bool:
    return os.path.splitext(path)[1].lower() in IMAGE_SUFFIXES


def open_image(source: Any, least_side: int | None = None) -> "Image":
    """A path, Pillow image, array or tensor as an upright Pillow image of mode "L" or "RGB".

    A large JPEG is decoded at a fraction of its size, if both its sides stay at `least_side` or more.
    """
    from PIL import Image

    if isinstance(source, str | os.PathLike):
        return _decode(source, least_side)
    return _eight_bit(_upright(source)) if isinstance(source, Image.Image) else _from_array(source)


@contextmanager
def _pillow_limit_lifted() -> Iterator[None]:
    """Pillow's process-wide limit refuses a 200-megapixel phone photo. The last thread to finish puts it back."""
    from PIL import Image

    with _limit_lock:
        _saved_limits.append(Image.MAX_IMAGE_PIXELS)
        Image.MAX_IMAGE_PIXELS = None
    try:
        yield
    finally:
        with _limit_lock:
            Image.MAX_IMAGE_PIXELS = _saved_limits.pop()


def _decode(path: str | os.PathLike[str], least_side: int | None) -> "Image":
    from PIL import Image

    Image.init()
    formats = [name for name in _SUFFIXES_OF_FORMAT if name in Image.OPEN]  # others, such as EPS, may run programs
    try:
        with _pillow_limit_lifted(), open(path, "rb") as file:
            image = Image.open(file, formats=formats)
            if image.width * image.height > MOST_PIXELS:
                raise ValueError(f"it has {image.width:,} x {image.height:,} pixels, and the limit is {MOST_PIXELS:,}")
            if least_side is not None:
                image.draft(None, (least_side, least_side))
            image.load()
            return _eight_bit(_upright(image))
    except Image.UnidentifiedImageError as error:
        cause = "the file is empty" if os.path.getsize(path) == 0 else f"it is damaged, or not {', '.join(formats)}"
        raise UnreadableImage(f"cannot read image {path}: {cause}") from error
    except _DECODER_ERRORS as error:
        raise UnreadableImage(f"cannot read image {path}: {getattr(error, 'strerror', None) or error}") from error


def _upright(image: "Image") -> "Image":
    """Unlike `ImageOps.exif_transpose`, this does not write the EXIF block back, which fails for many cameras' tags."""
    from PIL.ExifTags import Base
    from PIL.Image import Transpose

    turns = {
        2: Transpose.FLIP_LEFT_RIGHT,
        3: Transpose.ROTATE_180,
        4: Transpose.FLIP_TOP_BOTTOM,
        5: Transpose.TRANSPOSE,
        6: Transpose.ROTATE_270,
        7: Transpose.TRANSVERSE,
        8: Transpose.ROTATE_90,
    }
    image.load()  # a TIFF turns itself as it loads, and drops the tag
    try:
        turn = turns.get(image.getexif().get(Base.Orientation, 1))
    except _DECODER_ERRORS:  # damaged metadata does not spoil the pixels
        turn = None
    return image if turn is None else image.transpose(turn)


def _eight_bit(image: "Image") -> "Image":
    from PIL import Image

    if image.mode == "F" or image.mode.startswith("I"):
        values = np.asarray(image)
        if image.mode == "I" and (image.format in ("PNG", "PPM") or 255 < values.max() < 2**16) and values.min() >= 0:
            values = values.astype(np.uint16)  # Pillow widens these 16-bit files to 32 bits
        return _from_array(values / 255 if image.mode == "F" and 1 < values.max() <= 255 else values)
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    mode = "L" if image.mode in ("1", "L") else "RGB"
    return image if image.mode == mode else image.convert(mode)


def _from_array(source: Any) -> "Image":
    from PIL import Image

    is_tensor = isinstance(source, torch.Tensor)
    if is_tensor:
        source = source.detach().to("cpu", torch.float32 if source.is_floating_point() else source.dtype).numpy()
    pixels = np.asarray(source)
    if pixels.ndim == 3 and pixels.shape[0] in (1, 3, 4) and (is_tensor or pixels.shape[2] not in (1, 3, 4)):
        pixels = pixels.transpose(1, 2, 0)
    if pixels.ndim == 3 and pixels.shape[2] == 1:
        pixels = pixels[:, :, 0]
    if pixels.size == 0 or not (pixels.ndim == 2 or (pixels.ndim == 3 and pixels.shape[2] in (3, 4))):
        raise ValueError(f"an image must be (height, width), or have 1, 3 or 4 channels too, not {np.shape(source)}")
    return _eight_bit(Image.fromarray(np.ascontiguousarray(_as_bytes(pixels))))


def _as_bytes(pixels: np.ndarray) -> np.ndarray:
    if pixels.dtype == np.uint8:
        return pixels
    if pixels.dtype.kind not in "biuf":
        raise ValueError(f"pixels must be real numbers, not {pixels.dtype}")
    white = 1 if pixels.dtype.kind in "bf" else 65535 if pixels.dtype.str[1:] == "u2" else 255
    low, high = float(pixels.min()), float(pixels.max())
    if not (low >= -1e-3 and high <= white + 1e-3):
        raise ValueError(f"{pixels.dtype} pixels must lie between 0 and {white}, but run from {low:g} to {high:g}")
    return np.rint(pixels.astype(np.float32) * (255 / white)).astype(np.uint8)
