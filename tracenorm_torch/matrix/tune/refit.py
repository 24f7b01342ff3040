"""The last fit: the chosen setting on all the rows, with a certificate."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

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
_SMALLEST_GAIN = 0.01  # of the objective at W = 0: a smaller gain counts as this, so that float32 can resolve its share
_COMPARED_ROWS = 1000


class Refit:
    """`status` is the search's, and `keep` saves the model so far."""

    def __init__(
        self,
        plain: TrainingSet,
        setting: Setting,
        options: FitOptions,
        watch: Watch,
        status: str,
        keep: Callable[[LowRankLinear], None] | None,
    ) -> None:
        self.plain, self.setting, self.options = plain, setting, options
        self.watch, self.status, self.keep = watch, status, keep
        scale = plain.feature_map.moments.unit_scale() if setting.standardize else None
        self.data = TrainingSet(plain.examples, replace(plain.feature_map, scale=scale)).with_whitening(setting.whiten)
        self.ridge = float(f"{setting.relative_ridge * self.data.ridge_unit():.2g}")

    def run(self, start: LowRankLinear | None) -> FitResult:
        """From the chosen trial's model, if there is one."""
        if start is not None and self.setting.is_of_means:
            start = self._means_of_all_rows(start)
        if not self.setting.lam_ratio:
            return self._of_l2(self.data, self.ridge, start)
        if self.setting.max_rank is None:
            return self._of_trace_norm(start and self._adapted(start))
        if self.setting.max_rank == self.options.max_rank:
            return self._within_limit(start, self.setting.max_rank)
        return self._of_trace_norm(self._at_limit(start), self.options.max_rank)  # the limit was only a first model's

    @property
    def _is_stopped(self) -> bool:
        """Whether the start is only to be given its gap."""
        return self.status in (Status.INTERRUPTED, Status.CALLBACK) or self.setting.is_of_means

    def _means_of_all_rows(self, start: LowRankLinear) -> LowRankLinear:
        """If there is time. With few rows a class, the held-out ones add several points."""
        setting, controls = self.setting, self.watch.controls()
        if self.status != Status.MAX_SECONDS or controls.processes.any(not controls.max_seconds):
            return start
        return self._rough.fit(self.ridge, setting.lam_ratio, setting.max_rank, start, controls, Effort.MEANS)[0]

    def _adapted(self, start: LowRankLinear) -> LowRankLinear:
        """With very many classes, until the held-out rows are fitted too, their noise makes many atoms seem to pay."""
        if self._is_stopped or not has_very_many_classes(self.data.examples):
            return start
        rough, controls = RoughFitter(self.data, self.watch.seed), self.watch.controls()  # freed before the last fit
        start, status = rough.fit(self.ridge, self.setting.lam_ratio, None, start, controls, Effort.SHRINKING)
        if status in (Status.INTERRUPTED, Status.CALLBACK):
            self.status = str(status)
        return start

    def _within_limit(self, start: LowRankLinear | None, limit: int) -> FitResult:
        """The optimum if its rank is within the user's limit, and else the best model in a subspace of that rank."""
        model = start or self._at_limit(None)
        if model.rank < limit:  # so the limit may not bind
            result = self._of_trace_norm(model)
            if result.model.rank <= limit:
                return result
            model = self._at_limit(result.model)
        elif start is not None:  # a trial's model has not seen all the rows
            model = self._at_limit(start)
        return self._in_subspace(model) if model.rank else self._of_trace_norm(model, limit)

    @cached_property
    def _rough(self) -> RoughFitter:
        return RoughFitter(self.data, self.watch.seed)

    def _at_limit(self, start: LowRankLinear | None) -> LowRankLinear:
        """A rough fit within the setting's limit on the rank. It leaves time for a certified one."""
        rough, controls = self._rough, self.watch.controls()
        assert controls.max_seconds is not None
        controls = replace(controls, max_seconds=0 if self._is_stopped else 0.7 * controls.max_seconds)
        start = start or self.data.model_of(rough.empty)
        return rough.fit(self.ridge, self.setting.lam_ratio, self.setting.max_rank, start, controls)[0]

    def _in_subspace(self, model: LowRankLinear) -> FitResult:
        """At a limit on the rank the problem is not convex. With its left factor fixed it is, and is one of L2."""
        data = self.data
        point, singular_values = data.point_of(model).recompress(data.risk.processes, self.options.max_rank)
        lam = float(f"{self.setting.lam_ratio * self._rough.null.lambda_max:.3g}") or self.ridge
        left = point.left * (lam / (lam + self.ridge * singular_values)).sqrt().to(point.left)
        projection = data.risk.processes.first(data.feature_map.to_raw(left).to(data.model_dtype))
        return self._of_l2(projected(self.plain, projection), lam, model)

    def _of_l2(self, data: TrainingSet, ridge: float, start: LowRankLinear | None) -> FitResult:
        options = replace(self.options, penalty=L2(), ridge=0.0, solver=None, max_rank=None)
        return self._certified(Fitter(data, options), Regularisation(lam=ridge), start)

    def _of_trace_norm(self, start: LowRankLinear | None, max_rank: int | None = None) -> FitResult:
        fitter = Fitter(self.data, replace(self.options, ridge=self.ridge, max_rank=max_rank))
        return self._certified(fitter, Regularisation(lam_ratio=self.setting.lam_ratio), start)

    def _certified(self, fitter: Fitter, strength: Regularisation, start: LowRankLinear | None) -> FitResult:
        controls = self.watch.controls()
        if self._is_stopped:
            return self._as_it_is(fitter, strength, start, controls)
        first, later_start = fitter.fit(strength, controls, WarmStart.of(start), keep=self.keep)
        allowed = _SHARE_OF_GAIN * max(fitter.null.value - first.lower_bound, _SMALLEST_GAIN * abs(fitter.null.value))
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
