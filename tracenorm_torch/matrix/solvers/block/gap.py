"""The end of a block step: the gradient's products, the gap that they suggest, and its proof."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tracenorm_torch.driver.solver import Goal, Status
from tracenorm_torch.linalg.small import eigvalsh, largest_entry, on_host, placed, thin_svd, without
from tracenorm_torch.matrix.risk.base import Point, Risk
from tracenorm_torch.matrix.risk.certificate import Certificate
from tracenorm_torch.matrix.solvers.base import Problem
from tracenorm_torch.matrix.solvers.block.state import BlockState, Iterate, Sketch
from tracenorm_torch.matrix.solvers.monitor import DualCandidate, GapMonitor, least_slack
from tracenorm_torch.runtime.kernels import product
from tracenorm_torch.runtime.tensor_cores import reduced_precision

_VANISHED = 0.7  # a lam under eps to this power, times lambda_max, is lost in rounding
_USUAL_SHRINKING = 5  # of the gap, in a late step
_STEP_PASSES = 4  # a proof is expensive if the dense gradient costs more than this many products with the gradient
_UNSEEN_EXCESS = 3.0  # the proven gap is often 2 to 3 times the estimate, with many outputs and a ridge
_SETTLED = 0.01  # of tol: a smaller change in the objective shows that it has settled at max_rank


def estimate_gap(problem: Problem, goal: Goal, monitor: GapMonitor, iterate: Iterate, sketch: Sketch) -> BlockState:
    """The state at an iterate, with its gap estimated, and proved if that looks worth the cost.

    It reads X once. A proof takes further passes, and so do the new probes after a proof that falls short.
    """
    risk, certificate = problem.risk, None
    if sketch.gradient is None and _is_proof_likely(problem, goal, monitor):
        certificate = problem.certify(_embedded_anew(risk, iterate, sketch), least_slack(goal))
        iterate, sketch = _certified(risk, iterate, sketch, certificate)
    right = sketch.right_vectors(iterate)
    products = _multiply_gradient(risk, iterate, sketch, right)
    spectrum, pairing = risk.processes.agree((_singular_values(products), _pairing(iterate, products)))
    candidate = DualCandidate(iterate.point, iterate.risk, pairing, spectrum, right)

    monitor = monitor.move(problem, iterate.point, iterate.risk, iterate.singular_values, iterate.lam)
    monitor = monitor.estimate(problem, goal, candidate)
    if monitor.report.objective == math.inf:
        monitor = monitor.grow_ball(problem, candidate)
    state = BlockState(monitor, iterate, replace(sketch, tf32=sketch.tf32.after(monitor.report)), products)
    if certificate is not None:
        return _with_certificate(problem, goal, state, certificate)
    is_open = goal.gap(monitor.report.objective, monitor.report.lower_bound) > goal.tol  # else an earlier proof will do
    is_due = risk.is_cheap or (is_open and monitor.is_proof_due(goal, _caution(problem, right)))
    if not (monitor.can_prove and is_due):
        return state

    state = prove_gap(problem, goal, state)
    if goal.gap(state.report.objective, state.report.lower_bound) <= goal.tol:
        return state
    right = state.sketch.right_vectors(state.iterate)
    return replace(state, gradient_products=_multiply_gradient(risk, state.iterate, state.sketch, right))


def prove_gap(problem: Problem, goal: Goal, state: BlockState, is_last: bool = False) -> BlockState:
    """The state with a proven bound, and with probes for any direction that the proof found and they had missed."""
    monitor = state.monitor
    if monitor.candidate is None or not monitor.can_prove:
        return state
    point = _embedded_anew(problem.risk, state.iterate, state.sketch)
    certificate = problem.certify(point, monitor.slack(problem, goal, is_last), monitor.candidate.leading)
    iterate, sketch = _certified(problem.risk, state.iterate, state.sketch, certificate)
    return _with_certificate(problem, goal, replace(state, iterate=iterate, sketch=sketch), certificate)


def _is_proof_likely(problem: Problem, goal: Goal, monitor: GapMonitor) -> bool:
    """Whether to begin with the proof: with few outputs it forms the very gradient that an estimate needs."""
    gap = monitor.report.estimated_gap
    is_near = gap is not None and gap <= _USUAL_SHRINKING * goal.tol and monitor.report.objective < math.inf
    return is_near and problem.has_bound and problem.null.gradient is not None


def _caution(problem: Problem, right: Tensor) -> float:
    """Under a ridge every singular value above lam counts, and the probes miss some. A costly proof waits for room."""
    (outputs, width), row_cost = right.shape, problem.risk.row_cost
    is_expensive = row_cost * outputs > _STEP_PASSES * width * (row_cost + outputs)
    return _UNSEEN_EXCESS if problem.form.ridge and is_expensive else 1.0


def _embedded_anew(risk: Risk, iterate: Iterate, sketch: Sketch) -> Point:
    """With X @ left free of the rounding that a subspace gathers as it turns. The whole space never turns."""
    point = iterate.point
    return point if sketch.space.is_whole else risk.point(point.weights, point.bias)


def _certified(risk: Risk, iterate: Iterate, sketch: Sketch, certificate: Certificate) -> tuple[Iterate, Sketch]:
    """At the certificate's point, which has the best intercept."""
    iterate = replace(iterate, point=certificate.point, risk=float(risk.value(certificate.point)))
    return iterate, sketch if certificate.gradient is None else replace(sketch, gradient=certificate.gradient)


