"""The chosen setting's fit to all the rows."""

import math
import warnings
from dataclasses import replace
from typing import Any

from tracenorm_torch.checks import ConvergenceWarning, warn_at_caller
from tracenorm_torch.driver.loop import Controls
from tracenorm_torch.driver.solver import Status
from tracenorm_torch.matrix.checkpoint import CHECKPOINT, stored_spectrum
from tracenorm_torch.matrix.data.training_set import TrainingSet
from tracenorm_torch.matrix.fitter import Fitter, WarmStart
from tracenorm_torch.matrix.path.runner import restart_clock
from tracenorm_torch.matrix.result import FitResult
from tracenorm_torch.matrix.settings import Strength
from tracenorm_torch.matrix.solvers.base import LEAST_GAIN
from tracenorm_torch.matrix.tune.experiment import TRIAL_TOL, Experiment, Geometry
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.penalties import L2
from tracenorm_torch.runtime.summation import row_product
from tracenorm_torch.storage import PathLike

# In search of max_rank, lam moves by these shares of itself, or of the way to lambda_max.
_LAM_STEPS = (0.1, 0.2, 0.2, 0.3, 0.3, 0.3, 0.5, 0.5, 0.5, 0.5)
_BISECTIONS = 2


def refit(
    data: TrainingSet, experiment: Experiment, setting: tuple[Geometry, float, float], controls: Controls, status: str
) -> tuple[FitResult, dict[str, Any]]:
    """The fit, with the best trial's temperature and thresholds, and the keywords of `tn.fit` for its problem."""
    (geometry, ridge_units, lam_ratio), method, checkpoint = setting, experiment.method, experiment.journal.file
    file = checkpoint.last_fit_file if checkpoint is not None and status == "complete" else None
    data = data.standardized() if geometry.standardize else data
    data = data.with_whitening(geometry.whiten, stored_spectrum(CHECKPOINT, file, data.risk.processes))
    ridge = float(f"{ridge_units * experiment.ridge_unit(geometry):.2g}")  # the trial's, so that its temperature holds
    if lam_ratio == 0:
        fitter, strength = Fitter(data, replace(method, is_l2=True, ridge=0.0, solver=None)), Strength(lam=ridge)
    else:
        fitter, strength = Fitter(data, replace(method, ridge=ridge, max_rank=None)), Strength(lam_ratio=lam_ratio)

    start = WarmStart.of(next(iter(experiment.best_models), None))
    if status in (Status.INTERRUPTED, Status.CALLBACK):
        fitter = fitter.with_method(replace(fitter.method, max_rank=method.max_rank))
        result = _prove_start(fitter, strength, controls, start, status)
    else:
        result, later_start = _fit_closely(fitter, strength, controls, start, file)
        if method.max_rank is not None:
            result = _move_to_rank(fitter, result, later_start, controls, method.max_rank, _is_held_back(experiment))

    model, chosen = result.model, experiment.best
    if chosen is not None:
        model.temperature = chosen.temperature
        # Another lam gives scores of another size, so the temperature is scaled to keep their tempered spread.
        has_moved = lam_ratio > 0 and not math.isclose(result.lam, lam_ratio * result.lambda_max)
        if has_moved and chosen.temperature != 1 and model.rank and experiment.best_models[0].rank:
            model.temperature *= _spread_of_scores(data, model) / _spread_of_scores(data, experiment.best_models[0])
        if model.link != "identity":
            model.thresholds = experiment.scorer.choose_thresholds(experiment.best_models, chosen.temperature)
    penalty = {"penalty": L2(), "lam": ridge} if lam_ratio == 0 else {"lam": result.lam, "ridge": ridge}
    return result, {"standardize": geometry.standardize, "whiten": geometry.whiten} | penalty


def _move_to_rank(
    fitter: Fitter, result: FitResult, start: WarmStart, controls: Controls, max_rank: int, may_grow: bool
) -> FitResult:
    """The fit at a lam whose rank is within the limit, and if it `may_grow` at the limit. All rows shift that lam."""
    within = result if result.model.rank <= max_rank else None
    ratio, too_small, bisections = result.lam / result.lambda_max, None if within else result.lam, 0
    for step in _LAM_STEPS:
        is_found = within is not None and (not may_grow or within.model.rank == max_rank or bisections == _BISECTIONS)
        if is_found or not result.converged:
            break
        if within is not None and too_small is not None:
            ratio, bisections = (within.lam + too_small) / 2 / result.lambda_max, bisections + 1
        else:
            ratio += (1 if within is None else -1) * step * min(ratio, 1 - ratio)
        result, start = _fit_closely(fitter, Strength(lam_ratio=ratio), controls, start, None)
        if result.model.rank > max_rank:
            too_small = result.lam
        elif result.converged or within is None:
            within = result
    if within is not None:
        return within
    # There is no time for more, or singular values are tied: keep the largest part.
    limited = fitter.with_method(replace(fitter.method, max_rank=max_rank))
    return limited.fit(Strength(lam=result.lam), restart_clock(controls), WarmStart(result.model))[0]


def _is_held_back(experiment: Experiment) -> bool:
    """Whether the best trial is the last on its path that max_rank allows."""
    best = experiment.best
    return best is not None and not any(
        trial.whiten == best.whiten and trial.lam_ratio < best.lam_ratio and experiment.is_allowed(trial)
        for trial in experiment.trials
    )


def _spread_of_scores(data: TrainingSet, model: LowRankLinear) -> float:
    point = data.point_of(model)
    squares = row_product(point.embedded * data.risk.weights[:, None], point.embedded) * (point.right.T @ point.right)
    return float(data.risk.processes.sum(squares.sum())) ** 0.5


def _fit_closely(
    fitter: Fitter, strength: Strength, controls: Controls, start: WarmStart | None, file: PathLike | None
) -> tuple[FitResult, WarmStart]:
    """To `tol`, and as closely as a trial: under a strong penalty the objective says little of the weights."""
    first, start = fitter.fit(strength, restart_clock(controls), start, file)
    allowed = TRIAL_TOL * max(fitter.origin.value - first.lower_bound, LEAST_GAIN * abs(fitter.origin.value))
    if not first.converged or first.objective - first.lower_bound <= allowed:
        return first, start
    tighter = replace(controls, tol=allowed / abs(first.objective))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        second, later_start = fitter.fit(strength, restart_clock(tighter), start, file)
    if not second.converged:  # the tol that was asked for has been met
        return first, start
    return replace(second, resumed_from=first.resumed_from), later_start


def _prove_start(
    fitter: Fitter, strength: Strength, controls: Controls, start: WarmStart | None, status: str
) -> FitResult:
    """The best trial's model as it is, with its gap on all the rows."""
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result, _ = fitter.fit(strength, replace(restart_clock(controls), max_iter=0), start)
    if result.converged:
        return result
    cause = Status(status).explanation
    warn_at_caller(f"tuning stopped at a gap of {result.gap:.2g}, short of tol={controls.tol:g}: {cause}")
    result.model.fit_info |= {"status": status}
    return replace(result, status=Status(status), note=cause)
