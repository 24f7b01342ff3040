"""Penalties on the weights."""

from tracenorm_torch.moved import publish
from tracenorm_torch.penalties.atomic import AtomicNorm
from tracenorm_torch.penalties.base import Penalty
from tracenorm_torch.penalties.cones import NonNegative, PositiveSemidefinite
from tracenorm_torch.penalties.groups import GroupLasso
from tracenorm_torch.penalties.overlapping import OverlappingGroups
from tracenorm_torch.penalties.quadratic import QuadraticForm
from tracenorm_torch.penalties.separable import L1, L2, Box, ElasticNet, Lq
from tracenorm_torch.penalties.total_variation import TotalVariation
from tracenorm_torch.penalties.trace_norm import TraceNorm

__all__ = [
    "L1",
    "L2",
    "AtomicNorm",
    "Box",
    "ElasticNet",
    "GroupLasso",
    "Lq",
    "NonNegative",
    "OverlappingGroups",
    "Penalty",
    "PositiveSemidefinite",
    "QuadraticForm",
    "TotalVariation",
    "TraceNorm",
]

publish(__name__)
