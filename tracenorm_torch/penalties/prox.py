"""Proximal operators of functions of one number, applied to each entry of a tensor."""

import math

import torch
from torch import Tensor


def soft_threshold(point: Tensor, threshold: float | Tensor) -> Tensor:
    """The prox of |x|."""
    return point - point.clamp(-threshold, threshold)  # type: ignore[arg-type]


def power_prox(point: Tensor, step: float | Tensor, q: float) -> Tensor:
    """The prox of |x|^q, for q > 1: the root of x + step · q · x^(q − 1) = |point|.

    Its logarithm is convex in log x, so Newton's method falls to the root from any upper bound.
    """
    precise = point.to(torch.promote_types(point.dtype, torch.float32))
    target = precise.abs().clamp(min=torch.finfo(precise.dtype).tiny).log()
    factor = (torch.zeros_like(precise) + step * q).log()
    root = torch.minimum(target, (target - factor) / (q - 1))
    for _ in range(6 + math.ceil(abs(math.log(q - 1)))):  # enough for float64's precision
        other = factor + (q - 1) * root
        root = root - (torch.logaddexp(root, other) - target) / (1 + (q - 2) * torch.sigmoid(other - root))
    return (precise.sign() * root.exp()).to(point.dtype)
