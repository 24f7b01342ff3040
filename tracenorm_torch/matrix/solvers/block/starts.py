"""The block method's first iterate: from a given point, or from the points before it on a path."""

import math
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from tracenorm_torch.linalg.decompositions.power import starting_block
from tracenorm_torch.matrix.risk.base import Point
from tracenorm_torch.matrix.risk.formulations import Penalised
from tracenorm_torch.matrix.solvers.base import Problem
from tracenorm_torch.matrix.solvers.block.preconditioner import Steering
from tracenorm_torch.matrix.solvers.block.state import BlockState, Iterate
from tracenorm_torch.matrix.solvers.block.subspace import Subspace


def first_iterate(problem: Problem, block_size: int, may_be_rough: bool) -> Iterate:
    risk = problem.risk
    point, sizes = problem.start.recompressed(risk.ranks, problem.max_rank)
    space = Subspace.empty(risk).extended(risk, point.left) if point.rank else Subspace.empty(risk)
    width = risk.shape[1] if risk.shape[1] <= 2 * block_size else block_size
    probes = starting_block(risk.gradient(point), width, problem.generator, problem.origin.leading)
    value, lam = float(risk.value(point)), _first_lam(problem, point, sizes)
    is_rough = may_be_rough and not risk.is_cheap and point.rank == 0
    return Iterate(point, sizes, value, lam, space, probes, is_rough, Steering.first(risk))


def continued(problem: Problem, form: Penalised) -> Iterate:
    """The last lam's iterate, with its subspace and probes, moved along the secant in log lam if that is better."""
    risk, (*earlier, last) = problem.risk, (cast(BlockState, state).iterate for state in problem.trail)
    last_lam, steering = last.lam, replace(last.steering, gain=math.inf)
    last = replace(last, lam=form.lam, steering=steering, is_rough=False, failed_proofs=0, is_held_back=False)
    if not (earlier and earlier[0].point.rank and last.point.rank and 0 < form.lam < last_lam < earlier[0].lam):
        return last
    reach = min(math.log(form.lam / last_lam) / math.log(last_lam / earlier[0].lam), 2.0)
    space = last.space if last.space.is_whole else last.space.extended(risk, earlier[0].point.left)
    new, old = space.inside(last.point), space.inside(earlier[0].point)
    ahead = Point(
        torch.cat([new.left, old.left], 1),
        torch.cat([(1 + reach) * new.right, -reach * old.right], 1),
        None if new.bias is None or old.bias is None else torch.lerp(old.bias, new.bias, 1 + reach),
        torch.cat([new.embedded, old.embedded], 1),
    )
    point, sizes = ahead.recompressed(risk.ranks, new.rank)
    value = float(risk.value(point))
    if form.objective(value, float(sizes.sum())) < form.objective(last.value, last.norm):
        return replace(last, point=space.outside(point), sizes=sizes, value=value, space=space)
    return replace(last, space=space)


def _first_lam(problem: Problem, point: Point, sizes: Tensor) -> float:
    if isinstance(problem.form, Penalised):
        return problem.form.lam
    slope = -problem.risk.ranks.read((problem.risk.evaluate(point).right * point.right).sum())[0]
    return slope / float(sizes.sum()) if slope > 0 else problem.origin.lambda_max
