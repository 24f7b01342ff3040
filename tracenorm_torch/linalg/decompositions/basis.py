"""An orthonormal basis that grows by blocks, as Krylov methods need."""

import torch
from torch import Tensor

from tracenorm_torch.linalg.small import largest_entry, thin_qr
from tracenorm_torch.runtime.collectives import ALONE, Processes
from tracenorm_torch.runtime.kernels import product
from tracenorm_torch.runtime.randomness import gaussian
from tracenorm_torch.runtime.summation import row_product

_MOST_ROUNDS = 4  # of reorthogonalisation; one is the rule
_SAFE_OVERLAP = 0.1  # squared: a round that removes less than this leaves no error for another


class Basis:
    """Up to `capacity` orthonormal columns, well short of the whole space. Their rows may be distributed."""

    def __init__(self, first: Tensor, capacity: int, processes: Processes = ALONE) -> None:
        self.processes, self.width = processes, 0
        self._stored = first.new_empty(capacity, len(first))  # transposed, so that the filled part is contiguous
        self._noise = first[:, :0]
        self._append(first)

    @property
    def columns(self) -> Tensor:
        return self._stored[: self.width].T

    @property
    def room(self) -> int:
        return len(self._stored) - self.width

    def restart(self, kept: Tensor) -> None:
        """Replace the columns by these."""
        self.width = 0
        self._append(kept.clone())

    def extend(self, block: Tensor, skip: int = 0) -> Tensor:
        """Add as many columns as the block has, so as to span it. Returns C such that block = columns @ C.

        It is quicker if the block is known to be orthogonal, up to rounding, to the first `skip` columns.
        """
        if self.width == 0:
            fresh, triangle = thin_qr(block, self.processes)
            self._append(fresh)
            return triangle
        known, rest = self._split(block, skip)
        # Noise at the level of rounding turns a column that adds nothing into a new direction.
        size = largest_entry(known) + largest_entry(rest, self.processes)
        fresh, triangle = thin_qr(rest.addcmul_(self._next_noise(block), size + (size == 0)), self.processes)
        triangle = triangle * (size != 0)
        for _ in range(_MOST_ROUNDS):
            again, fresh = self._split(fresh)
            known, overlap = known + again @ triangle, float(again.square().sum())
            if overlap > torch.finfo(block.dtype).eps:  # else the columns are still orthonormal
                fresh, correction = thin_qr(fresh, self.processes)
                triangle = correction @ triangle
            if not overlap > _SAFE_OVERLAP:
                break
        self._append(fresh)
        return torch.cat([known, triangle])

    def _split(self, block: Tensor, skip: int = 0) -> tuple[Tensor, Tensor]:
        columns = self.columns[:, skip:]
        coefficients = self.processes.sum(row_product(columns, block))
        rest = product(columns, -coefficients).add_(block)
        return torch.nn.functional.pad(coefficients, (0, 0, skip, 0)), rest

    def _append(self, block: Tensor) -> None:
        self._stored[self.width : self.width + block.shape[1]] = block.T
        self.width += block.shape[1]

    def _next_noise(self, block: Tensor) -> Tensor:
        """Columns about as long as the rounding unit. Shifting one draw is much cheaper than drawing again."""
        if self._noise.shape != block.shape:
            generator = torch.Generator().manual_seed(self.processes.index)
            length = sum(self.processes.gather(len(block))) ** 0.5
            self._noise = gaussian(len(block), block.shape[1], generator, block.dtype, block.device)
            self._noise *= torch.finfo(block.dtype).eps / length
        self._noise = self._noise.roll(block.shape[1] + 1)
        return self._noise
