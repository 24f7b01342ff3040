"""How a backbone's output becomes one row of features for each example, and the head that repeats that."""

import math
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from tracenorm_torch.models.low_rank import LowRankLinear

POOLINGS = ("flatten", "first", "last", "mean")
# The entries of Hugging Face, timm and DINOv2 outputs that hold features, from the most wanted down.
_FEATURE_NAMES = (
    "sentence_embedding",
    "image_embeds",
    "text_embeds",
    "pooler_output",
    "x_norm_clstoken",
    "last_hidden_state",
    "features",
    "embeddings",
    "embedding",
    "logits",
)


@dataclass(frozen=True)
class Readout:
    """Which entry of a backbone's output holds the features, and how they are pooled to (n, d)."""

    output: str | int | None  # a key, attribute or position; None for an output that is a tensor
    pooling: str
    needs_mask: bool = False  # whether the probe had to pool around padding

    @classmethod
    def choose(cls, result: Any, backbone: nn.Module, output: str | int | None, pooling: str | None) -> Self:
        """The readout for outputs like `result`, with what the user left open filled in."""
        if output is None and not isinstance(result, Tensor):
            output = _choose_entry(result)
        features = _get_entry(result, output)
        holds_tokens = output == "last_hidden_state" or (isinstance(output, int) and _is_transformer(backbone))
        if pooling is not None:
            return cls(output, pooling)
        if not holds_tokens or features.ndim < 3:
            return cls(output, "flatten")
        if features.ndim > 3:
            return cls(output, "mean")
        # In a decoder only the last token has seen the whole text.
        is_causal = any(getattr(module, "is_causal", False) is True for module in backbone.modules())
        return cls(output, "last" if is_causal or _find_entry(result, "past_key_values") is not None else "first")

    def read(self, result: Any, attention_mask: Tensor | None = None) -> Tensor:
        """The features of a backbone's output, (n, d)."""
        return self.pool(_get_entry(result, self.output), attention_mask)

    def pool(self, features: Tensor, attention_mask: Tensor | None = None) -> Tensor:
        """Tokens are (n, tokens, d), and maps (n, d, height, width). A mask (n, tokens) is 0 for padding."""
        if features.ndim <= 2 or self.pooling == "flatten":
            return features.unsqueeze(-1).flatten(1)
        tokens = features if features.ndim == 3 else features.flatten(2).mT
        if attention_mask is None or attention_mask.shape != features.shape[:-1]:
            if self.needs_mask:
                raise ValueError(
                    "this head was fitted to padded tokens, and pools by their mask: "
                    f"pass attention_mask= of shape {tuple(features.shape[:-1])}"
                )
            return tokens.mean(1) if self.pooling == "mean" else tokens[:, 0 if self.pooling == "first" else -1]
        is_real = attention_mask.to(tokens.device) != 0
        if self.pooling == "mean":
            wide = torch.promote_types(tokens.dtype, torch.float32)
            sums = tokens.masked_fill(~is_real[..., None], 0).sum(1, dtype=wide)
            return (sums / is_real.sum(1, keepdim=True).clamp(min=1)).to(tokens.dtype)
        places = (is_real.int() if self.pooling == "first" else is_real.cumsum(1)).argmax(1)  # of ties, the first
        return tokens.take_along_dim(places[:, None, None], 1)[:, 0]

    def meets_padding(self, result: Any, attention_mask: Tensor | None) -> bool:
        """Whether pooling without the mask would take in any padding."""
        if attention_mask is None or self.pooling == "flatten":
            return False
        has_these_tokens = _get_entry(result, self.output).shape[:-1] == attention_mask.shape
        return has_these_tokens and bool(self.pool((~attention_mask)[..., None].float()).any())


