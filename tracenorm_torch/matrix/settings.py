"""The checked arguments of a fit, apart from its data and its limits."""

from dataclasses import dataclass
from typing import Any

from tracenorm_torch.checks import DEFAULT_LAM_RATIO, check_count, check_number
from tracenorm_torch.matrix.result import FitResult
from tracenorm_torch.matrix.risk.formulations import Constrained, Formulation, LeastNorm, Penalised
from tracenorm_torch.matrix.solvers.base import MatrixSolver
from tracenorm_torch.matrix.solvers.block.solver import BlockConditionalGradient
from tracenorm_torch.matrix.solvers.proximal.solver import ProximalGradient
from tracenorm_torch.matrix.solvers.quasi_newton import QuasiNewton
from tracenorm_torch.matrix.solvers.simplicial.solver import ConditionalGradient
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.penalties.atomic import AtomicNorm, check_norm
from tracenorm_torch.penalties.separable import L2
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

    @property
    def is_constraint(self) -> bool:
        return self.radius is not None or self.target_risk is not None

    def lam_for(self, lambda_max: float) -> float:
        return self.lam if self.lam is not None else (self.lam_ratio or 0.0) * lambda_max

    def settings(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}


@dataclass(frozen=True)
class Method:
    """The penalty, the solver and their settings."""

    norm: AtomicNorm  # under `L2()` it is the trace norm, which then only gives lam its scale
    solver: MatrixSolver[Any] | None  # None: the quickest that suits
    max_rank: int | None
    seed: int | None
    ridge: float = 0.0
    is_l2: bool = False  # whether lam weighs ‖W‖²_F / 2, and not the norm

    @classmethod
    def checked(
        cls,
        penalty: Any = None,
        solver: Any = None,
        max_rank: int | None = None,
        seed: int | None = None,
        ridge: float | None = None,
    ) -> "Method":
        """`ridge` is None at an entry point that takes neither a ridge nor `L2()`."""
        is_l2 = ridge is not None and getattr(type(penalty), "value", None) is L2.value
        norm = TraceNorm() if penalty is None or is_l2 else penalty
        if not isinstance(norm, AtomicNorm):
            raise ValueError(
                f"tn.fit needs a norm with an oracle, such as TraceNorm(), not {penalty!r}: see tn.fit_linear"
                if ridge is not None
                else f"this needs a norm with an oracle, such as TraceNorm(), not {penalty!r}"
            )
        check_norm(norm)
        name = type(penalty).__name__
        if max_rank is not None and (is_l2 or not norm.is_low_rank):
            raise ValueError(f"max_rank goes with TraceNorm() or PositiveSemidefinite(), not {name}")
        if solver is not None and not isinstance(solver, MatrixSolver):
            raise ValueError(f"tn.fit needs a solver such as tn.BlockConditionalGradient(), not {solver!r}")
        ridge = check_number("ridge", ridge or 0, least=0)
        if ridge and (is_l2 or not isinstance(norm, TraceNorm)):
            hint = ": with L2(), lam is the ridge" if is_l2 else ""
            raise ValueError(f"ridge goes with TraceNorm(), not {name}{hint}")
        if solver is not None and (is_l2 or (ridge and not solver.takes_ridge)):
            raise ValueError(
                f"{type(solver).__name__} does not take {'L2()' if is_l2 else 'a ridge'}: leave `solver` out"
            )
        max_rank = None if max_rank is None else check_count("max_rank", max_rank)
        seed = None if seed is None else check_count("seed", seed, least=0)
        return cls(norm, solver, max_rank, seed, ridge, is_l2)

    def check_strength(self, strength: Strength) -> None:
        """Refuse a constraint beside a ridge."""
        if (self.ridge or self.is_l2) and strength.is_constraint:
            name = "radius" if strength.target_risk is None else "target_risk"
            raise ValueError(f"{name} does not go with {'L2()' if self.is_l2 else 'a ridge'}: give lam or lam_ratio")

    def formulation(self, strength: Strength, lambda_max: float) -> Formulation:
        if strength.radius is not None:
            return Constrained(strength.radius)
        if strength.target_risk is not None:
            return LeastNorm(strength.target_risk)
        lam = strength.lam_for(lambda_max)
        return Penalised(0.0, ridge=lam) if self.is_l2 else Penalised(lam, self.ridge)

    def solver_for(self, form: Formulation) -> MatrixSolver[Any]:
        if self.solver is not None:
            return self.solver
        if self.is_l2 or (form.ridge and form.given_lam == 0 and self.max_rank is None):
            return QuasiNewton()
        if isinstance(self.norm, TraceNorm):
            return BlockConditionalGradient()
        return ProximalGradient() if ProximalGradient.suits(self.norm) else ConditionalGradient(memory=None)

    def settings(self) -> dict[str, Any]:
        """What defines the problem."""
        penalty = repr(L2() if self.is_l2 else self.norm)
        penalty = type(self.norm).__name__ if " at 0x" in penalty else penalty
        return {"penalty": penalty, "ridge": self.ridge, "max_rank": self.max_rank}


def checked_init(init: object) -> LowRankLinear | None:
    start = init.model if isinstance(init, FitResult) else init
    if start is not None and not isinstance(start, LowRankLinear):
        raise ValueError(f"init must be a LowRankLinear or the result of a fit, not {type(init).__name__}")
    return start


def note_class_weight(model: LowRankLinear, class_weight: Any) -> None:
    """Complete a model's `settings`. Its fitter saw only the rows' weights."""
    if class_weight is not None:
        model.settings["class_weight"] = class_weight if isinstance(class_weight, str) else dict(class_weight)
