"""What `tn.fit_linear` and `tn.fit_linear_path` return."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from tracenorm_torch.driver.loop import Iteration
from tracenorm_torch.driver.solver import Status
from tracenorm_torch.models.linear import LinearModel


@dataclass(frozen=True)
class LinearResult:
    """A linear model, and how close to optimal it is: lower_bound ≤ the optimum ≤ objective."""

    model: LinearModel
    objective: float
    lower_bound: float  # −inf where none is known
    gap: float
    residual: float | None  # the optimality residual, which takes the gap's place where no bound is known
    lam: float
    lambda_max: float
    status: Status
    iterations: int
    seconds: float
    note: str | None
    history: list[Iteration] = field(repr=False)

    @property
    def coef(self) -> Tensor:
        return self.model.coef.detach()

    @property
    def intercept(self) -> float:
        return 0.0 if self.model.intercept is None else self.model.intercept.item()

    @property
    def converged(self) -> bool:
        return self.status.converged


@dataclass(frozen=True)
class LinearPathResult:
    """Fits on all rows, from the largest lam to the least, and each one's held-out loss with its standard error."""

    results: list[LinearResult] = field(repr=False)
    losses: Tensor | None
    standard_errors: Tensor | None

    @property
    def lams(self) -> Tensor:
        return torch.tensor([result.lam for result in self.results], dtype=torch.float64, device="cpu")

    @property
    def coefs(self) -> Tensor:
        """(lams, p), in float64."""
        return torch.stack([result.coef.double() for result in self.results])

    @property
    def best(self) -> LinearResult:
        """The fit of least held-out loss."""
        return self._first_within(0)

    @property
    def best_1se(self) -> LinearResult:
        """The fit of largest lam whose held-out loss is within one standard error of the least."""
        return self._first_within(1)

    def _first_within(self, errors: int) -> LinearResult:
        if self.losses is None or self.standard_errors is None:
            raise ValueError("this path was not cross-validated, so it has no best fit")
        least = int(self.losses.argmin())
        allowed = self.losses[least] + errors * self.standard_errors[least].nan_to_num(0)
        return self.results[int((self.losses <= allowed).int().argmax())]
