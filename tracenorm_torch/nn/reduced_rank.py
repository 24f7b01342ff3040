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
from tracenorm_torch.runtime.devices import as_device
from tracenorm_torch.runtime.kernels import product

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
        self.weight = linear.weight.to(as_device(linear.weight.device), torch.float64)  # (k, d)
        self.bias = None if linear.bias is None else linear.bias.double()
        self.class_weights = None if softmax_inputs is None else _weigh_classes(linear, softmax_inputs)
        self.root = torch.linalg.qr(self.apply(self.weight), mode="r").R  # T

    def apply(self, errors: Tensor) -> Tensor:
        """M @ errors, for errors (k, m)."""
        if self.class_weights is None:
            return errors
        return (errors - self.class_weights @ errors).mul_(self.class_weights.sqrt()[:, None])


class ReducedRankRegression:
    """The best layers of every rank for some inputs (n, d), and their relative errors there and on other inputs."""

    def __init__(self, norm: OutputNorm, inputs: Tensor) -> None:
        self._norm = norm
        weight = norm.weight
        rows = as_matrix(inputs, "the layer's input", device=weight.device)
        total = torch.stack([part.sum(0, dtype=weight.dtype) for _, part in rows.blocks()]).sum(0)
        self._mean = total * (norm.bias is not None) / len(inputs)  # without a bias, the weights must carry the mean
        root = self.summarise(inputs)[:, :-1]  # R

        U, values, Vh = svd(placed(norm.root @ root.T))
        rank = int((values > torch.finfo(weight.dtype).eps ** _NOISE_EXPONENT * values[0]).sum())
        self.max_rank = rank
        self._directions = U[:, :rank].to(weight)
        self._left = norm.root.T @ self._directions
        self._right = weight @ (root.T @ (Vh[:rank].T / values[:rank].to(Vh)).to(weight))
        self._least_errors = _errors_by_rank(values[:rank].square(), values.new_zeros(1))

    def summarise(self, inputs: Tensor) -> Tensor:
        """A root, with d + 1 columns, of the second moments of [input − the fitted inputs' mean, 1]."""
        root = self._mean.new_zeros(0, len(self._mean) + 1)
        for _, part in as_matrix(inputs, "the layer's input", device=root.device).blocks():
            rows = nn.functional.pad(part - self._mean, (0, 1), value=1) / len(inputs) ** 0.5
            root = torch.linalg.qr(torch.cat([root, rows]), mode="r").R
        return root

    def list_errors(self, summary: Tensor) -> list[float]:
        """The relative error of the layer of each rank up to `max_rank`, on the inputs that are summarised."""
        outputs = self._norm.root @ summary[:, :-1].T
        along = self._directions.T @ outputs
        return _errors_by_rank(along.square().sum(1), (outputs - self._directions @ along).square().sum()[None])

    def get_least_error(self, rank: int) -> float:
        return self._least_errors[min(rank, self.max_rank)]

    def build_layer(self, rank: int, dtype: torch.dtype) -> LowRankLinear:
        """The best layer of at most this rank. Its factors' columns have equal norms, to suit half precision."""
        left, right = self._left[:, :rank], self._right[:, :rank]
        scales = (right.norm(dim=0) / left.norm(dim=0)).sqrt()
        weights = Factored(left * scales, right / scales)
        bias = None if self._norm.bias is None else self._find_bias(weights).to(dtype)
        return LowRankLinear(weights.left.to(dtype), weights.right.to(dtype), bias)

    def measure_error(self, layer: LowRankLinear, summary: Tensor) -> float:
        """The relative error of any layer, on the inputs that are summarised."""
        norm = self._norm
        weights = Factored(layer.left.to(norm.weight), layer.right.to(norm.weight))
        errors = (weights.to_dense().T - norm.weight) @ summary[:, :-1].T
        if layer.bias is not None:
            errors.addr_(layer.bias - self._find_bias(weights), summary[:, -1])
        spread = (norm.root @ summary[:, :-1].T).norm().clamp(min=torch.finfo(errors.dtype).tiny)
        return float(norm.apply(errors).norm() / spread)

    def _find_bias(self, weights: Factored) -> Tensor:
        """The one that keeps the mean output."""
        return self._norm.bias + self._norm.weight @ self._mean - weights.T @ self._mean


def _errors_by_rank(squares: Tensor, beyond: Tensor) -> list[float]:
    """From the outputs' squares along each direction (r,), and along none of them (1,)."""
    left_out = torch.cat([squares, beyond]).flip(0).cumsum(0).flip(0)
    return (left_out / left_out[0].clamp(min=torch.finfo(left_out.dtype).tiny)).sqrt().tolist()


def _weigh_classes(linear: nn.Linear, inputs: Tensor) -> Tensor:
    """Each class's mean probability, mixed with an even share."""
    sample = inputs[:: math.ceil(len(inputs) / _PROBABILITY_ROWS)]
    weight = linear.weight.float()
    bias = None if linear.bias is None else linear.bias.float()
    parts = (product(rows.to(weight), weight.T, bias).softmax(1).sum(0) for rows in sample.split(_ROWS_AT_ONCE))
    totals = torch.stack(list(parts)).sum(0, dtype=torch.float64)
    return (1 - _UNIFORM_SHARE) * totals / totals.sum() + _UNIFORM_SHARE / len(totals)
