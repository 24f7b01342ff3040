"""Norms that conditional gradient can use."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.base import LinearOperator
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.penalties.base import Penalty

_CLOSED_FORMS = ("oracle", "prox", "atom", "dual_norm", "of_factors", "lifted")


@dataclass(frozen=True)
class DualNorm:
    """An upper bound on the largest ⟨−gradient, W⟩ over the unit ball."""

    upper: float
    probabilistic: bool = False
    leading: Tensor | None = None  # a warm start for the next call


class Atom(NamedTuple):
    """What a solver gets from the oracle."""

    weights: Factored | Tensor  # (d, k), in the unit ball; factored if the norm `is_low_rank`
    slope: Tensor  # ⟨−gradient, weights⟩, which estimates the dual norm from below
    leading: Tensor | None = None  # a warm start for the next call


class AtomicNorm(Penalty):
    """A norm known through its linear minimisation oracle. To add one, subclass this and write `oracle`.

    The unit ball may be cut by a cone. `value` is optional: without it a solver charges the weights that it gave to
    the atoms, which bound the norm from above. With a `prox(point, step)` as well, proximal gradient applies.

    Attributes:
        is_low_rank: Whether atoms have rank one, so that weights are best kept as thin factors.

    Examples:
        >>> import torch, tracenorm_torch as tn
        >>> class Maximum(tn.penalties.AtomicNorm):
        ...     def oracle(self, gradient):
        ...         return -gradient.sign(), gradient.abs().sum()
        >>> Maximum().oracle(torch.tensor([2.0, -1.0]))
        (tensor([-1.,  1.]), tensor(3.))
    """

    is_low_rank: ClassVar[bool] = False

    @abstractmethod
    def oracle(self, gradient: Tensor) -> tuple[Tensor, Tensor | float]:
        """The atom that minimises ⟨gradient, atom⟩ over the unit ball, and an upper bound on the dual norm.

        The gradient and the atom are dense, of the weights' shape. The atom may be inexact, if it is in the ball. The
        bound must be at least the largest ⟨−gradient, W⟩ over the ball: certificates rest on it.
        """

    def value(self, weights: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} has only an oracle: define value(weights) to measure weights")

    @property
    def has_value(self) -> bool:
        """Whether the norm defines `value`."""
        return type(self).value is not AtomicNorm.value

    def of_factors(self, weights: Factored) -> float:
        """The norm of factored weights."""
        return float(self.value(weights.to_dense()))

    def tightened(self, weights: Factored, bound: float) -> float:
        """The norm if it is quick to find, and else the solver's upper `bound` on it."""
        return self.of_factors(weights) if self.has_value else bound

    def free_direction(self, features: int) -> Tensor | None:
        """A (d,) vector that any column of the weights may gain at no cost, or None. The oracle leaves it out."""
        return None

    def lifted(self, features: int) -> tuple["AtomicNorm", Tensor | None]:
        """A latent norm as a simpler one, on copies of rows that sum to the weights; and each copy's feature.

        A norm without a latent form gives itself and None.
        """
        return self, None

    def latent(self, weights: Tensor) -> Tensor:
        """The weights as the copies of `lifted` that have the least norm."""
        return weights

    def row_scales(self, scales: Tensor) -> Tensor | None:
        """The least scales above these by which a prox's step may be divided, row by row. None if it takes only one."""
        return None

    def repeated_prox(self) -> Callable[[Tensor, Any, float], Tensor]:
        """The prox for a run of nearby points: a function of a point, a step and a sufficient relative accuracy."""
        return lambda point, step, accuracy: self.prox(point, step)  # type: ignore[attr-defined]

    def atom(self, gradient: LinearOperator, generator: torch.Generator, start: Tensor | None = None) -> Atom:
        """The oracle as a solver calls it at every step: quick, warm-started, and with no promise of a bound."""
        dense = gradient.to_dense()
        atom = self._call_oracle(dense)[0]
        return Atom(atom, -(dense * atom).sum())

    def dual_norm(
        self, gradient: LinearOperator, generator: torch.Generator, slack: float, budget: int, start: Tensor | None
    ) -> DualNorm:
        """A proven upper bound on the dual norm, within a factor 1 + slack of it, in about `budget` bytes.

        `start` is the `leading` vectors of an earlier call. An oracle whose atom contradicts its bound is refused.
        """
        dense = gradient.to_dense()
        atom, bound = self._call_oracle(dense)
        terms = dense * atom
        upper, reached, size = torch.stack([bound, -terms.sum(), terms.abs().sum()]).tolist()
        if not upper >= reached - size * torch.finfo(dense.dtype).eps ** 0.5:
            raise ValueError(
                f"{type(self).__name__}.oracle gave {upper:.6g} as a bound on the dual norm, "
                f"but its own atom reaches {reached:.6g}"
            )
        if reached < -size / 2:
            raise ValueError(f"{type(self).__name__}.oracle must minimise ⟨gradient, atom⟩: change its atom's sign")
        return DualNorm(max(upper, reached, 0.0))

    def precise_dual_norm(
        self, gradient: LinearOperator, generator: torch.Generator, budget: int
    ) -> tuple[float, Tensor | None]:
        """The dual norm to working precision, which need not be a proven bound; and a warm start or None."""
        found = self.dual_norm(gradient, generator, 1e-9, budget, None)
        return found.upper, found.leading

    def _call_oracle(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        match self.oracle(gradient.clone(memory_format=torch.contiguous_format)):
            case (Tensor() as atom, bound) if atom.shape == gradient.shape:
                return atom.to(gradient), torch.as_tensor(bound, dtype=gradient.dtype, device=gradient.device)
        raise ValueError(
            f"{type(self).__name__}.oracle must return a pair: an atom of shape {tuple(gradient.shape)}, "
            "and a bound on the dual norm"
        )


def check_norm(norm: AtomicNorm) -> None:
    """Refuse a subclass that changes a built-in norm's value and keeps its closed forms: bounds would be false."""
    kind = type(norm)
    for base in kind.__mro__:
        if base is not AtomicNorm and base.__module__.startswith(__package__) and "oracle" in vars(base):
            kept = [name for name in _CLOSED_FORMS if name in vars(base) and getattr(kind, name) is vars(base)[name]]
            if kind.value is not vars(base)["value"] and kept:
                raise ValueError(
                    f"{kind.__name__} changes the value of {base.__name__} but inherits its {', '.join(kept)}, "
                    "which describe another norm: subclass AtomicNorm instead"
                )
