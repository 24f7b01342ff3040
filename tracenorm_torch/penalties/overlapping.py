"""The latent group lasso, whose groups may overlap."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from tracenorm_torch.checks import check_count
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.linalg.small import on_host
from tracenorm_torch.penalties.atomic import AtomicNorm
from tracenorm_torch.penalties.groups import GroupLasso, listed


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
        groups = tuple(
            tuple(sorted({check_count("a feature's index", index, least=0) for index in listed("each group", group)}))
            for group in listed("groups", self.groups)
        )
        for expected, found in enumerate(sorted({index for group in groups for index in group})):
            if found != expected:
                raise ValueError(f"feature {expected} is in no group")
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
        from tracenorm_torch.penalties.shares import best_shares

        features = self.lifted(len(point))[1]
        groups, factors = self._parts.layout(features.double())
        squares = on_host(point.detach()).reshape(len(point), -1).square().sum(1)
        shares = best_shares(squares.numpy(), features.numpy(), groups.numpy(), factors.numpy(), step)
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
