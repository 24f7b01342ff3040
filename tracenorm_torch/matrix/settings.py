"""The checked arguments of a fit, apart from its data and its limits."""

from dataclasses import dataclass
from typing import Any

from tracenorm_torch.checks import DEFAULT_LAM_RATIO, check_count, check_number
from tracenorm_torch.matrix.result import FitResult
from tracenorm_torch.matrix.risk.formulations import Constrained, Formulation, LeastNorm, Penalised
from tracenorm_torch.matrix.solvers.base import MatrixSolver
from tracenorm_torch.matrix.solvers.block.solver import BlockConditionalGradient
from tracenorm_torch.matrix.solvers.proximal.solver import ProximalGradient
from tracenorm_torch.matrix.solvers.simplicial.solver import ConditionalGradient
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.penalties.atomic import AtomicNorm, check_norm
from tracenorm_torch.penalties.trace_norm import TraceNorm


@dataclass(frozen=True)
class Strength:
    """How strongly to regularise, in one of the user's four ways."""

    lam: float | None = None
    lam_ratio: float | None = None
    radius: float | None = None
    target_risk: float | None = None

    def __post_init__(self) -> None:
        given = {name: value for name, value in vars(self).items() if value is not None}
        if len(given) > 1:
            raise ValueError(f"give only one of lam, lam_ratio, radius and target_risk, not {' and '.join(given)}")
        for name, value in (given or {"lam_ratio": DEFAULT_LAM_RATIO}).items():
            object.__setattr__(self, name, check_number(name, value, least=None if name == "target_risk" else 0))

    def formulation(self, lambda_max: float) -> Formulation:
        if self.radius is not None:
            return Constrained(self.radius)
        if self.target_risk is not None:
            return LeastNorm(self.target_risk)
        return Penalised(self.lam if self.lam is not None else (self.lam_ratio or 0.0) * lambda_max)


@dataclass(frozen=True)
class Method:
    """The penalty, the solver and their settings."""

    penalty: AtomicNorm
    solver: MatrixSolver[Any]
    max_rank: int | None
    seed: int | None

    @classmethod
    def checked(
        cls, penalty: Any = None, solver: Any = None, max_rank: int | None = None, seed: int | None = None
    ) -> "Method":
        penalty = TraceNorm() if penalty is None else penalty
        if not isinstance(penalty, AtomicNorm):
            raise ValueError(
                f"tn.fit needs a norm with an oracle, such as TraceNorm(), not {penalty!r}: see tn.fit_linear"
            )
        check_norm(penalty)
        if max_rank is not None and not penalty.is_low_rank:
            raise ValueError(f"max_rank goes with TraceNorm() or PositiveSemidefinite(), not {type(penalty).__name__}")
        solver = _default_solver(penalty) if solver is None else solver
        if not isinstance(solver, MatrixSolver):
            raise ValueError(f"tn.fit needs a solver such as tn.BlockConditionalGradient(), not {solver!r}")
        max_rank = None if max_rank is None else check_count("max_rank", max_rank)
        return cls(penalty, solver, max_rank, None if seed is None else check_count("seed", seed, least=0))


def _default_solver(penalty: AtomicNorm) -> MatrixSolver[Any]:
    if isinstance(penalty, TraceNorm):
        return BlockConditionalGradient()
    return ProximalGradient() if ProximalGradient.suits(penalty) else ConditionalGradient(memory=None)


def checked_init(init: object) -> LowRankLinear | None:
    start = init.model if isinstance(init, FitResult) else init
    if start is not None and not isinstance(start, LowRankLinear):
        raise ValueError(f"init must be a LowRankLinear or the result of a fit, not {type(init).__name__}")
    return start
