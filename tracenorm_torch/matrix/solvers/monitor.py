"""The gap monitor of every matrix solver: it estimates the duality gap cheaply, and proves it when that will pay."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tracenorm_torch.driver.solver import Goal, Report, Status
from tracenorm_torch.matrix.risk.base import Point
from tracenorm_torch.matrix.risk.certificate import Certificate
from tracenorm_torch.matrix.risk.formulations import DualValue
from tracenorm_torch.matrix.risk.ridge import best_split, ridge_bound
from tracenorm_torch.matrix.solvers.base import Problem

_PROOF_THRESHOLD = 0.92  # of tol: an estimate is a little hopeful, and the proof needs slack
_BACK_OFF = 0.7  # of that threshold, after each proof that fell short
_NEGLIGIBLE = 1 / 8  # of a gap: a part this small changes no conclusion
_LEAST_GAP = 1e-14  # an estimate at rounding level is worth proving whatever tol is
_MOST_SLACK = 0.05  # in the dual norm: beyond it a proof gets no cheaper
_RANK_LIMIT_GAP = 1e-2  # max_rank is blamed only once the gap without it is this small, or within tol
_RADIUS_GROWTH = 1.5  # of the ball beyond the bound on the norm, until a risk target has been met
_BEYOND_ITERATE = 100  # a target is out of reach if it takes this many times the iterate's norm,
_BEYOND_DATA = 1000  # and this many times the norm that the data's smallest column would call for


@dataclass(frozen=True)
class DualCandidate:
    """A point whose residual may give a good bound, and what a solver has seen of the gradient G there."""

    point: Point
    risk: float  # without any ridge
    pairing: float  # ⟨G, W⟩
    spectrum: Tensor  # on the host: G's leading singular values, or just its dual norm, estimated from below
    leading: Tensor | None  # the oracle's warm start

    @property
    def dual_norm(self) -> float:
        return float(self.spectrum.max())


@dataclass(frozen=True, kw_only=True)
class GapMonitor:
    """The feasible answer at a solver's iterate, and the best that is known of the lower bound."""

    report: Report
    answer: Point
    lam: float  # that would give this answer
    norm: float  # of the iterate, or a bound on it
    radius: float  # of the ball to search next; infinite under a penalty
    untruncated: float = math.inf  # the iterate's objective, before it is cut to max_rank
    candidate: DualCandidate | None = None
    estimated_bound: float = -math.inf  # the candidate's
    certificate: Certificate | None = None  # the candidate's, once it is proved
    failed_proofs: int = 0

    @classmethod
    def first(cls, problem: Problem) -> Self:
        """Before the start has been looked at. Only its norm is known."""
        start = problem.start
        norm = 0.0 if start is problem.null.point else problem.norm.of_factors(start.weights)
        if norm == math.inf:
            raise ValueError(f"init is outside the cone of {problem.norm}")
        return cls.at(problem, problem.risk.processes.agree(norm))

    @classmethod
    def at(cls, problem: Problem, norm: float) -> Self:
        """The same, where the start's norm is known or does not matter."""
        form = problem.form
        lam = problem.null.lambda_max if form.given_lam is None else form.given_lam
        report = Report(math.inf, form.trivial_bound(problem.risk))
        return cls(report=report, answer=problem.start, lam=lam, norm=norm, radius=form.search_radius(norm))

    def move(self, problem: Problem, point: Point, risk: float, norms: Tensor, lam: float | None = None) -> Self:
        """At a new iterate with this risk. `norms` sum to its norm: for low rank, they are its singular values."""
        form, norm = problem.form, float(norms.sum())
        answer, untruncated = form.make_feasible(
            problem.risk, point, risk + form.ridge_term(norms), norm, problem.margin
        )
        objective = untruncated
        if problem.max_rank is not None and point.rank > problem.max_rank:
            kept = slice(problem.max_rank)
            cut = Point(point.left[:, kept], point.right[:, kept], point.bias, point.embedded[:, kept])
            cut_risk, cut_norm = float(problem.risk.value(cut)), float(norms[kept].sum())
            answer, objective = form.make_feasible(problem.risk, cut, cut_risk, cut_norm, problem.margin)
            objective += form.ridge_term(norms[kept])
        residual = None if problem.has_bound else math.inf  # until the gap is estimated
        return replace(
            self,
            report=replace(self.report, objective=objective, rank=answer.rank, residual=residual, halt=None),
            answer=answer,
            lam=self.lam if lam is None else lam,
            norm=norm,
            radius=form.search_radius(untruncated) if untruncated < math.inf else self.radius,
            untruncated=untruncated,
        )

    def estimate(self, problem: Problem, goal: Goal, candidate: DualCandidate, keep_better: bool = False) -> Self:
        """With the gap estimated from the iterate's own candidate, or if asked from an earlier, better one."""
        if not problem.has_bound:
            return self._with_residual(goal, candidate.dual_norm / problem.null.lambda_max)

        # D's tangent costs no pass over the scores, and is never below D.
        bound = _estimated_bound(problem, candidate, lambda shrink: candidate.risk - shrink * candidate.pairing)
        if keep_better or goal.gap(self.report.objective, bound) <= self.proof_threshold(goal):
            bound = _estimated_bound(problem, candidate, _dual_value_of(problem, candidate))
        now = self
        if not keep_better or self.candidate is None or bound > self.estimated_bound:
            now = replace(self, candidate=candidate, estimated_bound=bound, certificate=None)

        gap = goal.gap(self.report.objective, now.estimated_bound)
        untruncated_gap = goal.gap(self.untruncated, now.estimated_bound)
        is_held_back = gap > goal.tol and untruncated_gap <= min(_NEGLIGIBLE * gap, max(goal.tol, _RANK_LIMIT_GAP))
        halt = Status.MAX_RANK if is_held_back else None
        return replace(now, report=replace(self.report, estimated_gap=gap, residual=None, halt=halt))

    def is_proof_due(self, goal: Goal, caution: float = 1.0) -> bool:
        """Whether the estimate, times `caution`, says that a proof would end the run."""
        return self.candidate is not None and caution * self._estimated_gap(goal) <= self.proof_threshold(goal)

    @property
    def can_prove(self) -> bool:
        """Whether there is a candidate that has not been proved."""
        return self.candidate is not None and self.certificate is None

    def prove(self, problem: Problem, goal: Goal, is_last: bool = False) -> Self:
        """With the candidate's proven bound."""
        if self.candidate is None or not self.can_prove:
            return self
        slack = self.slack(problem, goal, is_last)
        return self.accept(goal, problem.certify(self.candidate.point, slack, self.candidate.leading))

    def slack(self, problem: Problem, goal: Goal, is_last: bool) -> float:
        """How loosely a proof may bound the dual norm. The last of a run that ends short of tol may be looser."""
        gap = self._estimated_gap(goal)
        room = _NEGLIGIBLE * gap if is_last else (goal.tol - gap) / 2  # in a run, half of what the estimate leaves
        slack = min(max(room, least_slack(goal)), _MOST_SLACK)
        return slack / problem.form.bound_sensitivity(self.report.objective, self.lam, self.norm)

    def accept(self, goal: Goal, certificate: Certificate) -> Self:
        """With the candidate's certificate."""
        report = self.report
        if certificate.lower_bound > report.lower_bound:
            report = replace(report, lower_bound=certificate.lower_bound, probabilistic=certificate.probabilistic)
        return replace(
            self,
            report=report,
            estimated_bound=report.lower_bound,
            certificate=certificate,
            failed_proofs=self.failed_proofs + self.is_proof_due(goal),
        )

    def grow_ball(self, problem: Problem, candidate: DualCandidate) -> Self:
        """While a risk target has not been met: a larger ball, and a measure of progress in place of the gap."""
        form, null = problem.form, problem.null
        remaining = form.shortfall(candidate.risk) / max(form.shortfall(null.value), 1e-300)
        report = replace(self.report, estimated_gap=remaining + candidate.dual_norm / null.lambda_max)
        least_norm = _estimated_bound(problem, candidate, _dual_value_of(problem, candidate))
        return replace(self, report=report, radius=max(self.radius, _RADIUS_GROWTH * least_norm))

    def give_up_target(self, problem: Problem, candidate: DualCandidate) -> Self:
        """The gradient has vanished while the risk is above its target. That is an error, if it can be proved."""
        form, null = problem.form, problem.null
        if not problem.allows_float64:
            least_norm = problem.certify(candidate.point, _MOST_SLACK, candidate.leading).lower_bound
            least_norm = min(least_norm, form.shortfall(candidate.risk) / problem.gradient_noise)
            usual_norm = form.shortfall(null.value) / null.lambda_max * _column_scale_ratio(problem)
            if least_norm >= max(_BEYOND_ITERATE * self.norm, _BEYOND_DATA * usual_norm):
                raise form.out_of_reach(candidate.risk, least_norm)
        return self.halted(Status.STALLED)

    def halted(self, status: Status) -> Self:
        return replace(self, report=replace(self.report, halt=status))

    def proof_threshold(self, goal: Goal) -> float:
        """The estimated gap at which a proof is tried."""
        return max(_PROOF_THRESHOLD * goal.tol * _BACK_OFF**self.failed_proofs, _LEAST_GAP)

    def _estimated_gap(self, goal: Goal) -> float:
        return goal.gap(self.report.objective, self.estimated_bound)

    def _with_residual(self, goal: Goal, residual: float) -> Self:
        given_up = goal.gap(self.report.objective, self.untruncated)
        halt = Status.MAX_RANK if given_up > goal.tol >= residual else None
        return replace(self, report=replace(self.report, residual=max(residual, given_up), halt=halt))


