"""Where the block method stands: the gradient's images, the gap that they suggest, and its proof."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tracenorm_torch.driver.solver import Goal, Report
from tracenorm_torch.linalg.small import largest_entry, on_host, orthonormalize, thin_svd, without
from tracenorm_torch.matrix.risk.base import Point, Risk
from tracenorm_torch.matrix.solvers.base import Problem
from tracenorm_torch.matrix.solvers.block.preconditioner import Steering
from tracenorm_torch.matrix.solvers.block.subspace import Subspace
from tracenorm_torch.runtime.kernels import product


@dataclass(frozen=True)
class Iterate:
    point: Point  # with factors U√S and V√S
    sizes: Tensor  # S, on the host
    value: float  # the risk
    lam: float
    space: Subspace  # holds U, the last step's move, and the left vectors that go with the probes
    probes: Tensor  # (k, m): guesses at the right vectors of the next atoms
    is_rough: bool  # whether directions may still come from bfloat16 products
    steering: Steering
    failed_proofs: int = 0
    is_held_back: bool = False  # by max_rank

    @property
    def norm(self) -> float:
        return float(self.sizes.sum())

    def right_vectors(self) -> Tensor:
        """[V, probes], orthonormal."""
        own = self.point.right / self.sizes.sqrt().to(self.probes)
        return torch.cat([own, orthonormalize(torch.cat([own, self.probes], 1)[:, : len(own)])[:, own.shape[1] :]], 1)


@dataclass(frozen=True)
class BlockState:
    report: Report
    answer: Point
    iterate: Iterate
    images: Tensor  # (d, r + m): the gradient times [V, probes], which is half a power iteration
    is_certified: bool = False

    @property
    def lam(self) -> float:
        return self.iterate.lam


def surveyed(problem: Problem, iterate: Iterate, goal: Goal) -> BlockState:
    """Take the gradient's images, estimate the gap from them, and prove it if that looks worth the cost."""
    risk, point, form = problem.risk, iterate.point, problem.form
    images = _images(risk, iterate)
    top, pairing = risk.ranks.agree((_top_singular_value(images), _pairing(iterate, images)))
    answer, objective = form.feasible(risk, point, iterate.value, iterate.norm, problem.margin)
    report = Report(objective, form.trivial_bound(risk), rank=point.rank)
    if not problem.has_bound:
        return BlockState(replace(report, residual=top / problem.origin.lambda_max), answer, iterate, images)

    worthwhile = 0.92 * goal.tol * 0.7**iterate.failed_proofs
    # The dual value's tangent costs no pass over the scores, and is never below it.
    estimate = goal.gap(objective, form.lower_bound(lambda shrink: iterate.value - shrink * pairing, top))
    if estimate <= worthwhile:
        estimate = goal.gap(objective, form.lower_bound(lambda shrink: risk.dual_value(point, shrink), top))
    state = BlockState(replace(report, estimated_gap=estimate), answer, iterate, images)
    if risk.is_cheap or estimate <= worthwhile:
        state = certified(problem, state, slack=max(goal.tol - estimate, goal.tol / 4) / 2)
        if goal.gap(state.report.objective, state.report.lower_bound) > goal.tol:
            return replace(state, images=_images(risk, state.iterate))
    return state


def certified(problem: Problem, state: BlockState, slack: float) -> BlockState:
    """The state with a proven bound, and with probes for any direction that the proof found and they had missed."""
    risk, iterate = problem.risk, state.iterate
    right, rank = iterate.right_vectors(), iterate.point.rank
    proof = problem.certify(risk.point(iterate.point.weights, iterate.point.bias), slack, right)
    value = float(risk.value(proof.point))
    norm = risk.ranks.agree(problem.norm.of_factors(proof.point.weights))  # the basis is orthonormal only to rounding
    answer, objective = problem.form.feasible(risk, proof.point, value, norm, problem.margin)
    probes = iterate.probes
    if proof.dual_norm.leading is not None and right.shape[1] < len(right):
        missed = risk.ranks.first(thin_svd(without(proof.dual_norm.leading, right[:, :rank]))[0])
        probes = torch.cat([missed, probes], 1)[:, : probes.shape[1]]
    iterate = replace(iterate, point=proof.point, value=value, probes=probes, failed_proofs=iterate.failed_proofs + 1)
    report = replace(
        state.report, objective=objective, lower_bound=proof.lower_bound, probabilistic=proof.dual_norm.probabilistic
    )
    return BlockState(report, answer, iterate, state.images, is_certified=True)


def _images(risk: Risk, iterate: Iterate) -> Tensor:
    return (risk.rough() if iterate.is_rough else risk).gradient(iterate.point).matmul(iterate.right_vectors())


def _pairing(iterate: Iterate, images: Tensor) -> float:
    """⟨gradient, W⟩."""
    return float(on_host((images[:, : iterate.point.rank] * iterate.point.left).sum(0)) @ iterate.sizes.sqrt())


def _top_singular_value(block: Tensor) -> float:
    scale = largest_entry(block).clamp(min=torch.finfo(block.dtype).tiny)
    unit = block / scale
    return float(scale) * math.sqrt(max(0.0, float(torch.linalg.eigvalsh(on_host(product(unit.T, unit)))[-1])))
