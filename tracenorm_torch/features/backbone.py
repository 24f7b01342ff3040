"""Frozen pretrained networks as encoders."""

import os
import sys
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from copy import copy, deepcopy
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple, Self

import torch
from torch import Tensor, nn

from tracenorm_torch.checks import check_count
from tracenorm_torch.features.backbones import classifiers, hugging_face
from tracenorm_torch.features.backbones.preprocessing import IMAGENET, Preprocessing, per_channel
from tracenorm_torch.features.base import ImageEncoder
from tracenorm_torch.runtime.devices import Device, as_device
from tracenorm_torch.runtime.memory import out_of_memory_cause
from tracenorm_torch.storage import PathLike, Record

if TYPE_CHECKING:
    from PIL.Image import Image

_OWN = "module:"  # opens the name of a user's own network; no name on a hub has a colon
_CPU_BATCH_PIXELS, _GPU_BATCH_PIXELS = 8 * 224**2, 128 * 224**2  # what stays in a cache, and what fills a GPU


class BackboneEncoder(ImageEncoder):
    """The features that a pretrained network feeds to its classifier, scaled to unit length.

    Images are prepared as they were for the network's weights, unless the keywords say otherwise. A saved encoder
    holds the name and the preprocessing, and the weights come from the library's own cache. A file cannot hold your
    own module: after loading, hand it over again with `use_network`.

    Args:
        name: A torchvision classifier ("resnet50", "resnet50.IMAGENET1K_V1"), one of timm's ("timm/resnet18.a1_in1k"),
            a Hugging Face vision model or its folder ("facebook/dinov2-small"), or your own `nn.Module` from images
            (b, 3, height, width) to a row of features each. A module is copied, and runs in float32 and evaluation
            mode. It gets ImageNet's usual preprocessing, or timm's if it has a `pretrained_cfg`.
        image_size: The side of the crop that the network gets, or its height and width.
        device: Where to encode. By default the CPU, or where your own module is.
        crop_mode: "center" keeps the image's shape and cuts off its ends, "squash" stretches it, and "border" pads it.
        crop_pct: The share of each side of the resized image that is kept, up to 1.
        mean: Taken off pixels between 0 and 1: one number, or one for each of red, green and blue.
        std: What they are then divided by.

    Attributes:
        name: The network's full name.
        dim: The number of features.
        device: Where it encodes.
        preprocessing: The sizes, interpolation, mean and standard deviation in use.

    Raises:
        ValueError: If the name is unknown, its library is not installed, the weights cannot be fetched, or the network
            cannot take such images.

    Examples:
        >>> import torch
        >>> from tracenorm_torch.features import BackboneEncoder
        >>> network = torch.nn.Sequential(torch.nn.Conv2d(3, 8, 3), torch.nn.AdaptiveAvgPool2d(1))
        >>> BackboneEncoder(network, image_size=32).encode(torch.rand(5, 3, 40, 60)).shape
        torch.Size([5, 8])
    """

    kind = "backbone"
    _weights_checksum: str | None = None  # kept where the name alone does not fix the weights

    def __init__(
        self,
        name: PathLike | nn.Module,
        *,
        image_size: int | tuple[int, int] | None = None,
        device: Device = None,
        crop_mode: str | None = None,
        crop_pct: float | None = None,
        mean: float | Sequence[float] | None = None,
        std: float | Sequence[float] | None = None,
    ) -> None:
        self.name, usual = _describe(name)
        self.device = as_device(_home_of(name) if device is None else device)
        self.preprocessing = replace(
            usual.at_size(usual.shape if image_size is None else image_size, crop_pct),
            crop_mode=usual.crop_mode if crop_mode is None else crop_mode,
            mean=usual.mean if mean is None else per_channel("mean", mean),
            std=usual.std if std is None else per_channel("std", std),
        )
        self._network: nn.Module | None = None
        if isinstance(name, nn.Module):
            self.use_network(name)
        if not _library_of(self.name).is_classifier_table:
            self._weights_checksum = _checksum_of(self.network)
        self.dim = self._measure_dim(usual)

    def __repr__(self) -> str:
        height, width = self.preprocessing.shape
        return f"BackboneEncoder({self.name!r}, image_size={height if height == width else (height, width)})"

    @property
    def least_side(self) -> int:  # type: ignore[override]
        """How small a JPEG may be decoded. The last halving is left to the filter that the network was trained with."""
        return 2 * max(self.preprocessing.frame)

    @property
    def network(self) -> nn.Module:
        """The frozen network without its classifier, loaded on first use."""
        if self._network is None:
            try:
                # Layers draw random weights before the real ones are read, and torch announces downloads on stdout.
                with torch.random.fork_rng(devices=[]), redirect_stdout(sys.stderr):
                    network = _library_of(self.name).load(self.name)
            except OSError as error:
                raise ValueError(f"cannot fetch the weights of {self.name}: {error}") from error
            self._network = self._freeze(network)
        return self._network

    def use_network(self, network: nn.Module) -> None:
        """Give a loaded encoder the module that it was made with, which it copies. Other weights are a ValueError."""
        self._network = self._freeze(deepcopy(network).float())

    def resized(self, image: "Image") -> "Image":
        return self.preprocessing.resize_image(image)

    def batch_size(self, height: int, width: int) -> int:
        return max(1, (_CPU_BATCH_PIXELS if self.device.type == "cpu" else _GPU_BATCH_PIXELS) // (height * width))

    def encode_batch(self, images: Tensor) -> Tensor:
        # Channels last is quicker, but other networks may call `view` on what it would make non-contiguous.
        layout = torch.channels_last if _library_of(self.name).is_classifier_table else torch.contiguous_format
        network = self.network
        with torch.random.fork_rng(devices=[]):
            features = network(self.preprocessing.standardize(images).contiguous(memory_format=layout))
        if not isinstance(features, Tensor) or features.ndim < 2 or len(features) != len(images):
            found = f"shape {tuple(features.shape)}" if isinstance(features, Tensor) else f"a {type(features).__name__}"
            raise ValueError(f"{self.name} must return a tensor with a row of features for each image, not {found}")
        return nn.functional.normalize(features.flatten(1))

    def to(self, device: Device) -> Self:
        moved = copy(self)
        moved.device = self.device if device is None else as_device(device)
        if moved.device != self.device and self._network is not None:
            moved._network = deepcopy(self._network).to(moved.device)
        return moved

    def to_record(self) -> Record:
        fields = {"kind": self.kind, "name": self.name, "dim": self.dim}
        checksum = {} if self._weights_checksum is None else {"weights": self._weights_checksum}
        return Record(fields=fields | checksum | {"preprocessing": self.preprocessing.to_fields()})

    @classmethod
    def from_record(cls, record: Record) -> Self:
        encoder = cls.__new__(cls)
        encoder.name = str(record.fields["name"])
        encoder.dim = check_count("dim", record.fields["dim"])
        encoder.preprocessing = Preprocessing(**record.fields["preprocessing"])
        encoder.device = torch.device("cpu")
        encoder._weights_checksum = record.fields.get("weights")
        encoder._network = None  # a model that is only given features never needs it
        return encoder

    def _freeze(self, network: nn.Module) -> nn.Module:
        if self._weights_checksum is not None and self._weights_checksum != _checksum_of(network):
            raise ValueError(f"{self.name} has other weights than when this encoder was made, so its features differ")
        return network.eval().requires_grad_(False).to(self.device)

    def _measure_dim(self, usual: Preprocessing) -> int:
        shape = self.preprocessing.shape
        try:
            with torch.no_grad():
                return self.encode_batch(torch.zeros(1, 3, *shape, device=self.device)).shape[1]
        except (AssertionError, RuntimeError) as error:
            is_own = self.name.startswith(_OWN)
            if (shape == usual.shape and not is_own) or out_of_memory_cause(error):
                raise
            hint = f"set image_size ({error})" if is_own else "its own is {} x {}".format(*usual.shape)
            raise ValueError(f"{self.name} cannot take images of size {shape[0]} x {shape[1]}; {hint}") from error


class _Library(NamedTuple):
    describe: Callable[[str], tuple[str, Preprocessing]]  # a network's full name, and its own preprocessing
    load: Callable[[str], nn.Module]
    is_classifier_table: bool  # a fixed list of networks, in which a name always means the same weights


def _library_of(name: str) -> _Library:
    if name.startswith(_OWN):
        return _Library(lambda name: (name, IMAGENET), _ask_for_module, False)
    if name.startswith("timm/"):
        return _Library(classifiers.describe_timm, classifiers.load_timm, True)
    if name.startswith("torchvision/") or ("/" not in name and os.sep not in name):
        return _Library(classifiers.describe_torchvision, classifiers.load_torchvision, True)
    return _Library(hugging_face.describe_hugging_face, hugging_face.load_hugging_face, False)


def _describe(source: PathLike | nn.Module) -> tuple[str, Preprocessing]:
    if isinstance(source, nn.Module):
        config = getattr(source, "pretrained_cfg", None)
        return _OWN + type(source).__name__, classifiers.timm_preprocessing(config) if config else IMAGENET
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"name must be a network's name or an nn.Module, not a {type(source).__name__}")
    name = os.fspath(source)
    if os.path.isfile(os.path.join(name, "preprocessor_config.json")):
        name = os.path.abspath(name)
    return _library_of(name).describe(name)


def _home_of(source: PathLike | nn.Module) -> torch.device | str:
    return next((part.device for part in source.parameters()), "cpu") if isinstance(source, nn.Module) else "cpu"


def _ask_for_module(name: str) -> nn.Module:
    raise ValueError(
        f"this encoder was made from your own {name.removeprefix(_OWN)}, which a file cannot hold: "
        "in Python, call encoder.use_network(module) first"
    )


def _checksum_of(network: nn.Module) -> str:
    """The sum of the weights' bit patterns. It survives a library's renaming, splitting or fusing of its tensors."""
    statistics = (buffer for name, buffer in network.named_buffers() if "running_" in name)  # other buffers are caches
    parts = (part.detach().cpu().float().view(torch.int32) for part in chain(network.parameters(), statistics))
    return f"{sum(int(part.sum(dtype=torch.int64)) for part in parts) % 2**64:016x}"
