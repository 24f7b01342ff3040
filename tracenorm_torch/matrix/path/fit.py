"""`fit_path`: certified fits at many lams, and the choice among them."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

from tracenorm_torch.checks import descending_grid
from tracenorm_torch.driver.loop import Iteration
from tracenorm_torch.driver.solver import Status
from tracenorm_torch.losses import Loss
from tracenorm_torch.matrix.checkpoint import resumable_training_set
from tracenorm_torch.matrix.data.examples import ClassWeight
from tracenorm_torch.matrix.data.training_set import TrainingSet
from tracenorm_torch.matrix.fit import noting_standardization
from tracenorm_torch.matrix.fitter import Fitter
from tracenorm_torch.matrix.options import FitOptions, Regularisation, note_class_weight
from tracenorm_torch.matrix.path.checkpoint import PATH_CHECKPOINT, Finished, PathCheckpoint
from tracenorm_torch.matrix.path.held_out import pooled_score
from tracenorm_torch.matrix.path.result import PathResult
from tracenorm_torch.matrix.path.runner import ENDS_THE_PATH, PathRunner
from tracenorm_torch.matrix.path.selection import Selection
from tracenorm_torch.matrix.result import FitResult
from tracenorm_torch.matrix.room import streaming_if_memory_runs_out
from tracenorm_torch.matrix.solvers.base import MatrixSolver
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.penalties import Penalty
from tracenorm_torch.runtime.collectives import processes_of
from tracenorm_torch.runtime.devices import Device
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.selection.stopping import best_index
from tracenorm_torch.storage import PathLike

DEFAULT_LAM_RATIOS = tuple(10 ** (-step / 5) for step in range(31))
_ALWAYS_TRIED = 16  # of them; badly scaled features need the rest, and other data would only pay for them
DEFAULT_RIDGES = tuple(10 ** (4 - step / 2) for step in range(23))  # in `ridge_unit`s
_RIDGES_ALWAYS_TRIED = 11


@streaming_if_memory_runs_out
def fit_path(
    X: Any,
    y: Any = None,
    *,
    lam_ratios: Iterable[float] | None = None,
    lams: Iterable[float] | None = None,
    validation: tuple[Any, ...] | float | None = None,
    folds: int | None = None,
    groups: Any = None,
    patience: int | None = 2,
    ridge: float = 0.0,
    loss: Loss | None = None,
    penalty: Penalty | None = None,
    solver: MatrixSolver[Any] | None = None,
    intercept: bool = True,
    standardize: bool | None = None,
    whiten: float = 0.0,
    sample_weight: Any = None,
    class_weight: ClassWeight = None,
    tol: float = 1e-3,
    max_iter: int | None = None,
    max_seconds: float | None = None,
    max_rank: int | None = None,
    init: LowRankLinear | FitResult | None = None,
    device: Device = None,
    seed: int | None = None,
    callback: Callable[[Iteration], object] | None = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    process_group: Any = None,
    memory_budget: float | str | None = None,
) -> PathResult:
    """Solve `tn.fit`'s penalised problem from the largest lam down, each from the last, and choose on held-out data.

    The best point has the highest held-out accuracy, or for a regression the least held-out loss. Every result is
    fitted to all of X and has its own certificate. With `penalty=L2()` this is the usual linear-probe protocol.
    The other arguments are those of `tn.fit`. A fold's whitening never sees its held-out rows, and `class_weight`
    weighs these too. Each process passes its own share of a validation set.

    Args:
        lam_ratios: Shares of `lambda_max`, in any order. By default five a decade from 1 to 0.001, and on towards
            1e-6 while the held-out loss still falls. With `L2()` the default is two lams a decade, from 10,000 to 0.1
            times (mean variance / n), and on likewise.
        lams: The penalty's weights themselves, instead.
        validation: (X, y) or (X, y, sample_weight) to score on, or a share of the rows to hold out, such as 0.2.
        folds: The number of folds of a cross-validation, instead. With neither, nothing is chosen.
        groups: (n,) labels, such as a patient's id. A group stays on one side of a split, as copies of a row do.
        patience: Stop once this many points in a row have improved neither held-out loss nor accuracy. None: never.
        init: A model or result to start the first point from.
        max_seconds: A limit on the whole path's time. `tol` and `max_iter` are for each fit.
        callback: Called with each `Iteration` of each fit. Returning True ends the path, as Ctrl-C does.

    Returns:
        The fits, their held-out scores, and the best.

    Raises:
        ValueError: If an argument or the data is bad, or the checkpoint belongs to another path.

    Examples:
        >>> import tracenorm_torch as tn
        >>> from sklearn.datasets import load_iris
        >>> path = tn.fit_path(*load_iris(return_X_y=True), lam_ratios=[0.3, 0.03], validation=0.2)
        >>> path.best.converged, len(path.results)
        (True, 2)
    """
    given, processes = FitOptions.given_in(locals()), processes_of(process_group, device, X)
    with processes.failing_together():
        options, strengths = FitOptions.of(given, processes=processes), strengths_from(lam_ratios, lams)
        selection = Selection.checked(validation, folds, patience, options.seed, groups)
    with processes.failing_together(), solving(), options.controls().time_limit():
        states = 2 + (selection.folds or 0) // 2  # each fit keeps its last two points, which are about half a state
        examples = options.examples(X, y, sample_weight, states)
        chooses_scaling = options.chooses_scaling(lams, lam_ratios)
        data = resumable_training_set(examples, options, PATH_CHECKPOINT, chooses_scaling)
        required = len(strengths)
        if lam_ratios is None and lams is None:
            strengths, required = default_grid(data, options)
        path = _follow(data, options, selection, strengths, required)
    for result in path.results:
        note_class_weight(result.model, class_weight)
    return replace(path, results=list(map(noting_standardization, path.results))) if chooses_scaling else path


def strengths_from(lam_ratios: Any, lams: Any) -> list[Regularisation]:
    """The distinct strengths asked for, from the strongest down."""
    if lam_ratios is not None and lams is not None:
        raise ValueError("give either lam_ratios or lams, not both")
    if lams is not None:
        return [Regularisation(lam=lam) for lam in descending_grid("lams", lams)]
    ratios = descending_grid("lam_ratios", DEFAULT_LAM_RATIOS if lam_ratios is None else lam_ratios)
    return [Regularisation(lam_ratio=ratio) for ratio in ratios]


def default_grid(data: TrainingSet, options: FitOptions) -> tuple[list[Regularisation], int]:
    """The strengths, and how many of them are tried even if the held-out loss has ceased to fall."""
    if not options.is_l2:
        return strengths_from(None, None), _ALWAYS_TRIED
    unit = data.ridge_unit()
    return [Regularisation(lam=unit * ridge) for ridge in DEFAULT_RIDGES], _RIDGES_ALWAYS_TRIED


def _follow(
    data: TrainingSet, options: FitOptions, selection: Selection, strengths: list[Regularisation], required: int
) -> PathResult:
    """The path. Points beyond the first `required` are tried only while they pay."""
    whole, split = Fitter(data, options), selection.split(data.examples)
    controls, checkpoint = options.controls(), options.checkpoint
    folds = [Fitter(data.with_weights(weights), options) for weights in split.training_weights]
    score = partial(pooled_score, split.held_out) if split.held_out else None
    settings = whole.settings() | selection.settings(data.examples) | {"tol": float(controls.tol)}
    file = None if checkpoint is None else PathCheckpoint(checkpoint, data, settings)

    finished = None if file is None else file.read(strengths)
    if file is not None and finished is not None:
        file.check_objectives(finished, whole, controls.tol)
        finished.results = [replace(result, whitening=data.whitening) for result in finished.results]
        if not folds:  # the validation set may be another
            finished.scores = [] if score is None else [score([result.model]) for result in finished.results]
    else:
        finished = Finished(whole.null.lambda_max)
        file = None if whole.null.is_hurried else file  # an estimate of lambda_max must not be kept
        if file is not None:
            file.write(finished, strengths)
    resumed_points = finished.count

    runner = PathRunner(
        strengths=strengths,
        whole=whole,
        folds=folds,
        score=score,
        required=required,
        patience=selection.patience,
        controls=controls,
        finished=finished,
        file=file,
    )
    status = runner.run(options.init)

    results, scores = finished.results + ([runner.unfinished] if runner.unfinished else []), finished.scores
    best = None if score is None else best_index(scores) if scores else 0
    has_accuracy = score is not None and data.examples.classes is not None
    return PathResult(
        results=results,
        lams=[result.lam for result in results],
        lambda_max=finished.lambda_max,
        losses=None if score is None else [point.loss for point in scores],
        accuracies=[point.accuracy or 0.0 for point in scores] if has_accuracy else None,
        best_index=best,
        status=status,
        resumed_points=resumed_points,
        seconds=controls.elapsed(),
        note="; ".join(_notes(finished.results, status, best, split.unknown_rows)) or None,
    )


def _notes(results: list[FitResult], status: str, best: int | None, unknown_rows: int) -> list[str]:
    notes, count = [], len(results)
    if status in ENDS_THE_PATH:
        notes.append(f"the path ends after {count} finished points: {Status(status).explanation}")
    if count > 1 and best == count - 1 and results[-1].lam > 0:
        notes.append("the smallest lam did best, so a smaller one may do better")
    elif count > 1 and best == 0 and results[0].model.rank:
        notes.append("the largest lam did best, so a larger one may do better")
    if unknown_rows:
        notes.append(f"{unknown_rows:,} validation rows count as wrong: training has no example of their class")
    return notes
