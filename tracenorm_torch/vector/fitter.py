"""From a user's arrays to fitted linear models, one lam after another. A `LinearFitter` loads numba."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from tracenorm_torch.checks import check_count
from tracenorm_torch.driver.loop import Iteration, Run
from tracenorm_torch.driver.solver import Status, check_bound, relative_gap
from tracenorm_torch.losses import Loss, Squared
from tracenorm_torch.models.linear import LinearModel
from tracenorm_torch.penalties import L1, Penalty
from tracenorm_torch.runtime.devices import Device
from tracenorm_torch.vector.coordinate.methods import CoordinateDescent, check_solver
from tracenorm_torch.vector.risk.data import LinearData, load_data, per_feature

if TYPE_CHECKING:
    from tracenorm_torch.vector.coordinate.state import CoordinateState
    from tracenorm_torch.vector.risk.problem import ProfiledIterate, SmoothPart

Penalties = Penalty | Sequence[Penalty] | Mapping[Any, float]


@dataclass(frozen=True)
class LinearResult:
    """What `tn.fit_linear` returns: a linear model, and how close to optimal it is.

    Attributes:
        model: The fitted `LinearModel`, which takes X as it was given.
        objective: That model's objective.
        lower_bound: A proven bound below the optimum, or −inf where none is known.
        gap: (objective − lower_bound) / |objective|.
        residual: The optimality residual, which takes the gap's place where no bound is known. Otherwise None.
        lam: The penalty's strength.
        lambda_max: The least lam at which every penalised coefficient is zero. A smooth penalty has ℓ1's.
        status: Why the run ended.
        iterations: The solver's iterations.
        seconds: The time that the fit took.
        note: A remark on an answer that may surprise, or None.
        history: An `Iteration` for each iteration.
    """

    model: LinearModel
    objective: float
    lower_bound: float
    gap: float
    residual: float | None
    lam: float
    lambda_max: float
    status: Status
    iterations: int
    seconds: float
    note: str | None
    history: list[Iteration] = field(repr=False)

    @property
    def coef(self) -> Tensor:
        """The model's (p,) coefficients."""
        return self.model.coef.detach()

    @property
    def intercept(self) -> float:
        """The model's intercept, or 0 if it has none."""
        return 0.0 if self.model.intercept is None else self.model.intercept.item()

    @property
    def converged(self) -> bool:
        """Whether the gap, or where there is no bound the residual, is within `tol`."""
        return self.status.converged


class LinearSettings:
    """What a fit and a path share, apart from the data."""

    def __init__(
        self, loss: Any, penalty: Any, solver: Any, intercept: bool, standardize: bool, factors: Any, seed: int | None
    ) -> None:
        self.loss: Loss = Squared() if loss is None else loss
        self.penalty: Penalties = L1() if penalty is None else penalty
        self.solver = CoordinateDescent() if solver is None else check_solver(solver)
        self.intercept, self.standardize, self.penalty_factor = bool(intercept), bool(standardize), factors
        self.seed = 0 if seed is None else check_count("seed", seed, least=0)

    def load_data(self, X: Any, y: Any, sample_weight: Any, offset: Any, device: Device) -> LinearData:
        from tracenorm_torch.vector.coordinate.runner import check_room_for_copy

        check_room = partial(check_room_for_copy, solver=self.solver, penalty=self.penalty)
        return load_data(X, y, self.loss, sample_weight, offset=offset, device=device, check_room=check_room)

    def make_risk(self, data: LinearData) -> "SmoothPart":
        from tracenorm_torch.vector.risk.problem import SmoothPart

        return SmoothPart.of(data, self.loss, self.intercept)


@dataclass(frozen=True)
class _Solution:
    """A model for X as given, and its own measures."""

    coef: np.ndarray
    intercept: float
    objective: float
    residual: float | None


