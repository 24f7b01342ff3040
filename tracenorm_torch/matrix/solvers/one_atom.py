"""How the solvers that ask the oracle for one atom at a time keep their gap monitor informed."""

import math

import torch
from torch import Tensor

from tracenorm_torch.driver.solver import Goal
from tracenorm_torch.matrix.risk.base import Point
from tracenorm_torch.matrix.risk.dense import dense_point, held_gradient
from tracenorm_torch.matrix.solvers.base import Problem
from tracenorm_torch.matrix.solvers.monitor import DualCandidate, GapMonitor
from tracenorm_torch.penalties.atomic import Atom

_PROOF_EVERY = 10  # estimates, where proofs are cheap
_FLAT = 4  # times √eps · lambda_max: a first-order method takes the gradient no lower
_FUTILE = 100  # a gradient is no help to a target if weights this many times as large would not reach it


def ask_oracle(problem: Problem, point: Point, leading: Tensor | None) -> Atom:
    return problem.norm.atom(held_gradient(problem.risk, point), problem.generator, leading)


def update_monitor(
    problem: Problem, goal: Goal, monitor: GapMonitor, point: Point, norm_bound: float, atom: Atom, count: int
) -> GapMonitor:
    """The monitor at an iterate that has its best free part, given the oracle's atom there and earlier estimates."""
    risk, form = problem.risk, problem.form
    found = risk.evaluate(point)
    value, pairing, top = risk.processes.read(
        found.value, (found.in_right * point.right).sum(), atom.slope.clamp(min=0)
    )
    candidate = DualCandidate(point, value, pairing, _on_host(top), atom.leading)

    compacted, norms = compact(problem, point, norm_bound)
    norm, lam = float(norms.sum()), form.given_lam
    if lam is None:
        lam = max(-pairing, 0.0) / norm if norm else top
    monitor = monitor.move(problem, compacted, value, norms, lam).estimate(problem, goal, candidate, keep_better=True)

    if monitor.untruncated == math.inf and form.shortfall(value):
        is_flat = top <= _FLAT * torch.finfo(risk.dtype).eps ** 0.5 * problem.null.lambda_max
        if is_flat and _FUTILE * top * norm < form.shortfall(value):
            return monitor.give_up_target(problem, candidate)
        return monitor.grow_ball(problem, candidate)
    if monitor.is_proof_due(goal) or (risk.is_cheap and count % _PROOF_EVERY == 0):
        return monitor.prove(problem, goal)
    return monitor


def compact(problem: Problem, point: Point, norm_bound: float) -> tuple[Point, Tensor]:
    """The point at its least width, and numbers that sum to its norm: for low rank, its singular values."""
    risk = problem.risk
    if problem.norm.is_low_rank:
        return point.recompress(risk.processes)
    if point.rank > min(risk.shape):
        point = dense_point(risk, point.weights.to_dense(), point.bias)
    return point, _on_host(
        risk.processes.agree(problem.norm.tightened(point.weights, norm_bound)) if norm_bound else 0.0
    )


def _on_host(number: float) -> Tensor:
    return torch.tensor([number], dtype=torch.float64, device="cpu")
