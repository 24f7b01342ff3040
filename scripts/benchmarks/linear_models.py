"""One form for every contender's model, so that all are measured alike."""

from typing import Any

import numpy as np
import torch

import tracenorm_torch as tn

Dense = tuple[np.ndarray, np.ndarray | None]  # (d, k) weights and (k,) intercepts


def dense(weights: np.ndarray, bias: np.ndarray) -> Dense:
    """A peer's model with a column for each class. With two classes peers keep only the difference."""
    weights, bias = weights.reshape(len(weights), -1), bias.ravel()
    if weights.shape[1] == 1:
        return np.hstack([-weights, weights]) / 2, np.hstack([-bias, bias]) / 2
    return weights, bias


def as_module(model: Any) -> tn.LowRankLinear:
    if not isinstance(model, tuple):
        return model.requires_grad_(False)
    weights, bias = (None if part is None else torch.tensor(part, dtype=torch.float32) for part in model)
    return tn.LowRankLinear(weights, torch.eye(weights.shape[1]), bias).requires_grad_(False)


def size_in_bytes(model: Any) -> int:
    """In float32, with the intercepts."""
    parts = model if isinstance(model, tuple) else [part.detach().numpy() for part in model.parameters()]
    return 4 * sum(part.size for part in parts if part is not None)
