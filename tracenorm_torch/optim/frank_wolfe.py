"""Stochastic Frank-Wolfe."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from tracenorm_torch.checks import check_count, check_number
from tracenorm_torch.linalg.operators.rows import Dense
from tracenorm_torch.optim.base import Group, PenaltyOptimizer
from tracenorm_torch.penalties import TotalVariation, TraceNorm
from tracenorm_torch.penalties.atomic import AtomicNorm
from tracenorm_torch.runtime.randomness import generator_from

_TRACE_NORM = TraceNorm()


class FrankWolfe(PenaltyOptimizer):
    """Keeps each parameter in a norm ball: W ← (1 − lr) · W + lr · radius · atom, with the atom from the norm's oracle.

    A parameter outside its ball is scaled onto it when it is added, and at the next step if its radius is lowered.
    Every option but `process_group` may differ between parameter groups.

    Args:
        lr: the atom's share. A scheduler may change it; a share above 1 counts as 1.
        radius: the ball's. With None the group takes plain gradient steps of size `lr`.
        penalty: any norm with an oracle.
        momentum: the old average's share in the moving average of the gradients.
        transpose: apply the norm to each matrix's transpose, so that its rows are an `nn.Linear`'s inputs.
        seed: of the oracle's random start. Ranks that share it and their gradients take the same steps.
        process_group: copy the first rank's result to the others, for hardware that does not round alike.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-2,
        *,
        radius: float | None = None,
        penalty: AtomicNorm | None = _TRACE_NORM,
        momentum: float = 0.9,
        transpose: bool = False,
        seed: int = 0,
        process_group: Any = None,
    ) -> None:
        defaults = {"lr": lr, "radius": radius, "penalty": penalty, "momentum": momentum, "transpose": transpose}
        super().__init__(params, defaults | {"seed": seed}, process_group)
        if all(map(self._is_plain, self.param_groups)):
            raise ValueError("no parameter is constrained: give a radius, to the optimiser or in a parameter group")

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        group = self.param_groups[-1]
        for parameter in () if self._is_plain(group) else group["params"]:
            if parameter.requires_grad and parameter.numel():
                with self._editing(parameter, group) as weights:
                    weights.copy_(_inside(weights, group, max(1e-5, torch.finfo(parameter.dtype).eps)))

    def _is_plain(self, group: Group) -> bool:
        return group["penalty"] is None or group["radius"] is None

    def _check_group(self, group: Group) -> None:
        check_count("seed", group["seed"], least=0)
        if self._is_plain(group):
            return
        check_number("radius", group["radius"], above=0)
        check_number("lr", group["lr"], most=1)
        if not isinstance(group["penalty"], AtomicNorm):
            raise ValueError(f"{type(group['penalty']).__name__} is not a norm with an oracle: use ProximalSGD")

    def _stepped(self, weights: Tensor, gradient: Tensor, group: Group, state: dict[str, Any]) -> Tensor:
        radius = float(group["radius"])
        if radius < state.get("radius", math.inf):
            weights = _inside(weights, group)
        state["radius"], state["step"] = radius, state.get("step", 0) + 1
        generator = generator_from(group["seed"] + state["step"])
        atom = group["penalty"].atom(Dense(gradient.reshape(len(gradient), -1)), generator, state.get("leading"))
        if atom.leading is not None:
            state["leading"] = atom.leading.to(state.get("remainder", weights).dtype)  # as loading would leave it
        corner = radius * atom.weights.to_dense().reshape(weights.shape) + _free_part(weights - gradient, group)
        share = gradient.any().to(weights.dtype) * min(float(group["lr"]), 1)  # a zero gradient prefers no atom
        return weights.lerp(corner, share)


def _free_part(weights: Tensor, group: Group) -> Tensor | float:
    """The part that the norm does not charge for. No atom has any, so it takes plain gradient steps."""
    penalty = group["penalty"]
    if penalty.free_direction(1) is None:
        return 0.0
    signals = penalty.on_grid(weights).flatten(0, -2) if isinstance(penalty, TotalVariation) else weights
    direction = penalty.free_direction(len(signals)).to(weights)[:, None]
    shares = direction.T @ signals.reshape(len(signals), -1) / direction.square().sum()
    return (direction @ shares).reshape(weights.shape)


def _inside(weights: Tensor, group: Group, slack: float = 0.0) -> Tensor:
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
