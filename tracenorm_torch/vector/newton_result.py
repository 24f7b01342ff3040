"""What `tn.newton_path` returns."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from tracenorm_torch.checks import check_number
from tracenorm_torch.driver.solver import Status
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.targets import Label
from tracenorm_torch.vector.newton.course import Event
from tracenorm_torch.vector.newton.equations import Equations
from tracenorm_torch.vector.newton.settle import settle


@dataclass(frozen=True, repr=False, eq=False)
class NewtonPathResult:
    """Solutions for T values of lam, as float64 tensors on the data's device.

    `optimality` is ∇C + lam·∇J at each recorded point, where C is the mean loss and J the penalty. For a coefficient
    that a kink holds at zero, it is the part of ∇C beyond what the kink can balance. `events` lists the variables that
    enter and leave as (lam, feature, enters). `converged` says that the path is whole and every gap is within tol.
    """

    lams: Tensor  # (T,)
    coefs: Tensor  # (T, p)
    intercepts: Tensor  # (T,)
    optimality: Tensor  # (T, p)
    events: list[Event]
    status: Status
    classes: list[Label] | None  # of a two-class loss: positive scores stand for the second
    columns: list[str] | None  # a DataFrame's names
    _equations: Equations = field(kw_only=True)

    @property
    def converged(self) -> bool:
        return self.status.converged

    def at(self, lam: float) -> tuple[Tensor, Tensor]:
        """The coefficients (p,) and the intercept at any lam that the path spans, solved to the path's tolerance."""
        lams, centre = self.lams.cpu(), self._equations.risk.centre
        lam = check_number("lam", lam, least=float(lams.min()), most=float(lams.max()))
        nearest = int((lams - lam).abs().argmin())
        coef = self.coefs[nearest].cpu()
        point = torch.cat([coef, self.intercepts[nearest, None].cpu() + centre @ coef])
        with solving():
            point = settle(self._equations, lam, point).point
        return point[:-1].to(self.coefs.device), (point[-1] - centre @ point[:-1]).to(self.coefs.device)

    def __repr__(self) -> str:
        return (
            f"NewtonPathResult({len(self.lams)} points from lam={float(self.lams[0]):g} to {float(self.lams[-1]):g}, "
            f"{self.coefs.shape[1]} features, largest gap {float(self.optimality.abs().max()):.1e}, {self.status})"
        )
