"""`fit_linear_path`: warm-started fits over a range of lam, with the best chosen by cross-validation."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.checks import check_count, descending_grid, warn_at_caller
from tracenorm_torch.driver.loop import Controls, Iteration, Run, warn_if_short
from tracenorm_torch.driver.signals import deferred_signals
from tracenorm_torch.driver.solver import Status
from tracenorm_torch.losses import Loss
from tracenorm_torch.runtime.devices import Device
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.selection.splits import Splitter
from tracenorm_torch.selection.stopping import Score, best_index, has_turned
from tracenorm_torch.targets import as_array, distinct_labels, normalized
from tracenorm_torch.vector.coordinate.methods import CoordinateSolver
from tracenorm_torch.vector.fitter import LinearFitter, LinearResult, LinearSettings, Penalties
from tracenorm_torch.vector.risk.data import LinearData

if TYPE_CHECKING:
    from tracenorm_torch.vector.coordinate.state import CoordinateState

_GRID_SIZE = 30
_LEAST_RATIO, _LEAST_WIDE_RATIO = 1e-3, 1e-2  # with more features than rows, a smaller lam only interpolates
_LARGEST_SMOOTH_RATIO = 100  # a smooth penalty makes no zeros, and at ℓ1's lambda_max holds back little
_ENDS_THE_PATH = (Status.INTERRUPTED, Status.CALLBACK, Status.MAX_SECONDS)


@dataclass(frozen=True)
class LinearPathResult:
    """What `tn.fit_linear_path` returns.

    Attributes:
        results: A `LinearResult` on all rows for each lam, from the largest to the least.
        losses: Each lam's held-out loss, or None if no lam was cross-validated.
        standard_errors: The standard errors of those losses over the folds, or None.
        complete: False if `max_seconds`, the callback or Ctrl-C cut the path short.
    """

    results: list[LinearResult] = field(repr=False)
    losses: Tensor | None
    standard_errors: Tensor | None
    complete: bool = True

    @property
    def lams(self) -> Tensor:
        """Each fit's lam."""
        return torch.tensor([result.lam for result in self.results], dtype=torch.float64, device="cpu")

    @property
    def coefs(self) -> Tensor:
        """(lams, p), in float64."""
        return torch.stack([result.coef.double() for result in self.results])

    @property
    def best(self) -> LinearResult:
        """The fit of least held-out loss."""
        return self._find_first_within(0)

    @property
    def best_1se(self) -> LinearResult:
        """The fit of largest lam whose held-out loss is within one standard error of the least."""
        return self._find_first_within(1)

    def _find_first_within(self, errors: int) -> LinearResult:
        if self.losses is None or self.standard_errors is None:
            raise ValueError("this path was not cross-validated, so it has no best fit")
        best = best_index(_as_scores(self.losses))
        allowed = self.losses[best] + errors * self.standard_errors[best].nan_to_num(0)
        return self.results[int((self.losses <= allowed).int().argmax())]


def fit_linear_path(
    X: Any,
    y: Any,
    *,
    lams: Sequence[float] | None = None,
    lam_ratios: Sequence[float] | None = None,
    folds: Any = 5,
    patience: int | None = None,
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
    max_seconds: float | None = None,
    device: Device = None,
    seed: int | None = None,
    callback: Callable[[Iteration], object] | None = None,
    progress: bool | None = None,
) -> LinearPathResult:
    """Run `fit_linear` from the largest lam to the least, each fit starting from the last, and cross-validate.

    The scheme is that of glmnet (Friedman, Hastie and Tibshirani, 2010). `X`, `y`, `penalty_factor`, `offset` and the
    other keywords are as in `fit_linear`.

    Args:
        lams: The strengths to fit.
        lam_ratios: The strengths as shares of `lambda_max`. Give at most one of the two. By default there are 30, from
            1 down to 0.001, or to 0.01 if p > n. A smooth penalty starts at 100.
        folds: A number of folds, which are stratified for two classes; or each row's fold; or None for no validation.
        patience: Stop once the held-out loss has risen, and set no record for this many lams. By default, never.
        tol: The relative duality gap to reach, or the optimality residual where no lower bound is known.
        max_iter: A limit on each fit's iterations, by default the solver's own.
        max_seconds: A limit on the whole path. The lams that all folds have reached by then are kept, with a
            `ConvergenceWarning`.
        seed: For the folds and the order of the coordinates, 0 by default.
        callback: Called with each `Iteration` of each fit. Returning True ends the path.

    Examples:
        >>> import numpy as np, tracenorm_torch as tn
        >>> X = np.random.default_rng(0).normal(size=(30, 4))
        >>> path = tn.fit_linear_path(X, X[:, 0], lam_ratios=[1, 0.1], folds=3)
        >>> path.best.coef.nonzero().tolist()
        [[0]]
    """
    if lams is not None and lam_ratios is not None:
        raise ValueError("give either lam_ratios or lams, not both")
    name, given = ("lam_ratios", lam_ratios) if lams is None else ("lams", lams)
    grid = None if given is None else descending_grid(name, given)
    if patience is not None and check_count("patience", patience) and folds is None:
        raise ValueError("patience needs folds: it stops the path when the held-out loss has risen")
    controls = Controls(tol, max_iter, max_seconds, callback, progress)
    settings = LinearSettings(loss, penalty, solver, intercept, standardize, penalty_factor, seed)
    with solving():
        data = settings.load_data(X, y, sample_weight, offset, device)
        masks = [] if folds is None else _make_masks(folds, data, len(y), settings.seed)
        fitter = LinearFitter(data, settings)
        grid = grid or _make_default_ratios(fitter)
        grid = grid if lams is not None else [ratio * fitter.runner.lambda_max for ratio in grid]
        with deferred_signals(catch_termination=False):  # a Ctrl-C in one fit's last step ends the next
            return _follow(fitter, masks, grid, controls, patience)


