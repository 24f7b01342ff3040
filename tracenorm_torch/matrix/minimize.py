"""`minimize`: any smooth convex function of a matrix, under a norm."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tracenorm_torch.checks import check_count, check_number
from tracenorm_torch.driver.loop import Controls, Iteration
from tracenorm_torch.linalg.operators.conversion import Device, as_device, as_matrix
from tracenorm_torch.matrix.data.task import Task
from tracenorm_torch.matrix.fitter import Fitter
from tracenorm_torch.matrix.result import FitResult
from tracenorm_torch.matrix.risk.floor import floor_at_optimum
from tracenorm_torch.matrix.risk.formulations import Penalised
from tracenorm_torch.matrix.risk.function import FunctionRisk
from tracenorm_torch.matrix.settings import Method, Strength, checked_init
from tracenorm_torch.matrix.solvers.base import MatrixSolver
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.penalties import Penalty
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.runtime.memory import budget_bytes
from tracenorm_torch.runtime.randomness import generator_from


@dataclass(frozen=True)
class MinimizeResult(FitResult):
    """A `FitResult` whose `model` holds the factors of the matrix found."""

    def to_dense(self) -> Tensor:
        """The whole matrix."""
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

    The function takes the place of the risk, and the arguments that are not listed here are those of `tn.fit`.

    Args:
        function: from a dense tensor to a scalar tensor, in torch. It is taken to be convex and differentiable, and
            must be finite at zero. Each call must compute the same function.
        shape: W's.
        minimum: a number that the function never goes below, if one is known. It saves a search for a stand-in.
        dtype, device: W's, and so those of the tensors that the function uses. By default torch's own defaults.
        init: a matrix, model or result to start from.
    """
    strength, method = Strength(lam, lam_ratio, radius, target_risk), Method.checked(penalty, solver, max_rank, seed)
    controls = Controls(tol, max_iter, max_seconds, callback, progress)
    risk = _checked_risk(function, shape, minimum, dtype, device)
    start = checked_init(_as_model(init) if isinstance(init, Tensor) else init)
    fitter = Fitter(Task(risk), method)
    form = strength.formulation(fitter.origin.lambda_max)
    if minimum is None and isinstance(form, Penalised) and form.lam > 0:
        risk.minimum = _floor(risk, method, form.lam, controls)
    return MinimizeResult(**vars(fitter.fit(strength, controls, start)))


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


@solving()
def _floor(risk: FunctionRisk, method: Method, lam: float, controls: Controls) -> float:
    if method.penalty.free_direction(risk.shape[0]) is not None:
        raise ValueError(f"{type(method.penalty).__name__} leaves a direction free: give the function's minimum=")
    deadline = math.inf if controls.max_seconds is None else controls.started + controls.max_seconds
    floor = floor_at_optimum(
        risk, method.penalty, lam, generator_from(method.seed), lambda: time.perf_counter() >= deadline
    )
    if floor == -math.inf and time.perf_counter() < deadline:
        raise ValueError(
            f"the function's slope stayed above lam={lam:g} wherever it was tried, so the objective may have no "
            "minimum: raise lam, use radius=, or give minimum= if the function has a lower bound"
        )
    return floor
