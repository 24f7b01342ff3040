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
from tracenorm_torch.matrix.risk.free import best_free_part, free_part, joined
from tracenorm_torch.matrix.solvers.simplicial.ellipsoid import ellipsoid_search
from tracenorm_torch.matrix.solvers.simplicial.hull import Hull, empty_hull
from tracenorm_torch.matrix.solvers.simplicial.simplex import Sample, Simplex, bordered, projected_search
from tracenorm_torch.penalties.atomic import AtomicNorm


@dataclass(frozen=True)
class Search:
    """Least risk + lam · norm + ⟨tilt, W⟩ over Conv{origin, iterates, reach · atoms}."""

    lam: float
    reach: float  # the ball's radius, or the loose bound D⁺
    has_origin: bool = True
    steps: int = 10
    method: str = "projected"
    tilt: LinearOperator | None = None
    expired: Callable[[], bool] = lambda: False


@dataclass(frozen=True)
class Memory:
    """The present point is Σ shares · members + free. Its norm is at most shares @ norms."""

    hull: Hull
    free: Point
    shares: np.ndarray
    norms: np.ndarray
    is_atom: np.ndarray
    hessian: np.ndarray  # a model of the risk's, in the shares of the members that have been searched

    @classmethod
    def at(cls, risk: Risk, norm: AtomicNorm, weights: Factored, bias: Tensor | None, size: float) -> "Memory":
        """A memory of one iterate, whose norm is at most `size`."""
        hull, none = empty_hull(risk, norm), np.zeros(0)
        memory = cls(hull, free_part(risk, norm, bias), none, none, none > 0, np.zeros((0, 0)))
        return memory._with(hull.including(risk, weights), 1.0, size, False) if weights.rank else memory

    @property
    def point(self) -> Point:
        return self._point_at(self.shares)

    @property
    def norm_bound(self) -> float:
        return math.fsum(self.shares * self.norms)

    @property
    def is_searched(self) -> bool:
        return len(self.hessian) == len(self.shares)

    def with_atom(self, risk: Risk, atom: Factored | Tensor) -> "Memory":
        return self._with(self.hull.including(risk, atom), 0.0, 1.0, True)

    def with_best_free_part(self, risk: Risk) -> "Memory":
        return replace(self, free=best_free_part(risk, self.hull.point(self._placed(self.shares)), self.free)[0])

    def seen_by(self, risk: Risk) -> "Memory":
        """The same weights, with the scores of another risk's examples."""
        return replace(self, hull=self.hull.seen_by(risk), free=risk.point(self.free.weights, self.free.bias))

    def merged(self, members: np.ndarray, norm: float) -> "Memory":
        """With one more iterate, of this norm, that takes over the shares of the marked members."""
        taken = self.shares * members
        if not taken.any():
            return self
        row = self.hessian @ taken
        hessian = np.block([[self.hessian, row[:, None]], [row, row @ taken]])
        rest = replace(self, shares=self.shares - taken, hessian=hessian)
        return rest._with(self.hull.with_combination(self._placed(taken)), 1.0, norm, False)

    def keeping(self, risk: Risk, is_kept: np.ndarray) -> "Memory":
        kept = np.flatnonzero(is_kept)
        hull = self.hull.keeping(risk, torch.from_numpy(kept).to(risk.device))
        hessian = self.hessian[np.ix_(kept, kept)]
        return Memory(hull, self.free, self.shares[kept], self.norms[kept], self.is_atom[kept], hessian)

    def latest(self, risk: Risk, norm: float, iterates: int, atoms: int) -> "Memory":
        """With the present point, of this norm, as the newest iterate, and with the older members forgotten."""
        memory = self.merged(self.shares > 0, norm)
        ages = [(kind[::-1].cumsum()[::-1]) for kind in (memory.is_atom, ~memory.is_atom)]
        return memory.keeping(risk, np.where(memory.is_atom, ages[0] <= atoms, ages[1] <= iterates))

    def slopes(self, risk: Risk, shares: np.ndarray) -> tuple[float, np.ndarray]:
        """The risk at these shares, and its gradient in them. It syncs once."""
        found = risk.evaluate(self._point_at(shares))
        numbers = on_host(torch.cat([found.value[None], self.hull.slopes(risk, found).to(found.value)])).numpy()
        return float(numbers[0]), numbers[1:]

    def searched(self, risk: Risk, search: Search) -> "Memory":
        """With the best shares. The first rank searches, and the others evaluate wherever it asks."""
        if not len(self.shares):
            return self
        ranks, prices, is_late = risk.ranks, search.lam * self.norms, [False]
        if search.tilt is not None:
            prices = prices + on_host(self.hull.pairings(search.tilt)).numpy()

        def sample(shares: np.ndarray) -> Sample:
            (value, slopes), is_late[0] = self.slopes(risk, shares), search.expired()
            return Sample(shares, value + prices @ shares, slopes + prices)

        found = self.shares, self.hessian
        if ranks.is_first:
            loads = np.maximum(self.norms / search.reach, ~self.is_atom)  # an iterate outside the ball is drawn in
            eps = torch.finfo(risk.dtype).eps
            simplex = Simplex(lambda at: sample(ranks.agree(at)), loads, search.has_origin, eps, lambda: is_late[0])
            found = self._best(simplex, search, prices)
            ranks.agree(None)
        else:
            while (asked := ranks.agree(self.shares)) is not None:
                sample(asked)
        shares, hessian = ranks.agree(found)
        return replace(self, shares=shares, hessian=hessian)

    def _best(self, simplex: Simplex, search: Search, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        load = simplex.loads @ self.shares
        start = simplex.sample(self.shares / load if load > 1 or not simplex.has_origin else self.shares)
        if search.method == "ellipsoid":
            return ellipsoid_search(simplex, start), np.eye(len(self.shares))
        hessian = self.hessian
        for member in range(len(hessian), len(self.shares)):
            known = hessian.diagonal()[self.is_atom[:member]]
            slope = abs(start.gradient[member] - prices[member])
            guess = slope / known[-1] if len(known) else (abs(start.value) or 1.0) / (slope or 1.0)
            length, wanted = (guess / 10, slope / 10) if self.is_atom[member] and slope else (0.01, 0.0)
            hessian = bordered(hessian, _hessian_row(simplex, start, member, length, wanted)[: member + 1])
        return projected_search(simplex, start, hessian, search.steps)

    def _point_at(self, shares: np.ndarray) -> Point:
        return joined(self.hull.point(self._placed(shares)), self.free)

    def _placed(self, shares: np.ndarray) -> Tensor:
        return torch.from_numpy(shares).to(self.free.right.device, self.free.right.dtype)

    def _with(self, hull: Hull, share: float, norm: float, is_atom: bool) -> "Memory":
        shares, norms = np.append(self.shares, share), np.append(self.norms, norm)
        return Memory(hull, self.free, shares, norms, np.append(self.is_atom, is_atom), self.hessian)


def _hessian_row(simplex: Simplex, start: Sample, member: int, length: float, wanted: float) -> np.ndarray:
    """A finite difference along one share, over a length that changes its slope by about `wanted`, if that is set."""
    unit, least = np.eye(1, len(start.shares), member)[0], simplex.eps * (wanted or abs(start.value)) + 1e-150
    row = least / length * unit
    for _ in range(6):
        change = simplex.sample(start.shares + length * unit).gradient - start.gradient
        if not np.isfinite(change).all():
            length /= 1000
            continue
        row = (change if change[member] > least else least * unit) / length
        if not wanted or 1 / 30 <= change[member] / wanted <= 30:
            break
        length *= min(max(wanted / max(change[member], least), 1e-6), 1e4)
    return row
