"""Stochastic proximal gradient."""

from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from tracenorm_torch.checks import check_number
from tracenorm_torch.optim.base import Group, PenaltyOptimizer
from tracenorm_torch.penalties import Box, Penalty, TraceNorm

_TRACE_NORM = TraceNorm()


class ProximalSGD(PenaltyOptimizer):
    """Minimises loss + lam · penalty: a gradient step, then the penalty's prox, which gives exact zeros and low rank.

    Every option but `process_group` may differ between parameter groups. The penalty is of each parameter separately.

    Args:
        params: the parameters, or groups of them, as for any torch optimiser.
        lr: the step size.
        lam: the penalty's weight. With None the group takes plain gradient steps, unless its penalty is a `Box`.
        penalty: any that has a `prox`.
        momentum: the old average's weight in the moving average of the gradients.
        transpose: apply the penalty to each matrix's transpose, so that its rows are an `nn.Linear`'s inputs.
        process_group: copy the first process's result to the others, for hardware that does not round alike.

    Examples:
        >>> import torch, tracenorm_torch as tn
        >>> weights = torch.nn.Parameter(torch.diag(torch.tensor([3.0, 0.5])))
        >>> weights.grad = torch.zeros(2, 2)
        >>> tn.optim.ProximalSGD([weights], lr=1.0, lam=1.0).step()
        >>> int(torch.linalg.matrix_rank(weights))
        1
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-2,
        *,
        lam: float | None = None,
        penalty: Penalty | None = _TRACE_NORM,
        momentum: float = 0.9,
        transpose: bool = False,
        process_group: Any = None,
    ) -> None:
        defaults = {"lr": lr, "lam": lam, "penalty": penalty, "momentum": momentum, "transpose": transpose}
        super().__init__(params, defaults, process_group)
        if all(map(self._is_plain, self.param_groups)):
            raise ValueError("no parameter is penalised: give lam, to the optimiser or in a parameter group")

    def _is_plain(self, group: Group) -> bool:
        return group["penalty"] is None or (group["lam"] is None and not isinstance(group["penalty"], Box))

    def _check_group(self, group: Group) -> None:
        if group["lam"] is not None:
            check_number("lam", group["lam"], least=0)
        if not self._is_plain(group) and not hasattr(group["penalty"], "prox"):
            raise ValueError(f"{type(group['penalty']).__name__} has no prox: for a norm with an oracle use FrankWolfe")

    def _take_step(self, weights: Tensor, gradient: Tensor, group: Group, state: dict[str, Any]) -> Tensor:
        lr = float(group["lr"])
        return group["penalty"].prox(weights.sub(gradient, alpha=lr), lr * float(group["lam"] or 0))
