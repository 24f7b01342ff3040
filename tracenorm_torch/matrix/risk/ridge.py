"""The dual bound where a ridge stands beside the trace norm.

Split the gradient as G = E + rest. The conjugate of lam·‖·‖ + ridge·‖·‖²_F / 2 at c·G is at most c²·‖E‖²_F / (2·ridge)
once c·‖rest‖₂ ≤ lam. With E the part of G above lam, no shrinking is needed, and the gap is of second order in the
error. With E = 0 it is the usual bound. Cutting G at a level between the two may be better than either.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tracenorm_torch.linalg.bounds.gram import dense_if_wide, gram_matrix
from tracenorm_torch.linalg.bounds.spectral_bound import spectral_bound, suits_gram_matrix
from tracenorm_torch.linalg.decompositions.power import starting_block, triplets_along
from tracenorm_torch.linalg.operators.base import LinearOperator, Sum
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.linalg.operators.rows import Dense
from tracenorm_torch.linalg.small import check_products, eigh, on_host, orthonormalize, placed, without
from tracenorm_torch.matrix.risk.base import Point, Risk
from tracenorm_torch.matrix.risk.formulations import DualValue, Formulation
from tracenorm_torch.penalties.atomic import DualNorm
from tracenorm_torch.runtime.kernels import product

_LEVELS = 64  # tried between lam and the top singular value
_WIDTH = 32  # of the block of leading vectors, if none are given


class Split(NamedTuple):
    """Upper bounds on the two parts of a gradient."""

    excess: float  # ‖E‖_F
    rest: float  # ‖G − E‖₂


def ridge_bound(form: Formulation, dual_value: DualValue, split: Split) -> float:
    def less_conjugate(shrink: float) -> float:
        return dual_value(shrink) - (shrink * split.excess) ** 2 / (2 * form.ridge)

    return form.lower_bound(less_conjugate, split.rest)


def best_split(form: Formulation, singular_values: Tensor, pairing: float) -> Split:
    """The cut of a gradient with these singular values that is best by the tangent of D. `pairing` is ⟨G, W⟩."""
    lam, top = form.given_lam or 0.0, float(singular_values.max())
    if not 0 < lam < top:
        return _cut(singular_values, min(lam, top))
    above = torch.logspace(-6, 0, _LEVELS, dtype=torch.float64, device="cpu") * (top - lam)
    splits = [_cut(singular_values, level) for level in (lam, *(lam + above).tolist())]
    return max(splits, key=lambda split: ridge_bound(form, lambda shrink: -shrink * pairing, split))


def split_gradient(
    risk: Risk,
    form: Formulation,
    point: Point,
    gradient: LinearOperator,
    generator: torch.Generator,
    slack: float,
    start: Tensor | None,
) -> tuple[list[Split], DualNorm]:
    """Proven splits of the gradient at a point, and what was learnt of its spectrum. `start` spans its top part."""
    lam = form.given_lam or 0.0
    if lam == 0:
        size = float(torch.linalg.vector_norm(gradient.to_dense(), dtype=torch.float64))
        return [Split(risk.processes.agree(size), 0.0)], DualNorm(size)
    start = starting_block(gradient, _WIDTH, generator) if start is None else start
    if by_gram := suits_gram_matrix(gradient, slack, risk.budget, start.shape[1]):
        gradient = dense_if_wide(gradient, risk.budget)
    in_right = gradient.rmatmul(point.left) if isinstance(gradient, Dense) else risk.evaluate(point).in_right
    (pairing,) = risk.processes.read((in_right * point.right).sum())
    if by_gram:
        values, leading = _all_singular_values(gradient, risk.budget, start.shape[1])
        values = risk.processes.agree(values)
        splits = {best_split(form, values, pairing), _cut(values, min(lam, float(values[0])))}
        return sorted(splits), DualNorm(float(values[0]), False, leading)
    excess, size = _leading_excess(gradient, form, pairing, start)
    rest = Sum((1.0, gradient), (-1.0, excess))
    rest.peers = gradient.peers
    bound = spectral_bound(rest, generator, slack, risk.budget, start, start.shape[1])
    return [risk.processes.agree(Split(size, bound.upper))], DualNorm(bound.upper, bound.probabilistic, bound.V)


def _cut(singular_values: Tensor, level: float) -> Split:
    return Split(float((singular_values - level).clamp(min=0).norm()), level)


def _all_singular_values(gradient: LinearOperator, budget: int, count: int) -> tuple[Tensor, Tensor]:
    """Upper bounds on them all, in falling order on the host, and `count` leading right vectors."""
    is_wide = gradient.shape[0] < gradient.shape[1]
    gram, rounding = gram_matrix(gradient.T if is_wide else gradient, budget)
    squares, vectors = eigh(check_products(placed(gram)))
    squares = squares.flip(0).clamp(min=0)
    values = (squares + (rounding + 4 * len(gram) * torch.finfo(torch.float64).eps) * squares[0]).sqrt()
    leading = gradient.peers.first(vectors[:, -count:].flip(1).to(gradient.device, gradient.dtype))
    return values, orthonormalize(gradient.rmatmul(leading)) if is_wide else leading


def _leading_excess(
    gradient: LinearOperator, form: Formulation, pairing: float, start: Tensor
) -> tuple[Factored, float]:
    """E and its Frobenius norm, from the Ritz triplets along `start`. Any E gives a true bound."""
    first = gradient.peers.first
    left, values, right = (first(part) for part in triplets_along(gradient, first(orthonormalize(start))))
    level = best_split(form, on_host(values), pairing).rest
    count = int((values > level).sum())
    if count == 0:
        return Factored.zeros(gradient.shape, gradient.dtype, gradient.device), 0.0
    left, right = left[:, :count], right[:, :count]
    # What the gradient has in these rows and other columns would raise the rest above the level.
    factor = without(gradient.rmatmul(left), right) + right * (values[:count] - level)
    squares = (placed(product(left.T, left)) * placed(product(factor.T, factor))).sum()
    return Factored(left, factor), math.sqrt(float(squares))
