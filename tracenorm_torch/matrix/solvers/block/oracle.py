"""The power-iteration oracle for steps that keep no subspace: those on wide, sparse data, and those of trials."""

import torch
from torch import Tensor

from tracenorm_torch.linalg.decompositions.power import starting_block
from tracenorm_torch.linalg.operators.rows import Dense
from tracenorm_torch.linalg.small import orthonormalize, without
from tracenorm_torch.matrix.risk.base import Risk
from tracenorm_torch.matrix.solvers.base import Problem
from tracenorm_torch.matrix.solvers.block.atoms import Candidates, add_atoms, find_candidates
from tracenorm_torch.matrix.solvers.block.merit import AugmentedLagrangian
from tracenorm_torch.matrix.solvers.block.state import Iterate
from tracenorm_torch.matrix.solvers.subspace import Subspace
from tracenorm_torch.runtime.kernels import product

_LEAST_PROBES = 64
_ROUNDS = 2  # of power iteration with a dense gradient: singular values crowd near lam, and one round would miss many


def probe_count(rank: int) -> int:
    """It also limits a step's new atoms. Far from the optimum many seem to pay that would only have to be shed."""
    return max(_LEAST_PROBES, rank // 3)


def next_probes(
    problem: Problem, iterate: Iterate, width: int, guesses: Tensor | None = None
) -> tuple[Tensor, Tensor | None]:
    """Guesses at the right vectors of new atoms, and the dense gradient if it costs no more than a few products."""
    risk, (left, right) = problem.risk, iterate.singular_vectors()
    gradient = risk.gradient(iterate.point)
    width = max(1, min(width, min(risk.shape) - iterate.point.rank))
    probes = without(starting_block(gradient, width, problem.generator, guesses), right)
    if not _suits_dense_gradient(risk, iterate.point.rank, width):
        return probes, None
    dense = gradient.to_dense()
    for _ in range(_ROUNDS):
        images = without(product(dense, probes), left)
        images /= images.abs().max().clamp(min=torch.finfo(risk.dtype).tiny)
        probes = orthonormalize(without(product(dense.T, images), right))
    return risk.processes.first(probes), dense


def grow(
    problem: Problem, iterate: Iterate, merit: AugmentedLagrangian, products: Tensor, gradient: Tensor | None
) -> tuple[Iterate, Candidates]:
    """The iterate with the atoms that pay among the gradient's `products` with probes, and all the candidates."""
    risk, roots = problem.risk, iterate.singular_values.sqrt().to(products)
    space = Subspace(iterate.point.left / roots, Dense(iterate.point.embedded / roots)).extend(risk, products)
    inside = iterate.inside(space)
    within = risk.gradient_within(inside.point, space.rows) if gradient is None else product(space.basis.T, gradient)
    found = find_candidates(risk, within, inside)
    return add_atoms(problem, space, inside, found, merit, most=products.shape[1]).outside(space), found


def _suits_dense_gradient(risk: Risk, rank: int, width: int) -> bool:
    (features, outputs), row_cost = risk.shape, risk.row_cost
    by_products = outputs * (2 * rank + 2 * width) + 2 * row_cost * width  # multiply-adds a row
    by_dense = outputs * (row_cost + 2 * _ROUNDS * width * features / risk.row_count)
    return by_dense <= 2 * by_products and 8 * features * outputs * risk.dtype.itemsize <= risk.budget
