"""From a prepared problem to a result: warm starts, checkpoints, the run, and the model it gives."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import torch

from tracenorm_torch.driver.loop import Controls, Run, drive, warn_if_short
from tracenorm_torch.driver.solver import Status, gap_floor, relative_gap
from tracenorm_torch.matrix.checkpoint import Checkpoint
from tracenorm_torch.matrix.data.task import Task
from tracenorm_torch.matrix.result import FitResult
from tracenorm_torch.matrix.risk.formulations import Constrained, Formulation, LeastNorm, Penalised
from tracenorm_torch.matrix.risk.origin import Origin, origin_of
from tracenorm_torch.matrix.settings import Method, Strength
from tracenorm_torch.matrix.solvers.base import MatrixState, Problem
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.runtime.randomness import generator_from
from tracenorm_torch.storage import PathLike


class Fitter:
    """One task (a training set, or `Task(risk)` for any risk) and method, to be solved at any strengths."""

    def __init__(self, data: Task, method: Method) -> None:
        self.data, self.method, self.risk = data, method, data.risk
        self._last_model: LowRankLinear | None = None
        self._trail: tuple[MatrixState, ...] = ()

    @cached_property
    def origin(self) -> Origin:
        with solving():
            return origin_of(self.risk, self.method.penalty)

    @solving()
    def fit(
        self,
        strength: Strength,
        controls: Controls,
        init: LowRankLinear | None = None,
        checkpoint: PathLike | None = None,
    ) -> FitResult:
        if (init is not None or checkpoint is not None) and not self.method.penalty.has_value:
            name = type(self.method.penalty).__name__
            raise ValueError(f"init and checkpoint need the norm of given weights: define {name}.value(weights)")
        self._check_ranks_agree(strength, controls, init, checkpoint)
        file = None if checkpoint is None else Checkpoint(checkpoint, self.data, self.settings(strength))
        start, tally = (file and file.read()) or (None if init is None else self.data.point_of(init), None)
        if tally is not None or init is not self._last_model:
            self._trail = ()
        problem = self._problem(strength, start)
        controls = replace(controls, gap_floor=self._gap_floor(problem.form))
        run = drive(self.method.solver, problem, controls, save=file.write if file else None, resumed=tally)
        model = self.data.model_of(run.state.answer)
        for part in model.parameters():  # ranks on unlike hardware round differently
            part.copy_(self.risk.ranks.first(part))
        self._last_model, self._trail = model, (*self._trail[-1:], run.state)
        objective = self._objective_of(model, problem, run)
        lower_bound = min(run.lower_bound, objective)
        run.gap = relative_gap(objective, lower_bound, controls.gap_floor)
        if run.status is Status.CONVERGED and run.gap > controls.tol:  # rounding the model to float32 lost it
            run.status = Status.STALLED
        warn_if_short(run, controls.tol)
        result = FitResult(
            model,
            objective,
            lower_bound,
            run.gap,
            run.state.lam,
            self.origin.lambda_max,
            run.status,
            run.probabilistic,
            run.iterations,
            run.seconds,
            0 if tally is None else tally.iterations,
            self._note(problem.form, run),
            run.history,
        )
        model.fit_info = self._fit_info(strength, result)
        return result

    def _check_ranks_agree(
        self, strength: Strength, controls: Controls, init: LowRankLinear | None, checkpoint: PathLike | None
    ) -> None:
        if self.risk.ranks.size == 1:
            return
        size = None if init is None else sum(float(part.cpu().double().norm()) for part in init.parameters())
        run = {
            "solver": repr(self.method.solver),
            "max_iter": controls.max_iter,
            "init": None if size is None else f"a model of size {size:.9g}",
            "checkpoint": None if checkpoint is None else "a file",
        }
        self.risk.ranks.check_same(self.settings(strength) | run)

    def _problem(self, strength: Strength, start: Any) -> Problem:
        if strength.target_risk is not None and strength.target_risk < self.risk.minimum:
            raise ValueError(
                f"no model reaches target_risk={strength.target_risk:g}: the loss is never below {self.risk.minimum:g}"
            )
        origin, form = self.origin, strength.formulation(self.origin.lambda_max)
        if isinstance(form, LeastNorm) and origin.lambda_max == 0 and form.target < origin.value:
            raise form.out_of_reach(origin.value)
        if start is None or self._is_trivial(form):
            start, self._trail = origin.point, ()
        generator = generator_from(self.method.seed, self.risk.ranks)
        margin = max(4 * torch.finfo(self.data.model_dtype).eps, 1e-13)
        method = self.method
        return Problem(self.risk, method.penalty, form, origin, start, generator, method.max_rank, margin, self._trail)

    def _is_trivial(self, form: Formulation) -> bool:
        """Whether W = 0 is the answer."""
        if isinstance(form, Penalised):
            return form.lam >= self.origin.lambda_max * (1 - 1e-6)
        if isinstance(form, Constrained):
            return form.radius == 0 or self.origin.lambda_max == 0
        return form.target >= self.origin.value

    def _gap_floor(self, form: Formulation) -> float:
        return 0.0 if isinstance(form, LeastNorm) else gap_floor(self.origin.value, self.origin.value_at_zero)

    def _objective_of(self, model: LowRankLinear, problem: Problem, run: Run[Any]) -> float:
        """The run's objective, taken again where the model is a rounded copy of its answer, or its norm a bound."""
        is_exact = model.left.dtype == self.risk.dtype and problem.norm.is_low_rank and not _has_coarse_bias(model)
        if is_exact or not problem.norm.has_value:
            return run.state.report.objective
        risk, norm = self._risk_and_norm(model)
        if run.state.report.objective == torch.inf or isinstance(problem.form, Penalised):
            return problem.form.objective(risk, norm)
        return norm if isinstance(problem.form, LeastNorm) else risk

    def penalised_objective(self, model: LowRankLinear, lam: float) -> float:
        return Penalised(lam).objective(*self._risk_and_norm(model))

    @solving()
    def _risk_and_norm(self, model: LowRankLinear) -> tuple[float, float]:
        point = self.data.point_of(model)
        return self.risk.ranks.agree((float(self.risk.value(point)), self.method.penalty.of_factors(point.weights)))

    def _note(self, form: Formulation, run: Run[Any]) -> str | None:
        if run.state.report.rank == 0 and run.status.converged:
            if self.origin.lambda_max == 0:
                return "rank 0: lambda_max is 0, so no feature says anything about the targets"
            if isinstance(form, Penalised) and self._is_trivial(form):
                return f"rank 0: lam is at least lambda_max ({self.origin.lambda_max:.6g}), so W = 0 is optimal"
            return "rank 0: W = 0 is within tol of the optimum"
        if run.status is not Status.CONVERGED:
            return run.status.explanation
        return "the lower bound is probabilistic: it fails with a chance under 1e-6" if run.probabilistic else None

    def settings(self, strength: Strength | None = None) -> dict[str, Any]:
        """What defines the problem, apart from the data."""
        given = {name: value for name, value in (vars(strength) if strength else {}).items() if value is not None}
        penalty = repr(self.method.penalty)
        penalty = type(self.method.penalty).__name__ if " at 0x" in penalty else penalty
        return given | self.data.settings | {"penalty": penalty, "max_rank": self.method.max_rank}

    def _fit_info(self, strength: Strength, result: FitResult) -> dict[str, Any]:
        names = ("lam", "lambda_max", "objective", "lower_bound", "gap", "converged", "probabilistic", "iterations")
        outcome = {name: getattr(result, name) for name in names}
        return self.settings(strength) | outcome | {"solver": repr(self.method.solver), "status": str(result.status)}


def _has_coarse_bias(model: LowRankLinear) -> bool:
    """Whether rounding the intercept moves the scores, as it does where it cancels a large mean of the features."""
    return model.bias is not None and float(model.bias.abs().max()) * torch.finfo(model.bias.dtype).eps > 1e-4
