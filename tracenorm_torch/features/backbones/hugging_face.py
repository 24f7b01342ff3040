"""Vision models and sentence embeddings, from Hugging Face's hub or from a folder.

A repository's own code is never allowed to run, and of a pickle only the tensors are read.
"""

import inspect
import json
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from pickle import UnpicklingError
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from tracenorm_torch.features.backbones.preprocessing import Preprocessing, frame_around

_CONVNEXT_SQUASHES_FROM = 384  # pixels a side; below it, ConvNeXt's processor crops
_MOST_PIXEL_ERROR = 0.01  # of the range, on average: resampling in one step or in two stays well under it
_OWN_MODULE = "wrap the model in an nn.Module of your own, and give that to BackboneEncoder"
_SENTENCES_A_BATCH = 128
_SETTINGS = ("*.json", "*.txt", "*.model")


class PooledModel(nn.Module):
    """From pixels to one vector an image: the model's pooled output, or else its class token or mean feature."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model
        self.has_class_token = any("cls_token" in name for name, _ in model.named_parameters())
        can_interpolate = "interpolate_pos_encoding" in inspect.signature(self._entry).parameters
        self.options = {"interpolate_pos_encoding": True} if can_interpolate else {}  # for another image_size

    @property
    def _entry(self) -> Any:
        return getattr(self.model, "get_image_features", self.model.forward)  # CLIP and its kin have two towers

    def forward(self, pixels: Tensor) -> Tensor:
        output = self._entry(pixel_values=pixels, **self.options)
        if isinstance(output, Tensor):
            return output
        if (pooled := getattr(output, "pooler_output", None)) is not None:
            return pooled
        states = output.last_hidden_state  # (b, channels, height, width) or (b, tokens, channels)
        if states.ndim == 4:
            return states.mean((2, 3))
        return states[:, 0] if self.has_class_token else states.mean(1)


def describe_hugging_face(name: str) -> tuple[str, Preprocessing]:
    name = str(Path(name).resolve()) if Path(name).is_dir() else name
    with _quiet_transformers(name) as transformers:
        try:
            processor = transformers.AutoImageProcessor.from_pretrained(name, trust_remote_code=False)
        except (OSError, ValueError) as error:
            cause = str(error).strip().partition("\n")[0]
            raise ValueError(f"{name} is not a Hugging Face vision model that can be fetched: {cause}") from error
        steps = _read_processor(processor.to_dict())
        if steps is None or not _agrees_with(processor, steps):
            raise ValueError(f"{name} prepares images by more than resizing, cropping and scaling: {_OWN_MODULE}")
    return name, steps


def load_hugging_face(name: str) -> nn.Module:
    with _quiet_transformers(name) as transformers:
        try:
            model, report = transformers.AutoModel.from_pretrained(
                _local_folder(name), trust_remote_code=False, weights_only=True, output_loading_info=True
            )
        except UnpicklingError as error:
            raise ValueError(f"the weights of {name} are damaged, or hold more than tensors") from error
    untrained = sorted(report["missing_keys"])
    if hasattr(getattr(model, "pooler", None), "dense"):  # ViT's: its classifier skips it, and it is often untrained
        model.pooler = None
        untrained = [key for key in untrained if not key.startswith("pooler.")]
    if untrained:
        raise ValueError(f"the weights of {name} lack {untrained[0]}: {_OWN_MODULE}")
    if hasattr(model.config, "mask_ratio"):  # a masked autoencoder would hide most patches
        model.config.mask_ratio = 0.0
    return PooledModel(model.float())


def embed_sentences(name: str, texts: Sequence[str], device: torch.device) -> np.ndarray:
    """(n, d) float32 rows of unit length."""
    with torch.random.fork_rng(devices=[]):
        model = _load_sentence_model(name, str(device))
    vectors = model.encode(
        list(texts), batch_size=_SENTENCES_A_BATCH, normalize_embeddings=True, show_progress_bar=False
    )
    return vectors.astype(np.float32)


@lru_cache(1)
def _load_sentence_model(name: str, device: str) -> Any:
    try:
        listing = Path(folder := _local_folder(name), "modules.json")
        for module in json.loads(listing.read_bytes()) if listing.exists() else ():
            if not module["type"].startswith("sentence_transformers."):  # the library would trust a folder's code
                raise ValueError(f"it needs code of its own, {module['type']}")
        from sentence_transformers import SentenceTransformer

        with _quiet_transformers(name):
            return SentenceTransformer(folder, device=device, trust_remote_code=False)
    except ImportError as error:
        raise ValueError(f"{name} needs sentence-transformers: pip install 'tracenorm-torch[text]'") from error
    except (OSError, ValueError) as error:
        cause = str(error).strip().partition("\n")[0]
        raise ValueError(f"{name} is not a sentence-transformers model that can be loaded: {cause}") from error


def _local_folder(name: str) -> str:
    """A folder with the settings and weights of the main branch.

    Given the name of a repository without safetensors, transformers would ask the hub to convert it, and might take
    weights from a pull request.
    """
    if Path(name).is_dir():
        return name
    from huggingface_hub import snapshot_download

    with _quiet_transformers(name):
        folder = snapshot_download(name, allow_patterns=[*_SETTINGS, "*model*.safetensors"])
        if not any(Path(folder).glob("*.safetensors")):
            folder = snapshot_download(name, allow_patterns=["*pytorch_model*"])
    return folder


@contextmanager
def _quiet_transformers(name: str) -> Iterator[Any]:
    """The library, without its reports on the head that is left out, and with progress bars only on a terminal."""
    try:
        import transformers
    except ImportError as error:
        raise ValueError(f"{name} needs transformers: pip install 'tracenorm-torch[transformers]'") from error
    logging = transformers.utils.logging
    verbosity = logging.get_verbosity()
    hides_bars = logging.is_progress_bar_enabled() and not sys.stderr.isatty()
    logging.set_verbosity_error()
    if hides_bars:
        logging.disable_progress_bar()
    try:
        yield transformers
    finally:
        logging.set_verbosity(verbosity)
        if hides_bars:
            logging.enable_progress_bar()


def _read_processor(settings: Mapping[str, Any]) -> Preprocessing | None:
    """What an image processor's settings say that it does."""
    from PIL.Image import Resampling

    size = settings.get("size") or {}
    if edge := size.get("shortest_edge"):
        frame, mode = (edge, edge), "center"
    elif size.get("height"):
        frame, mode = (size["height"], size["width"]), "squash"
    else:
        return None
    crop = settings.get("crop_size") if settings.get("do_center_crop") else None
    shape = (crop["height"], crop["width"]) if crop else frame
    if settings.get("crop_pct") and not crop and frame[0] >= _CONVNEXT_SQUASHES_FROM:
        mode = "squash"
    elif settings.get("crop_pct"):
        frame = frame_around(frame, settings["crop_pct"])
    white = 255 * (settings["rescale_factor"] if settings.get("do_rescale") else 1)
    mean, std = (settings["image_mean"], settings["image_std"]) if settings.get("do_normalize") else (0, 1)
    interpolation = Resampling(settings.get("resample", Resampling.BILINEAR)).name.lower()
    return Preprocessing.of_shapes(frame, shape, interpolation, np.divide(mean, white), np.divide(std, white), mode)


def _agrees_with(processor: Any, steps: Preprocessing) -> bool:
    """Whether both make the same of a wide picture of ramps, which shows any other crop, scale or order of colours."""
    from PIL import Image

    down, across = np.meshgrid(np.linspace(0, 255, 300), np.linspace(0, 255, 450), indexing="ij")
    picture = Image.fromarray(np.stack([down, across, 255 - down], -1).round().astype(np.uint8))
    theirs = processor(images=picture, return_tensors="pt")["pixel_values"]
    ours = steps.standardize(torch.from_numpy(np.array(steps.resize_image(picture))).permute(2, 0, 1)[None] / 255)
    if ours.shape != theirs.shape:
        return False
    rounding = 1 / min(steps.shape)  # a crop in whole pixels may lie this far from the centre
    return float((ours - theirs).abs().mean()) * max(steps.std) <= _MOST_PIXEL_ERROR + rounding
