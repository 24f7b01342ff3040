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
    """A `FitResult` whose model holds the factors of the matrix found, model.left @ model.right.T.

    Attributes:
        objective: The function + penalty; with `radius` the function; with `target_risk` the norm.
        model, lower_bound, gap, lam, lambda_max, status, probabilistic: As in `FitResult`.
        iterations, seconds, resumed_from, note, history: Likewise.
        ridge, whitening: 0 and None: only `tn.fit` and its path use them.
    """

    def to_dense(self) -> Tensor:
        """The whole matrix, without gradients."""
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

    The function takes the place of the risk. The method is that of Harchaoui, Juditsky and Nemirovski (2015). The
    other arguments are those of `tn.fit`.

    Args:
        function: From a dense tensor to a scalar tensor, in torch. It is taken to be convex and differentiable, and
            must be finite at zero. Each call must compute the same function.
        shape: W's.
        minimum: A number that the function never goes below, if one is known. It saves a search for a stand-in.
        penalty: The norm, `TraceNorm()` by default.
        dtype: W's, and so that of the tensors that the function uses. By default torch's own default.
        device: W's, likewise.
        init: A matrix, model or result to start from.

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
