"""The checked arguments that a linear fit and a linear path share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tracenorm_torch.checks import check_count
from tracenorm_torch.losses import Loss, Squared
from tracenorm_torch.penalties import L1, Penalty
from tracenorm_torch.vector.coordinate.methods import CoordinateDescent, CoordinateSolver, check_solver

Penalties = Penalty | Sequence[Penalty] | Mapping[Any, float]


@dataclass(frozen=True)
class LinearSettings:
    """What a fit and a path share, apart from the data."""

    loss: Loss
    penalty: Penalties
    solver: CoordinateSolver
    intercept: bool
    standardize: bool
    penalty_factor: Any
    seed: int

    @staticmethod
    def checked(
        loss: Any, penalty: Any, solver: Any, intercept: bool, standardize: bool, penalty_factor: Any, seed: int | None
    ) -> "LinearSettings":
        return LinearSettings(
            Squared() if loss is None else loss,
            L1() if penalty is None else penalty,
            CoordinateDescent() if solver is None else check_solver(solver),
            bool(intercept),
            bool(standardize),
            penalty_factor,
            0 if seed is None else check_count("seed", seed, least=0),
        )
