"""`fit_linear_path`: warm-started fits over a range of lam, with the best chosen by cross-validation."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.checks import check_count, descending_grid
from tracenorm_torch.driver.loop import Controls, Iteration, warn_if_short
from tracenorm_torch.driver.solver import Status
from tracenorm_torch.linalg.operators.conversion import Device
from tracenorm_torch.losses import Loss
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.selection.splits import Splitter
from tracenorm_torch.targets import as_array, distinct_labels, normalized
from tracenorm_torch.vector.coordinate.methods import CoordinateSolver
from tracenorm_torch.vector.result import LinearPathResult
from tracenorm_torch.vector.risk.data import LinearData, linear_data
from tracenorm_torch.vector.settings import LinearSettings, Penalties

_GRID_SIZE = 30


def fit_linear_path(
    X: Any,
    y: Any,
    *,
    lams: Sequence[float] | None = None,
    lam_ratios: Sequence[float] | None = None,
    folds: Any = 5,
    loss: Loss | None = None,
    penalty: Penalties | None = None,
    solver: CoordinateSolver | None = None,
    intercept: bool = True,
    standardize: bool = False,
    penalty_factor: Any = None,
    offset: Any = None,
    sample_weight: Any = None,
    tol: float = 1e-4,
    max_iter: int | None = None,
    device: Device = None,
    seed: int | None = None,
    callback: Callable[[Iteration], object] | None = None,
    progress: bool | None = None,
) -> LinearPathResult:
    """`fit_linear` at each of `lams` or `lam_ratios`, with cross-validation. The other arguments are `fit_linear`'s.

    By default there are 30 ratios, from 1 down to 0.001, or to 0.01 if p > n. A smooth penalty starts at 100.
    `folds` is a number of folds (drawn by `seed`, and stratified for two classes), each row's fold, or None.
    """
    from tracenorm_torch.vector.fitter import LinearFitter

    if lams is not None and lam_ratios is not None:
        raise ValueError("give either lam_ratios or lams, not both")
    name, given = ("lam_ratios", lam_ratios) if lams is None else ("lams", lams)
    grid = None if given is None else descending_grid(name, given)
    controls = Controls(tol, max_iter, None, callback, progress)
    settings = LinearSettings.checked(loss, penalty, solver, intercept, standardize, penalty_factor, seed)
    with solving():
        data = linear_data(X, y, settings.loss, sample_weight, offset=offset, device=device)
        masks = [] if folds is None else _fold_masks(folds, data, len(y), settings.seed)
        fitter = LinearFitter(data, settings)
        if grid is None:
            least = 1e-2 if data.matrix.shape[1] > data.matrix.shape[0] else 1e-3
            grid = np.geomspace(1 if fitter.session.selects else 100, least, _GRID_SIZE).tolist()
        grid = grid if lams is not None else [ratio * fitter.session.lambda_max for ratio in grid]
        results, start = [], None
        for lam in grid:
            result, start = fitter.fit(lam, _restarted(controls), start)
            results.append(result)
            if result.status in (Status.INTERRUPTED, Status.CALLBACK):
                return LinearPathResult(results, None, None)
        return LinearPathResult(results, *_cross_validate(data, settings, masks, grid, controls))


def _cross_validate(
    data: LinearData, settings: LinearSettings, masks: list[Tensor], lams: list[float], controls: Controls
) -> tuple[Tensor | None, Tensor | None]:
    """The held-out loss and its standard error, each fold counting by its weight. None if a fold is interrupted."""
    from tracenorm_torch.vector.fitter import LinearFitter
    from tracenorm_torch.vector.risk.problem import Smooth

    if not masks:
        return None, None
    losses = np.empty((len(masks), len(lams)))
    for fold, mask in enumerate(masks):
        training, held = (data.take(rows.nonzero()[:, 0]) for rows in (~mask, mask))
        fitter, judge, start = LinearFitter(training, settings), Smooth.of(held, settings.loss, False), None
        for index, lam in enumerate(lams):
            run = fitter.session.run(lam, _restarted(controls), start)
            warn_if_short(run, controls.tol)
            if run.status in (Status.INTERRUPTED, Status.CALLBACK):
                return None, None
            start = run.state.position
            losses[fold, index] = judge.score(fitter.unscaled(start), start.intercept).risk
    table, weights = torch.from_numpy(losses), normalized(torch.stack(masks).double() @ data.weights.cpu())
    mean = weights @ table
    return mean, (weights @ (table - mean) ** 2 / (len(table) - 1)).sqrt()


def _restarted(controls: Controls) -> Controls:
    return replace(controls, started=time.perf_counter())


def _fold_masks(folds: Any, data: LinearData, given_rows: int, seed: int) -> list[Tensor]:
    if isinstance(folds, Integral):
        codes = None if data.classes is None else (data.targets > 0).long()
        return Splitter(data.weights, codes, seed).folds(check_count("folds", folds, least=2))
    if np.ndim(folds) != 1:
        raise ValueError(f"folds must be a whole number, a fold for each row, or None, not {folds!r}")
    found, fold_of = distinct_labels(as_array(folds, "folds", given_rows)[data.rows.numpy()], "folds")
    if len(found) < 2:
        raise ValueError("folds must name at least two folds")
    return [torch.from_numpy(fold_of == fold) for fold in range(len(found))]
