"""What `tn.fit` returns."""

from dataclasses import dataclass, field

from tracenorm_torch.driver.loop import Iteration
from tracenorm_torch.driver.solver import Status
from tracenorm_torch.models.low_rank import LowRankLinear


@dataclass(frozen=True)
class FitResult:
    """A model, and how close to optimal it is: lower_bound ≤ the optimum ≤ objective."""

    model: LowRankLinear
    objective: float
    lower_bound: float
    gap: float
    lam: float  # as given, or the one that gives this model
    lambda_max: float
    status: Status
    probabilistic: bool  # whether the bound may be false, with a chance under 1e-6
    iterations: int
    seconds: float
    resumed_from: int  # a checkpoint's iteration, or 0
    note: str | None  # anything that needs saying about the result
    history: list[Iteration] = field(repr=False)

    @property
    def converged(self) -> bool:
        return self.status.converged
