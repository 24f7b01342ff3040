"""Certified fits inside torch models: linear probes, and compression of layers."""

from tracenorm_torch.model import LowRankLinear
from tracenorm_torch.nn.compression import Compression, compress
from tracenorm_torch.nn.probe import collect_features, linear_probe

__all__ = ["Compression", "LowRankLinear", "collect_features", "compress", "linear_probe"]
