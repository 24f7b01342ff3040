"""`tune`: the most accurate linear model, with nothing to choose."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from tracenorm_torch.driver.loop import Controls, Iteration
from tracenorm_torch.driver.signals import deferred_signals
from tracenorm_torch.driver.solver import Status
from tracenorm_torch.linalg.operators.conversion import Device
from tracenorm_torch.losses import Logistic, Loss, Multinomial
from tracenorm_torch.matrix.data.examples import ClassWeight, Examples, examples_from, weigh_classes
from tracenorm_torch.matrix.data.training_set import TrainingSet
from tracenorm_torch.matrix.path.selection import Selection
from tracenorm_torch.matrix.settings import Method
from tracenorm_torch.matrix.solvers.base import MatrixSolver
from tracenorm_torch.matrix.sparse_targets import dense_chunks
from tracenorm_torch.matrix.tune.checkpoint import Progress, TuneCheckpoint
from tracenorm_torch.matrix.tune.experiment import TRIAL_TOL, Experiment, Folds, Journal, Stopped
from tracenorm_torch.matrix.tune.refit import refit
from tracenorm_torch.matrix.tune.scoring import Scorer, check_metric
from tracenorm_torch.matrix.tune.screening import choose_outputs, restrict_examples, restrict_held_out
from tracenorm_torch.matrix.tune.search import best_setting, search
from tracenorm_torch.matrix.tune.trials import TuneResult
from tracenorm_torch.runtime.collectives import processes_of
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.storage import PathLike

_SEARCH_SHARE = 0.7  # of max_seconds; the rest is the refit's
_FEW_ROWS = 4000  # with fewer, a fifth of them gives too noisy a score, and folds are cheap
_FOLDS = 5
_SHARE = 0.2
_ENOUGH_ROWS = 50_000  # held out: more would only starve the fits
_ENOUGH_A_CLASS = 5


def tune(
    X: Any,
    y: Any = None,
    *,
    validation: tuple[Any, ...] | float | None = None,
    folds: int | None = None,
    metric: str | None = None,
    max_rank: int | None = None,
    max_seconds: float | None = None,
    loss: Loss | None = None,
    solver: MatrixSolver[Any] | None = None,
    intercept: bool = True,
    sample_weight: Any = None,
    class_weight: ClassWeight = None,
    tol: float = 1e-3,
    max_iter: int | None = None,
    device: Device = None,
    seed: int | None = None,
    callback: Callable[[Iteration], object] | None = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    process_group: Any = None,
    memory_budget: float | str | None = None,
) -> TuneResult:
    """Choose standardising, whitening, ridge and lam on held-out rows, and refit to all rows with a certificate.

    Among near ties it prefers the smaller model. Probabilities are calibrated by a temperature (Guo, Pleiss, Sun and
    Weinberger, 2017), and a model for many labels a row gets its thresholds, both from the held-out rows.

    Args:
        X: (n, d) features, in any form that `tn.fit` takes.
        y: (n,) labels, or (n, k) targets. Columns of 0 and 1 are taken as labels, many to a row.
        validation: (X, y) or (X, y, sample_weight) to score on, or a share of the rows to hold out.
        folds: The number of folds of a cross-validation, instead. With neither, a fifth of the rows is held out, or
            with under 4,000 rows there are five folds. A class's only example is never held out.
        metric: What chooses. By default "log_loss" at the best temperature, with a charge for any accuracy that a
            low rank loses. It is less noisy than "accuracy", "balanced_accuracy" or "top5". For many labels a row
            also "precision_at_1", "precision_at_3", "precision_at_5", "map", "micro_f1" and "macro_f1". For a
            regression "loss", the default, or "rmse".
        max_rank: Choose among converged fits of at most this rank.
        max_seconds: A limit on the time. The search gets 70% of it, and the refit the rest.
        loss: By default `Multinomial()` for labels, `Logistic()` for many a row, and `Squared()` for other targets.
        solver: A `BlockConditionalGradient` with other settings.
        intercept: Whether to fit one.
        sample_weight: (n,) weights of at least 0.
        class_weight: "balanced", or a mapping from labels to positive numbers. It is "balanced" by default if the
            metric is "balanced_accuracy".
        tol: The relative duality gap of the refit.
        max_iter: A limit on each fit's iterations.
        device: Where to work; by default where X is.
        seed: Draws the held-out rows and the sketches; 0 by default.
        callback: Called with each `Iteration` of each fit. Returning True ends the run, as Ctrl-C does: you then get
            the best model so far, with a true but wide gap.
        progress: Whether to show progress lines; by default only on a terminal.
        checkpoint: A file to save the search in after each path, and to resume from if it exists.
        process_group: Processes that each pass their own rows, and their own share of any validation set.
        memory_budget: Bytes, or text such as "4GiB", for temporaries.

    Returns:
        The model, its certificate, its settings, and the trials. It prints as a table.

    Raises:
        ValueError: If an argument or the data is bad, or the checkpoint belongs to another run.

    Example:
        >>> import tracenorm_torch as tn
        >>> from sklearn.datasets import load_iris
        >>> X, y = load_iris(return_X_y=True)
        >>> tuned = tn.tune(X, y, validation=0.3)
        >>> tuned.best.converged, tuned.model.predict(X[:2]).tolist()
        (True, [0, 0])
    """
    processes = processes_of(process_group, device, X)
    with processes.failing_together():
        method = Method.checked(None, solver, max_rank, 0 if seed is None else seed, ridge=1.0)
        selection = Selection.checked(validation, folds, None, method.seed)
        controls = Controls(tol, max_iter, max_seconds, callback, progress, processes)
        check_metric(metric)
    processes.check_same({"metric": metric, "max_rank": max_rank, "seed": seed})
    with processes.failing_together(), solving(), controls.time_limit():
        placement: dict[str, Any] = {"device": device, "memory_budget": memory_budget, "processes": processes}
        examples = examples_from(X, y, loss, sample_weight, tol=tol, **placement)
        if class_weight is None and metric == "balanced_accuracy" and examples.classes is not None:
            class_weight = "balanced"
        loss = _loss_for_indicators(examples) if loss is None else loss
        examples = weigh_classes(replace(examples, loss=loss or examples.loss), class_weight)
        data = TrainingSet.prepare(examples, intercept=intercept)

        selection = _with_default_split(selection, examples)
        experiment, screening = _set_up(data, method, selection, metric, controls, checkpoint)
        resumed_trials = sum(map(len, experiment.journal.progress.paths))
        status = _run_search(experiment, screening)
        best, settings = refit(data, experiment, best_setting(experiment, screening), controls, status)

    given = {"loss": loss, "class_weight": class_weight, "intercept": None if intercept else False}
    return TuneResult(
        best=best,
        settings=settings | {name: value for name, value in given.items() if value is not None},
        trials=experiment.trials,
        screening=[] if screening is None else screening.trials,
        screened_outputs=0 if screening is None else screening.shape[1],
        chosen=experiment.best,
        metric=experiment.scorer.metric,
        max_rank=max_rank,
        held_out=_describe_held_out(selection, experiment.scorer.rows),
        status=status,
        resumed_trials=resumed_trials,
        seconds=time.perf_counter() - controls.started,
        note=_note(experiment, status) or (best.note if best.model.rank == 0 else None),
    )


def _loss_for_indicators(examples: Examples) -> Loss | None:
    """Where the targets are columns of 0 and 1: the softmax's if each row has one 1, and else the logistic loss."""
    if examples.classes is not None or examples.outputs == 1:
        return None
    has_other_values = has_other_counts = False
    for _, chunk in dense_chunks(examples.targets):
        if has_other_values := bool((chunk * (1 - chunk)).any()):
            break
        has_other_counts = has_other_counts or bool((chunk.sum(1) != 1).any())
    if examples.matrix.processes.any(has_other_values):
        return None
    return Logistic() if examples.matrix.processes.any(has_other_counts) else Multinomial()


