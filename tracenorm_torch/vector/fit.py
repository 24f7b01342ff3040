"""`fit_linear`: a penalised linear model with one coefficient vector."""

from collections.abc import Callable
from typing import Any

from tracenorm_torch.checks import DEFAULT_LAM_RATIO, check_number
from tracenorm_torch.driver.loop import Controls, Iteration
from tracenorm_torch.linalg.operators.conversion import Device
from tracenorm_torch.losses import Loss
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.vector.coordinate.methods import CoordinateSolver
from tracenorm_torch.vector.result import LinearResult
from tracenorm_torch.vector.risk.data import linear_data
from tracenorm_torch.vector.settings import LinearSettings, Penalties


def fit_linear(
    X: Any,
    y: Any,
    *,
    lam: float | None = None,
    lam_ratio: float | None = None,
    loss: Loss | None = None,
    penalty: Penalties | None = None,
    solver: CoordinateSolver | None = None,
    intercept: bool = True,
    standardize: bool = False,
    penalty_factor: Any = None,
    offset: Any = None,
    sample_weight: Any = None,
    tol: float = 1e-6,
    max_iter: int | None = None,
    max_seconds: float | None = None,
    init: Any = None,
    device: Device = None,
    seed: int | None = None,
    callback: Callable[[Iteration], object] | None = None,
    progress: bool | None = None,
) -> LinearResult:
    """Minimise the mean of loss(x · coef + intercept + offset, y) + lam · penalty(coef), by coordinate descent.

    Args:
        X: (n, p) features: a tensor, array, memory map, sparse matrix or DataFrame. It is never modified.
        y: (n,) numbers, or any two labels for a two-class loss. The later label in sorted order is positive.
        lam, lam_ratio: the penalty's strength, or its share of `lambda_max` (0.05 by default).
        loss: `Squared()` by default.
        penalty: `L1()` by default. A list is a sum, and a mapping from penalties to numbers is a weighted sum.
        solver: `CoordinateDescent()` by default. Total variation needs `PrimalDualCoordinateDescent()`.
        intercept: whether to fit one. It is never penalised.
        standardize: penalise the coefficients of features scaled to unit variance. The model takes X as given.
        penalty_factor: (p,) factors of at least 0 on each feature's penalty. 0 leaves a feature unpenalised.
        offset: (n,) numbers added to the scores.
        sample_weight: (n,) weights of at least 0.
        tol: the relative duality gap to reach, or the optimality residual where no lower bound is known.
        max_iter, max_seconds: limits. Stopping short of `tol` gives a `ConvergenceWarning`, and a true gap.
        init: a fit, a model or (p,) coefficients to start from.
        device: where X's products run; by default where X is.
        seed: for the order of the coordinates, 0 by default.
        callback: called with each `Iteration`. Returning True ends the run.
        progress: whether to show a progress line; by default only on a terminal.
    """
    from tracenorm_torch.vector.fitter import LinearFitter

    if lam is not None and lam_ratio is not None:
        raise ValueError("give only one of lam and lam_ratio")
    lam = None if lam is None else check_number("lam", lam, least=0)
    lam_ratio = DEFAULT_LAM_RATIO if lam_ratio is None else check_number("lam_ratio", lam_ratio, least=0)
    controls = Controls(tol, max_iter, max_seconds, callback, progress)
    settings = LinearSettings.checked(loss, penalty, solver, intercept, standardize, penalty_factor, seed)
    with solving():
        fitter = LinearFitter(linear_data(X, y, settings.loss, sample_weight, offset=offset, device=device), settings)
        lam = lam_ratio * fitter.session.lambda_max if lam is None else lam
        return fitter.fit(lam, controls, fitter.start_from(init))[0]
