"""The last fit: the chosen setting on all the rows, with a certificate."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tracenorm_torch.checks import warn_at_caller
from tracenorm_torch.driver.loop import Controls
from tracenorm_torch.driver.solver import Status
from tracenorm_torch.matrix.data.projection import projected
from tracenorm_torch.matrix.data.training_set import TrainingSet
from tracenorm_torch.matrix.fitter import Fitter, WarmStart
from tracenorm_torch.matrix.options import FitOptions, Regularisation
from tracenorm_torch.matrix.result import FitResult
from tracenorm_torch.matrix.tune.rough import Effort, RoughFitter
from tracenorm_torch.matrix.tune.subset import has_very_many_classes
from tracenorm_torch.matrix.tune.trials import Setting
from tracenorm_torch.matrix.tune.watch import Watch
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.penalties import L2

_SHARE_OF_GAIN = 5e-3  # under a strong penalty, tol says little of the weights: the gap must also be within this
_COMPARED_ROWS = 1000
_LEAST_GAIN = 0.01  # of the objective at W = 0: a smaller gain counts as this, so that float32 can resolve its share


@dataclass(frozen=True)
class Refit:
    plain: TrainingSet
    options: FitOptions
    watch: Watch
    status: str  # of the search
    is_stopped: bool  # whether the start is only to be given its gap
    keep: Callable[[LowRankLinear], None] | None  # it saves the model so far

    def run(self, setting: Setting, start: LowRankLinear | None) -> FitResult:
        data, limit = self._in_geometry(setting), setting.max_rank
        ridge = float(f"{setting.ridge * data.ridge_unit():.2g}")
        if not setting.lam_ratio:
            return self._of_l2(data, ridge, start)

        def of_trace_norm(start: LowRankLinear | None, max_rank: int | None) -> FitResult:
            fitter = Fitter(data, replace(self.options, ridge=ridge, max_rank=max_rank))
            return self._certified(fitter, Regularisation(lam_ratio=setting.lam_ratio), start)

        if limit is None and start is not None and has_very_many_classes(data.examples) and not self.is_stopped:
            # Until the held-out rows are fitted too, their noise makes many costly atoms seem to pay.
            rough, controls = RoughFitter(data, self.watch.seed), self.watch.controls()
            start, status = rough.fit(ridge, setting.lam_ratio, None, start, controls, Effort.SHRINKING)
            if status in (Status.INTERRUPTED, Status.CALLBACK):
                return replace(self, status=str(status), is_stopped=True).run(setting, start)
        is_users_limit = limit == self.options.max_rank  # and not a first model's
        if limit is None or (start is not None and start.rank < limit and is_users_limit):
            result = of_trace_norm(start, None)
            if limit is None or result.model.rank <= limit:
                return result
            start = result.model
        rough, controls = RoughFitter(data, self.watch.seed), self.watch.controls()
        assert controls.max_seconds is not None
        controls = replace(controls, max_seconds=0 if self.is_stopped else 0.7 * controls.max_seconds)
        model, _ = rough.fit(ridge, setting.lam_ratio, limit, start or data.model_of(rough.empty), controls)
        if start is None and model.rank < limit:  # so the limit may not bind
            return self.run(setting, model)
        if not (is_users_limit and model.rank):
            return of_trace_norm(model, self.options.max_rank)
        return self._in_subspace(data, model, setting.lam_ratio * rough.null.lambda_max, ridge)

    def _in_geometry(self, setting: Setting) -> TrainingSet:
        plain = self.plain.feature_map
        scale = plain.moments.unit_scale() if setting.standardize else None
        return TrainingSet(self.plain.examples, replace(plain, scale=scale)).with_whitening(setting.whiten)

    def _in_subspace(self, data: TrainingSet, model: LowRankLinear, lam: float, ridge: float) -> FitResult:
        """At a limit on the rank the problem is not convex. With its left factor fixed it is, and is one of L2."""
        point, singular_values = data.point_of(model).recompress(data.risk.processes, self.options.max_rank)
        lam = float(f"{lam:.3g}") or ridge
        left = point.left * (lam / (lam + ridge * singular_values)).sqrt().to(point.left)
        projection = data.risk.processes.first(data.feature_map.to_raw(left).to(data.model_dtype))
        return self._of_l2(projected(self.plain, projection), lam, model)

    def _of_l2(self, data: TrainingSet, ridge: float, start: LowRankLinear | None) -> FitResult:
        options = replace(self.options, penalty=L2(), ridge=0.0, solver=None, max_rank=None)
        return self._certified(Fitter(data, options), Regularisation(lam=ridge), start)

    def _certified(self, fitter: Fitter, strength: Regularisation, start: LowRankLinear | None) -> FitResult:
        controls = self.watch.controls()
        if self.is_stopped:
            return self._as_it_is(fitter, strength, start, controls)
        first, later_start = fitter.fit(strength, controls, WarmStart.of(start), keep=self.keep)
        allowed = _SHARE_OF_GAIN * max(fitter.null.value - first.lower_bound, _LEAST_GAIN * abs(fitter.null.value))
        if not first.converged or first.objective - first.lower_bound <= allowed:
            return first
        steps_left = controls.max_iter and controls.max_iter - first.iterations
        tighter = replace(self.watch.controls(), tol=allowed / abs(first.objective), max_iter=steps_left)
        second, _ = fitter.fit(strength, tighter, later_start, keep=self.keep, warns=False)
        return _joined(first, second) if second.converged else first  # the tol that was asked for has been met

    def _as_it_is(
        self, fitter: Fitter, strength: Regularisation, start: LowRankLinear | None, controls: Controls
    ) -> FitResult:
        result, _ = fitter.fit(strength, replace(controls, max_iter=0), WarmStart.of(start), warns=False)
        if result.converged:
            return result
        cause = Status(self.status).explanation
        warn_at_caller(f"tuning stopped at a gap of {result.gap:.2g}, short of tol={controls.tol:g}: {cause}")
        result.model.fit_info |= {"status": self.status}
        return replace(result, status=Status(self.status), note=cause)


def _joined(first: FitResult, second: FitResult) -> FitResult:
    steps, seconds = first.iterations + second.iterations, first.seconds + second.seconds
    later = [
        replace(line, iteration=first.iterations + line.iteration, seconds=first.seconds + line.seconds)
        for line in second.history
    ]
    second.model.fit_info |= {"iterations": steps}
    return replace(second, iterations=steps, seconds=seconds, history=first.history + later)


def growth_of_scores(data: TrainingSet, before: LowRankLinear, after: LowRankLinear) -> float:
    """How much further apart a row's scores lie. An unfinished trial's temperature must grow by as much."""
    matrix, weights = data.examples.matrix, data.examples.weights
    rows = weights.nonzero()[:: 1 + data.risk.row_count // _COMPARED_ROWS, 0]
    sample = data.feature_map.apply(matrix.take(rows))

    def spread(model: LowRankLinear) -> Tensor:
        right = model.right - model.right.mean(0)
        embedded = sample.matmul(model.left.to(matrix.dtype))
        return ((embedded @ (right.T @ right).to(embedded)) * embedded).sum(1).clamp(min=0).sqrt().cpu()

    ratios = torch.cat(matrix.processes.gather(spread(after) / spread(before)))
    return float(ratios.nanmedian().nan_to_num(1.0, 1.0)) or 1.0
