"""What `tn.fit` returns."""

from dataclasses import dataclass, field

from tracenorm_torch.driver.loop import Iteration
from tracenorm_torch.driver.solver import Status
from tracenorm_torch.linalg.operators.base import LinearOperator
from tracenorm_torch.models.low_rank import LowRankLinear


@dataclass(frozen=True)
class FitResult:
    """A model, and how close to optimal it is: lower_bound ≤ the optimum ≤ objective.

    Attributes:
        model: The fitted layer. It takes the features as they were given.
        objective: The model's own objective: risk + penalty, or with `radius` the risk, or with `target_risk` the norm.
        lower_bound: A proven bound below the optimum.
        gap: (objective − lower_bound) / |objective|.
        lam: The lam that was given, or the one that gives this model.
        lambda_max: The least lam at which W = 0 is optimal. With `L2()`, the trace norm's.
        status: Why the run ended.
        probabilistic: Whether the bound may be false, with a chance under 1e-6.
        iterations: The solver's steps, with those of a checkpoint.
        seconds: The time taken, with that of a checkpoint.
        resumed_from: A checkpoint's iteration, or 0.
        note: Anything that needs saying about the result, or None.
        history: A line for each iteration.
        ridge: The weight of ‖W‖²_F / 2 beside the norm.
        whitening: None, or the d × d operator A of `whiten`. The problem solved is the usual one on X @ A, and the
            model's weights are A @ W. With `standardize`, A includes the scaling.
        converged: Whether `tol` was reached.
    """

    model: LowRankLinear
    objective: float
    lower_bound: float
    gap: float
    lam: float
    lambda_max: float
    status: Status
    probabilistic: bool
    iterations: int
    seconds: float
    resumed_from: int
    note: str | None
    history: list[Iteration] = field(repr=False)
    ridge: float = 0.0
    whitening: LinearOperator | None = field(default=None, repr=False)

    @property
    def converged(self) -> bool:
        """Whether `tol` was reached."""
        return self.status.converged
