"""From a prepared task to a result: the start, the checkpoint, the run, and the model that it gives."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch

from tracenorm_torch.driver.loop import Controls, Run, Tally, drive, warn_if_short
from tracenorm_torch.driver.solver import Goal, Status, check_bound, relative_gap
from tracenorm_torch.linalg.operators.factored import Factored, is_large_identity
from tracenorm_torch.matrix.checkpoint import Checkpoint
from tracenorm_torch.matrix.data.projection import ProjectedMap
from tracenorm_torch.matrix.data.task import Task
from tracenorm_torch.matrix.data.training_set import TrainingSet
from tracenorm_torch.matrix.options import FitOptions, Regularisation
from tracenorm_torch.matrix.result import FitResult
from tracenorm_torch.matrix.risk.base import Point
from tracenorm_torch.matrix.risk.floor import floor_at_optimum
from tracenorm_torch.matrix.risk.formulations import Formulation
from tracenorm_torch.matrix.risk.null_model import NullModel, fit_null_model
from tracenorm_torch.matrix.room import advising_on_memory, check_room, state_bytes
from tracenorm_torch.matrix.solvers.base import MatrixSolver, MatrixState, Problem
from tracenorm_torch.matrix.solvers.monitor import GapMonitor, MonitoredState
from tracenorm_torch.matrix.solvers.one_atom import compact
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.models.packing import is_oversize, pivoted
from tracenorm_torch.models.settings import settings_in
from tracenorm_torch.runtime.deadline import is_overdue
from tracenorm_torch.runtime.kernels import solving, sum_of_squares
from tracenorm_torch.runtime.memory import free_bytes
from tracenorm_torch.runtime.randomness import generator_from
from tracenorm_torch.storage import PathLike

_ROUNDING_POWER = 0.55  # rounding explains no error in a bound above eps to this power: 2e-4 in float32
_LAST_PASSES = 12  # over the scores, that a run may take after it has been told to stop
_COARSE_BIAS = 1e-4  # an intercept whose last place is larger moves the scores when it is rounded


@dataclass(frozen=True)
class WarmStart:
    """A model to start from, and on a path the solver's last states, which know the way there."""

    model: LowRankLinear
    states: tuple[MatrixState, ...] = ()  # of the same task

    @classmethod
    def of(cls, model: LowRankLinear | None) -> "WarmStart | None":
        return None if model is None else cls(model)


