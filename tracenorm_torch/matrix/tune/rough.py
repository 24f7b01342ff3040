"""The fits of trials. They only have to rank settings, so they stop once the objective moves slowly, and prove nothing.

They take the last fit's steps among all the features, with a preconditioner that needs no measuring of the rows.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property, partial

from torch import Tensor

from tracenorm_torch.driver.loop import Controls, drive
from tracenorm_torch.driver.solver import Goal, Report, Solver, Status
from tracenorm_torch.linalg.operators.factored import Factored, balance
from tracenorm_torch.linalg.operators.low_precision import has_low_precision
from tracenorm_torch.matrix.data.training_set import TrainingSet
from tracenorm_torch.matrix.risk.base import Point
from tracenorm_torch.matrix.risk.dense import dense_factors
from tracenorm_torch.matrix.risk.formulations import Penalised
from tracenorm_torch.matrix.risk.null_model import NullModel, fit_null_model
from tracenorm_torch.matrix.solvers.base import Problem
from tracenorm_torch.matrix.solvers.block.atoms import prune
from tracenorm_torch.matrix.solvers.block.corrective import MOST_INFLATION, follow_local_model
from tracenorm_torch.matrix.solvers.block.factors import FactoredMerit
from tracenorm_torch.matrix.solvers.block.merit import AugmentedLagrangian
from tracenorm_torch.matrix.solvers.block.oracle import grow, next_probes, probe_count
from tracenorm_torch.matrix.solvers.block.preconditioner import FactorPreconditioner
from tracenorm_torch.matrix.solvers.block.state import Iterate
from tracenorm_torch.matrix.solvers.ridge_objective import RidgeObjective
from tracenorm_torch.matrix.tune.means import from_class_means, penalised_means
from tracenorm_torch.matrix.tune.subset import has_very_many_classes
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.penalties.trace_norm import TraceNorm
from tracenorm_torch.runtime.kernels import product
from tracenorm_torch.runtime.randomness import generator_from
from tracenorm_torch.runtime.tensor_cores import is_in_bfloat16, reduced_precision

# Rounds of L-BFGS: what multiplies the ridge, and the most iterations. From zero, a weak penalty would overshoot.
_COLD_ROUNDS = ((100, 3), (10, 5))
_ROUNDS = ((1, 12),) * 6
_BRIEF_ROUNDS = ((10, 3), (1, 5))
_SETTLED = 0.004  # of what is at stake: two iterations that gain less leave held-out scores within about a percent
_MEMORY = 5
_WORTH_MORE_ATOMS = 0.05  # of what is at stake: after new atoms that gained less, no more are sought
_PRUNED = 0.0003  # of what is at stake is given up for a rank that is near the optimum's
_LAST_PASSES = 8  # over the scores, that a round may take before it next looks at the clock
_WIDEST_L2_START = 96  # atoms of dense weights that a trace-norm fit keeps: it grows more cheaply than it shrinks


class Effort(Enum):
    FULL = auto()
    BRIEF = auto()  # for a first model
    MEANS = auto()  # the same with very many classes: only a closed form
    FROM_MEANS = auto()  # in full, from that closed form, whose atoms are taken to be enough
    SHRINKING = auto()  # from the same problem at a weaker lam or on fewer rows, so that no new atom is needed


@dataclass(frozen=True)
class Round:
    report: Report
    weights: Factored
    bias: Tensor | None


Plan = tuple[tuple[int, int], ...]
Rounds = Callable[[Goal], Iterator[Round]]


class RoughFitter:
    """One training set, to be fitted roughly at any ridge and lam."""

    def __init__(self, data: TrainingSet, seed: int) -> None:
        self.data, self.risk, self.seed = data, data.risk, seed
        self.covariance, self.empty = data.feature_map.row_covariance(), data.empty_point()

    @cached_property
    def null(self) -> NullModel:
        return fit_null_model(self.risk, TraceNorm())

    @cached_property
    @reduced_precision(False)
    def empty_risk(self) -> float:
        return self.risk.processes.read(self.risk.value(self.empty))[0]

    def fit(
        self,
        ridge: float,
        lam_ratio: float,
        max_rank: int | None,
        start: LowRankLinear,
        controls: Controls,
        effort: Effort = Effort.FULL,
    ) -> tuple[LowRankLinear, Status]:
        """The model, and why the fit ended: as `STATIONARY` unless time, a signal or the callback cut it short."""
        if effort is Effort.MEANS:
            return self.data.model_of(from_class_means(self.risk, self.empty, max_rank, self.seed)), Status.STATIONARY
        weights, bias = self.data.weights_of(start) if start.rank else (self.empty.weights, self.empty.bias)
        if effort is Effort.FROM_MEANS:
            lam = lam_ratio and lam_ratio * self.null.lambda_max
            weights, bias = penalised_means(self.risk, self.empty, max_rank, self.seed, lam, ridge)
        first = Round(Report(math.inf), weights, bias if self.risk.has_intercept else None)
        plan = _BRIEF_ROUNDS if effort is Effort.BRIEF else _ROUNDS if weights.rank else _COLD_ROUNDS + _ROUNDS
        kind: Callable[..., Iterator[Round]] = (
            partial(self._of_trace_norm, lam_ratio, max_rank, effort) if lam_ratio else self._of_l2
        )
        rounds: Rounds = partial(kind, ridge, first, plan)
        controls = controls.sooner(_LAST_PASSES * self.risk.pass_seconds(weights.rank if lam_ratio else None))
        run = drive(_InRounds(first), rounds, replace(controls, tol=0.0, max_iter=None))
        weights = run.state.weights
        return self.data.model_of(Point(weights.left, weights.right, run.state.bias, weights.left[:0])), run.status

    def _of_l2(self, ridge: float, start: Round, plan: Plan, goal: Goal) -> Iterator[Round]:
        position = RidgeObjective(self.risk, ridge).position_of(start.weights, start.bias)

        def is_settled(_: object, gains: list[float]) -> bool:
            return self._has_settled(before, gains) or goal.expired()

        for factor, iterations in plan:
            objective = RidgeObjective(self.risk, factor * ridge)
            with self._rounding(objective.ridge):
                inverse, current = objective.preconditioner(position, self.covariance), objective.evaluate(position)
                (before,) = self.risk.processes.read(current.value)
                reached, gains = objective.minimise(current, inverse, iterations, _MEMORY, is_settled)
            position, is_done = reached.position, factor == 1 and len(gains) < iterations
            weights, bias = objective.unpack(position)
            report = Report(before - sum(gains), rank=min(self.risk.shape))
            yield Round(report, dense_factors(self.risk, weights), bias if self.risk.has_intercept else None)
            if is_done:
                return

    def _of_trace_norm(
        self, lam_ratio: float, max_rank: int | None, effort: Effort, ridge: float, start: Round, plan: Plan, goal: Goal
    ) -> Iterator[Round]:
        """While the present atoms are far from their best, many others seem to pay. So new ones wait for them."""
        risk, null, generator = self.risk, self.null, generator_from(self.seed)
        iterate, is_settled = self._iterate_at(start, max_rank), True
        has_all_atoms, before_growing = effort in (Effort.SHRINKING, Effort.FROM_MEANS), math.inf
        may_grow = not (has_all_atoms and iterate.point.rank)
        for factor, iterations in plan if null.lambda_max else ():
            lam = factor**0.6 * lam_ratio * null.lambda_max
            form = Penalised(lam, factor * ridge)
            merit = AugmentedLagrangian(form, lam, None)
            problem = Problem(risk=risk, norm=TraceNorm(), form=form, null=null, start=null.point, generator=generator)
            if is_settled and may_grow:
                before_growing = merit.value(iterate)
                iterate, has_all_atoms = self._grown(replace(problem, max_rank=max_rank), iterate, merit)
            iterate, is_settled = self._correct(iterate, merit, iterations, goal)
            objective, is_settled = merit.value(iterate), is_settled or factor > 1
            if is_settled:
                iterate = prune(problem, iterate, merit, _PRUNED * self._stake(objective))
            yield Round(Report(objective, rank=iterate.point.rank), iterate.point.weights, iterate.point.bias)
            gained_little = before_growing - objective < _WORTH_MORE_ATOMS * self._stake(objective)
            if factor == 1 and is_settled and (has_all_atoms or gained_little):
                return

    def _iterate_at(self, start: Round, max_rank: int | None) -> Iterate:
        risk, left, right = self.risk, start.weights.left, start.weights.right
        rank = min(max_rank or len(right), _WIDEST_L2_START if start.weights.rank == min(risk.shape) else len(right))
        to_left, singular_values, to_right = risk.processes.agree(balance(left, right))
        kept = (product(factor, mixing[:, :rank].to(factor)) for factor, mixing in ((left, to_left), (right, to_right)))
        point = risk.point(Factored(*kept), start.bias)
        return Iterate(point, singular_values[:rank], risk.processes.read(risk.value(point))[0], 0.0)

    def _grown(self, problem: Problem, iterate: Iterate, merit: AugmentedLagrangian) -> tuple[Iterate, bool]:
        """With new atoms, and whether that seems to be all of them."""
        rank, limit = iterate.point.rank, problem.max_rank
        if rank == limit:
            return iterate, True
        width = probe_count(rank) if rank or limit is None else limit
        probes, gradient = next_probes(problem, iterate, width)
        products = self.risk.gradient(iterate.point).matmul(probes) if gradient is None else product(gradient, probes)
        iterate, _ = grow(problem, iterate, merit, products, gradient)
        return iterate, iterate.point.rank < rank + width // 2 or iterate.point.rank == limit

    def _correct(
        self, iterate: Iterate, merit: AugmentedLagrangian, iterations: int, goal: Goal
    ) -> tuple[Iterate, bool]:
        """After L-BFGS, and whether it settled."""
        risk, point, before, gained = self.risk, iterate.point, merit.value(iterate), list[float]()
        if not point.rank:
            return iterate, True

        def is_done(gains: list[float]) -> bool:
            gained[:] = gains
            return self._has_settled(before, gains)

        rows, within = risk.given_rows, risk.within(risk.given_rows)
        function = FactoredMerit(risk, within, point, merit)
        with self._rounding(merit.form.ridge):
            found = within(point.left, point.right, point.bias)
            penalties = merit.lam, merit.form.ridge
            inverse = FactorPreconditioner(risk, self.covariance, point, found.in_bias, *penalties, whole_core=False)
            is_rounded = is_in_bfloat16()  # dense products are then as quick as the sparse ones of a local model
        if (
            has_very_many_classes(self.data.examples)
            and not is_rounded
            and risk.has_local_model(int(risk.row_cost), point.rank)
        ):
            reached, was_near = follow_local_model(function, rows, iterate, found, inverse, goal, may_round=False)
            if reached is not None:
                return reached, was_near
        with self._rounding(merit.form.ridge):
            end = function.minimise(
                function.value_and_gradient(function.start, found), inverse, iterations, is_done, goal
            )[-1]
        return function.iterate_of(*function.point_at(rows, end.position)), len(gained) < iterations

    def _rounding(self, ridge: float) -> AbstractContextManager[None]:
        """A block in TF32, or in bfloat16 unless nearly equal columns would magnify its errors."""
        risk = self.risk
        may_round = has_low_precision(risk.dtype, risk.device) and not risk.is_cheap
        may_round = may_round and float(self.data.feature_map.inflation(ridge)) <= MOST_INFLATION
        return reduced_precision(not risk.is_cheap, not risk.processes.any(not may_round))  # all must choose alike

    def _has_settled(self, before: float, gains: list[float]) -> bool:
        """A gain that rises shows that the one before was a poor step, and not the end."""
        return (
            len(gains) > 2 and gains[-1] <= gains[-2] and sum(gains[-2:]) <= _SETTLED * self._stake(before - sum(gains))
        )

    def _stake(self, objective: float) -> float:
        """What is left of the objective, or what has been gained if that is less."""
        return min(objective - self.risk.minimum, abs(self.empty_risk - objective))


class _InRounds(Solver[Rounds, Round]):
    """It lets the driver watch the time, signals and the callback between rounds."""

    def __init__(self, first: Round) -> None:
        self.first = first

    def start(self, problem: Rounds, goal: Goal) -> Round:
        self.rounds = problem(goal)
        return self.first

    def step(self, problem: Rounds, state: Round, goal: Goal) -> Round:
        return next(self.rounds, None) or replace(state, report=replace(state.report, halt=Status.STATIONARY))