def _with_default_split(selection: Selection, examples: Examples) -> Selection:
    if not (selection.validation is None and selection.share is None and selection.folds is None):
        return selection
    rows = selection.splitter(examples).count
    if rows < _FEW_ROWS:
        return replace(selection, folds=min(_FOLDS, rows) if rows > 1 else None)
    return replace(selection, share=min(_SHARE, max(_ENOUGH_ROWS, _ENOUGH_A_CLASS * examples.outputs) / rows))


def _set_up(
    data: TrainingSet,
    method: Method,
    selection: Selection,
    metric: str | None,
    controls: Controls,
    checkpoint: PathLike | None,
) -> tuple[Experiment, Experiment | None]:
    """The experiment, and the cheaper or freer one that comes before it, with what a checkpoint has of them."""
    examples, split = data.examples, selection.split(data.examples)
    scorer = Scorer.of(split.held_out, examples, metric)
    folds = Folds([data.with_weights(weights) for weights in split.training_weights] or [data])
    settings = data.settings | selection.settings() | {"metric": metric, "max_rank": method.max_rank}
    file = None if checkpoint is None else TuneCheckpoint(checkpoint, data, settings)
    journal = Journal(file, (file and file.read()) or Progress())
    seconds = None if controls.max_seconds is None else _SEARCH_SHARE * controls.max_seconds
    controls = replace(controls, tol=TRIAL_TOL, max_seconds=seconds)
    own = [fold.examples for fold in folds.plain]
    experiment = Experiment("trials", folds, scorer, method, controls, journal, own)

    unlimited, screening = replace(method, max_rank=None), None
    if (outputs := choose_outputs(examples, split.held_out, selection.seed)) is not None:
        part, kept = restrict_examples(examples, outputs)
        parts = [replace(part, weights=fold.examples.weights[kept]) for fold in folds.plain]
        scorer = Scorer.of([restrict_held_out(held, outputs, part, kept) for held in split.held_out], part, metric)
        screening = Experiment("screening", folds, scorer, unlimited, controls, journal, parts)
    elif experiment.method.max_rank is not None:
        screening = Experiment("screening", folds, scorer, unlimited, controls, journal, own)
    _check_stored_scores(screening or experiment)
    return experiment, screening


