"""Optimisers for end-to-end training under our norms and penalties."""

from tracenorm_torch.moved import publish
from tracenorm_torch.optim.frank_wolfe import FrankWolfe
from tracenorm_torch.optim.proximal import ProximalSGD

__all__ = ["FrankWolfe", "ProximalSGD"]

publish(__name__)
