"""The conditional-gradient move: bring in every atom that pays, and re-weigh them all."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tracenorm_torch.driver.solver import Goal
from tracenorm_torch.linalg.small import on_host, thin_svd, without
from tracenorm_torch.matrix.risk.base import Point, Risk
from tracenorm_torch.matrix.solvers.base import Problem
from tracenorm_torch.matrix.solvers.block.merit import AugmentedLagrangian
from tracenorm_torch.matrix.solvers.block.state import Iterate
from tracenorm_torch.matrix.solvers.subspace import Subspace
from tracenorm_torch.runtime.kernels import product

_TRIES = 16  # of the line search, whose step shrinks by half to an eighth each time
_SPENT = 0.01  # of the largest singular value: an atom that is on its way out has less
_OVERSHOOT = 8  # such an atom may aim this many times as far as zero, so that a shortened step still drops it
_PRUNED = 0.005  # of a step's gain is given back for a smaller rank
_LATE = 20  # times tol: a step that gains less may be the last
_MISJUDGED = 4  # times what was allowed: pruning that costs more is undone
_LONG_MOVE = 0.01  # of the merit: a move that gains less is not worth refining, as the correction follows


@dataclass(frozen=True)
class Candidates:
    """The negative gradient's singular triplets within a subspace, orthogonal to the present atoms."""

    left: Tensor  # (q, m)
    right: Tensor  # (k, m)
    descent_rates: Tensor  # (m,) on the host: the singular values, which say how fast the risk falls along each
    own_descent_rates: Tensor  # (r,) on the host: the same for the present atoms

    def count_above(self, level: float) -> int:
        return int((self.descent_rates > level).sum())


def find_candidates(risk: Risk, gradient: Tensor, iterate: Iterate) -> Candidates:
    """The Rayleigh-Ritz half of a power iteration, for an iterate and a gradient (q, k) inside the subspace."""
    left, right = iterate.singular_vectors()
    descent = -gradient.T
    own_descent_rates = (right * product(descent, left)).sum(0)
    new_right, descent_rates, new_left = thin_svd(without(without(descent, right).T, left).T)
    count = max(0, min(descent.shape) - iterate.point.rank)
    descent_rates, own_descent_rates = risk.processes.agree(
        (on_host(descent_rates[:count]), on_host(own_descent_rates))
    )
    new_left, new_right = (risk.processes.first(vectors[:, :count]) for vectors in (new_left, new_right))
    return Candidates(new_left, new_right, descent_rates, own_descent_rates)


def add_atoms(
    problem: Problem, space: Subspace, iterate: Iterate, found: Candidates, merit: AugmentedLagrangian, most: int
) -> Iterate:
    """The iterate with up to `most` new atoms. Each atom takes its own Newton step, and one that reaches 0 leaves."""
    risk, ridge = problem.risk, problem.form.ridge
    before, lam = merit.value_and_lam(iterate.risk, iterate.singular_values)

    room = (problem.max_rank or min(risk.shape)) - iterate.point.rank
    count = min(found.count_above(max(lam, problem.gradient_noise)), room, most)
    left, right = iterate.singular_vectors()
    left = torch.cat([left, found.left[:, :count]], 1)
    right = torch.cat([right, found.right[:, :count]], 1)
    atoms = Point(left, right, iterate.point.bias, space.rows.matmul(left))
    atom_weights = torch.cat([iterate.singular_values, iterate.singular_values.new_zeros(count)])

    gains = torch.cat([found.own_descent_rates, found.descent_rates[:count]]) - lam - ridge * atom_weights
    curvatures = risk.processes.agree(on_host(risk.atom_curvatures(iterate.point, atoms.embedded, right))) + ridge
    # Where the loss is flat, no step should predict more than there is to gain.
    curvatures = torch.maximum(curvatures, gains.clamp(min=0) ** 2 / (2 * _headroom(problem, before) + 1e-300))
    is_small = atom_weights < _SPENT * (atom_weights.max() if iterate.point.rank else 0.0)
    move = torch.maximum(gains / curvatures.clamp(min=1e-300), -atom_weights * torch.where(is_small, _OVERSHOOT, 1))

    best, least = None, before + 2 * torch.finfo(risk.dtype).eps * abs(before)
    length = 1.0
    for _ in range(_TRIES):
        tried = (atom_weights + length * move).clamp(min=0)
        value = _risk_at(risk, atoms, tried)
        reached, _ = merit.value_and_lam(value, tried)
        if reached <= least:
            best, least = (tried, value), reached
        elif best is not None:
            break
        forecast = float(gains @ (tried - atom_weights))  # by the slopes alone
        if best is not None and (before - reached < _LONG_MOVE * abs(before) or before - reached > forecast / 3):
            break
        vertex = forecast / (2 * (forecast + reached - before) or 1.0)  # of the parabola through both points
        length *= min(vertex, 0.5) if vertex > 1 / 8 else 1 / 8
    return replace(iterate, lam=lam) if best is None else _weigh(atoms, *best, lam)


