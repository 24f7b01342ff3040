"""The usual linear probe: torch's L-BFGS on dense weights under an L2 penalty."""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

ROUND = 10  # iterations between looks at the progress
POWER_STEPS = 4


def normalise(X: Tensor) -> tuple[Tensor, float]:
    """Centre X in place, and divide it by about its largest principal deviation. Return the mean and that divisor.

    The weights and the intercept then have like curvature, which saves first-order methods many steps.
    """
    mean, direction = X.mean(0), torch.randn(X.shape[1], generator=torch.Generator().manual_seed(0)).to(X)
    X -= mean
    for _ in range(POWER_STEPS):
        direction = X.T @ (X @ (direction / direction.norm())) / len(X)
    scale = float(direction.norm().sqrt())
    X /= scale
    return mean, scale


def descend(X: Tensor, y: Tensor, weights: Tensor, bias: Tensor, l2: float, chunk: int) -> Iterator[list[float]]:
    """Lower mean cross-entropy + l2·‖weights‖²/2 in place. After each round, yield every value evaluated so far."""
    parameters, values = [weights.requires_grad_(), bias.requires_grad_()], []
    optimizer = torch.optim.LBFGS(parameters, max_iter=ROUND, history_size=10, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        total = l2 / 2 * weights.square().sum()
        total.backward()
        for rows, labels in zip(X.split(chunk), y.split(chunk), strict=True):
            loss = F.cross_entropy(torch.addmm(bias, rows, weights), labels, reduction="sum") / len(y)
            loss.backward()
            total = total.detach() + loss.detach()
        values.append(float(total))
        return total

    while True:
        optimizer.step(closure)
        yield values
