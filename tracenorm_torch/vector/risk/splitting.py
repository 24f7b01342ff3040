"""From a sum of penalties to g(x) + h(Ax), with g and h block-separable. It loads numba and SciPy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from tracenorm_torch.checks import check_number
from tracenorm_torch.penalties.base import Penalty, TableRows, has_built_in_value, has_own
from tracenorm_torch.vector.risk.prox_penalty import ProxPenalty
from tracenorm_torch.vector.risk.table import LOWER, NORM, POWER, SQUARE, UPPER, TabulatedPenalty

SeparablePenalty = TabulatedPenalty | ProxPenalty
_BUILT_IN = "L1(), L2(), ElasticNet(), Lq(), Box(), GroupLasso(), TotalVariation()"


class Summand(NamedTuple):
    """One penalty of a weighted sum. It has no `rows` if it is known only by its prox."""

    penalty: Penalty
    weight: float
    rows: TableRows | None

    @property
    def is_elementwise(self) -> bool:
        return self.rows is not None and self.rows.blocks is None and self.rows.edges is None


@dataclass(frozen=True)
class Coupling:
    """h(Ax). The blocks of h are runs of consecutive rows."""

    matrix: Any  # A, in SciPy's CSR form
    penalty: TabulatedPenalty
    name: str
    is_total_variation: bool = False  # and nothing else, so that only constant vectors have Ax = 0

    def with_strength(self, strength: float) -> "Coupling":
        return replace(self, penalty=self.penalty.with_strength(strength))

    def dual_steps(self, curvatures: np.ndarray) -> np.ndarray:
        """For each block of h, the reciprocal of the dual's curvature, given that of each coordinate."""
        totals = self.penalty.over_blocks(np.add, self.matrix.power(2) @ (1 / curvatures))
        return 1 / np.where(totals > 0, totals, 1)

    def balance(self, gradient: np.ndarray) -> np.ndarray:
        """For total variation: the least y with gradient + Aᵀy = 0, for a gradient that sums to zero."""
        return self.matrix @ np.concatenate([[0], self._laplacian.solve(-gradient[1:])])

    @cached_property
    def _laplacian(self) -> Any:
        from scipy.sparse.linalg import splu

        return splu((self.matrix.T @ self.matrix)[1:, 1:].tocsc(), permc_spec="MMD_AT_PLUS_A")


def list_summands(penalty: object, size: int, name: str = "penalty") -> list[Summand]:
    """A penalty, a list of them, or a mapping from penalties to their weights, checked, for `size` coefficients."""
    if isinstance(penalty, Mapping):
        parts = [(part, check_number(f"the weight of {part!r}", weight, least=0)) for part, weight in penalty.items()]
    else:
        parts = [(part, 1.0) for part in (penalty if isinstance(penalty, Sequence) else [penalty]) if part is not None]
    summands = []
    for part, weight in parts:
        # An inherited table would describe the parent's value.
        rows = part.tabulate(size) if isinstance(part, Penalty) and has_own(part, "tabulate") else None
        if rows is None:
            _check_has_prox(part, name, penalty)
        if weight > 0 or (rows is not None and (np.isfinite(rows.lower).any() or np.isfinite(rows.upper).any())):
            summands.append(Summand(part, weight, rows))
    return summands


def split_separable(
    parts: list[Summand], size: int, factors: np.ndarray | None, is_coupled: bool
) -> tuple[SeparablePenalty, list[Summand]]:
    """The block-separable share of a sum of penalties, and the parts left over. `factors` weigh the features."""
    if own := [part for part in parts if part.rows is None]:
        if len(parts) > 1:
            raise ValueError(
                f"a penalty of your own must stand alone: write {_join_names(parts)} as one, with its prox"
            )
        return ProxPenalty(own[0].penalty, size, own[0].weight, factors), []
    penalty = _add_elementwise([part for part in parts if part.is_elementwise], size)
    rest = [part for part in parts if not part.is_elementwise]
    is_ridge = not penalty.table[:, [NORM, POWER]].any() and not penalty.has_bounds
    if len(rest) == 1 and rest[0].rows is not None and rest[0].rows.edges is None and is_ridge and not is_coupled:
        ridge, penalty = penalty.table[0, SQUARE], _tabulate_blocks(rest.pop(), size)
        penalty.table[:, SQUARE] += ridge
    if factors is None:
        return penalty, rest
    if rest:
        raise ValueError(f"penalty_factor needs a separable penalty, which {_join_names(parts)} is not")
    by_block = penalty.over_blocks(np.maximum, factors)
    if (by_block != penalty.over_blocks(np.minimum, factors)).any():
        raise ValueError("penalty_factor must be the same for all features of a group")
    table = penalty.full_table().copy()
    table[:, :LOWER] *= by_block[:, None]
    return penalty._replace(table=table), rest


