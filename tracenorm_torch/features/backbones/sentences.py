"""Sentence embeddings, through sentence-transformers. A repository's own code is never allowed to run."""

import json
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tracenorm_torch.features.backbones.hugging_face import local_folder, quiet_transformers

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
        listing = Path(folder := local_folder(name), "modules.json")
        for module in json.loads(listing.read_bytes()) if listing.exists() else ():
            if not module["type"].startswith("sentence_transformers."):  # the library would trust a folder's code
                raise ValueError(f"it needs code of its own, {module['type']}")
        from sentence_transformers import SentenceTransformer

        with quiet_transformers(name):
            return SentenceTransformer(folder, device=device, trust_remote_code=False)
    except ImportError as error:
        raise ValueError(f"{name} needs sentence-transformers: pip install 'tracenorm-torch[text]'") from error
    except (OSError, ValueError) as error:
        cause = str(error).strip().partition("\n")[0]
        raise ValueError(f"{name} is not a sentence-transformers model that can be loaded: {cause}") from error