@dataclass(frozen=True)
class MonitoredState:
    """A solver's state, which answers the driver from its gap monitor."""

    monitor: GapMonitor

    @property
    def report(self) -> Report:
        return self.monitor.report

    @property
    def answer(self) -> Point:
        return self.monitor.answer

    @property
    def lam(self) -> float:
        return self.monitor.lam

    def with_last_proof(self, problem: Problem, goal: Goal) -> Self:
        return replace(self, monitor=self.monitor.prove(problem, goal, is_last=True))


def least_slack(goal: Goal) -> float:
    """The closest bound on the dual norm that is worth its cost."""
    return _NEGLIGIBLE * goal.tol


def _estimated_bound(problem: Problem, candidate: DualCandidate, dual_value: DualValue) -> float:
    form = problem.form
    if form.ridge:
        return ridge_bound(form, dual_value, best_split(form, candidate.spectrum, candidate.pairing))
    return form.lower_bound(dual_value, candidate.dual_norm)


def _dual_value_of(problem: Problem, candidate: DualCandidate) -> DualValue:
    def dual_value(shrink: float) -> float:
        return candidate.risk - candidate.pairing if shrink == 1 else problem.risk.dual_value(candidate.point, shrink)

    return dual_value


def _column_scale_ratio(problem: Problem) -> float:
    """The ratio of the largest column of X to the smallest that is not zero."""
    squares = problem.risk.column_squares
    if squares is None:
        return 1.0
    smallest = torch.where(squares > 0, squares, squares.max()).min()
    return problem.risk.processes.read((squares.max() / smallest).sqrt())[0]
