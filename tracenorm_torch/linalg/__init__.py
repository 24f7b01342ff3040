"""Linear operators, factored matrices and randomized decompositions."""

from tracenorm_torch.linalg.factored import Factored
from tracenorm_torch.linalg.operators import LinearOperator

__all__ = ["Factored", "LinearOperator"]
