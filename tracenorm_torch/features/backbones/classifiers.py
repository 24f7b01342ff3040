"""Classifiers from torchvision and timm, without their last layer."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from tracenorm_torch.checks import check_choice, suggestion
from tracenorm_torch.features.backbones.preprocessing import Preprocessing, frame_around

_OTHER_NAMES = "(timm's start with timm/, and Hugging Face's with their owner, as in facebook/dinov2-small)"


def _torchvision_weights(name: str) -> tuple[str, Any]:
    from torchvision import models

    model, _, tag = name.removeprefix("torchvision/").lower().partition(".")
    if model not in (known := models.list_models(models)):
        raise ValueError(f"torchvision has no classifier {model!r}{suggestion(model, known)} {_OTHER_NAMES}")
    weights = models.get_model_weights(model).__members__
    return model, weights[check_choice(f"the weights of {model}", tag.upper() or "DEFAULT", weights)]


def describe_torchvision(name: str) -> tuple[str, Preprocessing]:
    model, weights = _torchvision_weights(name)
    steps = weights.transforms()
    usual = Preprocessing(steps.resize_size[0], steps.crop_size[0], steps.interpolation.value, steps.mean, steps.std)
    return f"torchvision/{model}.{weights.name}", usual


def load_torchvision(name: str) -> nn.Module:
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
    """Only names in timm's own table pass: a model file must not be able to point timm at any repository or path."""
    try:
        import timm
    except ImportError as error:
        raise ValueError(f"{name} needs timm: pip install 'tracenorm-torch[timm]'") from error
    model, known = name.removeprefix("timm/"), timm.list_pretrained()
    if model not in known and model not in {full.partition(".")[0] for full in known}:
        raise ValueError(f"timm has no pretrained model {model!r}{suggestion(model, known)}")
    return timm.get_pretrained_cfg(model)


def describe_timm(name: str) -> tuple[str, Preprocessing]:
    config = _timm_config(name)
    usual = timm_preprocessing(config.to_dict())
    return f"timm/{config.architecture}" + (f".{config.tag}" if config.tag else ""), usual


def timm_preprocessing(config: Mapping[str, Any]) -> Preprocessing:
    """What a model's `pretrained_cfg` asks for."""
    _, height, width = config["input_size"]
    frame = frame_around((height, width), config["crop_pct"])
    mode = config.get("crop_mode") or "center"
    return Preprocessing.of_shapes(frame, (height, width), config["interpolation"], config["mean"], config["std"], mode)


def load_timm(name: str) -> nn.Module:
    _timm_config(name)
    import timm

    return timm.create_model(name.removeprefix("timm/"), pretrained=True, num_classes=0)