class Fitter:
    """One task (a training set, or `Task(risk)` for any risk) and its options, to be solved at any strengths."""

    def __init__(self, task: Task, options: FitOptions) -> None:
        self.task, self.options, self.risk = task, options, task.risk

    @cached_property
    def null(self) -> NullModel:
        with solving():
            return fit_null_model(self.risk, self.options.norm)

    def settings(self) -> dict[str, Any]:
        """What defines the problem, apart from the data and the strength."""
        return self.task.settings | self.options.settings()

    @solving()
    def fit(
        self,
        strength: Regularisation,
        controls: Controls,
        start: WarmStart | None = None,
        checkpoint: PathLike | None = None,
        *,
        keep: Callable[[LowRankLinear], None] | None = None,
        warns: bool = True,
    ) -> tuple[FitResult, WarmStart]:
        """The result, and the start for the next point of a path. `keep` saves models in place of a checkpoint."""
        self._check_start(strength, controls, start, checkpoint)
        file = None if checkpoint is None else Checkpoint(checkpoint, self.task, strength.settings() | self.settings())
        point, tally = (file and file.read()) or (None, None)
        states = () if start is None or tally is not None else start.states
        solver = self.options.solver_for(strength)
        if not states:  # else the solver's state is there already
            first = point or (start and start.model)
            check_room(self.risk, solver.has_dense_weights, first.rank if first else 0)
        form = self._formulation(strength)
        rounding = torch.finfo(self.risk.dtype).eps ** _ROUNDING_POWER
        controls = replace(controls, gap_floor=form.gap_floor(self.null), rounding=rounding)
        save = None if file is None else file.write
        if keep is not None:
            save = partial(self._keep, keep)

        # A path that has had to go on in float64 stays there.
        fitter = self._in_float64 if states and states[-1].answer.right.dtype != self.risk.dtype else self
        if point is None and start is not None:
            point = states[-1].answer if states else self.task.point_of(start.model)
        run = fitter._run(solver, form, point, states, controls, save, tally)
        if run.status is Status.CONVERGED and fitter._is_rounding_noise(run, controls):
            run.status = Status.STALLED
        if run.status is Status.STALLED and fitter._has_room_for_float64(run.state.answer.rank):
            fitter, states = self._in_float64, ()
            earlier_seconds = 0.0 if tally is None else tally.seconds  # the clock has not been restarted
            so_far = Tally(run.lower_bound, run.probabilistic, run.iterations, run.history, earlier_seconds)
            point = fitter._adopt(run.state.answer)
            run = fitter._run(solver, form, point, states, controls, save, so_far)

        result = fitter._result(solver, form, run, controls)
        if warns:
            warn_if_short(run, controls.tol, result.note)
        result = replace(result, lambda_max=self.null.lambda_max, resumed_from=tally.iterations if tally else 0)
        result.model.fit_info = info = strength.settings() | self.settings() | _outcome(result, solver)
        if isinstance(self.task, TrainingSet):
            result.model.settings = self._keywords(self.task, info)
        return result, WarmStart(result.model, (*states[-1:], run.state))

    @solving()
    def objective_of(self, model: LowRankLinear, form: Formulation) -> float:
        """The objective of a feasible model, from its own rounded weights and the data as given."""
        point = self._as_given.point_of(model)
        value = float(self._as_given.risk.value(point))
        if form.given_lam == 0 and self.risk.processes.agree(is_large_identity(point.right)):
            return self.risk.processes.agree(value + form.ridge_term(_frobenius_norm(point)))
        if form.ridge:
            value += form.ridge_term(point.weights.singular_values())
        return self.risk.processes.agree(form.objective(value, self.options.norm.of_factors(point.weights)))

    def _keywords(self, data: TrainingSet, info: dict[str, Any]) -> dict[str, Any]:
        """A model's `settings`. They have lam for lam_ratio, unless it came from a mere estimate of lambda_max."""
        unused = "lam" if self.null.is_hurried and "lam_ratio" in info else "lam_ratio"
        loss, features = data.examples.loss, data.feature_map
        settings = settings_in({name: info[name] for name in info if name != unused}, data.examples.classes is not None)
        if "loss" in settings or not loss.is_built_in:
            settings["loss"] = loss
        if "penalty" in settings:
            settings["penalty"] = self.options.penalty
        if isinstance(features, ProjectedMap):
            settings["projection"] = features.projection.to(data.model_dtype)
        return settings

    def _keep(self, keep: Callable[[LowRankLinear], None], run: Run[Any]) -> None:
        answer = run.state.answer
        keep((self if answer.right.dtype == self.risk.dtype else self._in_float64).task.model_of(answer))

    def _check_start(
        self, strength: Regularisation, controls: Controls, start: WarmStart | None, checkpoint: PathLike | None
    ) -> None:
        norm = self.options.norm
        if (start is not None or checkpoint is not None) and not norm.has_value:
            name = type(norm).__name__
            raise ValueError(f"init and checkpoint need the norm of given weights: define {name}.value(weights)")
        if self.risk.processes.size == 1:
            return
        size = None if start is None else sum(float(part.cpu().double().norm()) for part in start.model.parameters())
        run = {
            "solver": repr(self.options.solver),
            "max_iter": controls.max_iter,
            "init": None if size is None else f"a model of size {size:.9g}",
            "checkpoint": None if checkpoint is None else "a file",
        }
        self.risk.processes.check_same(strength.settings() | self.settings() | run)

    def _formulation(self, strength: Regularisation) -> Formulation:
        risk, null = self.risk, self.null
        form = self.options.formulation(strength, null.lambda_max)
        form.check_reachable(risk, null)
        if risk.minimum == -torch.inf and risk.dual_value(null.point, 0.5) == -torch.inf:
            return form.with_floor(partial(floor_at_optimum, risk, self.options.norm, null))
        return form

    def _run(
        self,
        solver: MatrixSolver[Any],
        form: Formulation,
        start: Point | None,
        states: tuple[MatrixState, ...],
        controls: Controls,
        save: Callable[[Run[Any]], None] | None,
        resumed: Tally | None,
    ) -> Run[Any]:
        if start is None or form.is_solved_by_zero(self.null):
            start, states = self.null.point, ()
        problem = Problem(
            risk=self.risk,
            norm=self.options.norm,
            form=form,
            null=self.null,
            start=start,
            generator=generator_from(self.options.seed, self.risk.processes),
            max_rank=self.options.max_rank,
            margin=max(4 * torch.finfo(self.task.model_dtype).eps, 4 * torch.finfo(self.risk.dtype).eps, 1e-13),
            earlier_states=states,
            allows_float64=self._allows_float64,
            exact_risk=self._as_given.risk if self.task.is_rounded else None,
        )
        reserve = _LAST_PASSES * self.risk.pass_seconds(None if solver.has_dense_weights else start.rank)
        solver = _OutOfTime() if is_overdue(self.risk.processes, ahead=reserve) else solver
        controls = controls.sooner(reserve)
        with advising_on_memory(self.risk):
            return drive(solver, problem, controls, save=save, resumed=resumed)

    def _is_rounding_noise(self, run: Run[Any], controls: Controls) -> bool:
        """Whether float32 cannot tell the objective within tol, so that it may have met the minimum by chance."""
        if (
            self.risk.dtype != torch.float32
            or not (self.risk.may_cancel or self.task.is_rounded)
            or not controls.gap_floor
        ):
            return False
        noise = torch.finfo(self.risk.dtype).eps * abs(self.null.value)
        return controls.tol * abs(run.state.report.objective) < noise

    @cached_property
    def _as_given(self) -> Task:
        """The task with any digits that were rounded off. A GPU keeps no second copy of dense rows."""
        return self.task.to_float64(room=0) if self.task.is_rounded else self.task

    @cached_property
    def _allows_float64(self) -> bool:
        return self.task.allows_float64()

    @cached_property
    def _in_float64(self) -> "Fitter":
        return Fitter(self.task.to_float64(), self.options)

    def _has_room_for_float64(self, rank: int) -> bool:
        if not self._allows_float64:
            return False
        needed = state_bytes(self.risk.row_count // self.risk.processes.size, self.risk.shape, rank, torch.float64)
        return not self.risk.processes.any(needed > free_bytes(self.risk.device))

    def _adopt(self, point: Point) -> Point:
        """A point of the same task in a lower precision."""
        left, right = point.left.to(self.risk.dtype), point.right.to(self.risk.dtype)
        return self.risk.point(Factored(left, right), None if point.bias is None else point.bias.to(right))

    def _result(self, solver: MatrixSolver[Any], form: Formulation, run: Run[Any], controls: Controls) -> FitResult:
        answer, objective = run.state.answer, run.state.report.objective
        # The SVD of large dense weights could take longer than the fit, and saves nothing unless rows are few.
        is_dense = is_large_identity(answer.right) and self.risk.row_count >= len(answer.right)
        is_recast = solver.has_dense_weights and not self.risk.processes.agree(is_dense)
        answer = self._balance(answer) if is_recast else answer
        features = self.task.examples.matrix.shape[1] if isinstance(self.task, TrainingSet) else len(answer.left)
        if not is_dense and is_oversize(features, answer.right.to(self.task.model_dtype)):  # as `save` would do
            left, right = pivoted(answer.left, answer.right)
            answer = Point(left, right, answer.bias, left[:0])
        model = self.task.model_of(answer)
        for part in model.parameters():  # processes on unlike hardware round differently
            part.copy_(self.risk.processes.first(part))
        if objective < torch.inf and self._may_differ(model, is_recast):
            objective = self.objective_of(model, form)

        check_bound(objective, run.lower_bound, controls.gap_floor, controls.rounding)
        lower_bound = min(run.lower_bound, objective)
        run.gap = relative_gap(objective, lower_bound, controls.gap_floor)
        is_lost_in_rounding = run.status is Status.CONVERGED and run.gap > controls.tol
        if is_lost_in_rounding:
            run.status = Status.STALLED
        note = self._note(form, run, is_lost_in_rounding)
        return FitResult(
            model=model,
            objective=objective,
            lower_bound=lower_bound,
            gap=run.gap,
            lam=self.options.reported_lam(form, run.state.lam),
            lambda_max=self.null.lambda_max,
            status=run.status,
            probabilistic=run.probabilistic,
            iterations=run.iterations,
            seconds=run.seconds,
            resumed_from=0,
            note=note,
            history=run.history,
            ridge=self.options.ridge,
            whitening=self.task.whitening,
        )

    def _balance(self, point: Point) -> Point:
        """Dense weights as U√S and V√S. What all scores share only costs a softmax penalty, so it is left out."""
        if not self.risk.ignores_common_shift:
            return point.recompress(self.risk.processes)[0]
        point = replace(point, right=point.right - point.right.mean(0))
        return point.recompress(self.risk.processes, max_rank=self.risk.shape[1] - 1)[0]

    def _may_differ(self, model: LowRankLinear, is_recast: bool) -> bool:
        """Whether the model's objective may not be the run's: it is a rounded copy, or the run's norm was a bound."""
        norm = self.options.norm
        is_rounded = model.left.dtype != self.risk.dtype or is_recast
        if model.bias is not None:  # it may cancel a large mean of the features
            is_rounded |= float(model.bias.abs().max()) * torch.finfo(model.bias.dtype).eps > _COARSE_BIAS
        return norm.has_value and (is_rounded or not norm.is_low_rank)

    def _note(self, form: Formulation, run: Run[Any], is_lost_in_rounding: bool) -> str | None:
        null, status = self.null, run.status
        if run.state.report.rank == 0 and status.converged:
            if null.lambda_max == 0:
                return "rank 0: lambda_max is 0, so no feature says anything about the targets"
            if form.given_lam is not None and form.is_solved_by_zero(null):
                return f"rank 0: lam is at least lambda_max ({null.lambda_max:.6g}), so W = 0 is optimal"
            return "rank 0: W = 0 is within tol of the optimum"
        if is_lost_in_rounding and self.task.model_dtype == torch.float32:
            return "tol was reached, but rounding the model to float32 loses it: pass float64 data for a float64 model"
        if status is Status.STALLED and self.risk.dtype == torch.float32:
            return f"{status.explanation}. That is float32, and this fit could not go on in float64"
        if status is Status.MAX_SECONDS and run.state.report.objective == torch.inf and form.given_lam is not None:
            return f"{status.explanation} before the objective could be computed, so it is given as infinite"
        if status is Status.MAX_SECONDS and null.is_hurried:
            return f"{status.explanation} during the set-up, so lambda_max may be only an estimate"
        if status is not Status.CONVERGED:
            return status.explanation
        return "the lower bound is probabilistic: it fails with a chance under 1e-6" if run.probabilistic else None


class _OutOfTime(MatrixSolver[MonitoredState]):
    """It stays at the start and proves nothing, for a run whose time was spent before its first step."""

    def start(self, problem: Problem, goal: Goal) -> MonitoredState:
        risk, point, value = problem.risk, problem.start, problem.null.value
        is_ridge_alone = problem.form.given_lam == 0 and problem.max_rank is None
        is_dense = is_ridge_alone and risk.processes.agree(is_large_identity(point.right))
        if point is not problem.null.point:
            seconds = risk.pass_seconds(0 if is_dense else point.rank)
            value = torch.inf if seconds and is_overdue(risk.processes, seconds) else float(risk.value(point))
        if is_dense:
            monitor, norms = GapMonitor.at(problem, 0.0), _frobenius_norm(point)
        else:
            monitor = GapMonitor.first(problem)
            point, norms = compact(problem, point, monitor.norm)
        return MonitoredState(monitor.move(problem, point, value, norms).halted(Status.MAX_SECONDS))

    def step(self, problem: Problem, state: MonitoredState, goal: Goal) -> MonitoredState:
        return state


def _frobenius_norm(dense: Point) -> torch.Tensor:
    """Under a ridge alone it stands for the singular values."""
    return sum_of_squares(dense.left).sqrt().reshape(1).cpu()


def _outcome(result: FitResult, solver: MatrixSolver[Any]) -> dict[str, Any]:
    names = ("lam", "lambda_max", "objective", "lower_bound", "gap", "converged", "probabilistic", "iterations")
    return {name: getattr(result, name) for name in names} | {"solver": repr(solver), "status": str(result.status)}
