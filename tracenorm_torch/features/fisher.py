"""Fisher vectors of images."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.features.base import ImageEncoder, as_sources, batches_of_one_shape, decoded
from tracenorm_torch.features.codebook import Codebook, sample_size
from tracenorm_torch.features.gradients import normalized
from tracenorm_torch.features.local import COLOR_DIM, SIFT_DIM, Grid
from tracenorm_torch.features.settings import FisherSettings
from tracenorm_torch.runtime.devices import Device, as_device
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.runtime.memory import MIB, rows_per_chunk
from tracenorm_torch.runtime.randomness import generator_from
from tracenorm_torch.storage import Record

if TYPE_CHECKING:
    from PIL.Image import Image

_DESCRIBERS = {"sift": Grid.root_sift, "color": Grid.color_statistics}
_WIDTHS = {"sift": SIFT_DIM, "color": COLOR_DIM}
_IMAGES_SURVEYED, _IMAGES_SAMPLED = 128, 1024
_SURVEY_SIDE = 512  # above any default working size, so that a JPEG decoded at this size still counts as large
_LEAST_TINT = 2  # grey levels between a pixel's channels, on average; a grey JPEG stays below it
_LEAST_COLOR_SHARE = 0.1  # of the images, for colour statistics to be worth their features


class FisherEncoder(ImageEncoder):
    """Fisher vectors of images (Perronnin, Sánchez and Mensink, 2010). Get one from `fit`.

    Dense RootSIFT and colour statistics are each pooled over a spatial pyramid.

    Args:
        settings: The values of the keywords of `fit`.
        codebooks: The PCA and mixture for "sift", and for "color" if it is used.

    Attributes:
        settings: As given.
        dim: The number of features.
        device: Where it encodes.

    Examples:
        >>> import torch
        >>> from tracenorm_torch.features import FisherEncoder
        >>> images = torch.rand(4, 32, 32)
        >>> FisherEncoder.fit(images, components=2, descriptor_dim=8, scales=1).encode(images).shape
        torch.Size([4, 32])
    """

    kind = "fisher"

    def __init__(self, settings: FisherSettings, codebooks: dict[str, Codebook]) -> None:
        self.settings, self.codebooks = settings, codebooks
        self.dim, self.device, self.least_side = settings.dim, codebooks["sift"].axes.device, settings.image_size

    @classmethod
    def fit(
        cls,
        images: Any,
        *,
        components: int | None = None,
        descriptor_dim: int | None = None,
        color: bool | None = None,
        pyramid: str | None = None,
        positions: bool | None = None,
        image_size: int | None = None,
        cell: int | None = None,
        stride: int | None = None,
        scales: int | None = None,
        power: float | None = None,
        skip_unreadable: bool = False,
        seed: int | None = 0,
        device: Device = None,
    ) -> Self:
        """Learn the PCA and mixtures from a sample of up to 1,024 images.

        A setting left at None is chosen from the images' size and colour, and `settings` shows the outcome.

        Args:
            images: In any form that `encode` takes.
            components: Gaussians in each mixture.
            descriptor_dim: A descriptor's length after PCA, of which two entries are its position if `positions`.
            color: Add colour statistics, with a mixture of their own.
            pyramid: Levels of rows x columns to pool over, such as "1x1,3x1".
            positions: Append each patch's position to its descriptor.
            image_size: Images are resized to an area of image_size².
            cell: A patch is 4 × 4 cells of this many pixels a side.
            stride: Pixels from one patch to the next.
            scales: How many sizes of the image to describe, √2 apart.
            power: The exponent that entries are raised to, keeping their sign, before a row gets unit length.
            skip_unreadable: Leave damaged files out of the sample.
            seed: Picks the sample and the mixtures' start. None draws afresh.
            device: Where to work. By default the CPU, or where a tensor of images is.

        Raises:
            ValueError: If an image cannot be read, or a setting is out of range.
        """
        asked = {"components": components, "descriptor_dim": descriptor_dim, "color": color, "pyramid": pyramid}
        asked |= {"positions": positions, "image_size": image_size, "cell": cell, "stride": stride, "scales": scales}
        given = {name: value for name, value in (asked | {"power": power}).items() if value is not None}
        if device is None:
            device = images.device if isinstance(images, Tensor) else "cpu"
        place, sources, generator = as_device(device), as_sources(images), generator_from(seed)
        order = torch.randperm(len(sources), generator=generator, device="cpu")
        chosen = [sources[i] for i in order[:_IMAGES_SAMPLED].tolist()]
        settings = FisherSettings.suited_to(*_survey(chosen[:_IMAGES_SURVEYED], skip_unreadable), given)
        with solving():
            samples, places = _sample_descriptors(chosen, settings, skip_unreadable, generator, place)
            axes, where = settings.descriptor_dim - 2 * settings.positions, places if settings.positions else None
            books = {name: Codebook.fit(x, where, settings.components, axes, seed) for name, x in samples.items()}
        return cls(settings, books)

    def __repr__(self) -> str:
        return f"FisherEncoder({', '.join(f'{name}={value!r}' for name, value in asdict(self.settings).items())})"

    def resized(self, image: "Image") -> "Image":
        return _resized(self.settings, image)

    def batch_size(self, height: int, width: int) -> int:
        return _batch_size(self.settings, self.device, height, width)

    def encode_batch(self, images: Tensor) -> Tensor:
        settings, parts = self.settings, []
        positions = settings.grid.positions(images.shape[2], images.shape[3], images.device)
        shares = _region_shares(positions, settings.levels)
        for name, codebook in self.codebooks.items():
            descriptors = _DESCRIBERS[name](settings.grid, images)
            points = codebook.project(descriptors, positions if settings.positions else None)
            parts.append(normalized(codebook.kernel.gradients(points, shares[None]), settings.power).flatten(1))
        return normalized(torch.cat(parts, 1), power=1)

    def to(self, device: Device) -> Self:
        place = self.device if device is None else as_device(device)
        return type(self)(self.settings, {name: codebook.to(place) for name, codebook in self.codebooks.items()})

    def to_record(self) -> Record:
        record = Record(fields={"kind": self.kind, "settings": asdict(self.settings)})
        for name, codebook in self.codebooks.items():
            record = record.including(name, codebook.to_record())
        return record

    @classmethod
    def from_record(cls, record: Record) -> Self:
        settings = FisherSettings(**record.fields["settings"])
        codebooks = {
            name: Codebook.from_record(record.part(name), 2 * settings.positions) for name in settings.channels
        }
        for name, codebook in codebooks.items():
            found = (len(codebook.axes), *codebook.mixture.means.shape)
            if found != (_WIDTHS[name], settings.components, settings.descriptor_dim):
                raise ValueError(f"its encoder's {name} codebook does not fit the settings")
        return cls(settings, codebooks)


def _resized(settings: FisherSettings, image: "Image") -> "Image":
    from PIL.Image import Resampling

    height, width = settings.working_shape(image.height, image.width)
    return image.resize((width, height), Resampling.BILINEAR, reducing_gap=3)


def _batch_size(settings: FisherSettings, device: torch.device, height: int, width: int) -> int:
    floats = settings.grid.count(height, width) * max(SIFT_DIM, settings.components)
    return rows_per_chunk(4 * max(floats, 8 * height * width, settings.dim), device, cpu_bytes=4 * MIB)


def _region_shares(positions: Tensor, levels: list[tuple[int, int]]) -> Tensor:
    """Each patch's weight in each region (regions, n). A region's weights sum to one, unless it holds no patch."""
    inside = []
    for rows, columns in levels:
        region = (positions[:, 0] * rows).long() * columns + (positions[:, 1] * columns).long()
        inside.append(region == torch.arange(rows * columns, device=positions.device)[:, None])
    return torch.nn.functional.normalize(torch.cat(inside).float(), p=1)


def _survey(sources: Sequence[Any], skip_unreadable: bool) -> tuple[float, bool]:
    """The side of a square of the images' median area, and whether a tenth of them have colour."""

    def size_and_tint(image: "Image") -> tuple[float, float]:
        tint = np.ptp(np.asarray(image.resize((16, 16)).convert("RGB")), axis=2).mean()
        return math.sqrt(image.width * image.height), tint

    facts = list(decoded(sources, size_and_tint, _SURVEY_SIDE, _ignore if skip_unreadable else None))
    if not facts:
        raise ValueError("there are no readable images to fit the encoder on")
    sides, tints = np.stack(facts).T
    return float(np.median(sides)), bool(np.mean(tints > _LEAST_TINT) >= _LEAST_COLOR_SHARE)


def _sample_descriptors(
    sources: Sequence[Any],
    settings: FisherSettings,
    skip_unreadable: bool,
    generator: torch.Generator,
    device: torch.device,
) -> tuple[dict[str, Tensor], Tensor]:
    """The same random patches of each image, described by each channel, and their positions."""
    per_image = math.ceil(sample_size(settings.components) / len(sources))
    samples: dict[str, list[Tensor]] = {name: [] for name in settings.channels}
    positions = []
    pixels = decoded(sources, partial(_resized, settings), settings.image_size, _ignore if skip_unreadable else None)
    while block := list(islice(pixels, 64)):
        for _, images in batches_of_one_shape(block, partial(_batch_size, settings, device), device):
            places = settings.grid.positions(images.shape[2], images.shape[3], device)
            order = torch.randperm(len(images) * len(places), generator=generator, device="cpu")
            rows = order[: len(images) * per_image].to(device)
            positions.append(places[rows % len(places)])
            for name, found in samples.items():
                found.append(_DESCRIBERS[name](settings.grid, images).flatten(0, 1)[rows])
    return {name: torch.cat(found) for name, found in samples.items()}, torch.cat(positions)


def _ignore(index: int, error: Exception) -> None:
    """Encoding will meet the same file, and report it."""
