"""The iterates and atoms that conditional gradient remembers, and the search among their combinations."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.base import LinearOperator
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.linalg.small import on_host
from tracenorm_torch.matrix.risk.base import Point, Risk
from tracenorm_torch.matrix.risk.free import best_free_part, free_part
from tracenorm_torch.matrix.solvers.simplicial.hull import Hull, empty_hull
from tracenorm_torch.matrix.solvers.simplicial.simplex import (
    Sample,
    Simplex,
    add_border,
    ellipsoid_search,
    projected_search,
)
from tracenorm_torch.penalties.atomic import AtomicNorm


@dataclass(frozen=True)
class Search:
    """Least risk + lam · norm + ⟨tilt, W⟩ over Conv{origin, iterates, radius · atoms}."""

    lam: float
    radius: float  # the ball's radius, or the loose bound D⁺
    has_origin: bool = True
    steps: int = 10
    method: str = "projected"
    tilt: LinearOperator | None = None
    expired: Callable[[], bool] = lambda: False


@dataclass(frozen=True)
class ActiveSet:
    """The present point is Σ weights · members + free, for convex weights. Its norm is at most weights @ norms."""

    hull: Hull
    free: Point
    weights: np.ndarray
    norms: np.ndarray
    is_atom: np.ndarray
    hessian: np.ndarray  # a model of the risk's, in the weights of the members that have been searched

    @classmethod
    def at(cls, risk: Risk, norm: AtomicNorm, start: Factored, bias: Tensor | None, size: float) -> "ActiveSet":
        """A set of one iterate, whose norm is at most `size`."""
        hull, none = empty_hull(risk, norm), np.zeros(0)
        active = cls(hull, free_part(risk, norm, bias), none, none, none > 0, np.zeros((0, 0)))
        return active._with(hull.include(risk, start), 1.0, size, False) if start.rank else active

    @property
    def point(self) -> Point:
        return self._point_at(self.weights)

    @property
    def norm_bound(self) -> float:
        return math.fsum(self.weights * self.norms)

    @property
    def is_searched(self) -> bool:
        return len(self.hessian) == len(self.weights)

    def with_atom(self, risk: Risk, atom: Factored | Tensor) -> "ActiveSet":
        return self._with(self.hull.include(risk, atom), 0.0, 1.0, True)

    def with_best_free_part(self, risk: Risk) -> "ActiveSet":
        return replace(self, free=best_free_part(risk, self.hull.point(self._place(self.weights)), self.free)[0])

    def seen_by(self, risk: Risk) -> "ActiveSet":
        """The same weights, with the scores of another risk's examples."""
        return replace(self, hull=self.hull.seen_by(risk), free=risk.point(self.free.weights, self.free.bias))

    def merge(self, members: np.ndarray, norm: float) -> "ActiveSet":
        """With one more iterate, of this norm, that takes over the weights of the marked members."""
        taken = self.weights * members
        if not taken.any():
            return self
        row = self.hessian @ taken
        hessian = np.block([[self.hessian, row[:, None]], [row, row @ taken]])
        rest = replace(self, weights=self.weights - taken, hessian=hessian)
        return rest._with(self.hull.with_combination(self._place(taken)), 1.0, norm, False)

    def keep(self, risk: Risk, is_kept: np.ndarray) -> "ActiveSet":
        kept = np.flatnonzero(is_kept)
        hull = self.hull.keep(risk, torch.from_numpy(kept).to(risk.device))
        hessian = self.hessian[np.ix_(kept, kept)]
        return ActiveSet(hull, self.free, self.weights[kept], self.norms[kept], self.is_atom[kept], hessian)

    def keep_latest(self, risk: Risk, norm: float, iterates: int, atoms: int) -> "ActiveSet":
        """With the present point, of this norm, as the newest iterate, and with the older members forgotten."""
        active = self.merge(self.weights > 0, norm)
        ages = [(kind[::-1].cumsum()[::-1]) for kind in (active.is_atom, ~active.is_atom)]
        return active.keep(risk, np.where(active.is_atom, ages[0] <= atoms, ages[1] <= iterates))

    def evaluate(self, risk: Risk, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """The risk at these weights, and its gradient in them. It syncs once."""
        found = risk.evaluate(self._point_at(weights))
        numbers = on_host(torch.cat([found.value[None], self.hull.gradient(risk, found).to(found.value)])).numpy()
        return float(numbers[0]), numbers[1:]

    def search(self, risk: Risk, search: Search) -> "ActiveSet":
        """With the best weights. The first process searches, and the others evaluate wherever it asks."""
        if not len(self.weights):
            return self
        processes, costs, is_late = risk.processes, search.lam * self.norms, [False]
        if search.tilt is not None:
            costs = costs + on_host(self.hull.pairings(search.tilt)).numpy()

        def sample(weights: np.ndarray) -> Sample:
            value, gradient = self.evaluate(risk, weights)
            is_late[0] = search.expired()
            return Sample(weights, value + costs @ weights, gradient + costs)

        found = self.weights, self.hessian
        if processes.is_first:
            loads = np.maximum(self.norms / search.radius, ~self.is_atom)  # an iterate outside the ball is drawn in
            eps = torch.finfo(risk.dtype).eps
            simplex = Simplex(lambda at: sample(processes.agree(at)), loads, search.has_origin, eps, lambda: is_late[0])
            found = self._minimize(simplex, search, costs)
            processes.agree(None)
        else:
            while (asked := processes.agree(self.weights)) is not None:
                sample(asked)
        weights, hessian = processes.agree(found)
        return replace(self, weights=weights, hessian=hessian)

    def _minimize(self, simplex: Simplex, search: Search, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        load = simplex.loads @ self.weights
        start = simplex.sample(self.weights / load if load > 1 or not simplex.has_origin else self.weights)
        if search.method == "ellipsoid":
            return ellipsoid_search(simplex, start), np.eye(len(self.weights))
        hessian = self.hessian
        for member in range(len(hessian), len(self.weights)):
            known = hessian.diagonal()[self.is_atom[:member]]
            slope = abs(start.gradient[member] - costs[member])
            guess = slope / known[-1] if len(known) else (abs(start.value) or 1.0) / (slope or 1.0)
            length, wanted = (guess / 10, slope / 10) if self.is_atom[member] and slope else (0.01, 0.0)
            hessian = add_border(hessian, _hessian_row(simplex, start, member, length, wanted)[: member + 1])
        return projected_search(simplex, start, hessian, search.steps)

    def _point_at(self, weights: np.ndarray) -> Point:
        return self.hull.point(self._place(weights)).plus(self.free)

    def _place(self, weights: np.ndarray) -> Tensor:
        return torch.from_numpy(weights).to(self.free.right.device, self.free.right.dtype)

    def _with(self, hull: Hull, weight: float, norm: float, is_atom: bool) -> "ActiveSet":
        weights, norms = np.append(self.weights, weight), np.append(self.norms, norm)
        return ActiveSet(hull, self.free, weights, norms, np.append(self.is_atom, is_atom), self.hessian)


def _hessian_row(simplex: Simplex, start: Sample, member: int, length: float, wanted: float) -> np.ndarray:
    """A finite difference along one weight, over a length that changes its slope by about `wanted`, if that is set."""
    unit, least = np.eye(1, len(start.weights), member)[0], simplex.eps * (wanted or abs(start.value)) + 1e-150
    row = least / length * unit
    for _ in range(6):
        change = simplex.sample(start.weights + length * unit).gradient - start.gradient
        if not np.isfinite(change).all():
            length /= 1000
            continue
        row = (change if change[member] > least else least * unit) / length
        if not wanted or 1 / 30 <= change[member] / wanted <= 30:
            break
        length *= min(max(wanted / max(change[member], least), 1e-6), 1e4)
    return row
