"""`fit_linear`: a penalised linear model with one coefficient vector."""

from collections.abc import Callable
from typing import Any

from tracenorm_torch.checks import DEFAULT_LAM_RATIO, check_number
from tracenorm_torch.driver.loop import Controls, Iteration, warn_if_short
from tracenorm_torch.losses import Loss
from tracenorm_torch.runtime.devices import Device
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.vector.coordinate.methods import CoordinateSolver
from tracenorm_torch.vector.fitter import LinearFitter, LinearResult, LinearSettings, Penalties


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

    The keywords not listed here are as in `tn.fit`. If X is on disk, the columns in use must fit in memory.

    Args:
        X: (n, p) features: a tensor, array, memory map, sparse matrix or DataFrame. It is never modified.
        y: (n,) numbers, or any two labels for a two-class loss. The later label in sorted order is positive.
        loss: Any loss of one score, `Squared()` by default.
        penalty: `L1()` by default. A list is a sum, and a mapping from penalties to numbers is a weighted sum. A
            separable `Penalty` of your own needs `value` and `prox`.
        solver: `CoordinateDescent()` by default. Total variation needs `PrimalDualCoordinateDescent()`.
        standardize: Penalise the coefficients of features scaled to unit variance. The model takes X as given.
        penalty_factor: (p,) factors of at least 0 on each feature's penalty. 0 leaves a feature unpenalised.
        offset: (n,) numbers added to the scores.
        tol: The relative duality gap to reach, or the optimality residual where no lower bound is known.
        init: A fit, a model or (p,) coefficients to start from.
        seed: For the order of the coordinates, 0 by default.

    Examples:
        >>> import tracenorm_torch as tn
        >>> fit = tn.fit_linear([[-1.0, 1.0], [0.0, -2.0], [1.0, 1.0]], [-2, 0, 2], lam_ratio=0.5)
        >>> fit.coef.round(decimals=3).tolist(), fit.converged
        ([1.0, 0.0], True)
    """
    if lam is not None and lam_ratio is not None:
        raise ValueError("give only one of lam and lam_ratio")
    lam = None if lam is None else check_number("lam", lam, least=0)
    lam_ratio = DEFAULT_LAM_RATIO if lam_ratio is None else check_number("lam_ratio", lam_ratio, least=0)
    controls = Controls(tol, max_iter, max_seconds, callback, progress)
    settings = LinearSettings(loss, penalty, solver, intercept, standardize, penalty_factor, seed)
    with solving():
        fitter = LinearFitter(settings.load_data(X, y, sample_weight, offset, device), settings)
        lam = lam_ratio * fitter.runner.lambda_max if lam is None else lam
        if init is not None:
            fitter.start_from(init)
        run = fitter.runner.run(lam, controls)
        warn_if_short(run, controls.tol)
        return fitter.make_result(run, lam, controls.tol)
