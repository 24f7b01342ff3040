"""How an image is resized, cropped and standardised for a network."""

from dataclasses import MISSING, dataclass, fields, replace
from fractions import Fraction
from typing import TYPE_CHECKING, Any

from torch import Tensor

from tracenorm_torch.checks import check_choice, check_count, check_number
from tracenorm_torch.features.settings import check_image_size

if TYPE_CHECKING:
    from PIL.Image import Image

Shape = tuple[int, int]  # height and width


@dataclass(frozen=True)
class Preprocessing:
    """Fit the image to a frame, keep its centre, and standardise each channel.

    The image covers the frame in `crop_mode` "center", is stretched to it in "squash", and lies inside it in "border".
    """

    resize: int  # the frame's height
    crop: int  # the height that is kept
    interpolation: str
    mean: list[float]
    std: list[float]
    crop_mode: str = "center"
    resize_width: int | None = None  # None for a square
    crop_width: int | None = None

    def __post_init__(self) -> None:
        for kept, framed in zip(self.shape, self.frame, strict=True):
            check_image_size(kept)
            check_count("resize", framed)
        check_choice("interpolation", self.interpolation, ("nearest", "bilinear", "bicubic", "lanczos"))
        check_choice("crop_mode", self.crop_mode, ("center", "squash", "border"))

    @classmethod
    def of_shapes(
        cls, frame: Shape, shape: Shape, interpolation: str, mean: Any, std: Any, crop_mode: str
    ) -> "Preprocessing":
        square = cls(frame[0], shape[0], interpolation, per_channel("mean", mean), per_channel("std", std), crop_mode)
        return square.with_shapes(frame, shape)

    @property
    def frame(self) -> Shape:
        return self.resize, self.resize if self.resize_width is None else self.resize_width

    @property
    def shape(self) -> Shape:
        """Of the images that the network gets."""
        return self.crop, self.crop if self.crop_width is None else self.crop_width

    def with_shapes(self, frame: Shape, shape: Shape) -> "Preprocessing":
        resize_width, crop_width = (None if width == height else width for height, width in (frame, shape))
        return replace(self, resize=frame[0], crop=shape[0], resize_width=resize_width, crop_width=crop_width)

    def at_size(self, image_size: Any, crop_pct: float | None = None) -> "Preprocessing":
        """The same at another size, a side or a pair. The crop keeps its share of the frame, unless one is given."""
        sides = image_size if isinstance(image_size, tuple | list) and len(image_size) == 2 else [image_size] * 2
        height, width = (check_count("image_size", side) for side in sides)
        if crop_pct is None:
            frame = round(height * self.frame[0] / self.shape[0]), round(width * self.frame[1] / self.shape[1])
        else:
            frame = frame_around((height, width), check_number("crop_pct", crop_pct, above=0, most=1))
        return self.with_shapes(frame, (height, width))

    def to_fields(self) -> dict[str, Any]:
        """Defaults are left out, so that an encoder of format 1 keeps its fingerprint."""
        values = {field: getattr(self, field.name) for field in fields(self)}
        return {field.name: v for field, v in values.items() if field.default is MISSING or v != field.default}

    def resize_image(self, image: "Image") -> "Image":
        """Resize and crop in one step, which reads only the pixels that are kept."""
        from PIL.Image import Resampling

        down, across = Fraction(image.height, self.frame[0]), Fraction(image.width, self.frame[1])  # source pixels each
        if self.crop_mode != "squash":
            down = across = min(down, across) if self.crop_mode == "center" else max(down, across)
        height, top, bottom = _central_span(image.height, down, self.shape[0])
        width, left, right = _central_span(image.width, across, self.shape[1])
        kept = image.resize((width, height), Resampling[self.interpolation.upper()], box=(left, top, right, bottom))
        return kept if (height, width) == self.shape else self._pad(kept)

    def standardize(self, images: Tensor) -> Tensor:
        mean, std = images.new_tensor([self.mean, self.std])[:, :, None, None]
        return (images - mean) / std

    def _pad(self, image: "Image") -> "Image":
        """Centre it on the colour that timm pads with."""
        from PIL import Image

        fill = tuple(round(255 * level) for level in self.mean) if self.crop_mode == "border" else 0
        canvas = Image.new("RGB", self.shape[::-1], fill)
        canvas.paste(image, ((canvas.width - image.width) // 2, (canvas.height - image.height) // 2))
        return canvas


def frame_around(shape: Shape, crop_pct: float) -> Shape:
    """The frame of which a crop of this shape keeps the share `crop_pct` of each side."""
    return int(shape[0] / crop_pct), int(shape[1] / crop_pct)


def per_channel(name: str, given: Any) -> list[float]:
    """A mean or standard deviation for red, green and blue, from one number or three."""
    listed = given.tolist() if hasattr(given, "tolist") else given
    values = list(listed) if isinstance(listed, list | tuple) else [listed]
    if len(values) not in (1, 3):
        raise ValueError(f"{name} must be one number, or one for each of red, green and blue, not {given!r}")
    return [check_number(name, value, above=0 if name == "std" else None) for value in values] * (3 // len(values))


def _central_span(length: int, step: Fraction, most: int) -> tuple[int, float, float]:
    """How many of `most` pixels a side fills at `step` source pixels each, and where they start and end in it."""
    span = min(length, float(most * step))
    start = (length - span) / 2
    return max(1, min(most, round(length / step))), start, start + span


IMAGENET = Preprocessing(256, 224, "bilinear", [0.485, 0.456, 0.406], [0.229, 0.224, 0.225])
