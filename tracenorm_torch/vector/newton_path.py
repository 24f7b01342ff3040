"""Regularisation paths for one coefficient vector."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from tracenorm_torch.checks import check_choice, check_count, check_number
from tracenorm_torch.driver.loop import Controls, Iteration, Run, drive, warn_at_caller
from tracenorm_torch.driver.solver import Solver, Status
from tracenorm_torch.linalg.operators.conversion import Device
from tracenorm_torch.losses import Loss, Squared
from tracenorm_torch.penalties import L1, Penalty
from tracenorm_torch.penalties.derivatives import derivatives_of
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.runtime.memory import free_bytes
from tracenorm_torch.vector.newton.course import Course, Points
from tracenorm_torch.vector.newton.loss_term import LossTerm
from tracenorm_torch.vector.newton.plain import PlainSteps
from tracenorm_torch.vector.newton.start import Setup, set_up
from tracenorm_torch.vector.newton.tracker import Tracker
from tracenorm_torch.vector.newton_result import NewtonPathResult
from tracenorm_torch.vector.risk.data import linear_data


def newton_path(
    X: Any,
    y: Any,
    *,
    loss: Loss | None = None,
    penalty: Penalty | None = None,
    start: float | None = None,
    stop: float | None = None,
    step: float | None = None,
    intercept: bool = True,
    sample_weight: Any = None,
    offset: Any = None,
    tol: float | None = None,
    method: str = "corrected",
    hessian_every: int = 1,
    max_seconds: float | None = None,
    device: Device = None,
    callback: Callable[[Iteration], object] | None = None,
    progress: bool | None = None,
) -> NewtonPathResult:
    """The minimisers of mean loss + lam·penalty as lam goes from `start` to `stop`, up or down. The default is a lasso.

    With `step`, the points are that far apart. Without it the step adapts, and every lam at which a variable enters or
    leaves is a point. `start` defaults to where the coefficients vanish, and `stop` to where they are barely held back.

    Every entry of `optimality` stays within `tol`, which by default is 1e-8 of the gradient's natural size.
    `method="plain"` instead takes a single Newton step for each point, as Rosset's paper does, with a new Hessian
    every `hessian_every` steps; it warns of its gaps only if `tol` is given.
    """
    solver = _solver(method, step, hessian_every)
    start, stop, tol = (
        None if value is None else check_number(name, value, least=0)
        for name, value in (("start", start), ("stop", stop), ("tol", tol))
    )
    controls = Controls(tol=0.0, max_seconds=max_seconds, callback=callback, progress=progress)
    loss, penalty = Squared() if loss is None else loss, L1() if penalty is None else penalty
    with solving():
        data = linear_data(X, y, loss, sample_weight, offset=offset, dtype=torch.float64, device=device)
        derivatives = derivatives_of(penalty, data.matrix.shape[1])
        smooth = int((derivatives.kinks == 0).sum())
        _check_fits(6 * smooth**2, f"a Hessian in {smooth} features", "use tn.fit_linear, or the kernel form")
        setup = set_up(LossTerm(data, loss, bool(intercept)), derivatives, tol)
        course = _course(setup, start, stop, step)
    run = drive(solver, course, controls)
    lams, points, gaps = Points.joined(run.state.recorded)
    status = _outcome(run, lams, gaps, setup.wanted, gaps_matter=method != "plain" or tol is not None)
    coefs = points[:, :-1]
    tensors = lams, coefs, points[:, -1] - coefs @ setup.equations.risk.centre, gaps[:, :-1]
    lams, coefs, intercepts, gaps = (tensor.contiguous().to(data.matrix.device) for tensor in tensors)
    events = list(run.state.events)
    return NewtonPathResult(
        lams, coefs, intercepts, gaps, events, status, data.classes, data.columns, _equations=setup.equations
    )


def _solver(method: str, step: float | None, hessian_every: int) -> Solver[Course, Any]:
    check_count("hessian_every", hessian_every)
    if check_choice("method", method, ("corrected", "plain")) == "plain":
        if step is None:
            raise ValueError("method='plain' needs a step: only the default method adapts its own")
        return PlainSteps(hessian_every)
    if hessian_every != 1:
        raise ValueError("hessian_every is for method='plain': the default method chooses when to refresh its Hessian")
    return Tracker()


def _course(setup: Setup, start: float | None, stop: float | None, step: float | None) -> Course:
    if start is None:
        start = setup.top
    if stop is None:
        bottom = setup.top * (1e-3 if setup.equations.kinks.any() else 1e-6)
        stop = bottom if start > bottom else setup.top
    grid = None if step is None else _grid(start, stop, check_number("step", step), len(setup.null_point))
    if stop == 0 < start:
        setup.solution(0.0)  # refuses separable data now, and not at the end
    return Course(setup.equations, setup.solution(start), start, stop, grid)


def _grid(start: float, stop: float, step: float, width: int) -> Tensor:
    """Equal steps from `start`, of which the last may be shorter so that it ends at `stop`."""
    if step == 0 or (step < 0 and stop > start):
        raise ValueError(f"step must be above 0 to go from start={start:g} to stop={stop:g}, not {step:g}")
    steps = abs((stop - start) / step)
    _check_fits(6 * steps * width, f"a path of {steps:.3g} points", "take a longer step")
    counts = torch.arange(math.ceil(steps * (1 - 1e-9)) + 1, dtype=torch.float64, device="cpu")
    grid = start + math.copysign(step, stop - start) * counts
    grid[-1] = stop
    return grid


def _check_fits(numbers: float, what: str, advice: str) -> None:
    if 8 * numbers > free_bytes(torch.device("cpu")):
        raise ValueError(f"{what} needs {8 * numbers / 2**30:.3g} GiB, more than is free: {advice}")


def _outcome(run: Run[Any], lams: Tensor, gaps: Tensor, wanted: Tensor, gaps_matter: bool) -> Status:
    """The path's status, with a warning if it is cut short or inexact."""
    if not run.status.converged:
        diverged = "the plain steps diverged, so take shorter ones or the default method"
        cause = diverged if run.status is Status.STALLED else run.status.explanation
        warn_at_caller(f"the path ends early, at lam={float(lams[-1]):g}: {cause}")
        return run.status
    missed = (~(gaps.abs() <= wanted)).any(1)
    if not missed.any():
        return Status.STATIONARY
    if gaps_matter:
        worst, where = gaps[missed].abs().amax(1).max(0)
        warn_at_caller(
            f"{int(missed.sum())} of the path's {len(lams)} points miss tol, by a gap of up to {float(worst):.2g} at "
            f"lam={float(lams[missed][where]):g}: raise tol, or keep further from lam = 0"
        )
    return Status.STALLED
