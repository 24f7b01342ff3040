"""For how long a run takes the directions of its steps from a GPU's TF32 products."""

import math
from dataclasses import dataclass

import torch

from tracenorm_torch.driver.solver import Report
from tracenorm_torch.matrix.risk.base import Risk
from tracenorm_torch.runtime.tensor_cores import has_tf32

_GAIN = 1e-6  # of the objective: a smaller gain is near float32's own rounding,
_SHRINKING = 0.8  # and then only a gap that shrinks by this factor shows progress


@dataclass(frozen=True)
class TF32Switch:
    """Once a step gains little it may have met TF32's rounding, so the rest of the run does without."""

    is_on: bool = False
    least_objective: float = math.inf
    least_gap: float = math.inf  # estimated

    @classmethod
    def first(cls, risk: Risk) -> "TF32Switch":
        """On, if there are tensor cores and the problem is large enough to gain by them."""
        return cls(risk.dtype == torch.float32 and not risk.is_cheap and risk.processes.any(has_tf32(risk.device)))

    def after(self, report: Report) -> "TF32Switch":
        objective, gap = report.objective, math.inf if report.estimated_gap is None else report.estimated_gap
        has_gained = objective + _GAIN * abs(objective) < self.least_objective or gap < _SHRINKING * self.least_gap
        return TF32Switch(self.is_on and has_gained, min(objective, self.least_objective), min(gap, self.least_gap))
