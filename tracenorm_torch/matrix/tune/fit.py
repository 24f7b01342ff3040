"""`tune`: the most accurate linear model, with nothing to choose."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from tracenorm_torch.driver.loop import Iteration
from tracenorm_torch.losses import Logistic, Loss, Multinomial
from tracenorm_torch.matrix.data.examples import ClassWeight, Examples, weigh_classes
from tracenorm_torch.matrix.data.frames import encode_data
from tracenorm_torch.matrix.options import FitOptions, note_class_weight
from tracenorm_torch.matrix.path.selection import Selection
from tracenorm_torch.matrix.room import streaming_if_memory_runs_out
from tracenorm_torch.matrix.solvers.base import MatrixSolver
from tracenorm_torch.matrix.sparse_targets import dense_chunks
from tracenorm_torch.matrix.tune.run import Tuning
from tracenorm_torch.matrix.tune.scoring import check_metric
from tracenorm_torch.matrix.tune.trials import TuneResult
from tracenorm_torch.runtime.collectives import processes_of
from tracenorm_torch.runtime.devices import Device
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.storage import PathLike


@streaming_if_memory_runs_out
def tune(
    X: Any,
    y: Any = None,
    *,
    validation: tuple[Any, ...] | float | None = None,
    folds: int | None = None,
    groups: Any = None,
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
    Weinberger, 2017), and a model for many labels a row gets its thresholds, both from the held-out rows. Their
    scores also tell `model.accepts` which inputs are unfamiliar. The other arguments are those of `tn.fit`.

    Args:
        X: (n, d) features, in any form that `tn.fit` takes; or a DataFrame with gaps, categories and text, or a
            column of text. The model then keeps a `TableEncoder`, and takes the same.
        y: (n,) labels, or (n, k) targets. Lists of labels, and columns of 0/1 or ±1, are many labels a row.
        validation: (X, y) or (X, y, sample_weight) to score on, or a share of the rows to hold out.
        folds: The number of folds of a cross-validation, instead. With neither, a fifth of the rows is held out, up
            to about 50,000, or with under 4,000 rows there are five folds. Classes of under five examples make it a
            larger share, or fewer folds. A class's only example is never held out.
        groups: (n,) labels, such as a patient's id. A group stays on one side of a split, as copies of a row do.
        metric: What chooses. By default "log_loss" at the best temperature, with a reward for accuracy. It is less
            noisy than "accuracy", "balanced_accuracy" or "top5" alone. For many labels a row also "precision_at_1",
            "precision_at_3", "precision_at_5", "map", "micro_f1" and "macro_f1". For a regression "loss", the default,
            "rmse" or "r2".
        max_rank: A limit on the model's rank. Where it binds, the certificate is that of L2 on a fixed `projection`.
        max_seconds: A limit on the time. A model on all the classes comes first, and then better ones.
        loss: By default `Multinomial()` for labels, `Logistic()` for many a row, and `Squared()` for other targets.
        solver: A `BlockConditionalGradient` with other settings, for the refit of a trace norm.
        class_weight: "balanced", or a mapping from labels to positive numbers. It is "balanced" by default if the
            metric is "balanced_accuracy".
        tol: The relative duality gap of the refit.
        max_iter: A limit on the refit's iterations.
        seed: Draws the held-out rows and the sketches; 0 by default.
        callback: Called with each `Iteration` of each fit. Returning True ends the run, as Ctrl-C does: you then get
            the best model so far, with a true but wide gap.
        process_group: Processes that each pass their own rows, and their own share of any validation set.

    Returns:
        The model, its certificate, its settings, and the trials. It prints as a table.

    Raises:
        ValueError: If an argument or the data is bad, or the checkpoint belongs to another run.

    Examples:
        >>> import tracenorm_torch as tn
        >>> from sklearn.datasets import load_iris
        >>> X, y = load_iris(return_X_y=True)
        >>> tuned = tn.tune(X, y, validation=0.3)
        >>> tuned.best.converged, tuned.model.predict(X[:2]).tolist()
        (True, [0, 0])
    """
    given, processes = FitOptions.given_in(locals()), processes_of(process_group, device, X)
    given |= {"processes": processes, "started": time.perf_counter()}
    with processes.failing_together():
        X, validation = encode_data(X, y, validation, processes)
        options, selection = tuning_options(given, validation, folds, metric, groups)
    processes.check_same({"metric": metric, "max_rank": max_rank, "seed": seed})
    with processes.failing_together(), solving(), options.controls().time_limit():
        examples = options.examples(X, y, sample_weight)
        if class_weight is None and metric == "balanced_accuracy" and examples.classes is not None:
            class_weight = "balanced"
            examples = weigh_classes(examples, class_weight)
        if loss is None:
            examples = replace(examples, loss=_loss_for_indicators(examples) or examples.loss)
        check_metric(metric, examples)
        tuned = Tuning(examples, options, selection, metric).run()
    note_class_weight(tuned.model, class_weight)
    return tuned


def tuning_options(
    keywords: dict[str, Any], validation: Any, folds: int | None, metric: str | None, groups: Any = None
) -> tuple[FitOptions, Selection]:
    """All that can be checked without the data."""
    options = FitOptions.of(keywords, seed=keywords.get("seed") or 0)
    if options.solver is not None and not options.solver.takes_ridge:
        raise ValueError(f"{type(options.solver).__name__} does not take a ridge: leave `solver` out")
    check_metric(metric)
    return options, Selection.checked(validation, folds, None, options.seed, groups)


def _loss_for_indicators(examples: Examples) -> Loss | None:
    """For columns of 0/1 or ±1: the softmax's if the rows are one-hot, and else the logistic loss."""
    if examples.classes is not None or examples.outputs == 1:
        return None
    is_binary = is_signed = is_one_hot = True
    for _, chunk in dense_chunks(examples.targets):
        is_binary, is_signed = is_binary and not (chunk * (1 - chunk)).any(), is_signed and not (chunk**2 - 1).any()
        if not (is_binary or is_signed):
            break
        is_one_hot = is_one_hot and is_binary and not (chunk.sum(1) != 1).any()
    processes = examples.matrix.processes
    if processes.any(not is_binary) and processes.any(not is_signed):
        return None
    return Logistic() if processes.any(not is_one_hot) else Multinomial()
