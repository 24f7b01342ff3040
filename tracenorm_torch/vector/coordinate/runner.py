"""Runs on one problem, at one penalty strength or at several in turn."""

import math
import warnings
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from tracenorm_torch.driver.loop import Controls, Run, drive
from tracenorm_torch.driver.solver import gap_floor
from tracenorm_torch.linalg.operators.rows import RowMatrix
from tracenorm_torch.runtime.randomness import generator_from
from tracenorm_torch.vector.coordinate.methods import CoordinateSolver
from tracenorm_torch.vector.coordinate.state import CoordinateState, ProblemInstance
from tracenorm_torch.vector.risk.data import check_copy_fits, count_copyable_columns
from tracenorm_torch.vector.risk.problem import CompositeProblem, ProfiledIterate
from tracenorm_torch.vector.risk.splitting import list_summands, split_separable
from tracenorm_torch.vector.risk.table import NORM


class CoordinateRunner:
    """A problem at lam = 1, and its null model: the best point with penalised coefficients at zero, or nearest it.

    Each run starts where the last ended.
    """

    def __init__(self, problem: CompositeProblem, solver: CoordinateSolver, seed: int | None) -> None:
        self.problem, self.solver, self.generator = problem, solver, generator_from(seed)
        loss, coef = problem.smooth.loss, problem.penalty.clip(np.zeros(problem.smooth.design.width))
        evaluation = problem.smooth.evaluate(coef, 0.0)
        if not math.isfinite(evaluation.risk):
            where = "at the scores of the offset, and of the allowed coefficients nearest zero"
            where = where if evaluation.scores.any() else "when the scores are zero"
            raise ValueError(f"{type(loss.function).__name__} is NaN or infinite {where}")
        self.null_model = problem.profile(coef, 0.0, evaluation)
        loss.function.check_closed_forms(torch.from_numpy(self.null_model.evaluation.scores), loss.targets)
        self.gap_floor = gap_floor(self.null_model.evaluation.risk, evaluation.risk)
        self.start: ProfiledIterate | None = None

    @property
    def lambda_max(self) -> float:
        """A lam from which the null model is optimal, the least for separable penalties. Without a kink, ℓ1's."""
        return self._threshold[0]

    @property
    def has_kink(self) -> bool:
        """Whether a large enough lam leaves only the null model."""
        return self._threshold[1]

    def start_at(self, coef: np.ndarray, intercept: float) -> None:
        has_intercept = self.problem.smooth.has_intercept
        self.start = self.problem.profile(self.problem.penalty.clip(coef), intercept if has_intercept else 0.0)

    def run(self, lam: float, controls: Controls) -> Run[CoordinateState]:
        """A start that is worse than the null model is passed over, unless constraints make them hard to compare."""
        problem, start, null_model = self.problem.with_strength(lam), self.start, self.null_model
        if start is None or not (problem.is_constrained or problem.objective(start) < problem.objective(null_model)):
            start = null_model
        instance = ProblemInstance(problem, null_model, start, self.generator)
        run = drive(self.solver, instance, replace(controls, gap_floor=self.gap_floor))
        run.state = replace(instance.complete(run.state), stepper=None)
        self.start = run.state.iterate
        return run

    @cached_property
    def _threshold(self) -> tuple[float, bool]:
        penalty, coupling, gradient = self.problem.penalty, self.problem.coupling, self.null_model.gradient
        if coupling is not None and self.problem.shifts_freely:
            penalty, gradient = coupling.penalty, coupling.balance(gradient)
        elif coupling is not None and not penalty.has_kink:
            penalty = penalty.as_table().with_norms(coupling.penalty.table[:, NORM].max())
        return penalty.find_lambda_max(self.null_model.coef, gradient)


def check_room_for_copy(matrix: RowMatrix, solver: CoordinateSolver, penalty: object) -> None:
    """For X on disk: refuse a fit whose one copy of X cannot fit in memory, and warn if only a working set can."""
    width, device = matrix.shape[1], matrix.device if solver.runs_on_device else torch.device("cpu")
    if (room := count_copyable_columns(matrix, device)) >= width:
        return
    separable, rest = split_separable(list_summands(penalty, width), width, None, is_coupled=False)
    makes_zeros = not rest and (separable.has_kink or separable.has_bounds)
    if not (makes_zeros and room and solver.uses_working_set(separable.blocks)):
        check_copy_fits(matrix, width, device)
    warnings.warn(
        f"a copy of X would not fit in memory, so the fit can go on only while at most {room:,} of the {width:,} "
        "features are in use",
        stacklevel=2,
    )
