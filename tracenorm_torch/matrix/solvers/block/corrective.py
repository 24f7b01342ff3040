"""The corrective move: L-BFGS on the factors, on the true risk or on a cheap local model of it."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch

from tracenorm_torch.driver.solver import Goal
from tracenorm_torch.linalg.operators.low_precision import NearProducts, has_low_precision
from tracenorm_torch.linalg.operators.rows import RowMatrix
from tracenorm_torch.losses.multinomial import class_probabilities
from tracenorm_torch.matrix.risk.base import Curvature, Evaluation, Point, Risk, evaluation_cost
from tracenorm_torch.matrix.risk.examples import ExampleRisk
from tracenorm_torch.matrix.risk.shortlist import (
    FAR,
    FINE,
    NEAR,
    NEAR_GAIN,
    TRUSTED,
    ShortlistModel,
    Shortlists,
    are_hessians_worthwhile,
    shortlist_room,
)
from tracenorm_torch.matrix.solvers.base import Problem
from tracenorm_torch.matrix.solvers.block.factors import FactoredMerit
from tracenorm_torch.matrix.solvers.block.merit import AugmentedLagrangian
from tracenorm_torch.matrix.solvers.block.preconditioner import FactorPreconditioner
from tracenorm_torch.matrix.solvers.block.sketch import LEAST_PROBES
from tracenorm_torch.matrix.solvers.block.state import BlockState, Iterate
from tracenorm_torch.matrix.solvers.row_covariance import RowCovariance
from tracenorm_torch.runtime.tensor_cores import reduced_precision


class _StoppingRule(NamedTuple):
    least_iterations: int
    most_iterations: int = 60  # by then the preconditioner is stale
    least_gain: float = 0.015  # of what the run has gained: when three iterations add less, new atoms will do better
    negligible: float = 0.0  # when they add less than this, the gap may have closed
    sufficient: float = math.inf  # a total gain with which a bound that is already proven closes the gap

    def is_met(self, gains: list[float]) -> bool:
        is_slow = sum(gains[-3:]) <= max(self.least_gain * sum(gains), self.negligible)
        return (is_slow and len(gains) >= self.least_iterations) or sum(gains) >= self.sufficient


_LEAST_ITERATIONS = (8, 40)  # the range of the count that balances the correction's cost against the rest of a step
_FAR_GAP = 0.2  # above it the subspace is still poor, and about half as many iterations will do
_SPARSE_RULE = _StoppingRule(5, most_iterations=36, least_gain=0.02)
_WITHIN = 0.9  # of tol: the rest is for rounding, and for the atoms that are then dropped
_LAGGING = 0.1  # of tol, as a step's gain
_NEGLIGIBLE = 0.02  # of tol: the gap is some tens of times what three iterations gain
# On a local model, whose iterations are cheap:
_FAR_RULE = _StoppingRule(8, most_iterations=26)  # by then a long move has left the model behind
_NEAR_RULE = _StoppingRule(8, most_iterations=40, least_gain=0.005)
_FINAL_RULE = _StoppingRule(8, most_iterations=40, least_gain=0.002)  # the whole space has no new direction to wait for
_LONG_MOVE = 0.02  # of the merit: after a smaller gain, fixing the point is not worth a pass over the scores
_ROUGH_GAIN = 0.01  # of the merit: after a step that gained more, the next gains far more than bfloat16 errs by
MOST_INFLATION = 1000  # bfloat16 then errs by a few percent of a move, which is less than the model does


def correct(
    problem: Problem,
    goal: Goal,
    rows: RowMatrix,
    iterate: Iterate,
    merit: AugmentedLagrangian,
    last: BlockState,
    allows_low_precision: bool,
) -> tuple[Iterate, Curvature]:
    """The iterate after L-BFGS, which runs until it adds little, and the curvature that preconditioned it.

    The iterate's left factor is in the coordinates of `rows`: X in a subspace, or a sparse X itself.
    """
    risk, point, size, covariance = problem.risk, iterate.point, rows.shape[1], None
    if risk.is_wide_and_sparse and risk.column_squares is not None:
        size, covariance = int(risk.row_cost), RowCovariance.of_diagonal(risk.column_squares)
    # Without a ridge that counts, the gap lags behind the objective, until the whole core is in balance.
    is_lagging = not problem.form.ridge or last.sketch.last_gain < _LAGGING * goal.tol
    with reduced_precision(last.sketch.tf32.is_on):
        within = (risk.in_low_precision() if last.sketch.is_low_precision else risk).within(rows)
        function = FactoredMerit(risk, within, point, merit)
        found, penalties = within(point.left, point.right, point.bias), (iterate.lam, problem.form.ridge)
        whole_core = is_lagging or covariance is None
        preconditioner = FactorPreconditioner(risk, covariance or rows, point, found.in_bias, *penalties, whole_core)
        curvature = preconditioner.curvature
        first = function.value_and_gradient(function.start, found)

    may_round = allows_low_precision and float(preconditioner.inflation) <= MOST_INFLATION

    if isinstance(risk, ExampleRisk) and risk.has_local_model(size, point.rank):
        reached, _ = follow_local_model(function, rows, iterate, found, preconditioner, goal, may_round)
        if reached is not None:
            return reached, curvature
    rule = _StoppingRule(_least_iterations(risk, size, point.rank, last.report.estimated_gap))
    if covariance is not None:
        rule = _SPARSE_RULE._replace(negligible=0 if is_lagging else _NEGLIGIBLE * goal.tol * abs(merit.value(iterate)))
    if merit.constraint is None and last.report.lower_bound > 0:
        rule = rule._replace(sufficient=merit.value(iterate) - last.report.lower_bound * (1 + _WITHIN * goal.tol))
    is_far = last.sketch.last_gain > _ROUGH_GAIN and not risk.is_cheap
    with reduced_precision(last.sketch.tf32.is_on, may_round and is_far and has_low_precision(risk.dtype, risk.device)):
        end = function.minimise(first, preconditioner, rule.most_iterations, rule.is_met, goal)[-1]
    return function.iterate_of(*function.point_at(rows, end.position)), curvature


def follow_local_model(
    function: FactoredMerit,
    rows: RowMatrix,
    iterate: Iterate,
    found: Evaluation,
    preconditioner: FactorPreconditioner,
    goal: Goal,
    may_round: bool,
) -> tuple[Iterate | None, bool]:
    """Where L-BFGS on a cheap model of the risk leads, if the true risk agrees; and whether the minimum was near."""
    risk, merit, point = function.risk, function.merit, iterate.point
    assert isinstance(risk, ExampleRisk)
    first, before = function.value_and_gradient(function.start, found), merit.value(iterate)
    (decrement,) = risk.processes.read(first.gradient @ function.precondition(preconditioner, first.gradient) / 2)
    is_near = decrement <= NEAR_GAIN * abs(before)
    if (model := draw_local_model(risk, rows, point, found, preconditioner.curvature, is_near, may_round)) is None:
        return None, is_near
    row_count = risk.row_count // risk.processes.size
    if is_near and are_hessians_worthwhile(row_count, int(risk.cost_of(rows)), point, risk.budget):
        hessians = model.lists.hessians(point, preconditioner.embedded_centres, risk.weights)
        preconditioner = preconditioner.with_hessians(risk.processes.sum(hessians))
    rule = (_FINAL_RULE if rows.shape[1] == risk.shape[0] else _NEAR_RULE) if is_near else _FAR_RULE
    on_model = FactoredMerit(risk, model, point, merit)
    trail = on_model.minimise(first, preconditioner, rule.most_iterations, rule.is_met, goal)
    rounding = torch.finfo(risk.dtype).eps * abs(before)
    for end in reversed(trail):  # a run that went beyond the model's reach may have begun well
        moved, singular_values = function.point_at(rows, end.position)
        (forecast,) = risk.processes.read(first.value - end.value)
        moved = with_balanced_classes(risk, moved) if forecast > _LONG_MOVE * abs(before) else moved
        reached = function.iterate_of(moved, singular_values)
        if before - merit.value(reached) + rounding >= TRUSTED * forecast:
            return reached, is_near
    return None, is_near


def draw_local_model(
    risk: ExampleRisk,
    rows: RowMatrix,
    point: Point,
    found: Evaluation,
    curvature: Curvature,
    is_near: bool,
    may_round: bool,
) -> ShortlistModel | None:
    """At a point with factors U√S and V√S, where the risk gave `found`. None if the shortlists would be too long.

    If it `may_round`, the model multiplies changes by `rows` in bfloat16, where the hardware has that.
    """
    (impurity,) = risk.processes.read(curvature.diagonal.sum())
    room, lists = shortlist_room(int(risk.cost_of(rows)), point.rank, risk.shape[1]), None
    near = FINE if rows.shape[1] == risk.shape[0] else NEAR
    for sampling in (near, FAR) if is_near else (FAR,):
        lists = lists or Shortlists.draw(
            risk.scores(point), risk.codes, risk.weights, sampling, impurity, room, risk.budget
        )
    if risk.processes.any(lists is None) or lists is None:
        return None
    may_round = may_round and not rows.is_sparse and has_low_precision(risk.dtype, risk.device)
    has_room = 16 * math.prod(rows.shape) <= risk.budget
    products = NearProducts(rows, point.left, point.embedded) if may_round and has_room else rows
    return ShortlistModel(lists, products, risk.weights, risk.processes, point, found)


def with_balanced_classes(risk: ExampleRisk, point: Point) -> Point:
    """One round of iterative scaling, which moves each class's predicted share to its true one.

    It undoes the commonest error of a long move on a local model, and never raises the risk.
    """
    if point.bias is None:
        return point
    predicted, true = torch.zeros_like(point.bias), torch.zeros_like(point.bias)
    for rows, scores in risk.scores(point):
        predicted += risk.weights[rows] @ class_probabilities(scores)
    predicted, true = risk.processes.sum_each(predicted, true.index_add_(0, risk.codes, risk.weights))
    return replace(point, bias=point.bias + torch.where(true > 0, true / predicted, 1).log())


def _least_iterations(risk: Risk, size: int, rank: int, gap: float | None) -> int:
    """About as many iterations as the rest of a step costs, by a count of multiply-adds a row."""
    iteration_cost = evaluation_cost(size, rank, risk.shape[1])
    cost_of_reading = 2 * risk.row_cost * (rank + LEAST_PROBES)
    fewest, most = _LEAST_ITERATIONS
    count = min(fewest + round(cost_of_reading / iteration_cost), most)
    return (count + fewest // 2) // 2 if gap is not None and gap > _FAR_GAP else count
