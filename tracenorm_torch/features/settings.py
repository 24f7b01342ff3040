"""The settings of Fisher vectors for images, and the defaults that suit a set of images."""

import math
import re
from dataclasses import dataclass
from typing import Any

from tracenorm_torch.checks import check_count, check_number
from tracenorm_torch.features.codebook import MOST_COMPONENTS
from tracenorm_torch.features.local import COLOR_DIM, SIFT_DIM, Grid

LEAST_IMAGE_SIZE = 8
MOST_IMAGE_SIZE, MOST_SCALES, MOST_PATCHES, MOST_DIM = 4096, 16, 2**20, 2**22
_ASPECT_STEPS = 5  # per doubling; 4:3, 3:2 and 16:9 all lie within 2% of a step
_MOST_ASPECT = 4
_SMALL = 128  # pixels a side


@dataclass(frozen=True, kw_only=True)
class FisherSettings:
    """`FisherEncoder.fit` describes the fields."""

    image_size: int
    cell: int
    stride: int
    color: bool
    components: int
    scales: int = 3
    descriptor_dim: int = 64
    positions: bool = True
    pyramid: str = "1x1"
    power: float = 0.5

    def __post_init__(self) -> None:
        for name in ("color", "positions"):
            if getattr(self, name) not in (True, False):
                raise ValueError(f"{name} must be True or False, not {getattr(self, name)!r}")
        size, widest = check_image_size(self.image_size), COLOR_DIM if self.color else SIFT_DIM
        checked = {
            "image_size": size,
            "cell": check_count("cell", self.cell, most=size // 2),
            "stride": check_count("stride", self.stride, most=size),
            "scales": check_count("scales", self.scales, most=MOST_SCALES),
            "color": bool(self.color),
            "components": check_count("components", self.components, most=MOST_COMPONENTS),
            "descriptor_dim": check_count("descriptor_dim", self.descriptor_dim, least=3, most=widest),
            "positions": bool(self.positions),
            "pyramid": ",".join(f"{rows}x{columns}" for rows, columns in self.levels),
            "power": check_number("power", self.power, above=0, most=1),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.dim > MOST_DIM:
            raise ValueError(f"these settings give {self.dim:,} features, and the limit is {MOST_DIM:,}")
        if (patches := self.grid.count(self.image_size, self.image_size)) > MOST_PATCHES:
            raise ValueError(f"these settings give {patches:,} patches an image, and the limit is {MOST_PATCHES:,}")

    @classmethod
    def suited_to(cls, side: float, colorful: bool, given: dict[str, Any]) -> "FisherSettings":
        """The settings given, completed for images whose typical area is side²."""
        size = check_image_size(given.get("image_size", _working_size(side)))
        cell = check_count("cell", given.get("cell", min(8, size // 8)))
        color = given.get("color", colorful)
        defaults: dict[str, Any] = {
            "image_size": size,
            "cell": cell,
            "stride": max(1, cell // 2),
            "color": color,
            "components": 32 if color and size <= _SMALL else 64,
        }
        return cls(**defaults | given)

    @property
    def grid(self) -> Grid:
        return Grid(self.cell, self.stride, self.scales)

    @property
    def channels(self) -> tuple[str, ...]:
        return ("sift", "color") if self.color else ("sift",)

    @property
    def levels(self) -> list[tuple[int, int]]:
        """The rows and columns of each level of the pyramid."""
        text = self.pyramid if isinstance(self.pyramid, str) else ""
        levels = [re.fullmatch(r"([1-9]\d?)[x×]([1-9]\d?)", word) for word in text.lower().replace(",", " ").split()]
        if not levels or not all(levels):
            raise ValueError(f"pyramid must list levels of rows x columns, such as '1x1,3x1', not {self.pyramid!r}")
        return [(int(level[1]), int(level[2])) for level in levels if level]

    @property
    def dim(self) -> int:
        regions = sum(rows * columns for rows, columns in self.levels)
        return len(self.channels) * regions * 2 * self.components * self.descriptor_dim

    def working_shape(self, height: int, width: int) -> tuple[int, int]:
        """An area of image_size², in one of a few aspect ratios so that images of mixed sizes still form batches."""
        aspect = min(max(height / width, 1 / _MOST_ASPECT), _MOST_ASPECT)
        stretch = 2 ** (round(_ASPECT_STEPS * math.log2(aspect)) / _ASPECT_STEPS / 2)
        return round(self.image_size * stretch), round(self.image_size / stretch)


def check_image_size(side: object) -> int:
    return check_count("image_size", side, least=LEAST_IMAGE_SIZE, most=MOST_IMAGE_SIZE)


def _working_size(side: float) -> int:
    """Thumbnails, small images and photographs."""
    return 32 if side < 48 else 64 if side <= _SMALL else round(min(side, 256))
