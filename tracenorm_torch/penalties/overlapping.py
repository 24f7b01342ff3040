"""The latent group lasso, whose groups may overlap."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.linalg.small import on_host
from tracenorm_torch.penalties.atomic import AtomicNorm
from tracenorm_torch.penalties.groups import GroupLasso, index_lists, listed

_GAP = 1e-13  # relative, at which the interior-point method stops
_MOST_STEPS = 200


@dataclass(frozen=True)
class OverlappingGroups(AtomicNorm):
    """The least Σ weight · ‖part‖ over ways to write the weights as a sum of parts, each within one group.

    This is the latent group lasso (Jacob, Obozinski and Vert, 2009). The features in use are a union of groups.
    A matrix's features are its rows.

    Args:
        groups: Lists of feature indices, which together cover every feature.
        weights: A positive number for each group, 1 by default.
    """

    groups: Sequence[Sequence[int]]
    weights: Sequence[float] | None = None

    def __post_init__(self) -> None:
        groups = tuple(tuple(sorted(set(group))) for group in index_lists(self.groups))
        object.__setattr__(self, "groups", groups)
        if self.weights is not None and len(listed("weights", self.weights)) != len(groups):
            raise ValueError(f"OverlappingGroups has {len(self.weights)} weights for {len(groups)} groups")
        object.__setattr__(self, "weights", self._parts.weights)

    def value(self, weights: Tensor) -> Tensor:
        return self._parts.value(self.latent(weights))

    def prox(self, point: Tensor, step: float | Tensor) -> Tensor:
        """Minimise step · penalty(x) + ‖x − point‖² / 2, for one step size, on the host."""
        return self._summed(self._split(point, float(step)), point) if float(step) else point.clone()

    def oracle(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """One group, against the gradient where its norm is largest for the group's weight, and that ratio."""
        part, bound = self._parts.oracle(gradient[self.lifted(len(gradient))[1].to(gradient.device)])
        return self._summed(part, gradient), bound

    def tightened(self, weights: Factored, bound: float) -> float:
        return bound

    def lifted(self, features: int) -> tuple[AtomicNorm, Tensor]:
        if features != self._count:
            raise ValueError(f"the groups hold {self._count} features, but there are {features}")
        return self._parts, self._features

    def latent(self, weights: Tensor) -> Tensor:
        return self._split(weights, 0.0)

    def _split(self, point: Tensor, step: float) -> Tensor:
        """The parts of the prox, one under another. At step 0 they sum to the point."""
        features = self.lifted(len(point))[1]
        groups, factors = self._parts.layout(features.double())
        squares = on_host(point.detach()).reshape(len(point), -1).square().sum(1)
        shares = _best_shares(squares.numpy(), features.numpy(), groups.numpy(), factors.numpy(), step)
        return point[features.to(point.device)] * torch.from_numpy(shares).to(point).view(-1, *[1] * (point.ndim - 1))

    def _summed(self, parts: Tensor, like: Tensor) -> Tensor:
        return torch.zeros_like(like).index_add(0, self._features.to(like.device), parts)

    @cached_property
    def _features(self) -> Tensor:
        return torch.tensor([index for group in self.groups for index in group], device="cpu")

    @cached_property
    def _count(self) -> int:
        return 1 + max(max(group) for group in self.groups)

    @cached_property
    def _parts(self) -> GroupLasso:
        return GroupLasso([label for label, group in enumerate(self.groups) for _ in group], self.weights)


def _best_shares(
    squares: np.ndarray, features: np.ndarray, groups: np.ndarray, weights: np.ndarray, step: float
) -> np.ndarray:
    """For each (feature, group) pair, the share of the feature that the prox gives to the group's part.

    With ηᵍ the part's norm over its weight and Hᵢ the sum of η over the groups of feature i, the share is
    ηᵍ / (step + Hᵢ), and η ≥ 0 minimises Σ squaresᵢ / (step + Hᵢ) + Σ weightᵍ² ηᵍ. An interior-point method finds it.
    """
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    if not (scale := np.sqrt(squares.max())) > 0:
        return np.zeros(len(features))
    squares, step, costs = squares / scale**2, step / scale, weights**2
    members = sparse.csr_array((np.ones(len(features)), (features, groups)))
    sizes, duals = np.sqrt(members.T @ squares + 1e-6) / weights, costs.copy()
    for _ in range(_MOST_STEPS):
        totals = step + members @ sizes
        gradient, value = costs - members.T @ (squares / totals**2), squares @ (1 / totals) + costs @ sizes
        if sizes @ (duals + np.abs(gradient)) <= _GAP * value and (gradient >= -1e-9 * costs).all():
            break
        barrier = 0.1 * max(sizes @ duals, 0.1 * sizes @ np.abs(gradient), 1e-3 * _GAP * value) / len(sizes)
        hessian = members.T @ sparse.diags_array(2 * squares / totals**3) @ members
        diagonal = sparse.diags_array(duals / sizes + 1e-14 * hessian.diagonal())
        move = np.atleast_1d(spsolve((hessian + diagonal).tocsc(), barrier / sizes - gradient))
        dual_move = barrier / sizes - duals - duals * move / sizes
        # The objective has a pole where a total vanishes, so no total may fall by more than half.
        length = min(_room(sizes, move, 0.99), _room(totals * (squares > 0), members @ move * (squares > 0), 0.5))
        sizes, duals = sizes + length * move, duals + _room(duals, dual_move, 0.99) * dual_move
    if step:
        sizes = np.where(duals > 1e-5 * costs, 0.0, sizes)  # a group with slack is exactly zero
    return sizes[groups] / (step + members @ sizes)[features]


def _room(values: np.ndarray, move: np.ndarray, share: float) -> float:
    """The longest step, up to 1, that takes at most this share off any value."""
    return float(np.min(share * values[move < 0] / -move[move < 0], initial=1.0))
