"""Dense weights and gradients, for norms and solvers that need them."""

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.base import LinearOperator
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.linalg.operators.rows import Dense
from tracenorm_torch.matrix.risk.base import Evaluation, Point, Risk
from tracenorm_torch.matrix.risk.residual import Gradient
from tracenorm_torch.penalties.atomic import AtomicNorm

_THIN_OUTPUTS = 128  # up to here the block solver probes with every output


def is_tall(risk: Risk) -> bool:
    """Whether dense weights are a point's left factor. If not, they are its right factor."""
    return risk.shape[0] >= risk.shape[1]


def dense_point(risk: Risk, weights: Tensor, bias: Tensor | None) -> Point:
    return risk.point(dense_factors(risk, weights), bias)


def dense_factors(risk: Risk, weights: Tensor) -> Factored:
    """The other factor is the identity, so that zeros stay exact."""
    identity = torch.eye(min(risk.shape), dtype=risk.dtype, device=risk.device)
    return Factored(weights, identity) if is_tall(risk) else Factored(identity, weights.T)


def dense_gradient(risk: Risk, found: Evaluation) -> Tensor:
    """The gradient in the weights, from the evaluation of a `dense_point`."""
    return risk.pull_back(found.in_embedded) if is_tall(risk) else found.in_right.T


def thin_gradient(risk: Risk, norm: AtomicNorm, point: Point) -> tuple[LinearOperator, Tensor | None]:
    """The gradient, and its dense form if that is a thin block, which a bound forms anyway and a solver can reuse."""
    gradient, (features, outputs) = risk.gradient(point), risk.shape
    is_thin = outputs <= _THIN_OUTPUTS and 16 * features * outputs <= risk.budget
    if not (is_thin and norm.is_low_rank and isinstance(gradient, Gradient)):
        return gradient, None
    dense = Dense(gradient.to_dense())
    dense.peers = gradient.peers
    return dense, dense.tensor


def held_gradient(risk: Risk, point: Point) -> LinearOperator:
    """The gradient, for many products: the loss's derivatives are computed once if the budget can hold them."""
    gradient = risk.gradient(point)
    if not isinstance(gradient, Gradient):
        return gradient
    rows, outputs = gradient.residual.shape
    if rows * outputs * risk.dtype.itemsize > risk.budget // 4:
        return gradient
    return _HeldGradient(gradient)


class _HeldGradient(LinearOperator):
    """It makes the same exchanges as the gradient that it holds, so each process may choose for itself."""

    def __init__(self, gradient: Gradient) -> None:
        self.gradient, self.features = gradient, gradient.features
        self.shape, self.dtype, self.device = gradient.shape, gradient.dtype, gradient.device
        held = gradient.residual.weights.new_empty(gradient.residual.shape)
        for rows, part in gradient.residual.gradients():
            torch.mul(part, gradient.residual.weights[rows], out=held[rows])
        self.residual = Dense(held)

    def matmul(self, block: Tensor) -> Tensor:
        return self.features.rmatmul(self.residual.matmul(block))

    def rmatmul(self, block: Tensor) -> Tensor:
        return self.features.processes.sum(self.residual.rmatmul(self.features.matmul(block)).T).T

    def to_dense(self) -> Tensor:
        return self.gradient.to_dense()