def drop_spent_atoms(problem: Problem, iterate: Iterate, merit: AugmentedLagrangian) -> Iterate:
    """The iterate without the atoms whose own Newton step would take them to zero.

    The next step would drop them too. But under a ridge the gap closes so soon that there may be no next step.
    """
    risk, ridge, atom_weights = problem.risk, problem.form.ridge, iterate.singular_values
    if not ridge or not len(atom_weights) or atom_weights[-1] > _SPENT * atom_weights[0]:
        return iterate
    atoms = _atoms_of(iterate)
    descent_rates = -(risk.evaluate(iterate.point).in_right * iterate.point.right).sum(0)
    curvatures = risk.atom_curvatures(iterate.point, atoms.embedded, atoms.right)
    descent_rates, curvatures = risk.processes.agree((on_host(descent_rates) / atom_weights, on_host(curvatures)))
    is_spent = atom_weights * curvatures < iterate.lam - descent_rates
    if not is_spent.any():
        return iterate
    atom_weights = atom_weights * ~is_spent
    return min(_weigh(atoms, atom_weights, _risk_at(risk, atoms, atom_weights), iterate.lam), iterate, key=merit.value)


def tidy(problem: Problem, goal: Goal, iterate: Iterate, merit: AugmentedLagrangian, gain: float) -> Iterate:
    """After a step among all features that gained so much: fewer atoms, and late in a run the best intercept.

    With many classes a small error in the intercept makes most of the estimated gap.
    """
    risk, wanted = problem.risk, goal.tol * abs(merit.value(iterate))
    if gain > wanted:
        iterate = prune(problem, iterate, merit, _PRUNED * gain)
    else:
        iterate = drop_spent_atoms(problem, iterate, merit)
    if gain > _LATE * wanted:
        return iterate
    with risk.holding(iterate.point):
        point, _ = risk.with_best_intercept(iterate.point)
        return replace(iterate, point=point, risk=float(risk.value(point)))


def prune(problem: Problem, iterate: Iterate, merit: AugmentedLagrangian, allowance: float) -> Iterate:
    """The iterate without its least atoms, as many as cost the merit about `allowance` together.

    Far from the optimum many atoms seem to pay that do not, and L-BFGS shrinks them quickly but never to zero.
    """
    risk, atom_weights = problem.risk, iterate.singular_values
    if not len(atom_weights) or not allowance > 0:
        return iterate
    atoms = _atoms_of(iterate)
    curvatures = risk.processes.agree(on_host(risk.atom_curvatures(iterate.point, atoms.embedded, atoms.right)))
    costs = (curvatures.clamp(min=0) + problem.form.ridge) * atom_weights**2 / 2
    is_kept = costs.flip(0).cumsum(0).flip(0) > allowance
    if is_kept.all():
        return iterate
    pruned = _weigh(atoms, atom_weights * is_kept, _risk_at(risk, atoms, atom_weights * is_kept), iterate.lam)
    return pruned if merit.value(pruned) <= merit.value(iterate) + _MISJUDGED * allowance else iterate


def _atoms_of(iterate: Iterate) -> Point:
    """The point with factors U and V."""
    point, (left, right) = iterate.point, iterate.singular_vectors()
    return Point(left, right, point.bias, point.embedded / iterate.singular_values.sqrt().to(right))


def _risk_at(risk: Risk, atoms: Point, atom_weights: Tensor) -> float:
    return float(risk.value(replace(atoms, right=atoms.right * atom_weights.to(atoms.right))))


def _weigh(atoms: Point, atom_weights: Tensor, risk: float, lam: float) -> Iterate:
    """The iterate with these weights on orthonormal atoms, which are used up."""
    parts, is_kept = [atoms.left, atoms.right, atoms.embedded], atom_weights > 0
    if not is_kept.all():
        kept = is_kept.nonzero()[:, 0].to(atoms.right.device)
        parts, atom_weights = [part[:, kept] for part in parts], atom_weights[is_kept]
    roots = atom_weights.sqrt().to(atoms.right)
    left, right, embedded = (part.mul_(roots) for part in parts)
    return Iterate(Point(left, right, atoms.bias, embedded), atom_weights, risk, lam)


def _headroom(problem: Problem, merit: float) -> float:
    """About how far the merit can still fall."""
    if problem.risk.minimum == -math.inf:
        return max(abs(merit), problem.form.risk_scale(problem.null))
    return abs(merit - problem.risk.minimum)
