"""The main entry points: `fit` and `lambda_max`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from tracenorm_torch.driver.loop import Iteration
from tracenorm_torch.losses import Loss
from tracenorm_torch.matrix.checkpoint import CHECKPOINT, resumable_training_set
from tracenorm_torch.matrix.data.columns import UsedColumns
from tracenorm_torch.matrix.data.examples import ClassWeight
from tracenorm_torch.matrix.data.projection import projected
from tracenorm_torch.matrix.data.training_set import TrainingSet
from tracenorm_torch.matrix.fitter import Fitter, WarmStart
from tracenorm_torch.matrix.inheritance import (
    check_classes,
    inherit_calibration,
    inherit_inputs,
    inherited_settings,
    note_on_classes,
    with_class_weights,
    with_outputs_of,
)
from tracenorm_torch.matrix.options import FitOptions, checked_init, note_class_weight
from tracenorm_torch.matrix.result import FitResult
from tracenorm_torch.matrix.room import streaming_if_memory_runs_out
from tracenorm_torch.matrix.solvers.base import MatrixSolver
from tracenorm_torch.models.inputs import features_for
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.penalties import Penalty, TraceNorm
from tracenorm_torch.runtime.collectives import processes_of
from tracenorm_torch.runtime.devices import Device
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.storage import PathLike


@streaming_if_memory_runs_out
def fit(
    X: Any,
    y: Any = None,
    *,
    lam: float | None = None,
    lam_ratio: float | None = None,
    radius: float | None = None,
    target_risk: float | None = None,
    ridge: float | None = None,
    loss: Loss | None = None,
    penalty: Penalty | None = None,
    solver: MatrixSolver[Any] | None = None,
    intercept: bool | None = None,
    standardize: bool | None = None,
    whiten: float | None = None,
    projection: Any = None,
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
) -> FitResult:
    """Fit low-rank weights W and an intercept, and prove how close to optimal they are.

    It minimises risk + lam·‖W‖ + ridge·‖W‖²_F / 2, where the risk is the weighted mean loss, by conditional gradient
    (Harchaoui, Juditsky and Nemirovski, 2015). Give at most one of `lam`, `lam_ratio`, `radius` and `target_risk`.
    `tn.tune` chooses the settings for you, and its model is usually more accurate.

    Args:
        X: (n, d) features: a tensor, array, memory map, sparse matrix or DataFrame. It is never modified.
            It may also be a DataLoader of (features, targets) batches, which is read once; then leave out y.
        y: (n,) labels, or (n, k) targets. Sparse targets stay sparse.
        lam: The penalty's weight.
        lam_ratio: lam as a share of `lambda_max`; 0.05 by default.
        radius: Find the least risk with ‖W‖ at most this.
        target_risk: Find the least ‖W‖ with at most this risk.
        ridge: The weight of ‖W‖²_F / 2 beside the trace norm; 0 by default. It goes with `lam` or `lam_ratio`.
        loss: `Multinomial()` for labels and `Squared()` for targets by default.
        penalty: A norm, `TraceNorm()` by default, or `L2()` for lam·‖W‖²_F / 2 alone.
        solver: By default `BlockConditionalGradient()` for the trace norm, and the quickest that suits any other.
        intercept: Whether to fit one, as it does by default. It is never penalised.
        standardize: Penalise the weights of features scaled to unit variance. The model takes X as given.
            By default only if no strength is given and one column would dominate; the result's `note` then says so.
        whiten: Penalise the weights of X @ (I + whiten·Σ/σ²)^(−1/2), where Σ is the covariance within classes (for
            targets, the total covariance) and σ² its mean diagonal. 0 by default; 0.1 and 1 are usual. The model takes
            X as given.
        projection: A (d, m) matrix P, instead: fit to X @ P, so that the rank is at most m. The model takes X as given.
        sample_weight: (n,) weights of at least 0.
        class_weight: "balanced", or a mapping from labels to positive numbers. It multiplies the sample weights.
        tol: The relative duality gap to reach. Stopping short of it gives a `ConvergenceWarning`.
        max_iter: A limit on iterations, those of a checkpoint included.
        max_seconds: A limit on the time, the set-up included. The gap is true whatever ends the run, Ctrl-C too.
        max_rank: A limit on the model's rank.
        init: A model or result to start from. Its encoder reads a table, and classes are matched by label. With no
            strength and no other penalty this is a refit: its `settings` stand for the keywords that are not given,
            and the new model keeps its temperature, its thresholds and what `accepts` needs.
        device: Where to work; by default where X is.
        seed: Makes the run repeatable.
        callback: Called with each `Iteration`. Returning True ends the run.
        progress: Whether to show a progress line; by default only on a terminal.
        checkpoint: A file to save the run in as it goes, and to resume from if it exists.
        process_group: Processes that each pass their own rows. All get the same model.
        memory_budget: Bytes, or text such as "4GiB", for temporaries; half of the free memory by default.

    Returns:
        The model, with its objective and a proven lower bound on the optimum.

    Raises:
        ValueError: If an argument or the data is bad, the checkpoint belongs to another fit, or `target_risk` is
            proven to be out of reach.

    Examples:
        >>> import tracenorm_torch as tn
        >>> from sklearn.datasets import load_iris
        >>> X, y = load_iris(return_X_y=True)
        >>> result = tn.fit(X, y, lam_ratio=0.03, ridge=1e-4, whiten=1.0)
        >>> result.converged, result.model.predict(X[:2]).tolist()
        (True, [0, 0])
    """
    given, processes = FitOptions.given_in(locals()), processes_of(process_group, device, X)
    with processes.failing_together():
        init = checked_init(init)
        inherited = inherited_settings(init, given)
        options = FitOptions.of(inherited | given, class_weight=class_weight, processes=processes)
        X = X if init is None else features_for(init, X)
    with processes.failing_together(), solving(), options.controls().time_limit():
        examples, chooses_scaling = options.examples(X, y, sample_weight), options.chooses_scaling()
        if class_weight is None:
            class_weight = inherited.get("class_weight")
            examples = with_class_weights(examples, class_weight)
        if inherited and init:
            check_classes(examples, init)
        needs_all_columns = options.whiten or checkpoint is not None or options.projection is not None
        columns = UsedColumns.of(examples, keeps_all=bool(needs_all_columns) or not isinstance(options.norm, TraceNorm))
        examples, earlier = columns.restrict(examples), init and columns.narrow(init)
        data = resumable_training_set(examples, options, CHECKPOINT, chooses_scaling)
        data = data if options.projection is None else projected(data, options.projection)
        start = WarmStart.of(earlier and with_outputs_of(examples, earlier))
        result, _ = Fitter(data, options).fit(options.strength, options.controls(), start, checkpoint)
        note_class_weight(result.model, class_weight)
        if inherited and init and earlier:
            inherit_calibration(result.model, earlier, examples)
            inherit_inputs(result.model, init)
            result = _with_note(result, note_on_classes(result.model, init))
        columns.expand(result.model)
        return noting_standardization(result) if chooses_scaling else result


def noting_standardization(result: FitResult) -> FitResult:
    """For a fit that was free to standardise."""
    if not result.model.fit_info["standardize"]:
        return result
    return _with_note(result, "the features were standardised, as one column would have dominated")


def _with_note(result: FitResult, note: str | None) -> FitResult:
    return replace(result, note="; ".join(filter(None, (result.note, note))) or None)


def lambda_max(
    X: Any,
    y: Any = None,
    *,
    loss: Loss | None = None,
    penalty: Penalty | None = None,
    intercept: bool = True,
    standardize: bool = False,
    whiten: float = 0.0,
    sample_weight: Any = None,
    class_weight: ClassWeight = None,
    device: Device = None,
    process_group: Any = None,
    memory_budget: float | str | None = None,
) -> float:
    """The least lam at which W = 0 is optimal: the dual norm of the gradient there.

    The arguments are those of `tn.fit`. For `L2()` it is the trace norm's, which `lam_ratio` is a share of.
    """
    given, processes = FitOptions.given_in(locals()), processes_of(process_group, device, X)
    with processes.failing_together():
        options = FitOptions.of(given, processes=processes)
    with processes.failing_together(), solving():
        examples = options.examples(X, y, sample_weight, states=0)
        data = TrainingSet.prepare(examples, intercept=options.intercept, standardize=bool(standardize), whiten=whiten)
        return Fitter(data, options).null.lambda_max
