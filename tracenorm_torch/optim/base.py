"""What the optimisers share: averaged gradients, half-precision weights, agreement of processes, and saved state."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from tracenorm_torch.checks import check_number
from tracenorm_torch.penalties import Penalty
from tracenorm_torch.runtime.collectives import ALONE, processes_of
from tracenorm_torch.runtime.kernels import full_precision

Group = dict[str, Any]


class PenaltyOptimizer(Optimizer):
    """Steps along a moving average of the gradients. A subclass says what a group's penalty makes of that."""

    _processes = ALONE  # also of an unpickled copy, since a process group cannot be pickled

    def __init__(self, params: ParamsT, defaults: Group, process_group: Any) -> None:
        self._processes = processes_of(process_group)
        super().__init__(params, defaults)

    def _is_plain(self, group: Group) -> bool:
        """Whether the group takes ordinary gradient steps."""
        raise NotImplementedError

    def _check_group(self, group: Group) -> None:
        raise NotImplementedError

    def _take_step(self, weights: Tensor, gradient: Tensor, group: Group, state: dict[str, Any]) -> Tensor:
        """The next weights. Both arguments are laid out as the penalty sees them, in float32 at least."""
        raise NotImplementedError

    def add_param_group(self, param_group: Group) -> None:
        """Add parameters, with any options that differ from the optimiser's, as in torch."""
        group = self.defaults | param_group
        check_number("lr", group["lr"], least=0)
        if check_number("momentum", group["momentum"], least=0) >= 1:
            raise ValueError(f"momentum must be below 1, not {group['momentum']}")
        if group["penalty"] is not None and not isinstance(group["penalty"], Penalty):
            raise ValueError(f"penalty must be an instance such as tn.penalties.TraceNorm(), not {group['penalty']!r}")
        self._check_group(group)
        super().add_param_group(param_group)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update every parameter that has a gradient. With a closure, call it first and return its loss."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None and parameter.numel():
                    self._update(parameter, group)
        return loss

    def state_dict(self) -> dict[str, Any]:
        """As in torch, with each penalty as its class's name, so that `torch.load` needs to run no code."""
        saved = super().state_dict()
        groups = [group | {"penalty": type(group["penalty"]).__name__} for group in saved["param_groups"]]
        return saved | {"param_groups": groups}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """As in torch. Each group keeps its own penalty, which must be of the class that was saved."""
        penalties = [group["penalty"] for group in self.param_groups]
        saved = [group.get("penalty") for group in state_dict["param_groups"]]
        if saved != (own := [type(penalty).__name__ for penalty in penalties]):
            raise ValueError(f"the saved parameter groups have the penalties {saved}, but this optimiser's have {own}")
        groups = [group | {"penalty": p} for group, p in zip(state_dict["param_groups"], penalties, strict=True)]
        super().load_state_dict(state_dict | {"param_groups": groups})

    def _update(self, parameter: Tensor, group: Group) -> None:
        state = self.state[parameter]
        with self._editing(parameter, group) as weights:
            gradient = _lay_out(_update_average(parameter, group, state), group).to(weights.dtype)
            if self._is_plain(group):
                weights.sub_(gradient, alpha=float(group["lr"]))
            else:
                weights.copy_(self._processes.first(self._take_step(weights, gradient, group, state)))

    @contextmanager
    def _editing(self, parameter: Tensor, group: Group) -> Iterator[Tensor]:
        """The weights in float32 at least, to change in place. What half precision rounds off is kept for next time."""
        with torch.no_grad(), full_precision():
            state, is_half = self.state[parameter], parameter.element_size() < 4
            precise = (parameter.float() + state.get("remainder", 0) if is_half else parameter).contiguous()
            yield _lay_out(precise, group)
            if precise is not parameter:
                parameter.copy_(precise)
            if is_half:
                state["remainder"] = (precise - parameter).to(parameter.dtype)


def _update_average(parameter: Tensor, group: Group, state: dict[str, Any]) -> Tensor:
    assert parameter.grad is not None
    gradient = parameter.grad.to_dense()
    if group["momentum"] == 0:
        return gradient
    if "average" not in state:
        state["average"] = gradient.clone()
    return state["average"].lerp_(gradient, 1 - group["momentum"])


def _lay_out(tensor: Tensor, group: Group) -> Tensor:
    """A vector or a matrix: the dimensions after the first count as one, as in a convolution's kernels."""
    if tensor.ndim < 2:
        return tensor.reshape(-1)
    return tensor.flatten(1).T if group["transpose"] else tensor.flatten(1)
