"""`newton_path`: the regularisation path of one coefficient vector, by Newton's method."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from tracenorm_torch.checks import check_choice, check_count, check_number, warn_at_caller
from tracenorm_torch.driver.loop import Controls, Iteration, Run, drive
from tracenorm_torch.driver.solver import Solver, Status
from tracenorm_torch.losses import Loss, Squared
from tracenorm_torch.penalties import L1, Penalty
from tracenorm_torch.penalties.base import differentiate
from tracenorm_torch.runtime.devices import Device
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.runtime.memory import free_bytes
from tracenorm_torch.targets import Label
from tracenorm_torch.vector.newton.damped import solve_damped
from tracenorm_torch.vector.newton.equations import Equations
from tracenorm_torch.vector.newton.plain import PlainSteps
from tracenorm_torch.vector.newton.start import PathSetup
from tracenorm_torch.vector.newton.state import Event, PathProblem
from tracenorm_torch.vector.newton.tracker import PredictorCorrector
from tracenorm_torch.vector.risk.data import load_data
from tracenorm_torch.vector.risk.linear import LinearRisk

_LEAST_RATIO, _LEAST_SMOOTH_RATIO = 1e-3, 1e-6  # of lambda_max, which for a smooth penalty lies far out
_COPIES = 6  # of a Hessian, or of a path's points, that are in memory at once
_GRID_ROUNDING = 1e-9  # relative: a last step that is shorter than this is none


@dataclass(frozen=True, repr=False, eq=False)
class NewtonPathResult:
    """What `tn.newton_path` returns: solutions for T values of lam, as float64 tensors on the data's device.

    Attributes:
        lams: (T,), in the order of travel.
        coefs: (T, p).
        intercepts: (T,).
        optimality: (T, p): ∇C + lam·∇J at each point, where C is the mean loss and J the penalty. For a coefficient
            that a kink holds at zero, it is the part of ∇C beyond what the kink can balance.
        events: The variables that enter and leave, as (lam, feature, enters).
        status: Why the path ended.
        classes: The labels of a two-class loss, of which positive scores stand for the second. Otherwise None.
        columns: A DataFrame's column names, or None.
    """

    lams: Tensor
    coefs: Tensor
    intercepts: Tensor
    optimality: Tensor
    events: list[Event]
    status: Status
    classes: list[Label] | None
    columns: list[str] | None
    _equations: Equations = field(kw_only=True)

    @property
    def converged(self) -> bool:
        """Whether the path is whole, and every gap is within `tol`."""
        return self.status.converged

    def at(self, lam: float) -> tuple[Tensor, Tensor]:
        """The (p,) coefficients and the intercept at any lam that the path spans, solved to the path's tolerance."""
        lams, risk = self.lams.cpu(), self._equations.risk
        lam = check_number("lam", lam, least=float(lams.min()), most=float(lams.max()))
        nearest = int((lams - lam).abs().argmin())
        coef = self.coefs[nearest].cpu()
        point = torch.cat([coef, self.intercepts[nearest, None].cpu() + risk.centring_shift(coef)])
        with solving():
            point = solve_damped(self._equations, lam, point).point
        intercept = point[-1] - risk.centring_shift(point[:-1])
        return point[:-1].to(self.coefs.device), intercept.to(self.coefs.device)

    def __repr__(self) -> str:
        return (
            f"NewtonPathResult({len(self.lams)} points from lam={float(self.lams[0]):g} to {float(self.lams[-1]):g}, "
            f"{self.coefs.shape[1]} features, largest gap {float(self.optimality.abs().max()):.1e}, {self.status})"
        )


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
    """Follow the minimiser of mean loss + lam·penalty as lam goes from `start` to `stop`. The default is a lasso.

    It builds on Rosset, "Following Curved Regularized Optimization Solution Paths" (2004). `X`, `y`, `offset` and the
    keywords not listed here are as in `fit_linear`.

    Args:
        penalty: `L1()` by default; or `L2`, `ElasticNet`, `Lq`, `QuadraticForm`, or your own with only a `value`.
        start: The first lam, by default where the coefficients vanish.
        stop: The last lam, above or below `start`. By default it is where the coefficients are barely held back.
        step: The distance between points. By default it adapts, and every lam at which a variable enters or leaves is
            a point.
        tol: The bound on every entry of `optimality`, by default 1e-8 of the gradient's natural size.
        method: "corrected", or "plain" for a single Newton step a point, as in Rosset's paper. That needs a `step`,
            and warns of its gaps only if `tol` is given.
        hessian_every: For the plain method, the number of steps that may share a Hessian.
        max_seconds: A limit on the time. A path that is cut short keeps its points, with a `ConvergenceWarning`.

    Raises:
        ValueError: If the coefficients would be infinite at lam = 0, or the Hessian or path would not fit in memory.

    Examples:
        >>> import tracenorm_torch as tn
        >>> path = tn.newton_path([[-1.0], [1.0]], [-2, 2], start=2, stop=1, step=0.5)
        >>> path.coefs.round(decimals=6).tolist()
        [[0.0], [0.5], [1.0]]
    """
    solver = _choose_solver(method, step, hessian_every)
    start, stop, tol = (
        None if value is None else check_number(name, value, least=0)
        for name, value in (("start", start), ("stop", stop), ("tol", tol))
    )
    controls = Controls(tol=0.0, max_seconds=max_seconds, callback=callback, progress=progress)
    loss, penalty = Squared() if loss is None else loss, L1() if penalty is None else penalty
    with solving():
        data = load_data(X, y, loss, sample_weight, offset=offset, dtype=torch.float64, device=device)
        derivatives = differentiate(penalty, data.matrix.shape[1])
        smooth = int((derivatives.kinks == 0).sum())
        _check_fits(_COPIES * smooth**2, f"a Hessian in {smooth} features", "use tn.fit_linear, or the kernel form")
        setup = PathSetup(LinearRisk.of(data, loss, bool(intercept)), derivatives, tol)
        problem = _make_problem(setup, start, stop, step)
    run = drive(solver, problem, controls)
    lams, points, gaps = (torch.cat(parts) for parts in zip(*run.state.recorded, strict=True))
    status = _report_status(run, lams, gaps, setup.requested, is_plain=method == "plain", has_tol=tol is not None)
    coefs = points[:, :-1]
    tensors = lams, coefs, points[:, -1] - setup.equations.risk.centring_shift(coefs), gaps[:, :-1]
    lams, coefs, intercepts, gaps = (tensor.contiguous().to(data.matrix.device) for tensor in tensors)
    events = list(run.state.events)
    return NewtonPathResult(
        lams, coefs, intercepts, gaps, events, status, data.classes, data.columns, _equations=setup.equations
    )