def _check_stored_scores(experiment: Experiment) -> None:
    """A checkpoint's fingerprint covers neither a validation set nor the hidden settings of a user's loss."""
    file, paths = experiment.journal.file, experiment.journal.progress.paths
    if file is None or not experiment.best_models:
        return
    loss = experiment.scorer.measure_loss(experiment.best_models)
    if not any(math.isclose(loss, trial.loss, rel_tol=1e-4) for path in paths for trial in path):
        raise file.refusal([f"its validation set or its loss differs: no trial had a held-out loss of {loss:.6g}"])


def _run_search(experiment: Experiment, screening: Experiment | None) -> str:
    try:
        with deferred_signals(catch_termination=False):
            if experiment.scorer.parts:
                search(experiment, screening)
    except Stopped as stop:
        return str(stop)
    except KeyboardInterrupt:  # a second Ctrl-C, between two paths
        if experiment.controls.processes.size > 1:
            raise
        return str(Status.INTERRUPTED)
    return "complete"


def _describe_held_out(selection: Selection, rows: int) -> str:
    if selection.folds is not None:
        return f"{rows:,} rows in {selection.folds} folds"
    return f"{rows:,} {'held-out' if selection.validation is None else 'validation'} rows"


def _note(experiment: Experiment, status: str) -> str | None:
    if not experiment.scorer.parts:
        return "no rows can be held out, so nothing was tried, and the settings are usual ones"
    if status == "complete":
        return None
    outcome = "some settings are usual ones" if experiment.best is None else "a longer one may do better"
    return f"the search was cut short, so {outcome}: {Status(status).explanation}"
