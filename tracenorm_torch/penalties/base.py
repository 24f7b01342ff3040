"""What every penalty has, and the forms in which it may describe itself to the vector solvers."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from tracenorm_torch.penalties.derivatives import Derivatives


@dataclass(frozen=True)
class TableRows:
    """Σ over blocks of norm · r + square · r² / 2 + power · r^exponent, where r is the block's Euclidean norm.

    `norm` and the bounds may have a number for each block. Only blocks of one coefficient may have bounds.
    """

    norm: float | np.ndarray = 0.0
    square: float = 0.0
    power: float = 0.0
    exponent: float = 2.0
    lower: float | np.ndarray = -math.inf
    upper: float | np.ndarray = math.inf
    blocks: np.ndarray | None = None  # each entry's block, counting from 0; by default each entry is a block
    edges: tuple[np.ndarray, np.ndarray] | None = None  # if given, the entries are β[heads] − β[tails], not β


class Penalty(ABC):
    """A convex function of the weights. To add one, subclass this and write `value`.

    `tn.newton_path` needs nothing more. For `tn.fit_linear` the penalty must be a sum over single coefficients, with a
    method `prox(point, step)` that returns the minimiser of step · penalty(x) + ‖x − point‖² / 2. With a method
    `conjugate(duals)` too, which returns the supremum of ⟨duals, x⟩ − penalty(x), the fit has a certificate.

    Examples:
        >>> import torch, tracenorm_torch as tn
        >>> class Doubled(tn.penalties.Penalty):
        ...     def value(self, weights):
        ...         return 2 * weights.abs().sum()
        ...     def prox(self, point, step):
        ...         return torch.nn.functional.softshrink(point, 2 * step)
        >>> float(Doubled()(torch.tensor([1.0, -2.0])))
        6.0
    """

    @abstractmethod
    def value(self, weights: Tensor) -> Tensor:
        """The penalty of dense weights, (d,) or (d, k), as a scalar tensor. It is infinite outside any constraint."""

    def __call__(self, weights: Tensor) -> Tensor:
        return self.value(weights)

    def tabulate(self, features: int) -> TableRows | None:
        """The penalty of a vector as coordinate descent's compiled loops read it, or None if it has no such form."""
        return None

    def differentiate(self, features: int) -> Derivatives:
        """The penalty of a vector as Newton paths need it: its kinks, and by default autograd for the rest."""
        if has_built_in_value(self):
            raise ValueError(
                "Newton paths take L1, L2, ElasticNet, Lq, QuadraticForm or a twice differentiable penalty of your "
                f"own, not {type(self).__name__}: use tn.fit_linear for it, or tn.fit_path for a matrix norm"
            )
        return Derivatives(self, features)


def has_built_in_value(penalty: Penalty) -> bool:
    return str(getattr(penalty.value, "__module__", None)).startswith(f"{__package__}.")


def has_own(penalty: Penalty, method: str) -> bool:
    """Whether the penalty has this method, and did not inherit it from a class with another `value`."""
    if method in vars(penalty):
        return True
    owner = next((kind for kind in type(penalty).__mro__ if method in vars(kind)), None)
    if owner is None or not callable(getattr(penalty, method)):
        return False
    value = getattr(owner, "value", None)
    if value is None or getattr(value, "__isabstractmethod__", False):
        return True
    return value is type(penalty).value and "value" not in vars(penalty)


def differentiate(penalty: object, features: int) -> Derivatives:
    """The penalty's own derivatives, or autograd's where those would describe its parent."""
    if not isinstance(penalty, Penalty):
        raise ValueError(f"penalty must be an instance of tn.penalties.Penalty, such as L1(), not {penalty!r}")
    if has_own(penalty, "differentiate"):
        return penalty.differentiate(features)
    return Derivatives(penalty, features)
