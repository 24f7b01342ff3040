"""The keywords that `tn.fit` shares with the other entry points, checked once."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

import torch

from tracenorm_torch.checks import DEFAULT_LAM_RATIO, check_count, check_number
from tracenorm_torch.driver.loop import Controls, Iteration
from tracenorm_torch.losses.base import Loss, check_loss
from tracenorm_torch.matrix.data.examples import ClassWeight, Examples, check_class_weight, examples_from
from tracenorm_torch.matrix.risk.formulations import Constrained, Formulation, LeastNorm, Penalised
from tracenorm_torch.matrix.solvers.base import MatrixSolver
from tracenorm_torch.matrix.solvers.block.solver import BlockConditionalGradient
from tracenorm_torch.matrix.solvers.proximal.solver import ProximalGradient
from tracenorm_torch.matrix.solvers.quasi_newton import QuasiNewton
from tracenorm_torch.matrix.solvers.simplicial.solver import ConditionalGradient
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.models.settings import STRENGTHS
from tracenorm_torch.penalties import L1, L2, AtomicNorm, GroupLasso, Penalty, TraceNorm
from tracenorm_torch.penalties.atomic import check_norm
from tracenorm_torch.runtime.collectives import ALONE, Processes
from tracenorm_torch.runtime.devices import Device
from tracenorm_torch.runtime.memory import budget_bytes
from tracenorm_torch.storage import PathLike


@dataclass(frozen=True)
class Regularisation:
    """How strongly to regularise, in one of the user's four ways."""

    lam: float | None = None
    lam_ratio: float | None = None
    radius: float | None = None
    target_risk: float | None = None

    def __post_init__(self) -> None:
        given = self.settings()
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


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """All but the data. `tn.fit` describes them."""

    lam: float | None = None
    lam_ratio: float | None = None
    radius: float | None = None
    target_risk: float | None = None
    ridge: float = 0.0
    loss: Loss | None = None
    penalty: Penalty | None = None
    solver: MatrixSolver[Any] | None = None
    intercept: bool = True
    standardize: bool | None = None
    whiten: float = 0.0
    projection: Any = None
    class_weight: ClassWeight = None
    tol: float = 1e-3
    max_iter: int | None = None
    max_seconds: float | None = None
    max_rank: int | None = None
    init: LowRankLinear | None = None
    device: Device = None
    seed: int | None = None
    callback: Callable[[Iteration], object] | None = None
    progress: bool | None = None
    checkpoint: PathLike | None = None
    memory_budget: float | str | None = None
    processes: Processes = ALONE
    started: float = field(default_factory=lambda: time.perf_counter())

    @classmethod
    def given_in(cls, keywords: Mapping[str, Any]) -> dict[str, Any]:
        """Those of a call's arguments that are options and not None."""
        return {one.name: keywords[one.name] for one in fields(cls) if keywords.get(one.name) is not None}

    @classmethod
    def of(cls, keywords: Mapping[str, Any], **changes: Any) -> Self:
        """From a call's arguments, such as its `locals()`."""
        return cls(**cls.given_in({**keywords, **changes}))

    def __post_init__(self) -> None:
        checked = {name: check_number(name, getattr(self, name), least=0) for name in ("ridge", "whiten")}
        for name, least in (("max_rank", 1), ("seed", 0)):
            if getattr(self, name) is not None:
                checked[name] = check_count(name, getattr(self, name), least=least)
        vars(self).update(checked, init=checked_init(self.init))
        self._check_penalty()
        self.controls()
        check_class_weight(self.class_weight)
        if self.loss is not None:
            check_loss(self.loss)
        if self.memory_budget is not None:
            budget_bytes(self.memory_budget, torch.device("cpu"))

    @property
    def strength(self) -> Regularisation:
        return Regularisation(self.lam, self.lam_ratio, self.radius, self.target_risk)

    @property
    def is_l2(self) -> bool:
        """Whether lam weighs ‖W‖²_F / 2, and not a norm. `formulation` translates that into a ridge."""
        return getattr(type(self.penalty), "value", None) is L2.value

    @property
    def norm(self) -> AtomicNorm:
        """Under `L2()` it is the trace norm, which then only gives lam its scale."""
        return self.penalty if isinstance(self.penalty, AtomicNorm) and not self.is_l2 else TraceNorm()

    def chooses_scaling(self, *strengths: object) -> bool:
        """Whether `standardize` is ours to choose. A strength states a problem, and scaling changes other norms."""
        stated = [self.standardize, self.projection, *strengths, *(getattr(self, name) for name in STRENGTHS)]
        is_stated = bool(self.ridge) or any(value is not None for value in stated)
        return not is_stated and isinstance(self.norm, TraceNorm | L1 | GroupLasso)

    def controls(self) -> Controls:
        limits = self.tol, self.max_iter, self.max_seconds
        return Controls(*limits, self.callback, self.progress, self.processes, started=self.started)

    def examples(self, X: Any, y: Any, sample_weight: Any, states: int = 1) -> Examples:
        """The data, checked and placed, with room beside it for so many states of a solver."""
        names = "class_weight", "tol", "device", "memory_budget", "processes"
        return examples_from(X, y, self.loss, sample_weight, states=states, **{n: getattr(self, n) for n in names})

    def formulation(self, strength: Regularisation, lambda_max: float) -> Formulation:
        if strength.radius is not None:
            return Constrained(strength.radius)
        if strength.target_risk is not None:
            return LeastNorm(strength.target_risk)
        lam = strength.lam_for(lambda_max)
        return Penalised(0.0, ridge=lam) if self.is_l2 else Penalised(lam, self.ridge)

    def reported_lam(self, form: Formulation, lam: float) -> float:
        """A solver's lam in the user's terms."""
        return form.ridge if self.is_l2 else lam

    def solver_for(self, strength: Regularisation) -> MatrixSolver[Any]:
        if self.solver is not None:
            return self.solver
        if self.is_l2 or (self.ridge and 0 in (strength.lam, strength.lam_ratio) and self.max_rank is None):
            return QuasiNewton()
        if isinstance(self.norm, TraceNorm):
            return BlockConditionalGradient()
        return ProximalGradient() if ProximalGradient.suits(self.norm) else ConditionalGradient(memory=None)

    def settings(self) -> dict[str, Any]:
        """What defines the problem, apart from the data and the strength."""
        penalty = repr(L2() if self.is_l2 else self.norm)
        penalty = type(self.norm).__name__ if " at 0x" in penalty else penalty
        return {"penalty": penalty, "ridge": self.ridge, "max_rank": self.max_rank}

    def refuse_l2(self) -> None:
        """For an entry point whose risk is not one of examples."""
        if self.is_l2:
            raise ValueError(f"this needs a norm with an oracle, such as TraceNorm(), not {self.penalty!r}")

    def _check_penalty(self) -> None:
        """With what goes beside it."""
        penalty, solver, is_l2, name = self.penalty, self.solver, self.is_l2, type(self.penalty).__name__
        if not (penalty is None or is_l2 or isinstance(penalty, AtomicNorm)):
            raise ValueError(
                f"this needs a norm with an oracle, such as TraceNorm(), not {penalty!r}: see tn.fit_linear"
            )
        check_norm(self.norm)
        if self.max_rank is not None and (is_l2 or not self.norm.is_low_rank):
            raise ValueError(f"max_rank goes with TraceNorm() or PositiveSemidefinite(), not {name}")
        if solver is not None and not isinstance(solver, MatrixSolver):
            raise ValueError(f"tn.fit needs a solver such as tn.BlockConditionalGradient(), not {solver!r}")
        if self.ridge and (is_l2 or not isinstance(self.norm, TraceNorm)):
            raise ValueError(f"ridge goes with TraceNorm(), not {name}{': with L2(), lam is the ridge' * is_l2}")
        square = "L2()" if is_l2 else "a ridge"
        if solver is not None and (is_l2 or (self.ridge and not solver.takes_ridge)):
            raise ValueError(f"{type(solver).__name__} does not take {square}: leave `solver` out")
        if self.strength.is_constraint and (self.ridge or is_l2):
            name = "radius" if self.target_risk is None else "target_risk"
            raise ValueError(f"{name} does not go with {square}: give lam or lam_ratio")


def checked_init(init: object) -> LowRankLinear | None:
    start = getattr(init, "model", init)  # a fit's result, or a search's
    if start is not None and not isinstance(start, LowRankLinear):
        raise ValueError(f"init must be a LowRankLinear or the result of a fit, not {type(init).__name__}")
    return start


def note_class_weight(model: LowRankLinear, class_weight: ClassWeight) -> None:
    """Complete a model's `settings`. Its fitter saw only the rows' weights."""
    if class_weight is not None:
        model.settings["class_weight"] = class_weight if isinstance(class_weight, str) else dict(class_weight)
