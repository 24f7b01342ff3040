"""Where an iterate stands: its feasible answer, its gap, and the ball to search next, in every formulation."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tracenorm_torch.driver.solver import Goal, Report, Status
from tracenorm_torch.matrix.risk.base import Point
from tracenorm_torch.matrix.risk.dense import dense_point
from tracenorm_torch.matrix.risk.formulations import Constrained, LeastNorm, Penalised
from tracenorm_torch.matrix.solvers.base import Problem
from tracenorm_torch.penalties.atomic import Atom

_OVERSHOOT = 1.5  # of the radius beyond its lower estimate, until a risk target has been met
_PROOF_EVERY = 10  # surveys, where proofs are cheap


@dataclass(frozen=True)
class Witness:
    """The point whose residual promises the best lower bound so far. Proving it may wait until that is enough."""

    point: Point
    promise: float
    leading: Tensor | None
    is_proved: bool = False


@dataclass(frozen=True)
class Standing:
    """A risk target is met from above: each step lowers the risk in the ball of the last feasible norm."""

    report: Report
    answer: Point
    lam: float
    norm: float  # of the iterate, or a bound on it
    radius: float  # of the ball to search next; infinite under a penalty
    unlimited: float = math.inf  # the objective without max_rank
    witness: Witness | None = None
    surveys: int = 0

    @classmethod
    def first(cls, problem: Problem) -> "Standing":
        """Before the start has been looked at. Only its norm is known."""
        form, start, norm = problem.form, problem.start, 0.0
        if start is not problem.origin.point and (norm := problem.norm.of_factors(start.weights)) == math.inf:
            raise ValueError(f"init is outside the cone of {problem.norm}")
        norm = problem.risk.ranks.agree(norm)
        radius = form.radius if isinstance(form, Constrained) else norm if isinstance(form, LeastNorm) else math.inf
        lam = form.lam if isinstance(form, Penalised) else problem.origin.lambda_max
        return cls(Report(math.inf, form.trivial_bound(problem.risk)), start, lam, norm, radius)

    def moved(self, problem: Problem, point: Point, value: float, norm_bound: float) -> "Standing":
        """At a new iterate with this risk. What is known of the bound stays."""
        risk, form = problem.risk, problem.form
        point, sizes = _tidied(problem, point, norm_bound)
        norm = float(sizes.sum())
        answer, objective = form.feasible(risk, point, value, norm, problem.margin)
        unlimited = objective
        if problem.max_rank is not None and point.rank > problem.max_rank:
            kept = slice(problem.max_rank)
            cut = Point(point.left[:, kept], point.right[:, kept], point.bias, point.embedded[:, kept])
            answer, objective = problem.feasible(cut, float(sizes[kept].sum()))
        radius = unlimited if isinstance(form, LeastNorm) and unlimited < math.inf else self.radius
        residual = None if problem.has_bound else math.inf  # until it is surveyed
        report = replace(self.report, objective=objective, rank=answer.rank, residual=residual, halt=None)
        return replace(self, report=report, answer=answer, norm=norm, radius=radius, unlimited=unlimited)

    def surveyed(self, problem: Problem, goal: Goal, point: Point, norm_bound: float, atom: Atom) -> "Standing":
        """At a new iterate with its best free part, and the oracle's atom there. A gap that looks small is proved."""
        risk, form = problem.risk, problem.form
        found = risk.evaluate(point)
        value, pull, top = risk.ranks.read(found.value, -(found.right * point.right).sum(), atom.slope.clamp(min=0))
        now = self.moved(problem, point, value, norm_bound)
        lam = self.lam if isinstance(form, Penalised) else max(pull, 0.0) / now.norm if now.norm else top
        now = replace(now, lam=lam, surveys=self.surveys + 1)
        if not problem.has_bound:
            return now._with_residual(goal, top / problem.origin.lambda_max)
        promise = form.lower_bound(lambda shrink: value + pull if shrink == 1 else risk.dual_value(point, shrink), top)
        if self.witness is None or promise > self.witness.promise:
            now = replace(now, witness=Witness(point, promise, atom.leading))
        if isinstance(form, LeastNorm) and now.unlimited == math.inf:
            return now._short_of_target(problem, form, value, top, promise)
        return now._judged(problem, goal)

    def proved(self, problem: Problem, goal: Goal) -> "Standing":
        """With the witness's bound."""
        witness, objective = self.witness, self.report.objective
        if witness is None or witness.is_proved:
            return self
        slack = min(max(abs(goal.tol - goal.gap(objective, witness.promise)), goal.tol / 8) / 4, 0.05)
        if not isinstance(problem.form, LeastNorm) and self.lam * self.norm > abs(objective) > 0:
            slack *= abs(objective) / (self.lam * self.norm)
        proof, report = problem.certify(witness.point, slack, witness.leading), self.report
        if proof.lower_bound > report.lower_bound:
            report = replace(report, lower_bound=proof.lower_bound, probabilistic=proof.dual_norm.probabilistic)
        return replace(self, report=report, witness=replace(witness, promise=report.lower_bound, is_proved=True))

    def _judged(self, problem: Problem, goal: Goal) -> "Standing":
        assert self.witness is not None
        gap, unlimited_gap = (
            goal.gap(value, self.witness.promise) for value in (self.report.objective, self.unlimited)
        )
        is_held_back = gap > goal.tol and unlimited_gap <= min(gap / 8, max(goal.tol, 1e-2))
        now = replace(self, report=replace(self.report, estimated_gap=gap, halt=_halt(is_held_back)))
        is_due = problem.risk.is_cheap and self.surveys % _PROOF_EVERY == 1
        return now.proved(problem, goal) if is_due or gap <= max(0.95 * goal.tol, 1e-14) else now

    def _with_residual(self, goal: Goal, residual: float) -> "Standing":
        given_up = goal.gap(self.report.objective, self.unlimited)
        halt = _halt(given_up > goal.tol >= residual)
        return replace(self, report=replace(self.report, residual=max(residual, given_up), halt=halt))

    def _short_of_target(
        self, problem: Problem, form: LeastNorm, value: float, top: float, promise: float
    ) -> "Standing":
        """A larger ball. The target is out of reach if the gradient has vanished while the risk is still above it."""
        is_flat = top <= 4 * torch.finfo(problem.risk.dtype).eps ** 0.5 * problem.origin.lambda_max
        if is_flat and 100 * top * self.norm < value - form.target:
            raise form.out_of_reach(value)
        remaining = (value - form.target) / max(problem.origin.value - form.target, 1e-300)
        report = replace(self.report, estimated_gap=max(remaining, 0.0) + top / problem.origin.lambda_max)
        return replace(self, report=report, radius=max(self.radius, _OVERSHOOT * promise))


@dataclass(frozen=True)
class StandingState:
    """A solver's state, which answers the driver from its standing."""

    standing: Standing

    @property
    def report(self) -> Report:
        return self.standing.report

    @property
    def answer(self) -> Point:
        return self.standing.answer

    @property
    def lam(self) -> float:
        return self.standing.lam

    def proved(self, problem: Problem, goal: Goal) -> Self:
        return replace(self, standing=self.standing.proved(problem, goal))


def _tidied(problem: Problem, point: Point, norm_bound: float) -> tuple[Point, Tensor]:
    """The point at its least width, and numbers that sum to its norm: for low rank, its singular values."""
    risk = problem.risk
    if problem.norm.is_low_rank:
        return point.recompressed(risk.ranks)
    if point.rank > min(risk.shape):
        point = dense_point(risk, point.weights.to_dense(), point.bias)
    norm = risk.ranks.agree(problem.norm.tightened(point.weights, norm_bound)) if norm_bound else 0.0
    return point, torch.tensor([norm], dtype=torch.float64, device="cpu")


def _halt(is_held_back: bool) -> Status | None:
    return Status.MAX_RANK if is_held_back else None
