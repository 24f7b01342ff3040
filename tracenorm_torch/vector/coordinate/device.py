"""Columns and penalties as torch tensors on the data's device. Nothing here waits for the device in a step."""

from copy import copy

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.base import LinearOperator
from tracenorm_torch.linalg.operators.sparse import Sparse
from tracenorm_torch.penalties.groups import group_norms
from tracenorm_torch.penalties.separable import power_prox
from tracenorm_torch.penalties.terms import POWER, Terms
from tracenorm_torch.vector.risk.design import Design, in_float64


class DeviceColumns(LinearOperator):
    """X · diag(scale) − means, in float64. `take` gives a few columns of it, cheaply."""

    dtype = torch.float64

    def __init__(self, design: Design, means: np.ndarray) -> None:
        matrix = design.matrix
        self.shape, self.device, self.whole = matrix.shape, matrix.device, in_float64(matrix)
        self.scale = self.upload(np.ones(design.width) if design.scale is None else design.scale)
        self.means, self.row_scale = self.upload(means), self.upload(np.ones(1))
        self.stored = self.whole.transposed if isinstance(self.whole, Sparse) else matrix.to_dense().T.contiguous()
        # On the host too, so that the size of a gather is known without asking the device.
        self.counts = self.stored.starts.diff().cpu().numpy() if isinstance(self.stored, Sparse) else None

    def upload(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.device)

    def rescaled(self, rows: np.ndarray, columns: np.ndarray) -> "DeviceColumns":
        other, factors = copy(self), self.upload(columns)
        other.row_scale, other.scale, other.means = self.upload(rows), self.scale * factors, self.means * factors
        return other

    def matmul(self, block: Tensor) -> Tensor:
        return (self.whole.matmul(block * self.scale[:, None]) - self.means @ block) * self.row_scale[:, None]

    def rmatmul(self, block: Tensor) -> Tensor:
        block = block * self.row_scale[:, None]
        return self.whole.rmatmul(block) * self.scale[:, None] - self.means[:, None] * block.sum(0)

    def take(self, chosen: Tensor, on_host: np.ndarray) -> "DenseFew | SparseFew":
        scale, means = self.scale[chosen], self.means[chosen]
        if isinstance(self.stored, Tensor):
            return DenseFew(torch.addcmul(-means[:, None], self.stored[chosen], scale[:, None]))
        assert self.counts is not None
        firsts, size = self.stored.starts[chosen].long(), int(self.counts[on_host].sum())
        counts = self.stored.starts[chosen + 1] - firsts
        slots = torch.repeat_interleave(counts, output_size=size)
        entries = (firsts - counts.cumsum(0) + counts)[slots] + torch.arange(size, device=self.device)
        values = self.stored.values[entries] * scale[slots]
        return SparseFew(slots, self.stored.columns[entries].long(), values, means, self.shape[0])


class DenseFew:
    def __init__(self, columns: Tensor) -> None:
        self.columns = columns  # (few, n)

    def dots(self, vector: Tensor) -> Tensor:
        return self.columns @ vector

    def times(self, coef: Tensor) -> Tensor:
        return coef @ self.columns


class SparseFew:
    def __init__(self, slots: Tensor, rows: Tensor, values: Tensor, means: Tensor, height: int) -> None:
        self.slots, self.rows, self.values, self.means, self.height = slots, rows, values, means, height

    def dots(self, vector: Tensor) -> Tensor:
        return (self.means * -vector.sum()).index_add_(0, self.slots, self.values * vector[self.rows])

    def times(self, coef: Tensor) -> Tensor:
        return (-self.means @ coef).repeat(self.height).index_add_(0, self.rows, self.values * coef[self.slots])


class DeviceTerms:
    """The prox of `Terms`, for the coordinates of some whole blocks."""

    def __init__(self, terms: Terms, device: torch.device) -> None:
        self.table = torch.from_numpy(terms.full_table()[terms.owners()].T.copy()).to(device)  # (5, p)
        self.has_groups, self.has_bounds = terms.has_groups, terms.has_bounds
        self.exponent = terms.exponent if terms.table[:, POWER].any() else None

    def prox(self, chosen: Tensor, slots: Tensor, point: Tensor, steps: Tensor) -> Tensor:
        """`slots` numbers each coordinate's block, below len(chosen)."""
        norm, square, power, lower, upper = self.table[:, chosen]
        sizes = group_norms(point, slots, len(slots))[slots] if self.has_groups else point.abs()
        damping = steps * square + 1
        kept = (sizes - steps * norm).clamp_(min=0) / damping
        if self.exponent is not None:
            kept = power_prox(kept, steps * power / damping, self.exponent)
        result = kept * (point / sizes.clamp(min=1e-300))
        return result.clamp_(lower, upper) if self.has_bounds else result
