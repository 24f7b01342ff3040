"""`fit_path`: certified fits at many lams, and the choice among them."""

from collections.abc import Callable, Iterable
from typing import Any

from tracenorm_torch.checks import descending_grid
from tracenorm_torch.driver.loop import Controls, Iteration
from tracenorm_torch.linalg.operators.conversion import Device
from tracenorm_torch.losses import Loss
from tracenorm_torch.matrix.data.training_set import TrainingSet, examples_from
from tracenorm_torch.matrix.path.result import PathResult
from tracenorm_torch.matrix.path.runner import Descent
from tracenorm_torch.matrix.path.selection import Selection
from tracenorm_torch.matrix.result import FitResult
from tracenorm_torch.matrix.settings import Method, Strength, checked_init
from tracenorm_torch.matrix.solvers.base import MatrixSolver
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.penalties import Penalty
from tracenorm_torch.runtime.collectives import ranks_of
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.storage import PathLike

DEFAULT_LAM_RATIOS = tuple(10 ** (-step / 5) for step in range(31))
_ALWAYS_TRIED = 16  # of them; badly scaled features need the rest, and other data would only pay for them


def fit_path(
    X: Any,
    y: Any = None,
    *,
    lam_ratios: Iterable[float] | None = None,
    lams: Iterable[float] | None = None,
    validation: tuple[Any, ...] | float | None = None,
    folds: int | None = None,
    patience: int | None = 2,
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
) -> PathResult:
    """Solve `tn.fit`'s penalised problem from the largest lam down, each from the last, and choose on held-out data.

    The best point has the highest held-out accuracy, or for a regression the least held-out loss. Every result is
    fitted to all of X and has its own certificate. The other arguments are those of `tn.fit`: `max_iter` limits each
    fit, while `max_seconds`, Ctrl-C and a callback that returns True end the path.

    Args:
        lam_ratios: shares of `lambda_max`, in any order. By default five a decade from 1 to 0.001, and on towards
            1e-6 while the held-out loss still falls.
        lams: the penalty's weights themselves, instead.
        validation: (X, y) or (X, y, sample_weight) to score on, or a share of the rows to hold out, such as 0.2.
        folds: the number of folds of a cross-validation, instead. With neither, nothing is chosen.
        patience: stop once this many points in a row have improved neither held-out loss nor accuracy. None: never.
    """
    ranks = ranks_of(process_group)
    with ranks.failing_together():
        strengths, start = strengths_from(lam_ratios, lams), checked_init(init)
        method = Method.checked(penalty, solver, max_rank, seed)
        selection = Selection.checked(validation, folds, patience, method.seed)
        controls = Controls(tol, max_iter, max_seconds, callback, progress, ranks)
    with ranks.failing_together(), solving():
        examples = examples_from(
            X, y, loss, sample_weight, tol=tol, device=device, memory_budget=memory_budget, ranks=ranks
        )
        data = TrainingSet(examples, intercept=intercept, standardize=standardize)
        required = _ALWAYS_TRIED if lam_ratios is None and lams is None else len(strengths)
        return Descent(data, method, strengths, selection, controls, checkpoint).run(start, required)


def strengths_from(lam_ratios: Any, lams: Any) -> list[Strength]:
    """The distinct strengths asked for, from the strongest down."""
    if lam_ratios is not None and lams is not None:
        raise ValueError("give either lam_ratios or lams, not both")
    if lams is not None:
        return [Strength(lam=lam) for lam in descending_grid("lams", lams)]
    ratios = descending_grid("lam_ratios", DEFAULT_LAM_RATIOS if lam_ratios is None else lam_ratios)
    return [Strength(lam_ratio=ratio) for ratio in ratios]
