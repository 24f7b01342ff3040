"""Frozen pretrained networks as encoders."""

import sys
from contextlib import redirect_stdout
from copy import copy, deepcopy
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor, nn

from tracenorm_torch.checks import check_choice, check_count, check_number, suggestion
from tracenorm_torch.features.base import ImageEncoder
from tracenorm_torch.features.settings import MOST_IMAGE_SIZE
from tracenorm_torch.linalg.operators.conversion import Device, as_device
from tracenorm_torch.storage import Record

if TYPE_CHECKING:
    from PIL.Image import Image

_LAYOUT = torch.channels_last


@dataclass(frozen=True)
class Preprocessing:
    """Resize the shorter side to `resize`, keep the central square of side `crop`, and standardise each channel."""

    resize: int
    crop: int
    interpolation: str
    mean: list[float]
    std: list[float]

    def __post_init__(self) -> None:
        check_number("image_size", check_count("image_size", self.crop, least=8), most=MOST_IMAGE_SIZE)
        check_count("resize", self.resize, least=self.crop)
        check_choice("interpolation", self.interpolation, ("nearest", "bilinear", "bicubic", "lanczos"))

    def at_size(self, crop: int) -> "Preprocessing":
        resize = round(check_count("image_size", crop) * self.resize / self.crop)
        return Preprocessing(resize, crop, self.interpolation, self.mean, self.std)


class BackboneEncoder(ImageEncoder):
    """The features that a pretrained network feeds to its classifier, scaled to unit length.

    `name` is a torchvision model, such as "resnet50" or "resnet50.IMAGENET1K_V1", or one of timm's, such as
    "timm/resnet18.a1_in1k". Images are prepared as they were for its weights, or cropped to `image_size` if that is
    given. A saved encoder holds the name and the preprocessing; the weights come from the library's own cache.
    """

    kind = "backbone"

    def __init__(self, name: str, *, image_size: int | None = None, device: Device = None) -> None:
        self.device = as_device("cpu" if device is None else device)
        self.name, usual = _describe_timm(name) if name.startswith("timm/") else _describe_torchvision(name)
        self.preprocessing = usual if image_size is None else usual.at_size(image_size)
        self._network: nn.Module | None = None
        side = self.preprocessing.crop
        try:
            with torch.no_grad():
                self.dim = self.encode_batch(torch.zeros(1, 3, side, side, device=self.device)).shape[1]
        except (AssertionError, RuntimeError) as error:
            if image_size is None or isinstance(error, torch.OutOfMemoryError):
                raise
            raise ValueError(f"{name} cannot take images of size {side}; its own is {usual.crop}") from error

    def __repr__(self) -> str:
        return f"BackboneEncoder({self.name!r}, image_size={self.preprocessing.crop})"

    @property
    def least_side(self) -> int:  # type: ignore[override]
        return 2 * self.preprocessing.resize  # leaves the last halving to the filter that the network was trained with

    @property
    def network(self) -> nn.Module:
        """The frozen network without its classifier, loaded on first use."""
        if self._network is None:
            load = _load_timm if self.name.startswith("timm/") else _load_torchvision
            try:
                # Layers draw random weights before the real ones are read, and torch announces downloads on stdout.
                with torch.random.fork_rng(devices=[]), redirect_stdout(sys.stderr):
                    network = load(self.name)
            except OSError as error:
                raise ValueError(f"cannot fetch the weights of {self.name}: {error}") from error
            self._network = network.eval().requires_grad_(False).to(self.device)
        return self._network

    def resized(self, image: "Image") -> "Image":
        from PIL.Image import Resampling

        steps = self.preprocessing
        side = min(image.size) * steps.crop / steps.resize
        left, top = (image.width - side) / 2, (image.height - side) / 2
        method = Resampling[steps.interpolation.upper()]
        return image.resize((steps.crop, steps.crop), method, box=(left, top, left + side, top + side))

    def batch_size(self, height: int, width: int) -> int:
        return max(1, (8 if self.device.type == "cpu" else 128) * 224**2 // (height * width))

    def encode_batch(self, images: Tensor) -> Tensor:
        mean, std = images.new_tensor([self.preprocessing.mean, self.preprocessing.std])[:, :, None, None]
        features = self.network(((images - mean) / std).contiguous(memory_format=_LAYOUT))
        return nn.functional.normalize(features.flatten(1))

    def to(self, device: Device) -> Self:
        moved = copy(self)
        moved.device = self.device if device is None else as_device(device)
        if moved.device != self.device and self._network is not None:
            moved._network = deepcopy(self._network).to(moved.device)
        return moved

    def to_record(self) -> Record:
        fields = {"kind": self.kind, "name": self.name, "dim": self.dim, "preprocessing": asdict(self.preprocessing)}
        return Record(fields=fields)

    @classmethod
    def from_record(cls, record: Record) -> Self:
        """Loads nothing yet: a model that is only given features never needs the network."""
        encoder = cls.__new__(cls)
        encoder.name, encoder.dim = str(record.fields["name"]), check_count("dim", record.fields["dim"])
        encoder.preprocessing = Preprocessing(**record.fields["preprocessing"])
        encoder.device, encoder._network = torch.device("cpu"), None
        return encoder


def _torchvision_weights(name: str) -> tuple[str, Any]:
    from torchvision import models

    model, _, tag = name.removeprefix("torchvision/").lower().partition(".")
    if model not in (known := models.list_models(models)):
        raise ValueError(f"torchvision has no classifier {model!r}{suggestion(model, known)} (timm's start with timm/)")
    weights = models.get_model_weights(model).__members__
    return model, weights[check_choice(f"the weights of {model}", tag.upper() or "DEFAULT", weights)]


def _describe_torchvision(name: str) -> tuple[str, Preprocessing]:
    model, weights = _torchvision_weights(name)
    steps = weights.transforms()
    usual = Preprocessing(steps.resize_size[0], steps.crop_size[0], steps.interpolation.value, steps.mean, steps.std)
    return f"torchvision/{model}.{weights.name}", usual


def _load_torchvision(name: str) -> nn.Module:
    from torchvision import models

    model, weights = _torchvision_weights(name)
    network = models.get_model(model, weights=weights)
    if model.startswith("squeezenet"):  # its classifier is a convolution, ahead of the pooling
        network.classifier = nn.AdaptiveAvgPool2d(1)
        return network
    head = [path for path, layer in network.named_modules() if isinstance(layer, nn.Linear)][-1]
    network.set_submodule(head, nn.Identity())
    return network


def _timm_config(name: str) -> Any:
    """Only names in timm's own table pass: a model file must not be able to point at any repository or path."""
    try:
        import timm
    except ImportError as error:
        raise ValueError(f"{name} needs timm: pip install 'tracenorm-torch[timm]'") from error
    model, known = name.removeprefix("timm/"), timm.list_pretrained()
    if model not in known and model not in {full.partition(".")[0] for full in known}:
        raise ValueError(f"timm has no pretrained model {model!r}{suggestion(model, known)}")
    return timm.get_pretrained_cfg(model)


def _describe_timm(name: str) -> tuple[str, Preprocessing]:
    config = _timm_config(name)
    crop, mean, std = config.input_size[-1], list(config.mean), list(config.std)
    usual = Preprocessing(max(crop, int(crop / config.crop_pct)), crop, config.interpolation, mean, std)
    return f"timm/{config.architecture}" + (f".{config.tag}" if config.tag else ""), usual


def _load_timm(name: str) -> nn.Module:
    _timm_config(name)
    import timm

    return timm.create_model(name.removeprefix("timm/"), pretrained=True, num_classes=0)
