"""The default solver: conditional gradient with a block of atoms a step, and a full correction."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from tracenorm_torch.checks import check_choice, check_count
from tracenorm_torch.driver.solver import Goal, Status
from tracenorm_torch.linalg.decompositions.power import starting_block
from tracenorm_torch.matrix.risk.base import Risk
from tracenorm_torch.matrix.risk.formulations import LeastNorm, Penalised
from tracenorm_torch.matrix.solvers.base import MatrixSolver, Problem
from tracenorm_torch.matrix.solvers.block.atoms import candidates_within, reweighed
from tracenorm_torch.matrix.solvers.block.corrective import Correction
from tracenorm_torch.matrix.solvers.block.merit import Price
from tracenorm_torch.matrix.solvers.block.starts import continued, first_iterate
from tracenorm_torch.matrix.solvers.block.state import BlockState, Iterate, certified, surveyed
from tracenorm_torch.matrix.solvers.block.subspace import Subspace
from tracenorm_torch.penalties.trace_norm import TraceNorm

_ROUGH_GAIN = 0.02  # after a step that gains this share of the objective, three digits are enough to steer the next
_LEAST_PROBES = 24


@dataclass(frozen=True, kw_only=True)
class BlockConditionalGradient(MatrixSolver[BlockState]):
    """Conditional gradient for the trace norm that adds many atoms a step, and reads X twice for them all.

    `block_size` is the number of directions that the first step tries; later steps may double the rank. With
    `precision="auto"`, early steps steer by bfloat16 products where the hardware has them, and "full" forbids that.
    Objectives, late steps and certificates are always in full precision.
    """

    block_size: int = 64
    precision: str = "auto"

    default_max_iter: ClassVar[int] = 500
    patience: ClassVar[int] = 6

    def __post_init__(self) -> None:
        check_count("block_size", self.block_size)
        check_choice("precision", self.precision, ("auto", "full"))

    def start(self, problem: Problem, goal: Goal) -> BlockState:
        if not isinstance(problem.norm, TraceNorm):
            raise ValueError(
                f"BlockConditionalGradient needs TraceNorm(): for {problem.norm} leave `solver` out, or use "
                "ConditionalGradient()"
            )
        if problem.trail and isinstance(problem.form, Penalised):
            return surveyed(problem, continued(problem, problem.form), goal)
        return surveyed(problem, first_iterate(problem, self.block_size, self.precision == "auto"), goal)

    def step(self, problem: Problem, state: BlockState, goal: Goal) -> BlockState:
        """Widen the subspace by the gradient's images, add the atoms found in it, and correct all of them."""
        risk, now = problem.risk, state.iterate
        space = _widened(risk, now, state.images)
        before = space.inside(now.point)
        price = Price.near(problem.form, now.lam, now.value, now.norm)
        total, lam = price.at(now.value, now.norm)

        found = candidates_within(risk, space, before, now.sizes)
        room = (problem.max_rank or min(risk.shape)) - before.rank
        count = min(found.count_above(max(lam, _noise(problem))), room, max(2 * self.block_size, before.rank))
        point = reweighed(risk, space, before, now.sizes, now.value, found, count, price)

        correction = Correction(risk.rough() if now.is_rough else risk, space, point, price, lam)
        least_steps = _least_corrections(risk, space, point.rank, state.report.estimated_gap)
        point, sizes = correction.solved(goal, least_steps).recompressed(risk.ranks)
        value, norm = float(risk.value(point)), float(sizes.sum())
        new_total, lam = price.at(value, norm)

        ahead = candidates_within(risk, space, point, sizes)
        width = _probe_count(point.rank, ahead.count_above(max(lam, _noise(problem))))
        steering, gain = now.steering, total - new_total
        if not space.is_whole:
            steering = steering.after(risk, correction.curvature, norm, gain, point.rank + width, problem.generator)
        kept = [point.left, before.left[:, : point.rank], ahead.left[:, :width]]
        moved = Iterate(
            point=space.outside(point),
            sizes=sizes,
            value=value,
            lam=lam,
            space=space if space.size <= steering.kept_size else space.restricted(kept, risk.ranks),
            probes=starting_block(risk.gradient(point), width, problem.generator, ahead.right),
            is_rough=now.is_rough and gain > _ROUGH_GAIN * abs(new_total),
            steering=steering,
            failed_proofs=now.failed_proofs,
            is_held_back=point.rank == problem.max_rank and ahead.count_above(lam * (1 + goal.tol)) > 0,
        )
        return _judged(problem, surveyed(problem, moved, goal), state, goal)

    def finish(self, problem: Problem, state: BlockState, goal: Goal) -> BlockState:
        if state.is_certified or not problem.has_bound:
            return state
        return certified(problem, state, slack=min(max(goal.tol, state.report.estimated_gap or 0) / 8, 0.05))


def _noise(problem: Problem) -> float:
    """The singular value that rounding alone can give the gradient."""
    return 8 * torch.finfo(problem.risk.dtype).eps * problem.origin.lambda_max


def _widened(risk: Risk, iterate: Iterate, images: Tensor) -> Subspace:
    if iterate.space.is_whole:
        return iterate.space
    if risk.shape[0] <= max(iterate.space.size + 2 * images.shape[1], 128):
        return Subspace.whole(risk)
    return iterate.space.extended(risk, iterate.steering.directions(iterate.point, iterate.sizes, iterate.lam, images))


def _least_corrections(risk: Risk, space: Subspace, rank: int, gap: float | None) -> int:
    """About as many iterations as the rest of a step costs, by a count of multiply-adds a row; fewer while far off."""
    size, outputs = space.size, risk.shape[1]
    inside = min(2 * size * outputs, 2 * size * rank + 3 * rank * outputs) + 64 * outputs
    count = min(8 + round(2 * risk.row_cost * (rank + _LEAST_PROBES) / inside), 40)
    return count // 2 + 2 if gap is not None and gap > 0.2 else count


def _probe_count(rank: int, paying: int) -> int:
    """Enough to double the rank while many atoms pay, filled up to the width that kernels work in."""
    count = max(_LEAST_PROBES, min(2 * paying, rank))
    return count + -(rank + count) % 16


def _judged(problem: Problem, state: BlockState, last: BlockState, goal: Goal) -> BlockState:
    """The state, marked if max_rank stops it. A target that stays out of reach as lam vanishes is an error."""
    form, objective = problem.form, state.report.objective
    least_lam = torch.finfo(problem.risk.dtype).eps ** 0.7 * problem.origin.lambda_max
    is_held_back = state.iterate.is_held_back and last.iterate.is_held_back
    if isinstance(form, LeastNorm) and objective == math.inf and state.lam <= least_lam:
        if not is_held_back:
            raise form.out_of_reach(state.iterate.value)
    elif not (is_held_back and abs(last.report.objective - objective) <= goal.tol / 100 * abs(objective)):
        return state
    return replace(state, report=replace(state.report, halt=Status.MAX_RANK))
