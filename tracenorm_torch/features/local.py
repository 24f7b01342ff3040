"""Local descriptors on a dense grid: RootSIFT and colour statistics."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

CELLS = 4  # a patch is CELLS × CELLS cells
ORIENTATIONS = 8
SIFT_DIM, COLOR_DIM = CELLS**2 * ORIENTATIONS, CELLS**2 * 6
_FAINT = 0.05  # added to a patch's total gradient, so that noise in a flat patch is not blown up to an edge


@dataclass(frozen=True)
class Grid:
    """Patches of cells `cell` pixels wide, one every `stride` pixels, at `scales` sizes of the image √2 apart."""

    cell: int
    stride: int
    scales: int

    def shapes(self, height: int, width: int) -> list[tuple[int, int]]:
        factors = [2 ** (-scale / 2) for scale in range(self.scales)]
        return [(max(2, round(height * factor)), max(2, round(width * factor))) for factor in factors]

    def count(self, height: int, width: int) -> int:
        return sum(self._steps(h) * self._steps(w) for h, w in self.shapes(height, width))

    def positions(self, height: int, width: int, device: torch.device) -> Tensor:
        """Each patch's centre (y, x) as fractions of the image: (count, 2)."""
        levels = [[0.5 + self._offsets(n, device) / n for n in shape] for shape in self.shapes(height, width)]
        return torch.cat([torch.stack(torch.meshgrid(y, x, indexing="ij"), -1).flatten(0, 1) for y, x in levels])

    def root_sift(self, images: Tensor) -> Tensor:
        """Descriptors (b, count, 128) of images (b, 3, height, width) with values in [0, 1]."""
        grey = 0.299 * images[:, :1] + 0.587 * images[:, 1:2] + 0.114 * images[:, 2:]
        patches = self._patches([self._cell_means(_orientation_votes(level)) for level in self._levels(grey)])
        return patches.div_(patches.sum(-1, keepdim=True) + _FAINT).sqrt_()

    def color_statistics(self, images: Tensor) -> Tensor:
        """The mean and standard deviation of each channel in each cell: (b, count, 96)."""
        levels = []
        for level in self._levels(images):
            means, squares = self._cell_means(torch.cat([level, level.square()], 1)).chunk(2, 1)
            levels.append(torch.cat([means, (squares - means.square()).clamp_(min=1e-5).sqrt_()], 1))
        return self._patches(levels)

    def _levels(self, images: Tensor) -> list[Tensor]:
        smaller = self.shapes(*images.shape[2:])[1:]
        return [images, *(F.interpolate(images, shape, mode="bilinear", antialias=True) for shape in smaller)]

    @property
    def _pitch(self) -> int:
        """The spacing of a lattice that holds the cells of every patch, so that patches share them."""
        return math.gcd(self.cell, self.stride)

    def _steps(self, length: int) -> int:
        """Patches along one side. Their outermost cells may lie beyond the image."""
        return max(0, length - 2 * self.cell) // self.stride + 1

    def _offsets(self, length: int, device: torch.device) -> Tensor:
        steps = self._steps(length)
        return (torch.arange(steps, dtype=torch.float32, device=device) - (steps - 1) / 2) * self.stride

    def _cell_means(self, maps: Tensor) -> Tensor:
        """Means of maps (b, c, height, width) around each lattice point, under SIFT's triangular window."""
        down, across = (self._windows(length, maps.device) for length in maps.shape[2:])
        return down @ (maps @ across.T)

    def _windows(self, length: int, device: torch.device) -> Tensor:
        span = (self._steps(length) - 1) * self.stride + (CELLS - 1) * self.cell
        centres = torch.arange(0, span + 1, self._pitch, dtype=torch.float32, device=device) + (length - 1 - span) / 2
        distances = torch.arange(length, device=device) - centres.clamp(-0.5, length - 0.5)[:, None]
        return F.normalize((self.cell - distances.abs()).clamp_(min=0), p=1)  # (lattice points, length)

    def _patches(self, levels: list[Tensor]) -> Tensor:
        apart, step = self.cell // self._pitch, self.stride // self._pitch
        size, found = (CELLS - 1) * apart + 1, []
        for cells in levels:
            windows = cells.permute(0, 2, 3, 1).contiguous().unfold(1, size, step).unfold(2, size, step)
            found.append(windows[..., ::apart, ::apart].permute(0, 1, 2, 4, 5, 3).flatten(3).flatten(1, 2))
        return torch.cat(found, 1)


def _orientation_votes(grey: Tensor) -> Tensor:
    """Each pixel's gradient length, split between the two nearest of eight directions: (b, 8, height, width)."""
    dy, dx = torch.gradient(grey, dim=(2, 3))
    length = (dx * dx + dy * dy).sqrt_()
    direction = torch.atan2(dy, dx).mul_(ORIENTATIONS / (2 * math.pi)).add_(ORIENTATIONS)
    below, upper_share = direction.long(), direction.frac_().mul_(length)
    votes = grey.new_zeros(len(grey), ORIENTATIONS, *grey.shape[2:])
    votes.scatter_(1, below & (ORIENTATIONS - 1), length - upper_share)
    return votes.scatter_(1, (below + 1) & (ORIENTATIONS - 1), upper_share)
