"""`solve_composite`: a smooth part, a separable part and a function of Ax."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from tracenorm_torch.driver.loop import Controls, Iteration, warn_if_short
from tracenorm_torch.driver.solver import Status
from tracenorm_torch.losses import Loss
from tracenorm_torch.runtime.devices import Device
from tracenorm_torch.runtime.kernels import solving
from tracenorm_torch.vector.coordinate.methods import (
    CoordinateDescent,
    CoordinateSolver,
    PrimalDualCoordinateDescent,
    check_solver,
)
from tracenorm_torch.vector.fitter import Penalties
from tracenorm_torch.vector.risk.data import per_feature


@dataclass(frozen=True)
class CompositeResult:
    """What `tn.solve_composite` returns: a solution, and how close to optimal and to feasible it is.

    Attributes:
        x: The (p,) solution, in float64. It is always within the bounds of `penalty`.
        objective: Its objective, without any constraint on Ax.
        lower_bound: A proven bound below the optimum, or −inf where none is known.
        gap: (objective − lower_bound) / |objective|.
        residual: The optimality residual, which takes the gap's place where no bound is known. Otherwise None.
        violation: The most by which an entry of Ax is outside its bounds.
        multipliers: One for each row of A: the y of the Lagrangian f(x) + g(x) + yᵀAx − h*(y). None without A.
        status: Why the run ended.
        iterations: The solver's iterations.
        seconds: The time that the run took.
        history: An `Iteration` for each iteration.
    """

    x: Tensor
    objective: float
    lower_bound: float
    gap: float
    residual: float | None
    violation: float
    multipliers: Tensor | None
    status: Status
    iterations: int
    seconds: float
    history: list[Iteration] = field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether the gap, or where there is no bound the residual, is within `tol`."""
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

    `X`, `y` and the keywords not listed here are as in `fit_linear`.

    Args:
        loss: Any loss of one score, `Squared()` by default. There is no intercept.
        quadratic: (p, p), symmetric and positive semidefinite, dense or sparse.
        linear: (p,) numbers.
        penalty: A penalty, a list of them to add up, or a mapping from penalties to their weights.
        A: A (q, p) matrix, dense or sparse.
        h: Built-in penalties on Ax, in the forms of `penalty`. `Box(b, b)` means Ax = b.
        solver: `CoordinateDescent()` by default, or `PrimalDualCoordinateDescent()` if the problem is not separable.
        init: (p,) values to start from.
        device: Where the products run, by default where the first tensor among the arguments is.

    Examples:
        >>> import tracenorm_torch as tn
        >>> box = tn.penalties.Box(0, 1)
        >>> tn.solve_composite(quadratic=[[2.0, 0.0], [0.0, 2.0]], linear=[-1.0, -6.0], penalty=box).x.tolist()
        [0.5, 1.0]
    """
    from tracenorm_torch.vector.coordinate.runner import CoordinateRunner, check_room_for_copy
    from tracenorm_torch.vector.risk.certificate import violations
    from tracenorm_torch.vector.risk.composite import make_problem, make_smooth_part

    controls = Controls(tol, max_iter, max_seconds, callback, progress)
    solver = None if solver is None else check_solver(solver)
    likely = solver or (CoordinateDescent() if A is None else PrimalDualCoordinateDescent())
    check_room = partial(check_room_for_copy, solver=likely, penalty=penalty)
    with solving():
        smooth = make_smooth_part(X, y, loss, sample_weight, quadratic, linear, A, device, check_room)
        problem, find_multipliers = make_problem(smooth, penalty, A, h)
        solver = solver or (CoordinateDescent() if problem.coupling is None else PrimalDualCoordinateDescent())
        runner = CoordinateRunner(problem, solver, 0 if seed is None else seed)
        if init is not None:
            runner.start_at(per_feature(init, "init", smooth.design.width), 0.0)
        run = runner.run(1.0, controls)
    warn_if_short(run, tol)
    state, place = run.state, smooth.design.matrix.device
    return CompositeResult(
        x=torch.from_numpy(state.iterate.coef).to(place),
        objective=state.report.objective,
        lower_bound=run.lower_bound,
        gap=run.gap,
        residual=state.report.residual,
        violation=float(violations(problem, state.iterate.coef)[0].max(initial=0)),
        multipliers=None if A is None else torch.from_numpy(find_multipliers(state.duals)).to(place),
        status=run.status,
        iterations=run.iterations,
        seconds=run.seconds,
        history=run.history,
    )
