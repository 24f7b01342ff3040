"""`solve_composite`: a smooth part, a separable part and a function of Ax."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from tracenorm_torch.driver.loop import Controls, Iteration, warn_if_short
from tracenorm_torch.driver.solver import Status
from tracenorm_torch.linalg.operators.conversion import Device
from tracenorm_torch.losses import Loss
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.vector.coordinate.methods import (
    CoordinateDescent,
    CoordinateSolver,
    PrimalDualCoordinateDescent,
    check_solver,
)
from tracenorm_torch.vector.risk.data import per_feature
from tracenorm_torch.vector.settings import Penalties


@dataclass(frozen=True)
class CompositeResult:
    """A solution, and how close to optimal and to feasible it is."""

    x: Tensor  # (p,), in float64
    objective: float  # without any constraint on Ax
    lower_bound: float  # −inf where none is known
    gap: float
    residual: float | None  # the optimality residual, which takes the gap's place where no bound is known
    violation: float  # the most by which an entry of Ax is outside its bounds; x is always inside its own
    multipliers: Tensor | None  # one for each row of A: the y of the Lagrangian f(x) + g(x) + yᵀAx − h*(y)
    status: Status
    iterations: int
    seconds: float
    history: list[Iteration] = field(repr=False)

    @property
    def converged(self) -> bool:
        return self.status.converged


def solve_composite(
    X: Any = None,
    y: Any = None,
    *,
    loss: Loss | None = None,
    sample_weight: Any = None,
    quadratic: Any = None,
    linear: Any = None,
    penalty: Penalties | None = None,
    A: Any = None,
    h: Penalties | None = None,
    solver: CoordinateSolver | None = None,
    tol: float = 1e-6,
    max_iter: int | None = None,
    max_seconds: float | None = None,
    init: Any = None,
    device: Device = None,
    seed: int | None = None,
    callback: Callable[[Iteration], object] | None = None,
    progress: bool | None = None,
) -> CompositeResult:
    """Minimise mean loss(Xx, y) + ½ xᵀ·quadratic·x + linearᵀx + penalty(x) + h(Ax). Any term may be left out.

    Args:
        X, y, loss, sample_weight: as in `fit_linear`, but there is no intercept.
        quadratic: (p, p), symmetric and positive semidefinite, dense or sparse.
        linear: (p,).
        penalty: a penalty, a list of them to add up, or a mapping from penalties to their weights.
        A, h: a (q, p) matrix, dense or sparse, and penalties on Ax in the same forms. `Box(b, b)` means Ax = b.
        solver: `CoordinateDescent()` by default, or `PrimalDualCoordinateDescent()` if the problem is not separable.
        init: (p,) values to start from.

    The other arguments are `fit_linear`'s.
    """
    from tracenorm_torch.vector.coordinate.session import Session
    from tracenorm_torch.vector.risk.certificate import violations
    from tracenorm_torch.vector.risk.composite import composite_problem, composite_smooth

    controls = Controls(tol, max_iter, max_seconds, callback, progress)
    solver = None if solver is None else check_solver(solver)
    with solving():
        smooth = composite_smooth(X, y, loss, sample_weight, quadratic, linear, A, device)
        problem, to_rows_of_A = composite_problem(smooth, penalty, A, h)
        solver = solver or (CoordinateDescent() if problem.coupling is None else PrimalDualCoordinateDescent())
        session = Session(problem, solver, 0 if seed is None else seed)
        start = None if init is None else session.position_at(per_feature(init, "init", smooth.design.width), 0.0)
        run = session.run(1.0, controls, start)
    warn_if_short(run, tol)
    state, place = run.state, smooth.design.matrix.device
    return CompositeResult(
        x=torch.from_numpy(state.position.coef).to(place),
        objective=state.report.objective,
        lower_bound=run.lower_bound,
        gap=run.gap,
        residual=state.report.residual,
        violation=float(violations(problem, state.position.coef)[0].max(initial=0)),
        multipliers=None if A is None else torch.from_numpy(to_rows_of_A(state.duals)).to(place),
        status=run.status,
        iterations=run.iterations,
        seconds=run.seconds,
        history=run.history,
    )
