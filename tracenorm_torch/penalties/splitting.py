"""From a sum of penalties to g(x) + h(Ax), with g and h block-separable. It loads numba and SciPy."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse

from tracenorm_torch.checks import check_number
from tracenorm_torch.penalties.base import Penalty
from tracenorm_torch.penalties.groups import GroupLasso
from tracenorm_torch.penalties.separable import L1, L2, Box, ElasticNet, Lq
from tracenorm_torch.penalties.terms import LOWER, NORM, POWER, SQUARE, UPPER, Terms
from tracenorm_torch.penalties.total_variation import TotalVariation, grid_edges

Weighted = list[tuple[Penalty, float]]
_ELEMENTWISE = (L1, L2, ElasticNet, Lq, Box)
_KNOWN = (*_ELEMENTWISE, GroupLasso, TotalVariation)
_NO_PENALTY = (0.0, 0.0, 0.0, -math.inf, math.inf)


@dataclass(frozen=True)
class Coupling:
    """h(Ax). The blocks of h are runs of consecutive rows."""

    matrix: Any  # A, in SciPy's CSR form
    terms: Terms
    name: str
    is_total_variation: bool = False  # and nothing else, so that only constant vectors have Ax = 0

    def scaled(self, strength: float) -> "Coupling":
        return replace(self, terms=self.terms._replace(strength=strength))

    def dual_steps(self, curvatures: np.ndarray) -> np.ndarray:
        """For each block of h, the reciprocal of the dual's curvature, given that of each coordinate."""
        totals = self.terms.over_blocks(np.add, self.matrix.power(2) @ (1 / curvatures))
        return 1 / np.where(totals > 0, totals, 1)

    def balancing(self, gradient: np.ndarray) -> np.ndarray:
        """For total variation: the least y with gradient + Aᵀy = 0, for a gradient that sums to zero."""
        return self.matrix @ np.concatenate([[0], self._laplacian.solve(-gradient[1:])])

    @cached_property
    def _laplacian(self) -> Any:
        from scipy.sparse.linalg import splu

        return splu((self.matrix.T @ self.matrix)[1:, 1:].tocsc(), permc_spec="MMD_AT_PLUS_A")


def weighted(penalty: object, name: str = "penalty") -> Weighted:
    """A penalty, a list of them, or a mapping from penalties to their weights, checked."""
    if isinstance(penalty, Mapping):
        parts = [(part, check_number(f"the weight of {part!r}", weight, least=0)) for part, weight in penalty.items()]
    else:
        parts = [(part, 1.0) for part in (penalty if isinstance(penalty, Sequence) else [penalty]) if part is not None]
    for part, _ in parts:
        if not any(isinstance(part, kind) and type(part).value is kind.value for kind in _KNOWN):
            known = ", ".join(f"{kind.__name__}()" for kind in _KNOWN)
            raise ValueError(f"coordinate descent takes as its {name} one of tn.penalties' {known}, not {penalty!r}")
    return [(part, weight) for part, weight in parts if weight > 0 or isinstance(part, Box)]


def split(parts: Weighted, size: int, factors: np.ndarray | None, is_coupled: bool) -> tuple[Terms, Weighted]:
    """The block-separable share of a sum of penalties, and the parts left over. `factors` weigh the features."""
    simple: Weighted = [(part, weight) for part, weight in parts if isinstance(part, _ELEMENTWISE)]
    rest = [(part, weight) for part, weight in parts if not isinstance(part, _ELEMENTWISE)]
    terms = _elementwise(simple, size)
    is_radial = not terms.table[:, [NORM, POWER]].any() and not terms.has_bounds
    if len(rest) == 1 and isinstance(rest[0][0], GroupLasso) and is_radial and not is_coupled:
        ridge, terms = terms.table[0, SQUARE], _grouped(rest[0][0], rest.pop()[1], size)
        terms.table[:, SQUARE] = ridge
    if factors is None:
        return terms, rest
    if rest:
        raise ValueError(f"penalty_factor needs a separable penalty, which {_names(parts)} is not")
    by_block = terms.over_blocks(np.maximum, factors)
    if (by_block != terms.over_blocks(np.minimum, factors)).any():
        raise ValueError("penalty_factor must be the same for all features of a group")
    table = terms.full_table().copy()
    table[:, :LOWER] *= by_block[:, None]
    return terms._replace(table=table), rest