def make_coupling(parts: list[Summand], size: int) -> Coupling | None:
    """A sum of tabulated penalties on a vector of this size, as h(Ax)."""
    if not parts:
        return None
    simple = [part for part in parts if part.is_elementwise]
    identity = sparse.eye_array(size, format="csr")
    pieces = [Coupling(identity, _add_elementwise(simple, size), _join_names(simple))] if simple else []
    for part in parts:
        if part.rows is not None and not part.is_elementwise:
            edges = part.rows.edges
            matrix = identity if edges is None else identity[edges[1]] - identity[edges[0]]
            penalty = _tabulate_blocks(part, matrix.shape[0])
            in_order = penalty._replace(members=np.arange(matrix.shape[0]))
            pieces.append(Coupling(matrix[penalty.members], in_order, _join_names([part]), edges is not None))
    return stack_couplings(pieces)


def stack_couplings(couplings: Sequence[Coupling | None]) -> Coupling | None:
    """The sum of several terms h(Ax)."""
    pieces = [piece for piece in couplings if piece is not None and piece.penalty.blocks]
    if len(pieces) <= 1:
        return pieces[0] if pieces else None
    starts = np.concatenate([[0], *(np.diff(piece.penalty.starts) for piece in pieces)]).cumsum()
    table = np.concatenate([piece.penalty.full_table() for piece in pieces])
    exponent = next((piece.penalty.exponent for piece in pieces if piece.penalty.table[:, POWER].any()), 2.0)
    matrix = sparse.vstack([piece.matrix for piece in pieces], format="csr")
    name = " + ".join(piece.name for piece in pieces)
    return Coupling(matrix, TabulatedPenalty(table, starts, np.arange(starts[-1]), exponent), name)


def _check_has_prox(part: object, name: str, given: object) -> None:
    """Refuse a penalty that has no table, unless it is a user's own g with a prox of its own."""
    if not isinstance(part, Penalty) or has_built_in_value(part) or name != "penalty":
        own = ", or a separable penalty of your own" if name == "penalty" else ""
        raise ValueError(f"coordinate descent takes as its {name} one of tn.penalties' {_BUILT_IN}{own}, not {given!r}")
    if not has_own(part, "prox"):
        inherited = ": the one that it inherits belongs to another value" if hasattr(part, "prox") else ""
        raise ValueError(f"coordinate descent needs {type(part).__name__} to define prox(point, step){inherited}")


def _make_table(part: Summand) -> np.ndarray:
    """(blocks, 5), or (1, 5) if all blocks are alike."""
    rows, weight = part.rows, part.weight
    assert rows is not None
    columns = weight * rows.norm, weight * rows.square, weight * rows.power, rows.lower, rows.upper
    table = np.empty((max(getattr(column, "size", 1) for column in columns), len(columns)))
    for index, column in enumerate(columns):
        table[:, index] = column
    return table


def _add_elementwise(parts: list[Summand], size: int) -> TabulatedPenalty:
    total = np.array([[0.0, 0.0, 0.0, -np.inf, np.inf]])
    for table in map(_make_table, parts):
        lower = np.maximum(total[:, LOWER], table[:, LOWER])
        upper = np.minimum(total[:, UPPER], table[:, UPPER])
        total = np.column_stack([total[:, :LOWER] + table[:, :LOWER], lower, upper])
    exponents = {part.rows.exponent for part in parts if part.rows is not None and part.rows.power}
    if len(exponents) > 1:
        raise ValueError(f"a sum of penalties may hold one Lq with q other than 1 and 2, not {sorted(exponents)}")
    if (total[:, LOWER] > total[:, UPPER]).any():
        raise ValueError("the boxes have no point in common")
    starts = np.arange(size + 1)
    return TabulatedPenalty(total, starts, starts[:-1], *exponents)


def _tabulate_blocks(part: Summand, size: int) -> TabulatedPenalty:
    assert part.rows is not None
    owners = np.arange(size) if part.rows.blocks is None else part.rows.blocks
    starts = np.concatenate([[0], np.bincount(owners).cumsum()])
    return TabulatedPenalty(_make_table(part), starts, np.argsort(owners, kind="stable"), part.rows.exponent)


def _join_names(parts: list[Summand]) -> str:
    return " + ".join(type(part.penalty).__name__ for part in parts)
