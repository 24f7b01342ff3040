"""Certified fits inside torch models: linear probes, and compression of layers."""

from tracenorm_torch.moved import publish
from tracenorm_torch.nn.compression import CompressionResult, compress
from tracenorm_torch.nn.head import ProbeHead
from tracenorm_torch.nn.probe import collect_features, linear_probe

__all__ = ["CompressionResult", "ProbeHead", "collect_features", "compress", "linear_probe"]

publish(__name__)
