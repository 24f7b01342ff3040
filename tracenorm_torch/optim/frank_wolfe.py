"""Stochastic Frank-Wolfe."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from tracenorm_torch.checks import check_count, check_number
from tracenorm_torch.linalg.decompositions.power import power_iteration
from tracenorm_torch.linalg.operators.rows import Dense
from tracenorm_torch.moved import upgrade_frank_wolfe
from tracenorm_torch.optim.base import Group, PenaltyOptimizer
from tracenorm_torch.penalties import TotalVariation, TraceNorm
from tracenorm_torch.penalties.atomic import AtomicNorm
from tracenorm_torch.runtime.randomness import generator_from

_TRACE_NORM = TraceNorm()
_NORM_SLACK = 1e-5  # a parameter whose norm is within this share of the radius is on the ball, up to rounding
_COLD_PASSES, _WARM_PASSES = 6, 2  # of power iteration; the averaged gradient changes little from step to step
_SPARE_COLUMNS = 8  # beyond the atoms wanted, so that the last of them converges too


class FrankWolfe(PenaltyOptimizer):
    """Keeps each parameter in a norm ball: W ← (1 − lr) · W + lr · radius · atom, with the atom from the norm's oracle.

    A parameter outside its ball is scaled onto it when it is added, and at the next step if its radius is lowered.
    Every option but `process_group` may differ between parameter groups.

    The method is that of Pokutta, Spiegel and Zimmer, "Deep neural network training with Frank-Wolfe" (2020).

    Args:
        params: the parameters, or groups of them, as for any torch optimiser.
        lr: the atom's weight in a step. A scheduler may change it; a value above 1 counts as 1.
        radius: the ball's. With None the group takes plain gradient steps of size `lr`.
        penalty: any norm with an oracle.
        atoms: for the trace norm, step towards the mean of this many leading atoms, or of all that a matrix has.
            One atom changes the weights by rank one, which is slow when they need a high rank. The mean is the
            oracle of the part of the ball where no singular value exceeds radius / atoms, so the weights settle
            there: keep `atoms` below the rank that they need.
        momentum: the old average's weight in the moving average of the gradients.
        transpose: apply the norm to each matrix's transpose, so that its rows are an `nn.Linear`'s inputs.
        seed: of the oracle's random start. Processes that share it and their gradients take the same steps.
        process_group: copy the first process's result to the others, for hardware that does not round alike.

    Examples:
        >>> import torch, tracenorm_torch as tn
        >>> head = torch.nn.Linear(20, 10)
        >>> groups = [{"params": [head.weight], "radius": 5.0}, {"params": [head.bias], "lr": 0.1}]
        >>> optimizer = tn.optim.FrankWolfe(groups, lr=0.01, atoms=4)
        >>> head(torch.ones(20)).sum().backward()
        >>> optimizer.step()
        >>> bool(torch.linalg.matrix_norm(head.weight, "nuc") <= 5.001)
        True
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-2,
        *,
        radius: float | None = None,
        penalty: AtomicNorm | None = _TRACE_NORM,
        atoms: int = 1,
        momentum: float = 0.9,
        transpose: bool = False,
        seed: int = 0,
        process_group: Any = None,
    ) -> None:
        defaults = {"lr": lr, "radius": radius, "penalty": penalty, "momentum": momentum, "transpose": transpose}
        super().__init__(params, defaults | {"atoms": atoms, "seed": seed}, process_group)
        if all(map(self._is_plain, self.param_groups)):
            raise ValueError("no parameter is constrained: give a radius, to the optimiser or in a parameter group")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        upgrade_frank_wolfe(self)

    def add_param_group(self, param_group: Group) -> None:
        """Add parameters to optimise, as in torch. One that is outside the group's ball is scaled onto it."""
        super().add_param_group(param_group)
        group = self.param_groups[-1]
        for parameter in () if self._is_plain(group) else group["params"]:
            if parameter.requires_grad and parameter.numel():
                with self._editing(parameter, group) as weights:
                    weights.copy_(_scale_into_ball(weights, group, max(_NORM_SLACK, torch.finfo(parameter.dtype).eps)))

    def _is_plain(self, group: Group) -> bool:
        return group["penalty"] is None or group["radius"] is None

    def _check_group(self, group: Group) -> None:
        check_count("seed", group["seed"], least=0)
        check_count("atoms", group["atoms"])
        if self._is_plain(group):
            return
        check_number("radius", group["radius"], above=0)
        check_number("lr", group["lr"], most=1)
        if not isinstance(group["penalty"], AtomicNorm):
            raise ValueError(f"{type(group['penalty']).__name__} is not a norm with an oracle: use ProximalSGD")
        if group["atoms"] > 1 and not isinstance(group["penalty"], TraceNorm):
            raise ValueError(f"atoms goes with TraceNorm(), not {type(group['penalty']).__name__}: give its group 1")

    def _take_step(self, weights: Tensor, gradient: Tensor, group: Group, state: dict[str, Any]) -> Tensor:
        radius = float(group["radius"])
        if radius < state.get("radius", math.inf):
            weights = _scale_into_ball(weights, group)
        state["radius"] = radius
        state["step"] = state.get("step", 0) + 1
        generator = generator_from(group["seed"] + state["step"])
        atom, leading = _call_oracle(Dense(gradient.reshape(len(gradient), -1)), group, generator, state.get("leading"))
        if leading is not None:
            state["leading"] = leading.to(state.get("remainder", weights).dtype)  # as loading would leave it
        vertex = radius * atom.reshape(weights.shape) + _free_part(weights - gradient, group)
        step_size = gradient.any().to(weights.dtype) * min(float(group["lr"]), 1)  # a zero gradient prefers no atom
        return weights.lerp(vertex, step_size)


