"""The block method's first iterate: from a given point, or from the points before it on a path."""

import math
from dataclasses import replace

from tracenorm_torch.linalg.decompositions.power import starting_block
from tracenorm_torch.matrix.risk.base import Point
from tracenorm_torch.matrix.solvers.base import Problem
from tracenorm_torch.matrix.solvers.block.merit import AugmentedLagrangian
from tracenorm_torch.matrix.solvers.block.preconditioner import FeaturePreconditioner
from tracenorm_torch.matrix.solvers.block.state import BlockState, Iterate, Sketch
from tracenorm_torch.matrix.solvers.subspace import Subspace, outgrows_gpu
from tracenorm_torch.matrix.solvers.tf32 import TF32Switch

_LONGEST_SECANT = 2.0  # in steps of log lam as long as the last


def cold_start(
    problem: Problem, block_size: int, allows_low_precision: bool, tf32: TF32Switch
) -> tuple[Iterate, Sketch]:
    """At `problem.start`, with probes from the leading vectors that lambda_max found."""
    risk = problem.risk
    point, singular_values = problem.start.recompress(risk.processes, problem.max_rank)
    space = Subspace.whole(risk) if outgrows_gpu(risk, 2 * point.rank) else Subspace.empty(risk)
    space = space.extend(risk, point.left) if point.rank and not (space.is_whole or risk.is_wide_and_sparse) else space
    width = risk.shape[1] if risk.shape[1] <= 2 * block_size else block_size
    probes = starting_block(risk.gradient(point), width, problem.generator, problem.null.leading)
    lam = problem.form.given_lam
    if lam is None:
        lam = _implied_lam(problem, point, float(singular_values.sum()))
    is_low_precision = allows_low_precision and not risk.is_cheap and point.rank == 0
    gradient = problem.null.gradient if problem.start is problem.null.point else None
    iterate = Iterate(point, singular_values, float(risk.value(point)), lam)
    preconditioner = FeaturePreconditioner.first(risk)
    return iterate, Sketch(space, probes, preconditioner, is_low_precision, tf32, math.inf, gradient=gradient)


def path_start(problem: Problem, tf32: TF32Switch) -> tuple[Iterate, Sketch] | None:
    """The last lam's iterate and sketch, moved along the secant in log lam if that is better. None off a path."""
    lam, states = problem.form.given_lam, [state for state in problem.earlier_states if isinstance(state, BlockState)]
    if lam is None or not states or states[-1] is not problem.earlier_states[-1]:
        return None
    earlier, last, sketch = states[0].iterate, states[-1].iterate, states[-1].sketch
    iterate = replace(last, lam=lam)
    preconditioner = replace(sketch.preconditioner, gain=math.inf)
    sketch = Sketch(sketch.space, sketch.probes, preconditioner, is_low_precision=False, tf32=tf32)
    has_secant = earlier.point.rank and last.point.rank and 0 < lam < last.lam < earlier.lam
    if problem.risk.is_wide_and_sparse or not has_secant:
        return iterate, sketch

    space = sketch.space if sketch.space.is_whole else sketch.space.extend(problem.risk, earlier.point.left)
    length = min(math.log(lam / last.lam) / math.log(last.lam / earlier.lam), _LONGEST_SECANT)
    old, new = space.inside(earlier.point), space.inside(last.point)
    ahead = new.beyond(old, length)
    if old.bias is not None and new.bias is not None:
        ahead = replace(ahead, bias=old.bias.lerp(new.bias, 1 + length))
    point, singular_values = ahead.recompress(problem.risk.processes, last.point.rank)
    predicted = Iterate(space.outside(point), singular_values, float(problem.risk.value(point)), lam)
    merit = AugmentedLagrangian.near(problem, iterate)
    return min(iterate, predicted, key=merit.value), replace(sketch, space=space)


def _implied_lam(problem: Problem, point: Point, norm: float) -> float:
    """The lam at which scaling the point gains nothing."""
    (pairing,) = problem.risk.processes.read((problem.risk.evaluate(point).in_right * point.right).sum())
    return -pairing / norm if pairing < 0 else problem.null.lambda_max
