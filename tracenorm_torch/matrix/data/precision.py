"""The precision that a problem is solved in, which need not be that of its data or of its model."""

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.centered import column_moments
from tracenorm_torch.linalg.operators.rows import RowMatrix
from tracenorm_torch.matrix.sparse_targets import SparseTargets
from tracenorm_torch.targets import normalized

_FLOAT32_TOL = 3e-5  # a smaller gap is lost in float32's rounding
_SMALL = 2**19  # entries of X and of the scores: up to here float64 costs a CPU no time worth saving
_SMALL_ON_GPU = 2**16  # and up to here a GPU only waits for launches
_FAR = 32  # standard deviations: a mean this large, if nothing takes it off exactly, costs float32 too many digits
_SAMPLE_ROWS = 4096  # enough to see whether targets are far from zero
_RANGE = 1e9  # numbers within this factor of 1 leave float32 room for their squares, and for products of those


def working_dtype(model_dtype: torch.dtype, device: torch.device, tol: float, size: int, is_far: bool) -> torch.dtype:
    """The model's precision, or a higher one if `tol` or far targets need it, or `size` entries get it for free."""
    is_small = device.type == "cpu" and size <= _SMALL
    return torch.float64 if is_small or is_far or tol < _FLOAT32_TOL else model_dtype


def gains_by_float32(device: torch.device, tol: float, size: int, is_far: bool) -> bool:
    """Whether float64 data of this size is better solved as if it were float32, if it `survives_rounding`."""
    is_small = device.type != "cpu" and size <= _SMALL_ON_GPU
    return not is_small and working_dtype(torch.float32, device, tol, size, is_far) == torch.float32


def survives_rounding(matrix: RowMatrix, weights: Tensor) -> bool:
    """Whether each column keeps its range and its spread in float32, so that steps there can lead to the optimum.

    No proof rests on this: differences between columns may still be lost. All processes must ask together.
    """
    processes = matrix.processes
    has_unused_rows = processes.any(not weights.all())  # they must not overflow either
    for shares in (weights, torch.ones_like(weights))[: 1 + has_unused_rows]:
        moments = column_moments(matrix, normalized(shares, processes).to(matrix.device))
        means, deviations = moments.mean.abs(), moments.variance.sqrt()
        sizes = torch.where(deviations > 0, deviations, means)
        is_in_range = (sizes == 0) | ((sizes >= 1 / _RANGE) & (sizes <= _RANGE))
        if processes.any(not (is_in_range & (means <= _FAR * sizes)).all()):
            return False
    return True


def are_in_range(targets: np.ndarray | SparseTargets) -> bool:
    """Whether float32 can work with these numbers."""
    values = targets.matrix.values.numpy() if isinstance(targets, SparseTargets) else targets
    if values.dtype.kind not in "biuf":
        return False
    largest = max(float(values.max(initial=0)), -float(values.min(initial=0)))
    return largest == 0 or 1 / _RANGE <= largest <= _RANGE


def is_far_from_zero(means: Tensor, deviations: Tensor) -> bool:
    """Whether some column is so far from zero that float32 would lose what the columns have to say."""
    return bool(means.abs().max() > _FAR * deviations.max())


def has_far_targets(values: np.ndarray | SparseTargets) -> bool:
    if isinstance(values, SparseTargets) or len(values) < 2 or values.dtype.kind not in "iuf":
        return False
    sample = torch.from_numpy(values[:: 1 + len(values) // _SAMPLE_ROWS].astype(np.float64))
    return is_far_from_zero(sample.mean(0), sample.std(0))
