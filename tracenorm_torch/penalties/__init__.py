"""Penalties on the weights."""

from tracenorm_torch.penalties.base import Penalty

__all__ = ["Penalty"]
