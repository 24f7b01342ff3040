"""The chosen setting's fit to all the rows."""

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
from tracenorm_torch.penalties import L2
from tracenorm_torch.storage import PathLike

_LAM_INCREASE = 1.1  # at first, where the refit has a higher rank than max_rank; then it grows faster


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
        result = _prove_start(fitter, strength, controls, start, status)
    else:
        result = _fit_within_rank(fitter, strength, controls, start, file, method.max_rank)

    model, chosen = result.model, experiment.best
    if chosen is not None:
        model.temperature = chosen.temperature
        if model.link != "identity":
            model.thresholds = experiment.scorer.choose_thresholds(experiment.best_models, chosen.temperature)
    penalty = {"penalty": L2(), "lam": ridge} if lam_ratio == 0 else {"lam": result.lam, "ridge": ridge}
    return result, {"standardize": geometry.standardize, "whiten": geometry.whiten} | penalty


def _fit_within_rank(
    fitter: Fitter,
    strength: Strength,
    controls: Controls,
    start: WarmStart | None,
    file: PathLike | None,
    max_rank: int | None,
) -> FitResult:
    """The fit, at a larger lam if all the rows give a higher rank than the trial's did."""
    increase = _LAM_INCREASE
    while True:
        result, start = fitter.fit(strength, restart_clock(controls), start, file)
        # Under a strong penalty the objective hardly moves, and the direction of the weights needs a smaller gap.
        to_gain = max(fitter.origin.value - result.lower_bound, LEAST_GAIN * abs(fitter.origin.value))
        if result.converged and result.objective - result.lower_bound > TRIAL_TOL * to_gain:
            tighter = replace(controls, tol=TRIAL_TOL * to_gain / abs(result.objective))
            first, (result, start) = result, fitter.fit(strength, restart_clock(tighter), start, file)
            result = replace(result, resumed_from=first.resumed_from)
        if max_rank is None or result.model.rank <= max_rank or strength.lam_ratio is None:
            return result
        strength, increase, file = Strength(lam_ratio=strength.lam_ratio * increase), increase**1.5, None
        if not result.converged:  # there is no time for more: keep the largest part
            fitter, max_rank = fitter.with_method(replace(fitter.method, max_rank=max_rank)), None
            start = WarmStart(result.model)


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
