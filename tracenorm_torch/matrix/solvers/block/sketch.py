"""How the block method's subspace grows and shrinks, and which probes look for the next atoms."""

from dataclasses import replace

from torch import Tensor

from tracenorm_torch.linalg.decompositions.power import starting_block
from tracenorm_torch.matrix.risk.base import Curvature
from tracenorm_torch.matrix.room import KEPT_SIZE, has_room_for_subspace
from tracenorm_torch.matrix.solvers.base import Problem
from tracenorm_torch.matrix.solvers.block.atoms import Candidates, find_candidates
from tracenorm_torch.matrix.solvers.block.merit import AugmentedLagrangian
from tracenorm_torch.matrix.solvers.block.oracle import next_probes, probe_count
from tracenorm_torch.matrix.solvers.block.state import BlockState, Iterate, Sketch
from tracenorm_torch.matrix.solvers.subspace import Subspace, outgrows_gpu
from tracenorm_torch.runtime.kernels import product
from tracenorm_torch.runtime.tensor_cores import reduced_precision

LEAST_PROBES = 24  # enough to resolve the singular values that crowd just under lam
_KERNEL_WIDTH = 16  # columns that matrix kernels work on at once
_ALIGNED_WIDTH = 8  # tensor cores would need a padded copy of stored rows of any other width
_FEW_FEATURES = 128  # up to here the subspace may as well be the whole space
_KEPT_SIZE_IF_HARD = 256  # an ill-conditioned problem needs a longer memory
_LOW_PRECISION_GAIN = 0.02  # after a step that gains this share of the merit, three digits are enough for the next


def measure_covariance(problem: Problem, state: BlockState) -> BlockState:
    """The state with a better preconditioner, if the last step asked for one. That reads X three times."""
    with reduced_precision(state.sketch.tf32.is_on):
        preconditioner = state.sketch.preconditioner.measured(problem.risk, problem.generator)
    return replace(state, sketch=replace(state.sketch, preconditioner=preconditioner))


def expand_subspace(problem: Problem, state: BlockState) -> Subspace:
    """The subspace with the gradient's products added, preconditioned. It reads X once."""
    risk, iterate, space = problem.risk, state.iterate, state.sketch.space
    if space.is_whole:
        return space
    added = state.gradient_products.shape[1]
    if risk.shape[0] <= max(space.size + 2 * added, _FEW_FEATURES) or outgrows_gpu(risk, space.size + added):
        return Subspace.whole(risk)
    directions = state.sketch.preconditioner.directions(
        iterate.point, iterate.singular_values, iterate.lam, problem.form.ridge, state.gradient_products
    )
    return space.extend(risk, directions, state.sketch.tf32.is_on)


def gradient_within(problem: Problem, space: Subspace, state: BlockState) -> Tensor:
    """The gradient at the state's iterate, in the subspace's coordinates."""
    if space.is_whole and state.sketch.gradient is not None:
        return product(space.basis.T, state.sketch.gradient)
    return problem.risk.gradient_within(state.iterate.point, space.rows)


def update_sketch(
    problem: Problem,
    state: BlockState,
    space: Subspace,
    before: Iterate,
    after: Iterate,
    merit: AugmentedLagrangian,
    curvature: Curvature,
) -> Sketch:
    """The sketch for the next step, from this step's first and last iterates inside the subspace."""
    risk, last, rank = problem.risk, state.sketch, after.point.rank
    with reduced_precision(state.sketch.tf32.is_on):
        gradient = risk.gradient_within(after.point, space.rows)
        ahead = find_candidates(risk, gradient, after)
    width = _probe_count(rank, atoms_above_lam=ahead.count_above(max(after.lam, problem.gradient_noise)))
    gain = merit.value(before) - merit.value(after)

    preconditioner = last.preconditioner
    if not space.is_whole:
        preconditioner = preconditioner.update(risk, curvature, after.norm, gain, rank + width)
    may_grow = preconditioner.is_low_rank and space.size <= _KEPT_SIZE_IF_HARD
    may_grow = may_grow and (risk.is_on_gpus or has_room_for_subspace(risk, space.size + rank + width))
    if space.size > KEPT_SIZE and not may_grow:
        kept = [after.point.left, before.point.left[:, :rank]]
        count = width + -(width + sum(part.shape[1] for part in kept)) % _ALIGNED_WIDTH
        space = space.restrict([*kept, ahead.left[:, :count]], risk.processes)
    return replace(
        last,
        space=space,
        probes=starting_block(risk.gradient(after.point), width, problem.generator, ahead.right),
        preconditioner=preconditioner,
        is_low_precision=last.is_low_precision and gain > _LOW_PRECISION_GAIN * abs(merit.value(after)),
        last_gain=gain / (abs(merit.value(after)) or 1.0),
        next_rate=float(ahead.descent_rates[0]) if len(ahead.descent_rates) else 0.0,
        gradient=product(space.basis, gradient) if space.is_whole else None,
    )


def update_probes(
    problem: Problem,
    sketch: Sketch,
    before: Iterate,
    after: Iterate,
    merit: AugmentedLagrangian,
    found: Candidates | None,
) -> Sketch:
    """The same where no subspace is kept, from the candidates that this step chose among."""
    rank, added = after.point.rank, max(0, after.point.rank - before.point.rank)
    unused = None if found is None else found.right[:, added:]
    probes, gradient = next_probes(problem, after, probe_count(rank), unused)
    next_rate = float(found.descent_rates[added]) if found and len(found.descent_rates) > added else 0.0
    gain = (merit.value(before) - merit.value(after)) / (abs(merit.value(after)) or 1.0)
    return replace(
        sketch, probes=probes, last_gain=gain, is_low_precision=False, next_rate=next_rate, gradient=gradient
    )


def _probe_count(rank: int, atoms_above_lam: int) -> int:
    """Enough to double the rank while many atoms are above lam, filled up to the width that kernels work in."""
    count = max(LEAST_PROBES, min(2 * atoms_above_lam, rank))
    return count + -(rank + count) % _KERNEL_WIDTH
