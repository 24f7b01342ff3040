"""The main entry points: `fit` and `lambda_max`."""

from collections.abc import Callable
from typing import Any

from tracenorm_torch.driver.loop import Controls, Iteration
from tracenorm_torch.linalg.operators.conversion import Device
from tracenorm_torch.losses import Loss
from tracenorm_torch.matrix.data.training_set import TrainingSet, examples_from
from tracenorm_torch.matrix.fitter import Fitter
from tracenorm_torch.matrix.result import FitResult
from tracenorm_torch.matrix.settings import Method, Strength, checked_init
from tracenorm_torch.matrix.solvers.base import MatrixSolver
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.penalties import Penalty
from tracenorm_torch.runtime.collectives import ranks_of
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.storage import PathLike


def fit(
    X: Any,
    y: Any = None,
    *,
    lam: float | None = None,
    lam_ratio: float | None = None,
    radius: float | None = None,
    target_risk: float | None = None,
    loss: Loss | None = None,
    penalty: Penalty | None = None,
    solver: MatrixSolver[Any] | None = None,
    intercept: bool = True,
    standardize: bool = False,
    sample_weight: Any = None,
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

    The risk is the mean loss. Give at most one of `lam` (least risk + lam·‖W‖), `lam_ratio` (lam as a share of
    `lambda_max`; 0.05 by default), `radius` (a limit on ‖W‖) and `target_risk` (least ‖W‖ with at most that risk).

    Args:
        X: (n, d) features: a tensor, array, memory map, sparse matrix or DataFrame. It is never modified.
            It may also be a DataLoader of (features, targets) batches, which is read once; then leave out y.
        y: (n,) labels, or (n, k) targets.
        loss: `Multinomial()` for labels and `Squared()` for targets by default.
        penalty: the norm, `TraceNorm()` by default.
        solver: by default `BlockConditionalGradient()` for the trace norm, and the quickest that suits any other.
        intercept: whether to fit one. It is never penalised.
        standardize: penalise the weights of features scaled to unit variance. The model takes X as given.
        sample_weight: (n,) weights of at least 0.
        tol: the relative duality gap to reach. Stopping short of it gives a `ConvergenceWarning`.
        max_iter, max_seconds, max_rank: limits. The gap is true whichever ends the run, as it is after Ctrl-C.
        init: a model or result to start from.
        device: where to work; by default where X is.
        seed: makes the run repeatable.
        callback: called with each `Iteration`. Returning True ends the run.
        progress: whether to show a progress line; by default only on a terminal.
        checkpoint: a file to save the run in as it goes, and to resume from if it exists.
        process_group: ranks that each pass their own rows. All get the same model.
        memory_budget: bytes, or text such as "4GiB", for temporaries; half of the free memory by default.
    """
    ranks = ranks_of(process_group)
    with ranks.failing_together():
        strength = Strength(lam, lam_ratio, radius, target_risk)
        method = Method.checked(penalty, solver, max_rank, seed)
        controls = Controls(tol, max_iter, max_seconds, callback, progress, ranks)
        start = checked_init(init)
    with ranks.failing_together(), solving():
        examples = examples_from(
            X, y, loss, sample_weight, tol=tol, device=device, memory_budget=memory_budget, ranks=ranks
        )
        data = TrainingSet(examples, intercept=intercept, standardize=standardize)
        return Fitter(data, method).fit(strength, controls, start, checkpoint)


def lambda_max(
    X: Any,
    y: Any = None,
    *,
    loss: Loss | None = None,
    penalty: Penalty | None = None,
    intercept: bool = True,
    standardize: bool = False,
    sample_weight: Any = None,
    device: Device = None,
    process_group: Any = None,
    memory_budget: float | str | None = None,
) -> float:
    """The least lam at which W = 0 is optimal. The arguments are those of `fit`."""
    ranks = ranks_of(process_group)
    with ranks.failing_together(), solving():
        method = Method.checked(penalty)
        examples = examples_from(X, y, loss, sample_weight, device=device, memory_budget=memory_budget, ranks=ranks)
        return Fitter(TrainingSet(examples, intercept=intercept, standardize=standardize), method).origin.lambda_max