class LinearFitter:
    """The solver works on centred and scaled features. The model takes X as given."""

    def __init__(self, data: LinearData, settings: LinearSettings) -> None:
        from tracenorm_torch.vector.coordinate.runner import CoordinateRunner
        from tracenorm_torch.vector.risk.problem import CompositeProblem
        from tracenorm_torch.vector.risk.splitting import list_summands, make_coupling, split_separable

        self.data, self.settings = data, settings
        width = data.matrix.shape[1]
        summands, factors = list_summands(settings.penalty, width), _check_factors(settings.penalty_factor, width)
        penalty, rest = split_separable(summands, width, factors, is_coupled=False)
        self.bounds = penalty.as_table() if penalty.has_bounds else None  # they hold for the model's own coefficients
        self.risk = settings.make_risk(data)
        self.scales = _find_unit_scales(self.risk) if settings.standardize else None
        if self.scales is not None:
            self.risk = replace(self.risk, design=self.risk.design.rescale(self.scales))
            penalty = penalty if self.bounds is None else self.bounds.divide_bounds(self.scales)
        problem = CompositeProblem.of(self.risk, penalty, make_coupling(rest, width))
        self.runner = CoordinateRunner(problem, settings.solver, settings.seed)

    def start_from(self, init: Any) -> None:
        """Start the next run from a fit, a model or a vector of coefficients."""
        model = init.model if isinstance(init, LinearResult) else init
        is_model = isinstance(model, LinearModel)
        coef = self._scale(per_feature(model.coef if is_model else init, "init", self.data.matrix.shape[1]))
        if not is_model or model.intercept is None:
            self.runner.start_at(coef, self.runner.null_model.intercept)
        else:
            self.runner.start_at(coef, model.intercept.item() + self.risk.centring_shift(coef))

    def to_given_units(self, iterate: "ProfiledIterate") -> tuple[np.ndarray, float]:
        """The coefficients and the intercept for X as given."""
        coef = iterate.coef if self.scales is None else self._clip(iterate.coef * self.scales)
        return coef, iterate.intercept - self.risk.centring_shift(iterate.coef)

    def make_result(self, run: "Run[CoordinateState]", lam: float, tol: float) -> LinearResult:
        report, floor = run.state.report, self.runner.gap_floor
        solution = _Solution(*self.to_given_units(run.state.iterate), report.objective, report.residual)
        if self.data.matrix.dtype == torch.float32:
            rounded = self._round_to_float32(solution, run.state, lam)
            solution = rounded if rounded is not None and self._is_as_good(rounded, run, tol) else solution
        check_bound(solution.objective, run.lower_bound, floor)
        bound = min(run.lower_bound, solution.objective)
        gap = relative_gap(solution.objective, bound, floor)
        coef = torch.from_numpy(solution.coef).to(self.data.matrix.device)
        intercept = solution.intercept if self.settings.intercept else None
        model = LinearModel(coef, intercept, self.data.classes, link=self.settings.loss.link)
        model.inputs = {} if self.data.columns is None else {"columns": self.data.columns}
        certificate = {"lower_bound": bound, "gap": gap} if report.residual is None else {}
        model.fit_info = {"objective": solution.objective, "lam": lam, "converged": run.status.converged} | certificate
        return LinearResult(
            model=model,
            objective=solution.objective,
            lower_bound=bound,
            gap=gap,
            residual=solution.residual,
            lam=lam,
            lambda_max=self.runner.lambda_max,
            status=run.status,
            iterations=run.iterations,
            seconds=run.seconds,
            note=self._write_note(run, lam),
            history=run.history,
        )

    def _scale(self, coef: np.ndarray) -> np.ndarray:
        return coef.astype(np.float64) if self.scales is None else coef / self.scales

    def _clip(self, coef: np.ndarray) -> np.ndarray:
        return coef if self.bounds is None else self.bounds.clip(coef)

    def _round_to_float32(self, solution: _Solution, state: "CoordinateState", lam: float) -> _Solution | None:
        """The coefficients are rounded without leaving their bounds. None if a box holds no float32 number."""
        from tracenorm_torch.vector.risk.certificate import OptimalityResidual

        coef, intercept = solution.coef.astype(np.float32), float(np.float32(solution.intercept))
        outside = np.flatnonzero(self._clip(coef) != coef)
        inwards = np.float32(np.inf) * np.sign(solution.coef - coef)[outside].astype(np.float32)
        coef[outside] = np.nextafter(coef[outside], inwards)
        if not np.array_equal(self._clip(coef), coef):
            return None
        problem, scaled = self.runner.problem.with_strength(lam), self._scale(coef)
        centred_intercept = intercept + self.risk.centring_shift(scaled)
        evaluation = self.risk.evaluate(scaled, centred_intercept)
        objective = problem.objective(replace(state.iterate, coef=scaled, evaluation=evaluation))
        if solution.residual is None:
            return _Solution(coef, intercept, objective, None)
        iterate = problem.profile(scaled, centred_intercept, evaluation)
        residual = OptimalityResidual(problem, self.runner.null_model).measure(iterate, state.duals)
        return _Solution(coef, intercept, objective, residual)

    def _is_as_good(self, rounded: _Solution, run: "Run[CoordinateState]", tol: float) -> bool:
        """Whether the run's status is as true of the rounded model."""
        if run.status is Status.CONVERGED:
            return relative_gap(rounded.objective, run.lower_bound, self.runner.gap_floor) <= tol
        if run.status is Status.STATIONARY and not (rounded.residual or 0.0) <= tol:
            return False
        return rounded.objective - run.state.report.objective <= tol * abs(run.state.report.objective)

    def _write_note(self, run: "Run[CoordinateState]", lam: float) -> str | None:
        runner = self.runner
        if run.status.converged and run.state.iterate is runner.null_model and not runner.null_model.coef.any():
            if not runner.null_model.gradient.any():
                return "all coefficients are zero: no feature can lower the loss, so lambda_max is 0"
            if runner.has_kink and lam >= runner.lambda_max:
                return f"all coefficients are zero: lam={lam:g} is at least lambda_max={runner.lambda_max:g}"
        return None if run.state.report.residual is None else "no lower bound is known here: see `residual`, not `gap`"


def _find_unit_scales(risk: "SmoothPart") -> np.ndarray:
    """1 / standard deviation. A column that is constant up to the data's rounding is not scaled."""
    means, variances = risk.design.moments(risk.weights, True)
    rounding = 2 * torch.finfo(risk.design.matrix.dtype).eps * (means + risk.centres)
    return 1 / np.sqrt(np.where(variances > rounding**2, variances, 1))


def _check_factors(given: Any, width: int) -> np.ndarray | None:
    factors = None if given is None else per_feature(given, "penalty_factor", width)
    if factors is not None and (factors < 0).any():
        raise ValueError(f"penalty_factor is negative for feature {np.argmax(factors < 0)} (counting from 0)")
    return factors
