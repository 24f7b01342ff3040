"""`minimize`: any smooth convex function of a matrix, under a norm."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tracenorm_torch.checks import check_count, check_number
from tracenorm_torch.driver.loop import Iteration
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.matrix.data.task import Task
from tracenorm_torch.matrix.fitter import Fitter, WarmStart
from tracenorm_torch.matrix.options import FitOptions
from tracenorm_torch.matrix.result import FitResult
from tracenorm_torch.matrix.risk.function import FunctionRisk
from tracenorm_torch.matrix.solvers.base import MatrixSolver
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.penalties import Penalty
from tracenorm_torch.runtime.devices import Device, as_device
from tracenorm_torch.runtime.memory import budget_bytes


@dataclass(frozen=True)
class MinimizeResult(FitResult):
    """A `FitResult` whose `model` holds the factors of the matrix found.

    Attributes:
        model: The factors: the matrix is model.left @ model.right.T.
        objective: The function + penalty; with `radius` the function; with `target_risk` the norm.
        lower_bound: A proven bound below the optimum.
        gap: (objective − lower_bound) / |objective|.
        lam: The lam that was given, or the one that gives this matrix.
        lambda_max: The least lam at which the zero matrix is optimal.
        status: Why the run ended.
        probabilistic: Whether the bound may be false, with a chance under 1e-6.
        iterations, seconds, resumed_from, note, history: As in `FitResult`.
        ridge, whitening: 0 and None: only `tn.fit` and its path use them.
    """

    def to_dense(self) -> Tensor:
        """Multiply the factors out.

        Returns:
            The whole matrix, without gradients.
        """
        return self.model.left.detach() @ self.model.right.detach().T


def minimize(
    function: Callable[[Tensor], Tensor],
    shape: tuple[int, int],
    *,
    lam: float | None = None,
    lam_ratio: float | None = None,
    radius: float | None = None,
    target_risk: float | None = None,
    minimum: float | None = None,
    penalty: Penalty | None = None,
    solver: MatrixSolver[Any] | None = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
    tol: float = 1e-3,
    max_iter: int | None = None,
    max_seconds: float | None = None,
    max_rank: int | None = None,
    init: Tensor | LowRankLinear | FitResult | None = None,
    seed: int | None = None,
    callback: Callable[[Iteration], object] | None = None,
    progress: bool | None = None,
) -> MinimizeResult:
    """Minimise function(W) + lam·‖W‖ over matrices W, or either other formulation of `tn.fit`, with a certificate.

    The function takes the place of the risk. The method is that of Harchaoui, Juditsky and Nemirovski (2015).

    Args:
        function: From a dense tensor to a scalar tensor, in torch. It is taken to be convex and differentiable, and
            must be finite at zero. Each call must compute the same function.
        shape: W's.
        lam: The penalty's weight. Give at most one of this and the next three.
        lam_ratio: lam as a share of `lambda_max`; 0.05 by default.
        radius: Find the least risk with ‖W‖ at most this.
        target_risk: Find the least ‖W‖ with at most this risk.
        minimum: A number that the function never goes below, if one is known. It saves a search for a stand-in.
        penalty: The norm, `TraceNorm()` by default.
        solver: By default the quickest that suits the norm.
        dtype: W's, and so that of the tensors that the function uses. By default torch's own default.
        device: W's, likewise.
        tol: The relative duality gap to reach. Stopping short of it gives a `ConvergenceWarning`.
        max_iter: A limit on iterations.
        max_seconds: A limit on the time. The gap is true whatever ends the run.
        max_rank: A limit on the rank.
        init: A matrix, model or result to start from.
        seed: Makes the run repeatable.
        callback: Called with each `Iteration`. Returning True ends the run.
        progress: Whether to show a progress line; by default only on a terminal.

    Returns:
        The matrix in factors, with its certificate.

    Raises:
        ValueError: If an argument is bad, the function is not finite or shows itself not to be convex, or the
            objective seems to have no minimum.

    Examples:
        >>> import torch, tracenorm_torch as tn
        >>> target = torch.tensor([[3.0, 0.0], [0.0, 0.5]])
        >>> tn.minimize(lambda W: (W - target).square().sum() / 2, (2, 2), lam=1.0).model.rank
        1
    """
    options = FitOptions.of(locals(), init=_as_model(init) if isinstance(init, Tensor) else init)
    options.refuse_l2()
    risk, controls = _checked_risk(function, shape, minimum, dtype, device), options.controls()
    if minimum is None and not options.strength.is_constraint and options.norm.free_direction(shape[0]) is not None:
        raise ValueError(f"{type(penalty).__name__} leaves a direction free: give the function's minimum=")
    with controls.time_limit():
        result, _ = Fitter(Task(risk), options).fit(options.strength, controls, WarmStart.of(options.init))
    return MinimizeResult(**vars(result))


def _checked_risk(function: Any, shape: Any, minimum: float | None, dtype: Any, device: Device) -> FunctionRisk:
    if not callable(function):
        raise ValueError(f"function must be callable, not {type(function).__name__}")
    if not isinstance(shape, tuple | list) or len(shape) != 2:
        raise ValueError(f"shape must be (rows, columns), not {shape!r}")
    rows, columns = (check_count("each side of shape", side) for side in shape)
    if (dtype := dtype or torch.get_default_dtype()) not in (torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, not {dtype}")
    place = as_device(torch.get_default_device() if device is None else device)
    least = -math.inf if minimum is None else check_number("minimum", minimum)
    return FunctionRisk(function, (rows, columns), dtype, place, budget_bytes(None, place), least)


def _as_model(matrix: Tensor) -> LowRankLinear:
    dense = as_matrix(matrix, "init").to_dense()
    identity = torch.eye(min(dense.shape), dtype=dense.dtype, device=dense.device)
    return LowRankLinear(dense, identity) if len(dense) >= dense.shape[1] else LowRankLinear(identity, dense.T)