def _with_certificate(problem: Problem, goal: Goal, state: BlockState, certificate: Certificate) -> BlockState:
    risk, iterate = problem.risk, state.iterate
    singular_values = risk.processes.agree(iterate.point.weights.singular_values())  # S holds only up to rounding
    monitor = state.monitor.accept(goal, certificate).move(problem, iterate.point, iterate.risk, singular_values)

    probes = state.sketch.probes
    if certificate.leading is not None and state.gradient_products.shape[1] < risk.shape[1]:
        _, right = iterate.singular_vectors()
        missed = risk.processes.first(thin_svd(without(certificate.leading, right))[0])
        probes = torch.cat([missed, probes], 1)[:, : probes.shape[1]]
    return replace(state, monitor=monitor, sketch=replace(state.sketch, probes=probes))


def halt_at_limits(problem: Problem, goal: Goal, state: BlockState, last: BlockState) -> BlockState:
    """The state, marked if max_rank stops it, or if a risk target stays out of reach as lam vanishes."""
    monitor, objective = state.monitor, state.report.objective
    least_lam = torch.finfo(problem.risk.dtype).eps ** _VANISHED * problem.null.lambda_max
    has_lam_vanished = objective == math.inf and state.lam <= least_lam
    has_settled = abs(last.report.objective - objective) <= _SETTLED * goal.tol * abs(objective)
    if (has_lam_vanished or has_settled) and all(_is_held_back(problem, goal, one) for one in (state, last)):
        return replace(state, monitor=monitor.halted(Status.MAX_RANK))
    if has_lam_vanished and monitor.candidate is not None:
        return replace(state, monitor=monitor.give_up_target(problem, monitor.candidate))
    return state


def _is_held_back(problem: Problem, goal: Goal, state: BlockState) -> bool:
    """Whether max_rank keeps out an atom that would pay."""
    return state.iterate.point.rank == problem.max_rank and state.sketch.next_rate > state.lam * (1 + goal.tol)


def _multiply_gradient(risk: Risk, iterate: Iterate, sketch: Sketch, right: Tensor) -> Tensor:
    """G @ right. It reads X once, unless G is at hand."""
    if sketch.gradient is not None:
        return product(sketch.gradient, right)
    with reduced_precision(sketch.tf32.is_on):
        return (risk.in_low_precision() if sketch.is_low_precision else risk).gradient(iterate.point).matmul(right)


def _pairing(iterate: Iterate, products: Tensor) -> float:
    """⟨G, W⟩."""
    along_atoms = (products[:, : iterate.point.rank] * iterate.point.left).sum(0)
    return float(on_host(along_atoms) @ iterate.singular_values.sqrt())


def _singular_values(block: Tensor) -> Tensor:
    scale = largest_entry(block).clamp(min=torch.finfo(block.dtype).tiny)
    unit = block / scale
    return float(scale) * eigvalsh(placed(product(unit.T, unit))).clamp(min=0).sqrt()