def _call_oracle(
    gradient: Dense, group: Group, generator: torch.Generator, start: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """The point of the unit ball to step towards, and a warm start for the next call."""
    if group["atoms"] == 1:
        atom = group["penalty"].atom(gradient, generator, start)
        return atom.weights.to_dense(), atom.leading
    passes = _COLD_PASSES if start is None else _WARM_PASSES
    left, values, right = power_iteration(gradient, group["atoms"] + _SPARE_COLUMNS, passes, generator, start)
    count = min(group["atoms"], len(values))
    # The vectors of a singular value at rounding level are arbitrary, and would only add noise to the weights.
    is_real = values[:count] > max(gradient.shape) ** 0.5 * torch.finfo(values.dtype).eps * values[0]
    return -(left[:, :count] * is_real) @ right[:, :count].T / count, right


def _free_part(weights: Tensor, group: Group) -> Tensor | float:
    """The part that the norm does not charge for. No atom has any, so it takes plain gradient steps."""
    penalty = group["penalty"]
    if penalty.free_direction(1) is None:
        return 0.0
    signals = penalty.on_grid(weights).flatten(0, -2) if isinstance(penalty, TotalVariation) else weights
    direction = penalty.free_direction(len(signals)).to(weights)[:, None]
    coefficients = direction.T @ signals.reshape(len(signals), -1) / direction.square().sum()
    return (direction @ coefficients).reshape(weights.shape)


def _scale_into_ball(weights: Tensor, group: Group, slack: float = 0.0) -> Tensor:
    """The weights, scaled into the ball. A norm that cannot measure them has to take them on trust."""
    penalty, radius = group["penalty"], float(group["radius"])
    if not penalty.has_value:
        return weights
    norm = float(penalty.value(weights))
    if norm == math.inf and hasattr(penalty, "prox"):  # outside the norm's cone
        weights = penalty.prox(weights, 0.0)
        norm = float(penalty.value(weights))
    if not math.isfinite(norm):
        raise ValueError(f"a parameter of shape {tuple(weights.shape)} has no finite {type(penalty).__name__}")
    return weights * (radius / norm) if norm > radius * (1 + slack) else weights
