"""A fitted PCA and mixture, and the encoder of a user's own local descriptors."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from tracenorm_torch.checks import check_count, check_number
from tracenorm_torch.features.base import Encoder
from tracenorm_torch.features.gradients import FisherKernel, descriptor_sets, encode_sets
from tracenorm_torch.features.mixture import GaussianMixture
from tracenorm_torch.linalg.operators.resident import select_rows
from tracenorm_torch.linalg.small import on_host
from tracenorm_torch.runtime.devices import Device, as_device
from tracenorm_torch.runtime.kernels import product, solving
from tracenorm_torch.runtime.randomness import generator_from
from tracenorm_torch.runtime.summation import row_product
from tracenorm_torch.storage import Record

MOST_COMPONENTS = 4096
_SAMPLE_PER_COMPONENT, _LEAST_SAMPLE, _MOST_SAMPLE = 500, 50_000, 500_000
# Gradients vanish for descriptors that a component fits exactly, so a tight mixture of few, regular images hides
# which components an image uses. Broad components keep that in the variance gradients.
_VARIANCE_FLOOR = 0.3
_EM_TOL = 0.02  # loose: a codebook need only cover the descriptors
_USUAL_AXES = 64


def sample_size(components: int) -> int:
    """How many descriptors a codebook is fitted on."""
    return min(max(_SAMPLE_PER_COMPONENT * components, _LEAST_SAMPLE), _MOST_SAMPLE)


@dataclass(frozen=True, eq=False)
class Codebook:
    """A descriptor x is modelled as (x − centre) @ axes, followed by its position if the mixture has room for it."""

    centre: Tensor
    axes: Tensor
    mixture: GaussianMixture

    @classmethod
    def fit(cls, sample: Tensor, positions: Tensor | None, components: int, axes: int, seed: int | None) -> "Codebook":
        centre = sample.mean(0)
        centred = sample - centre
        directions = torch.linalg.eigh(on_host(row_product(centred, centred))).eigenvectors.flip(1)[:, :axes]
        directions *= directions.gather(0, directions.abs().argmax(0, keepdim=True)).sign()  # the same on any machine
        basis = directions.to(sample.device, sample.dtype).contiguous()
        points = _with_positions(product(centred, basis), positions)
        mixture = GaussianMixture.fit(points, components, tol=_EM_TOL, variance_floor=_VARIANCE_FLOOR, seed=seed)
        return cls(centre, basis, mixture)

    @cached_property
    def kernel(self) -> FisherKernel:
        return FisherKernel(self.mixture)

    def project(self, descriptors: Tensor, positions: Tensor | None = None) -> Tensor:
        reduced = product((descriptors - self.centre).flatten(0, 1), self.axes)
        return _with_positions(reduced.unflatten(0, descriptors.shape[:2]), positions)

    def to(self, device: torch.device) -> "Codebook":
        return Codebook(self.centre.to(device), self.axes.to(device), self.mixture.to(device))

    def to_record(self) -> Record:
        return Record({"centre": self.centre, "axes": self.axes, **vars(self.mixture)})

    @classmethod
    def from_record(cls, record: Record | None, position_dims: int = 0) -> "Codebook":
        if record is None:
            raise ValueError("its encoder lacks a codebook")
        tensors = {name: tensor.float() for name, tensor in record.tensors.items()}
        mixture = GaussianMixture(tensors["weights"], tensors["means"], tensors["variances"])
        centre, axes = tensors["centre"], tensors["axes"]
        fits = axes.shape == (*centre.shape, mixture.means.shape[1] - position_dims)
        if not fits or not (centre.sum() + axes.sum()).isfinite():
            raise ValueError("its encoder's PCA is not finite, or does not fit the mixture")
        return cls(centre, axes, mixture)


def _with_positions(points: Tensor, positions: Tensor | None) -> Tensor:
    return points if positions is None else torch.cat([points, positions.expand(*points.shape[:-1], 2)], -1)


class DescriptorEncoder(Encoder):
    """Fisher vectors of your own local descriptors (Perronnin, Sánchez and Mensink, 2010). Get one from `fit`.

    Args:
        codebook: The PCA and the mixture.
        power: The exponent that entries are raised to, keeping their sign, before a row gets unit length.

    Attributes:
        dim: The number of features: 2 · components · descriptor_dim.
        device: Where it encodes.

    Examples:
        >>> import torch
        >>> from tracenorm_torch.features import DescriptorEncoder
        >>> sets = [torch.randn(count, 8) for count in (50, 20, 0)]
        >>> DescriptorEncoder.fit(sets, components=2, descriptor_dim=4).encode(sets).shape
        torch.Size([3, 16])
    """

    kind = "descriptors"

    def __init__(self, codebook: Codebook, power: float) -> None:
        self.codebook, self.power = codebook, check_number("power", power, above=0, most=1)
        self.dim, self.device = 2 * codebook.mixture.means.numel(), codebook.axes.device

    @classmethod
    def fit(
        cls,
        descriptors: Any,
        *,
        components: int = 64,
        descriptor_dim: int | None = None,
        power: float = 0.5,
        seed: int | None = 0,
        device: Device = None,
    ) -> Self:
        """Learn a PCA and a Gaussian mixture from a sample of the descriptors.

        Args:
            descriptors: (sets, n, D), or a list of (nᵢ, D) matrices.
            components: Gaussians in the mixture.
            descriptor_dim: The axes that PCA keeps. By default up to 64.
            power: The exponent that entries are raised to, keeping their sign, before a row gets unit length.
            seed: Picks the sample and the mixture's start. None draws afresh.
            device: Where to work. By default, where the descriptors are.

        Raises:
            ValueError: If the descriptors are not finite, differ in length, or are fewer than the components.
        """
        components = check_count("components", components, most=MOST_COMPONENTS)
        power = check_number("power", power, above=0, most=1)
        sets = [one for one in descriptor_sets(descriptors) if len(one)]
        if (total := sum(map(len, sets))) < components:
            raise ValueError(f"{components} components need at least as many descriptors, not {total}")
        width = sets[0].shape[1]
        axes = min(_USUAL_AXES, width) if descriptor_dim is None else descriptor_dim
        axes = check_count("descriptor_dim", axes, most=width)
        place = as_device(sets[0].device if device is None else device)
        with solving():
            sample = _sample(sets, sample_size(components), generator_from(seed))
            sample = sample.to(place, torch.float32)
            if not sample.isfinite().all():
                raise ValueError("the descriptors have NaN or infinity")
            return cls(Codebook.fit(sample, None, components, axes, seed), power)

    def encode(self, descriptors: Any) -> Tensor:
        """A row of unit length for each set of `descriptors`, which are as in `fit`. An empty set gives zeros.

        The rows are (sets, dim), in float32 on the encoder's device.
        """
        sets = descriptor_sets(descriptors, len(self.codebook.axes))
        with solving():
            return encode_sets(sets, self.codebook.kernel, self.power, True, self.codebook.project)

    def to(self, device: Device) -> Self:
        return self if device is None else type(self)(self.codebook.to(as_device(device)), self.power)

    def to_record(self) -> Record:
        return Record(fields={"kind": self.kind, "power": self.power}).including("codebook", self.codebook.to_record())

    @classmethod
    def from_record(cls, record: Record) -> Self:
        return cls(Codebook.from_record(record.part("codebook")), record.fields["power"])


def _sample(sets: list[Tensor], size: int, generator: torch.Generator) -> Tensor:
    """About `size` descriptors, each as likely as any other, without joining the sets first."""
    chance = size / sum(map(len, sets))
    picks = [(torch.rand(len(one), generator=generator, device="cpu") < chance).nonzero()[:, 0] for one in sets]
    return torch.cat([select_rows(one, rows.to(one.device)).float() for one, rows in zip(sets, picks, strict=True)])
