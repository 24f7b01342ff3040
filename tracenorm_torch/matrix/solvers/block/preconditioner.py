"""How the block method turns gradients into directions. It learns more of X's covariance only when progress is slow."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tracenorm_torch.linalg.decompositions.covariance import Covariance
from tracenorm_torch.matrix.risk.base import Curvature, Point, Risk

_SLOW = 0.3  # a step that gains this share of the last step's gain shows poor conditioning
_WIDEST = 2048


@dataclass(frozen=True)
class Steering:
    covariance: Covariance | None
    stiffness: float = 0.0  # the scores' typical curvature
    gain: float = math.inf  # of the last step
    age: int = 0  # steps since the covariance was measured

    @classmethod
    def first(cls, risk: Risk) -> "Steering":
        return cls(None if risk.column_squares is None else Covariance.of_diagonal(risk.column_squares))

    @property
    def kept_size(self) -> int:
        """A subspace up to this size is not shrunk: it costs little, and a hard problem needs the memory."""
        return 256 if self.covariance is not None and self.covariance.width else 64

    def directions(self, point: Point, sizes: Tensor, lam: float, images: Tensor) -> Tensor:
        """The gradient's images, with those of the present atoms turned into Newton steps for them."""
        directions = images.clone()
        own = directions[:, : point.rank].addcmul_(point.left, (lam * sizes.rsqrt()).to(images))  # 0 at the optimum
        if self.covariance is not None and self.stiffness > 0 and point.rank:
            shifts = (lam / (self.stiffness * sizes)).clamp(1e-30, 1e30)
            own.copy_(self.covariance.solve(own, shifts)).nan_to_num_(0.0, 0.0, 0.0)
        return directions

    def after(
        self, risk: Risk, curvature: Curvature, norm: float, gain: float, columns: int, generator: torch.Generator
    ) -> "Steering":
        """The steering for the next step, which will read X with this many columns."""
        stiffness = risk.ranks.read(curvature.along.sum())[0] / norm if norm else 0.0
        now = replace(self, stiffness=stiffness, gain=gain, age=self.age + 1)
        if self.covariance is None or curvature.row_shares is None or not 0 < _SLOW * self.gain < gain:
            return now
        width = min(max(256, 2 * columns, 2 * self.covariance.width), _affordable_width(risk, columns))
        if width < 16 or now.age < (3 if width > self.covariance.width else 8):
            return now
        return replace(now, covariance=risk.covariance(curvature.row_shares, width, generator), age=0)


def _affordable_width(risk: Risk, columns: int) -> int:
    """Using the sketch must not cost more than a few passes over X, nor keeping it much of the budget."""
    features, rows = risk.shape[0], risk.row_count
    by_work = math.sqrt(2 * rows * risk.row_cost * max(columns, 32) / features)
    by_memory = risk.budget / (16 * risk.dtype.itemsize * max(features, rows / risk.ranks.size))
    return int(min(_WIDEST, features, rows, by_work, by_memory))