def coupling_of(parts: Weighted, size: int) -> Coupling | None:
    """A sum of penalties on a vector of this size, as h(Ax)."""
    if not parts:
        return None
    simple: Weighted = [(part, weight) for part, weight in parts if isinstance(part, _ELEMENTWISE)]
    identity = sparse.eye_array(size, format="csr")
    pieces = [Coupling(identity, _elementwise(simple, size), _names(simple))] if simple else []
    for part, weight in parts:
        if isinstance(part, GroupLasso):
            terms = _grouped(part, weight, size)
            pieces.append(Coupling(identity[terms.members], terms._replace(members=np.arange(size)), "GroupLasso"))
        elif isinstance(part, TotalVariation):
            pieces.append(_differences(part, weight, size))
    return stacked(pieces)


def stacked(couplings: Sequence[Coupling | None]) -> Coupling | None:
    """The sum of several terms h(Ax)."""
    pieces = [piece for piece in couplings if piece is not None and piece.terms.blocks]
    if len(pieces) <= 1:
        return pieces[0] if pieces else None
    starts = np.concatenate([[0], *(np.diff(piece.terms.starts) for piece in pieces)]).cumsum()
    table = np.concatenate([piece.terms.full_table() for piece in pieces])
    exponent = next((piece.terms.exponent for piece in pieces if piece.terms.table[:, POWER].any()), 2.0)
    matrix = sparse.vstack([piece.matrix for piece in pieces], format="csr")
    name = " + ".join(piece.name for piece in pieces)
    return Coupling(matrix, Terms(table, starts, np.arange(starts[-1]), exponent), name)


def _elementwise(parts: Weighted, size: int) -> Terms:
    table, exponents = np.array([_NO_PENALTY]), set()
    for part, weight in parts:
        if isinstance(part, Box):
            like = torch.zeros((), dtype=torch.float64, device="cpu").expand(size)
            lower, upper = (bound.numpy() for bound in part.bounds_like(like))
            table = np.broadcast_to(table, (max(len(table), lower.size), 5)).copy()
            table[:, LOWER], table[:, UPPER] = np.maximum(table[:, LOWER], lower), np.minimum(table[:, UPPER], upper)
        elif isinstance(part, Lq) and part.q not in (1, 2):
            table[:, POWER] += weight
            exponents.add(part.q)
        elif isinstance(part, Lq):
            table[:, NORM if part.q == 1 else SQUARE] += weight * part.q
        else:
            ratio = part.l1_ratio if isinstance(part, ElasticNet) else float(isinstance(part, L1))
            table[:, [NORM, SQUARE]] += weight * ratio, weight * (1 - ratio)
    if len(exponents) > 1:
        raise ValueError(f"a sum of penalties may hold one Lq with q other than 1 and 2, not {sorted(exponents)}")
    if (table[:, LOWER] > table[:, UPPER]).any():
        raise ValueError("the boxes have no point in common")
    return Terms.singles(table, size, *exponents)


def _grouped(penalty: GroupLasso, weight: float, size: int) -> Terms:
    owners, weights = (part.numpy() for part in penalty.layout(torch.empty(size, dtype=torch.float64, device="cpu")))
    table = np.tile(_NO_PENALTY, (len(weights), 1))
    table[:, NORM] = weight * weights
    return Terms(table, np.concatenate([[0], np.bincount(owners).cumsum()]), np.argsort(owners, kind="stable"))


def _differences(penalty: TotalVariation, weight: float, size: int) -> Coupling:
    tails, heads = grid_edges(penalty.on_grid(torch.empty(size, device="cpu")).shape[:-1])
    order, edges = np.argsort(tails, kind="stable"), np.arange(len(tails))
    identity = sparse.eye_array(size, format="csr")
    firsts = np.unique(tails[order], return_index=True)[1] if penalty.isotropic else edges
    terms = Terms(np.array([[weight, *_NO_PENALTY[1:]]]), np.append(firsts, len(edges)), edges)
    return Coupling(identity[heads[order]] - identity[tails[order]], terms, "TotalVariation", is_total_variation=True)


def _names(parts: Weighted) -> str:
    return " + ".join(type(part).__name__ for part, _ in parts)