def _choose_solver(method: str, step: float | None, hessian_every: int) -> Solver[PathProblem, Any]:
    check_count("hessian_every", hessian_every)
    if check_choice("method", method, ("corrected", "plain")) == "plain":
        if step is None:
            raise ValueError("method='plain' needs a step: only the default method adapts its own")
        return PlainSteps(hessian_every)
    if hessian_every != 1:
        raise ValueError("hessian_every is for method='plain': the default method chooses when to refresh its Hessian")
    return PredictorCorrector()


def _make_problem(setup: PathSetup, start: float | None, stop: float | None, step: float | None) -> PathProblem:
    if start is None:
        start = setup.lambda_max
    if stop is None:
        bottom = setup.lambda_max * (_LEAST_RATIO if setup.equations.kinks.any() else _LEAST_SMOOTH_RATIO)
        stop = bottom if start > bottom else setup.lambda_max
    grid = None if step is None else _make_grid(start, stop, check_number("step", step), len(setup.null_point))
    if stop == 0 < start:
        setup.solve(0.0)  # refuses separable data now, and not at the end
    return PathProblem(setup.equations, setup.solve(start), start, stop, grid)


def _make_grid(start: float, stop: float, step: float, width: int) -> Tensor:
    """Equal steps from `start`, of which the last may be shorter so that it ends at `stop`."""
    if step == 0 or (step < 0 and stop > start):
        raise ValueError(f"step must be above 0 to go from start={start:g} to stop={stop:g}, not {step:g}")
    steps = abs((stop - start) / step)
    _check_fits(_COPIES * steps * width, f"a path of {steps:.3g} points", "take a longer step")
    counts = torch.arange(math.ceil(steps * (1 - _GRID_ROUNDING)) + 1, dtype=torch.float64, device="cpu")
    grid = start + math.copysign(step, stop - start) * counts
    grid[-1] = stop
    return grid


def _check_fits(numbers: float, what: str, advice: str) -> None:
    if 8 * numbers > free_bytes(torch.device("cpu")):
        raise ValueError(f"{what} needs {8 * numbers / 2**30:.3g} GiB, more than is free: {advice}")


def _report_status(
    run: Run[Any], lams: Tensor, gaps: Tensor, requested: Tensor, is_plain: bool, has_tol: bool
) -> Status:
    """The path's status, with a warning if it is cut short or inexact."""
    if not run.status.converged:
        diverged = "the plain steps diverged, so take shorter ones or the default method"
        cause = diverged if run.status is Status.STALLED else run.status.explanation
        warn_at_caller(f"the path ends early, at lam={float(lams[-1]):g}: {cause}")
        return run.status
    missed = (~(gaps.abs() <= requested)).any(1)
    if not missed.any():
        return Status.STATIONARY
    if has_tol or not is_plain:
        advice = "take shorter steps" if is_plain else "keep further from lam = 0"
        worst, where = gaps[missed].abs().amax(1).max(0)
        warn_at_caller(
            f"{int(missed.sum())} of the path's {len(lams)} points miss tol, by a gap of up to {float(worst):.2g} at "
            f"lam={float(lams[missed][where]):g}: raise tol, or {advice}"
        )
    return Status.STALLED
