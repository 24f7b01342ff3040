"""The group lasso."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from tracenorm_torch.checks import check_count, check_number
from tracenorm_torch.penalties.atomic import AtomicNorm
from tracenorm_torch.penalties.base import TableRows


@dataclass(frozen=True)
class GroupLasso(AtomicNorm):
    """Σ weight · ‖β_group‖, over groups that hold each feature once (Yuan and Lin, 2006).

    A matrix's features are its rows.

    Args:
        groups: Lists of feature indices, a label for each feature, or the size of consecutive groups. By default each
            feature is a group.
        weights: A positive number for each group (for labels, in their sorted order), 1 by default.

    Examples:
        >>> import torch, tracenorm_torch as tn
        >>> float(tn.penalties.GroupLasso([[0, 1], [2]])(torch.tensor([3.0, 4.0, -1.0])))
        6.0
    """

    groups: int | Sequence[int] | Sequence[str] | Sequence[Sequence[int]] | None = None
    weights: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if self.groups is not None:
            object.__setattr__(self, "groups", _checked_groups(self.groups))
        if self.weights is not None:
            weights = listed("weights", self.weights)
            object.__setattr__(self, "weights", tuple(check_number("a group's weight", w, above=0) for w in weights))

    def value(self, weights: Tensor) -> Tensor:
        members, factors = self.layout(weights)
        return (factors * group_norms(weights, members, len(factors))).sum()

    def prox(self, point: Tensor, step: float | Tensor) -> Tensor:
        """Shrink each group's norm by step · weight. A tensor of steps must be constant within each group."""
        members, factors = self.layout(point)
        shape = (-1, *[1] * (point.ndim - 1))
        norms = group_norms(point, members, len(factors))[members].reshape(shape)
        kept = (norms - step * factors[members].reshape(shape)).clamp(min=0)
        return point * (kept / norms.masked_fill(norms == 0, 1)).to(point.dtype)

    def oracle(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """One group, against the gradient where its norm is largest for the group's weight, and that ratio."""
        members, factors = self.layout(gradient)
        scale = gradient.abs().max().clamp(min=torch.finfo(gradient.dtype).tiny)  # keeps squares within range
        unit = gradient / scale
        norms = group_norms(unit, members, len(factors))
        largest, group = (norms / factors).max(0, keepdim=True)
        shares = (members == group) / (norms[group].clamp(min=1e-20) * factors[group])
        return (-unit * shares.reshape(-1, *[1] * (gradient.ndim - 1))).to(gradient.dtype), largest[0] * scale

    def row_scales(self, scales: Tensor) -> Tensor:
        members, factors = self.layout(scales)
        return torch.zeros_like(factors).scatter_reduce_(0, members, scales, "amax")[members]

    def tabulate(self, features: int) -> TableRows:
        members, factors = self.layout(torch.empty(features, dtype=torch.float64, device="cpu"))
        return TableRows(norm=factors.numpy(), blocks=members.numpy())

    def layout(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The group of each of the point's rows (d,) and each group's weight (groups,), on the point's device."""
        rows = len(point)
        if self.groups is None or isinstance(self.groups, int):
            size = self.groups or 1
            members, count = torch.arange(rows, device=point.device) // size, -(-rows // size)
        else:
            members, count = self._members.to(point.device), len(self.groups)
            if len(members) != rows:
                raise ValueError(f"the groups hold {len(members)} features, but there are {rows}")
        if self.weights is not None and len(self.weights) != count:
            raise ValueError(f"GroupLasso has {len(self.weights)} weights for {count} groups")
        return members, point.new_ones(count) if self.weights is None else point.new_tensor(self.weights)

    @cached_property
    def _members(self) -> Tensor:
        groups: Any = self.groups
        group_of = {feature: index for index, group in enumerate(groups) for feature in group}
        return torch.tensor([group_of[feature] for feature in range(len(group_of))], device="cpu")


def group_norms(point: Tensor, members: Tensor, count: int) -> Tensor:
    """The Euclidean norm of each group of rows, in float32 at least. Its gradient at a zero group is zero."""
    squares = point.to(torch.promote_types(point.dtype, torch.float32)).square()
    squares = squares.new_zeros(count).index_add(0, members, squares if point.ndim == 1 else squares.flatten(1).sum(1))
    return squares.masked_fill(squares == 0, 1).sqrt().masked_fill(squares == 0, 0)


def _checked_groups(groups: Any) -> int | tuple[tuple[int, ...], ...]:
    if isinstance(groups, Integral):
        return check_count("the size of groups", groups)
    entries = listed("groups", groups)
    if all(isinstance(entry, Integral) for entry in entries) or all(isinstance(entry, str) for entry in entries):
        features_of: dict[Any, list[int]] = {label: [] for label in sorted(set(entries))}
        for feature, label in enumerate(entries):
            features_of[label].append(feature)
        entries = list(features_of.values())
    checked = index_lists(entries)
    for expected, found in enumerate(sorted(index for group in checked for index in group)):
        if found != expected:
            raise ValueError(f"feature {found} is in the groups twice: for groups that overlap use OverlappingGroups")
    return checked


def index_lists(groups: Any) -> tuple[tuple[int, ...], ...]:
    """Groups as lists of feature indices, checked to leave no feature out."""
    checked = tuple(
        tuple(check_count("a feature's index", index, least=0) for index in listed("each group", group))
        for group in listed("groups", groups)
    )
    for expected, found in enumerate(sorted({index for group in checked for index in group})):
        if found != expected:
            raise ValueError(f"feature {expected} is in no group")
    return checked


def listed(name: str, values: Any) -> list[Any]:
    values = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(values, list | tuple | range) or not values:
        raise ValueError(f"{name} must be a list that is not empty, not {values!r}")
    return list(values)
