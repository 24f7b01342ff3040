"""Reduced-rank regression of a dense layer's outputs on its inputs, which gives the best layer of each rank.

Let W (k, d) be the weights, C = RᵀR the inputs' covariance, and ‖M y‖ the norm in which an error y of the outputs is
measured. With M W = Q T, the error of other weights W P is ‖T (P − I) Rᵀ‖. By Eckart and Young, the least one at rank
r comes from the r leading triplets of T Rᵀ = U S Vᵀ, with W P = (W Rᵀ V S⁻¹) (Uᵀ T).
"""

import math

import torch
from torch import Tensor, nn

from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.linalg.small import placed, svd
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.runtime.kernels import product, summing_dtype

_PROBABILITY_ROWS = 2048  # enough to tell the likely classes from the unlikely; each costs a row of all the scores
_ROWS_AT_ONCE = 256  # of scores, which for a language model are 50,000 wide
_UNIFORM_SHARE = 0.1  # of the classes' weights, so that a class that the sample never predicts still counts
_NOISE_EXPONENT = 0.75  # a singular value below eps to this power, times the largest, is too rounded to divide by


class OutputNorm:
    """How an error in a layer's outputs is measured: in the Euclidean norm, or as a softmax feels it.

    A softmax ignores a shift of all scores, and hardly feels an error in the score of an unlikely class. So its norm
    is the error's standard deviation over classes, weighted by their mean probabilities. Half its square is the
    second-order term of the Kullback-Leibler divergence, taken at the mean prediction.
    """

    def __init__(self, linear: nn.Linear, softmax_inputs: Tensor | None) -> None:
        dtype = summing_dtype(linear.weight.device)
        self.weight = linear.weight.to(dtype)  # (k, d)
        self.bias = None if linear.bias is None else linear.bias.to(dtype)
        self.class_weights = None if softmax_inputs is None else _weigh_classes(linear, softmax_inputs).to(dtype)
        self.root = torch.linalg.qr(self.apply(self.weight), mode="r").R  # T

    def apply(self, errors: Tensor) -> Tensor:
        """M @ errors, for errors (k, m)."""
        if self.class_weights is None:
            return errors
        return (errors - self.class_weights @ errors).mul_(self.class_weights.sqrt()[:, None])


class ReducedRankRegression:
    """The best layers of every rank for some inputs (n, d), and their relative errors there."""

    def __init__(self, norm: OutputNorm, inputs: Tensor) -> None:
        self._norm = norm
        weight = norm.weight
        rows = as_matrix(inputs, "the layer's input", device=weight.device)
        total = torch.stack([part.sum(0, dtype=weight.dtype) for _, part in rows.blocks()]).sum(0)
        self._mean = total * (norm.bias is not None) / len(inputs)  # without a bias, the weights must carry the mean
        self._root = weight.new_zeros(0, weight.shape[1])  # R
        for _, part in rows.blocks():
            stacked = torch.cat([self._root, (part - self._mean) / len(inputs) ** 0.5])
            self._root = torch.linalg.qr(stacked, mode="r").R

        U, values, Vh = svd(placed(norm.root @ self._root.T))
        rank = int((values > torch.finfo(weight.dtype).eps ** _NOISE_EXPONENT * values[0]).sum())
        self.max_rank = rank
        self._left = norm.root.T @ U[:, :rank].to(weight)
        self._right = weight @ (self._root.T @ (Vh[:rank].T / values[:rank].to(Vh)).to(weight))
        self._spread = max(float(values.norm()), torch.finfo(weight.dtype).tiny)
        left_out = values[:rank].square().flip(0).cumsum(0).flip(0)
        self._least_errors = [*(left_out.sqrt() / self._spread).tolist(), 0.0]

    def get_least_error(self, rank: int) -> float:
        return self._least_errors[min(rank, self.max_rank)]

    def find_least_rank(self, error: float) -> int:
        return sum(least > error for least in self._least_errors)

    def build_layer(self, rank: int, dtype: torch.dtype) -> LowRankLinear:
        """The best layer of at most this rank. Its factors' columns have equal norms, to suit half precision."""
        left, right = self._left[:, :rank], self._right[:, :rank]
        scales = (right.norm(dim=0) / left.norm(dim=0)).sqrt()
        weights = Factored(left * scales, right / scales)
        bias = None if self._norm.bias is None else self._find_bias(weights).to(dtype)
        return LowRankLinear(weights.left.to(dtype), weights.right.to(dtype), bias)

    def measure_error(self, layer: LowRankLinear) -> float:
        """The relative error of any layer on these inputs."""
        norm = self._norm
        weights = Factored(layer.left.to(norm.weight), layer.right.to(norm.weight))
        squares = (norm.apply(weights.to_dense().T - norm.weight) @ self._root.T).square().sum()
        if layer.bias is not None:
            squares += norm.apply((layer.bias - self._find_bias(weights))[:, None]).square().sum()
        return float(squares.sqrt()) / self._spread

    def _find_bias(self, weights: Factored) -> Tensor:
        """The one that keeps the mean output."""
        return self._norm.bias + self._norm.weight @ self._mean - weights.T @ self._mean


def _weigh_classes(linear: nn.Linear, inputs: Tensor) -> Tensor:
    """Each class's mean probability, mixed with an even share."""
    sample = inputs[:: math.ceil(len(inputs) / _PROBABILITY_ROWS)]
    weight = linear.weight.float()
    bias = None if linear.bias is None else linear.bias.float()
    parts = (product(rows.to(weight), weight.T, bias).softmax(1).sum(0) for rows in sample.split(_ROWS_AT_ONCE))
    totals = torch.stack(list(parts)).sum(0, dtype=summing_dtype(weight.device))
    return (1 - _UNIFORM_SHARE) * totals / totals.sum() + _UNIFORM_SHARE / len(totals)
