"""From checked data to fitted linear models, one lam after another. It loads numba."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from tracenorm_torch.driver.loop import Controls, Run, warn_if_short
from tracenorm_torch.driver.solver import Status, relative_gap
from tracenorm_torch.models.linear import LinearModel
from tracenorm_torch.penalties.splitting import coupling_of, split, weighted
from tracenorm_torch.penalties.terms import LOWER
from tracenorm_torch.vector.coordinate.session import Session
from tracenorm_torch.vector.coordinate.task import State
from tracenorm_torch.vector.result import LinearResult
from tracenorm_torch.vector.risk.data import LinearData, per_feature
from tracenorm_torch.vector.risk.design import Scaled
from tracenorm_torch.vector.risk.problem import Position, Problem, Smooth
from tracenorm_torch.vector.settings import LinearSettings


class LinearFitter:
    """The solver works on the coefficients of the scaled features. The model takes X as given."""

    def __init__(self, data: LinearData, settings: LinearSettings) -> None:
        self.data, self.settings, width = data, settings, data.matrix.shape[1]
        terms, rest = split(weighted(settings.penalty), width, _factors(settings.penalty_factor, width), False)
        smooth = Smooth.of(data, settings.loss, settings.intercept)
        self.bounds, self.scale = terms, _unit_scale(smooth) if settings.standardize else None
        if self.scale is not None:
            smooth = replace(smooth, design=Scaled(smooth.design, self.scale))
            if terms.has_bounds:  # they hold for the model's own coefficients
                terms = terms._replace(table=terms.full_table().copy())
                terms.table[:, LOWER:] /= self.scale[:, None]
        self.session = Session(Problem.of(smooth, terms, coupling_of(rest, width)), settings.solver, settings.seed)

    def start_from(self, init: Any) -> Position | None:
        """A fit, a model or a vector of coefficients, as a starting point."""
        if init is None:
            return None
        model, intercept = init.model if isinstance(init, LinearResult) else init, self.session.origin.intercept
        if isinstance(model, LinearModel):
            init, intercept = model.coef, 0.0 if model.intercept is None else model.intercept.item()
        coef = per_feature(init, "init", self.data.matrix.shape[1])
        return self.session.position_at(coef if self.scale is None else coef / self.scale, intercept)

    def fit(self, lam: float, controls: Controls, start: Position | None) -> tuple[LinearResult, Position]:
        """The fit, and its position, from which the next may start."""
        run = self.session.run(lam, controls, start)
        warn_if_short(run, controls.tol)
        return self._result(run, lam, controls.tol), run.state.position

    def unscaled(self, position: Position) -> np.ndarray:
        return position.coef if self.scale is None else self.bounds.clip(position.coef * self.scale)

    def _result(self, run: Run[State], lam: float, tol: float) -> LinearResult:
        position, report = run.state.position, run.state.report
        coef, intercept, objective, gap = self.unscaled(position), position.intercept, report.objective, run.gap
        if self.data.matrix.dtype == torch.float32:
            narrow, level, rounded = self._in_float32(coef, position, lam)
            new_gap = relative_gap(rounded, run.lower_bound, self.session.gap_floor)
            if (new_gap <= tol) if run.status is Status.CONVERGED else (rounded - objective <= tol * abs(objective)):
                coef, intercept, objective, gap = narrow, level, rounded, new_gap
        on_device = torch.from_numpy(coef).to(self.data.matrix.device)
        model = LinearModel(
            on_device, intercept if self.settings.intercept else None, self.data.classes, link=self.settings.loss.link
        )
        model.inputs = {} if self.data.columns is None else {"columns": self.data.columns}
        bound = min(run.lower_bound, objective)
        model.fit_info = {"objective": objective, "lam": lam, "converged": run.status.converged}
        model.fit_info |= {"lower_bound": bound, "gap": gap} if report.residual is None else {}
        return LinearResult(
            model=model,
            objective=objective,
            lower_bound=bound,
            gap=gap,
            residual=report.residual,
            lam=lam,
            lambda_max=self.session.lambda_max,
            status=run.status,
            iterations=run.iterations,
            seconds=run.seconds,
            note=self._note(run, lam),
            history=run.history,
        )

    def _in_float32(self, coef: np.ndarray, position: Position, lam: float) -> tuple[np.ndarray, float, float]:
        """The coefficients rounded without leaving their bounds, the intercept, and the objective of that model."""
        narrow, level = coef.astype(np.float32), float(np.float32(position.intercept))
        outside = np.flatnonzero(self.bounds.clip(narrow) != narrow)
        narrow[outside] = np.nextafter(
            narrow[outside], np.float32(np.inf) * np.sign(coef - narrow)[outside].astype(np.float32)
        )
        solved = narrow.astype(np.float64) if self.scale is None else narrow / self.scale
        problem = self.session.problem.scaled(lam)
        rounded = replace(position, coef=solved, scored=problem.smooth.score(solved, level))
        is_inside = np.array_equal(self.bounds.clip(narrow), narrow)  # a box may hold no float32 number
        return narrow, level, problem.objective(rounded) if is_inside else np.inf

    def _note(self, run: Run[State], lam: float) -> str | None:
        session = self.session
        if run.status.converged and run.state.position is session.origin and not session.origin.coef.any():
            if not session.origin.gradient.any():
                return "all coefficients are zero: no feature can lower the loss, so lambda_max is 0"
            if session.selects and lam >= session.lambda_max:
                return f"all coefficients are zero: lam={lam:g} is at least lambda_max={session.lambda_max:g}"
        return None if run.state.report.residual is None else "no lower bound is known here: see `residual`, not `gap`"


def _unit_scale(smooth: Smooth) -> np.ndarray:
    """1 / standard deviation. A column that is constant up to the data's rounding is not scaled."""
    means, variances = smooth.design.moments(smooth.risk.weights, True)
    varies = variances > (2 * torch.finfo(smooth.design.matrix.dtype).eps * means) ** 2
    return 1 / np.sqrt(np.where(varies, variances, 1))


def _factors(given: Any, width: int) -> np.ndarray | None:
    factors = None if given is None else per_feature(given, "penalty_factor", width)
    if factors is not None and (factors < 0).any():
        raise ValueError(f"penalty_factor is negative for feature {np.argmax(factors < 0)} (counting from 0)")
    return factors
