"""Sentence embeddings, through sentence-transformers. A repository's own code is never allowed to run."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tracenorm_torch.features.backbones.hugging_face import _quiet_transformers

_SETTINGS = ["*.json", "*.txt", "*.model"]
_BATCH = 128


def embed_sentences(name: str, texts: Sequence[str], device: torch.device) -> np.ndarray:
    """(n, d) float32 rows of unit length."""
    with torch.random.fork_rng(devices=[]):
        model = _load(name, str(device))
    vectors = model.encode(list(texts), batch_size=_BATCH, normalize_embeddings=True, show_progress_bar=False)
    return vectors.astype(np.float32)


@lru_cache(1)
def _load(name: str, device: str) -> Any:
    try:
        from sentence_transformers import SentenceTransformer
    except ImportError as error:
        raise ValueError(f"{name} needs sentence-transformers: pip install 'tracenorm-torch[text]'") from error
    try:
        with _quiet_transformers(name):
            return SentenceTransformer(_fetch(name), device=device, trust_remote_code=False)
    except (OSError, ValueError) as error:
        cause = str(error).strip().partition("\n")[0]
        raise ValueError(f"{name} is not a sentence-transformers model that can be fetched: {cause}") from error


def _fetch(name: str) -> str:
    """The model's folder. Given a name instead, transformers would have the hub convert weights that it dislikes."""
    from huggingface_hub import snapshot_download

    if Path(name).is_dir():
        return name
    folder = snapshot_download(name, allow_patterns=[*_SETTINGS, "*.safetensors"])
    return (
        folder
        if any(Path(folder).glob("*.safetensors"))
        else snapshot_download(name, allow_patterns=["*pytorch_model*"])
    )