class _CutShort(Exception):
    """A run has ended for a reason that ends the whole path. Its argument is that run's status."""


def _run(fitter: LinearFitter, lam: float, controls: Controls) -> "Run[CoordinateState]":
    """One run, within the time that the path has left."""
    run = fitter.runner.run(lam, controls.restarted())
    if run.status not in _ENDS_THE_PATH:
        warn_if_short(run, controls.tol)
    return run


class _LinearFold:
    """Fits without some rows, and their losses on those rows."""

    def __init__(self, whole: LinearFitter, mask: Tensor) -> None:
        training, held_out = (whole.data.take(rows.nonzero()[:, 0]) for rows in (~mask, mask))
        self.fitter, self.held_out = LinearFitter(training, whole.settings), whole.settings.make_risk(held_out)

    def score(self, lam: float, controls: Controls) -> float:
        run = _run(self.fitter, lam, controls)
        if run.status in _ENDS_THE_PATH:
            raise _CutShort(run.status)
        coef, intercept = self.fitter.to_given_units(run.state.iterate)
        return self.held_out.evaluate(coef, intercept + self.held_out.centring_shift(coef)).risk


def _follow(
    fitter: LinearFitter, masks: list[Tensor], lams: list[float], controls: Controls, patience: int | None
) -> LinearPathResult:
    """Fit all rows and then each fold, for one stage of lams after another."""
    folds: Iterable[_LinearFold] = (_LinearFold(fitter, mask) for mask in masks)
    stages = [lams]  # then only one fold's rows need be in memory at a time
    if patience is not None or controls.max_seconds is not None:  # a path that may stop early takes one lam at a time
        folds, stages = list(folds), [[lam] for lam in lams]
    fold_weights = [float(fitter.data.weights.cpu()[mask].sum()) for mask in masks]
    results: list[LinearResult] = []
    losses, complete = np.empty((len(masks), 0)), True  # the losses are (folds, lams)
    try:
        for stage in stages:
            for lam in stage:
                results.append(fitter.make_result(_run(fitter, lam, controls), lam, controls.tol))
                if results[-1].status in _ENDS_THE_PATH:
                    raise _CutShort(results[-1].status)
            if masks:
                losses = np.hstack([losses, [[fold.score(lam, controls) for lam in stage] for fold in folds]])
                if has_turned(_as_scores(_pool(losses, fold_weights)[0]), patience):
                    break
    except _CutShort as cut:
        results, complete = results[: losses.shape[1] or None], False
        state = "cross-validated" if losses.size else "fitted, without held-out losses"
        warn_at_caller(
            f"the path ends early, with {len(results)} of {len(lams)} lams {state}: {cut.args[0].explanation}"
        )
    means, errors = _pool(losses, fold_weights) if losses.size else (None, None)
    return LinearPathResult(results, means, errors, complete)


def _pool(losses: np.ndarray, fold_weights: list[float]) -> tuple[Tensor, Tensor]:
    """Each lam's held-out loss and its standard error, with each fold counting by its weight."""
    table = torch.from_numpy(losses)
    weights = normalized(table.new_tensor(fold_weights))
    means = weights @ table
    return means, (weights @ (table - means) ** 2 / (len(table) - 1)).sqrt()


def _as_scores(losses: Tensor) -> list[Score]:
    return [Score(loss) for loss in losses.tolist()]


def _make_default_ratios(fitter: LinearFitter) -> list[float]:
    rows, width = fitter.data.matrix.shape
    largest = 1 if fitter.runner.has_kink else _LARGEST_SMOOTH_RATIO
    return np.geomspace(largest, _LEAST_WIDE_RATIO if width > rows else _LEAST_RATIO, _GRID_SIZE).tolist()


def _make_masks(folds: Any, data: LinearData, given_rows: int, seed: int) -> list[Tensor]:
    if isinstance(folds, Integral):
        codes = None if data.classes is None else (data.targets > 0).long()
        return Splitter(data.weights, codes, seed).folds(check_count("folds", folds, least=2))
    if np.ndim(folds) != 1:
        raise ValueError(f"folds must be a whole number, a fold for each row, or None, not {folds!r}")
    found, fold_of = distinct_labels(as_array(folds, "folds", given_rows)[data.rows.numpy()], "folds")
    if len(found) < 2:
        raise ValueError("folds must name at least two folds")
    return [torch.from_numpy(fold_of == fold) for fold in range(len(found))]
