"""Columns and penalties as torch tensors on the data's device. With a built-in penalty, no step waits for it."""

from copy import copy

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.base import LinearOperator
from tracenorm_torch.linalg.operators.rows import Dense
from tracenorm_torch.linalg.operators.sparse import Sparse
from tracenorm_torch.penalties.groups import group_norms
from tracenorm_torch.penalties.prox import power_prox
from tracenorm_torch.vector.risk.design import Design, copy_columns
from tracenorm_torch.vector.risk.splitting import SeparablePenalty
from tracenorm_torch.vector.risk.table import POWER, TabulatedPenalty


class DeviceColumns(LinearOperator):
    """A design matrix less `means`, in float64. `take` gives a few columns of it, cheaply."""

    dtype = torch.float64

    def __init__(self, design: Design, means: np.ndarray) -> None:
        matrix = design.matrix
        self.shape, self.device, self.whole = matrix.shape, matrix.device, design.to_operator()
        self.scale = self.upload(np.ones(design.width) if design.scales is None else design.scales)
        self.means, self.row_scale = self.upload(means), self.upload(np.ones(1))
        self.centres = None if design.centres is None else self.upload(design.centres)
        self.stored: Sparse | Tensor  # by columns
        if isinstance(self.whole, Sparse):
            self.stored = self.whole.transposed
        elif isinstance(matrix, Dense):
            self.stored = matrix.tensor.T.contiguous()
        else:
            self.stored = copy_columns(matrix, torch.arange(design.width, device=self.device), self.device)
        # On the host too, so that the size of a gather is known without asking the device.
        self.counts = self.stored.starts.diff().cpu().numpy() if isinstance(self.stored, Sparse) else None

    def upload(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.device)

    def rescale(self, rows: np.ndarray, columns: np.ndarray) -> "DeviceColumns":
        other, factors = copy(self), self.upload(columns)
        other.row_scale, other.scale, other.means = self.upload(rows), self.scale * factors, self.means * factors
        return other

    def matmul(self, block: Tensor) -> Tensor:
        return (self.whole.matmul(block * self.scale[:, None]) - self.means @ block) * self.row_scale[:, None]

    def rmatmul(self, block: Tensor) -> Tensor:
        block = block * self.row_scale[:, None]
        return self.whole.rmatmul(block) * self.scale[:, None] - self.means[:, None] * block.sum(0)

    def take(self, chosen: Tensor, on_host: np.ndarray) -> "DenseSelection | SparseSelection":
        scale, means = self.scale[chosen], self.means[chosen]
        if isinstance(self.stored, Tensor):
            columns = self.stored[chosen].double()
            if self.centres is not None:
                columns -= self.centres[chosen, None]
            return DenseSelection(torch.addcmul(-means[:, None], columns, scale[:, None], out=columns))
        assert self.counts is not None
        firsts, size = self.stored.starts[chosen].long(), int(self.counts[on_host].sum())
        counts = self.stored.starts[chosen + 1] - firsts
        slots = torch.repeat_interleave(counts, output_size=size)
        entries = (firsts - counts.cumsum(0) + counts)[slots] + torch.arange(size, device=self.device)
        values = self.stored.values[entries] * scale[slots]
        return SparseSelection(slots, self.stored.columns[entries].long(), values, means, self.shape[0])


class DenseSelection:
    def __init__(self, columns: Tensor) -> None:
        self.columns = columns  # (chosen, n)

    def dots(self, vector: Tensor) -> Tensor:
        return self.columns @ vector

    def times(self, coef: Tensor) -> Tensor:
        return coef @ self.columns


class SparseSelection:
    def __init__(self, slots: Tensor, rows: Tensor, values: Tensor, means: Tensor, height: int) -> None:
        self.slots, self.rows, self.values, self.means, self.height = slots, rows, values, means, height

    def dots(self, vector: Tensor) -> Tensor:
        return (self.means * -vector.sum()).index_add_(0, self.slots, self.values * vector[self.rows])

    def times(self, coef: Tensor) -> Tensor:
        return (-self.means @ coef).repeat(self.height).index_add_(0, self.rows, self.values * coef[self.slots])


class DevicePenalty:
    """The prox of `TabulatedPenalty`, for the coordinates of some whole blocks."""

    def __init__(self, penalty: TabulatedPenalty, device: torch.device) -> None:
        self.table = torch.from_numpy(penalty.full_table()[penalty.owners()].T.copy()).to(device)  # (5, p)
        self.has_groups, self.has_bounds = penalty.has_groups, penalty.has_bounds
        self.exponent = penalty.exponent if penalty.table[:, POWER].any() else None

    def prox(self, chosen: Tensor, slots: Tensor, point: Tensor, steps: Tensor) -> Tensor:
        """`slots` numbers each coordinate's block, below len(chosen)."""
        norm, square, power, lower, upper = self.table[:, chosen]
        norms = group_norms(point, slots, len(slots))[slots] if self.has_groups else point.abs()
        damping = steps * square + 1
        kept = (norms - steps * norm).clamp_(min=0) / damping
        if self.exponent is not None:
            kept = power_prox(kept, steps * power / damping, self.exponent)
        result = kept * (point / norms.clamp(min=1e-300))
        return result.clamp_(lower, upper) if self.has_bounds else result


class HostProx:
    """`DevicePenalty` for a user's penalty, whose prox runs on the host."""

    def __init__(self, penalty: SeparablePenalty) -> None:
        self.penalty = penalty

    def prox(self, chosen: Tensor, slots: Tensor, point: Tensor, steps: Tensor) -> Tensor:
        index, whole = chosen.cpu().numpy(), np.zeros((2, self.penalty.blocks))
        whole[:, index] = torch.stack([point, steps]).cpu().numpy()
        return torch.from_numpy(self.penalty.prox(whole[0], whole[1])[index]).to(point.device)