class ProbeHead(LowRankLinear):
    """A `LowRankLinear` that takes a backbone's output as it comes, and pools it as the probe did.

    `linear_probe` returns one where the output is not already of shape (n, d). It takes features of that shape too.
    If the probe had to pool around padding, the head needs the `attention_mask` too, and refuses tokens without it.
    `inputs["readout"]` says which entry it reads and how it pools. `save` keeps that, but `tn.load` gives a plain
    `LowRankLinear`: pass that to `ProbeHead.from_model`.

    `left`, `right`, `bias`, `classes` and `link` are as in `LowRankLinear`. Each method takes the backbone's output or
    features, and an `attention_mask` (n, tokens) that is 0 for padding.
    """

    @classmethod
    def from_model(cls, model: LowRankLinear) -> Self:
        """A copy of a saved head that takes its backbone's output again. A copy of any other model flattens it."""
        head = cls(model.left, model.right, model.bias, model.classes, link=model.link)
        vars(head).update({name: copy(value) for name, value in vars(model).items() if not name.startswith("_")})
        return head

    def forward(self, x: Any, attention_mask: Tensor | None = None) -> Tensor:
        """The scores (n, k), with gradients."""
        return super().forward(self._read(x, attention_mask))

    def embed(self, x: Any, attention_mask: Tensor | None = None) -> Tensor:
        """The pooled features @ left, (n, r)."""
        return super().embed(self._read(x, attention_mask))

    def predict(self, X: Any, attention_mask: Tensor | None = None) -> Any:
        """`LowRankLinear.predict` of the pooled features."""
        return super().predict(self._read(X, attention_mask))

    def predict_proba(self, X: Any, attention_mask: Tensor | None = None) -> Any:
        """`LowRankLinear.predict_proba` of the pooled features."""
        return super().predict_proba(self._read(X, attention_mask))

    def accepts(self, X: Any, coverage: float = 0.95, attention_mask: Tensor | None = None) -> Any:
        """`LowRankLinear.accepts` of the pooled features."""
        return super().accepts(self._read(X, attention_mask), coverage)

    def _read(self, x: Any, attention_mask: Tensor | None) -> Any:
        """The features (n, d). Those that are given already pass unchanged."""
        readout = Readout(**self.inputs.get("readout", {"output": None, "pooling": "flatten"}))
        if isinstance(x, torch.fx.Proxy):
            if readout != Readout(None, "flatten"):
                raise ValueError("torch.fx cannot trace a head that picks or pools its features: use torch.export")
            return x.flatten(1)
        if isinstance(x, np.ndarray) and x.ndim > 2:
            x = torch.tensor(x)
        if not isinstance(x, Tensor):
            is_output = readout.output is not None and isinstance(_find_entry(x, readout.output), Tensor)
            return readout.read(x, attention_mask) if is_output else x
        if x.ndim == 1 and self.in_features == 1:
            return x[:, None]
        is_pooled = x.ndim <= 2 or (readout.pooling == "flatten" and math.prod(x.shape[1:]) != self.in_features)
        return x if is_pooled else readout.pool(x, attention_mask)


def _is_transformer(backbone: nn.Module) -> bool:
    """Whether it is a Hugging Face model, whose tuples start with the last hidden state."""
    return hasattr(getattr(backbone, "config", None), "model_type")


def _find_entry(result: Any, key: str | int) -> Any:
    if isinstance(result, Mapping) and key in result:
        return result[key]
    if isinstance(key, str):
        return getattr(result, key, None)
    entries = list(result.values()) if isinstance(result, Mapping) else result
    return entries[key] if isinstance(entries, tuple | list) and -len(entries) <= key < len(entries) else None


def _get_entry(result: Any, key: str | int | None) -> Tensor:
    entry = result if key is None else _find_entry(result, key)
    if not isinstance(entry, Tensor) or entry.ndim == 0:
        place = "" if key is None else f" at output={key!r}"
        raise ValueError(f"the backbone must give a tensor with a row for each example{place}, not {_describe(result)}")
    return entry


def _choose_entry(result: Any) -> str | int:
    named = [name for name in _FEATURE_NAMES if isinstance(_find_entry(result, name), Tensor)]
    if {"image_embeds", "text_embeds"} <= set(named):
        raise ValueError("the backbone embeds both images and texts: pass output='image_embeds' or 'text_embeds'")
    if named:
        return named[0]
    is_sequence = isinstance(result, tuple | list)
    entries = result.items() if isinstance(result, Mapping) else enumerate(result if is_sequence else ())
    tensors = {key: entry for key, entry in entries if isinstance(entry, Tensor) and entry.ndim > 0}
    pooled = [key for key, entry in tensors.items() if entry.ndim >= 2 and math.prod(entry.shape[2:]) == 1]
    if len(tensors) == 1 and not (is_sequence and any(isinstance(entry, tuple) for entry in result)):
        return next(iter(tensors))
    if len(pooled) == 1 or (pooled and is_sequence):
        return pooled[0]
    raise ValueError(
        f"cannot tell where the features are in the backbone's output, {_describe(result)}: "
        "pass output= with their name or position, and pooling= if they are tokens or maps"
    )


def _describe(result: Any) -> str:
    if isinstance(result, Mapping):
        return f"a {type(result).__name__} with the keys {list(result)}"
    length = f" of length {len(result)}" if isinstance(result, tuple | list) else ""
    return f"a {type(result).__name__}{length}"
