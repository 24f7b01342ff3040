"""A model from the class means, in closed form. It costs no pass over all the scores, so it suits very many classes."""

import math

import torch.nn.functional as F
from torch import Tensor

from tracenorm_torch.linalg.decompositions.power import starting_block
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.linalg.small import eigh, on_host, orthonormalize
from tracenorm_torch.matrix.risk.base import Point
from tracenorm_torch.matrix.risk.examples import ExampleRisk
from tracenorm_torch.runtime.kernels import product
from tracenorm_torch.runtime.randomness import generator_from
from tracenorm_torch.runtime.summation import group_sums, row_product

_WIDTH = 256  # of the subspace in which the means are taken
_SCALING_ROWS = 512
_SHRINKAGE = 0.1  # of the mean variance is added to that within the classes, which may have one row each


def from_class_means(risk: ExampleRisk, empty: Point, max_rank: int | None, seed: int) -> Point:
    """Linear discriminant analysis, with each mean shrunk by its own noise (Ioffe, 2006). `empty` is the null model."""
    processes, gradient, weights = risk.processes, risk.gradient(empty), risk.weights[:, None]
    basis = gradient.matmul(starting_block(gradient, min(_WIDTH, *risk.shape), generator_from(seed)))
    basis = processes.first(orthonormalize(gradient.matmul(gradient.rmatmul(orthonormalize(basis)))))
    rows, codes, count = risk.embed(basis), risk.codes, risk.shape[1]
    weighted = rows * weights
    moments = (group_sums(part, codes, count) for part in (weighted, weights, weights**2))
    sums, shares, squares, total = map(on_host, processes.sum_each(*moments, row_product(rows, weighted)))

    means, noise = (sums / shares).nan_to_num_(0), (squares / shares**2).nan_to_num_(1)  # 1 / a class's rows
    between, usual_noise = means.T @ sums, float((shares * noise).sum())
    within = (total - between) / max(1 - usual_noise, _SHRINKAGE)
    variances, axes = eigh(within)
    whitening = axes / (variances.clamp(min=0) + _SHRINKAGE * total.trace() / len(total) + 1e-300).sqrt()
    spreads, axes = eigh(whitening.T @ between @ whitening)
    edge = usual_noise * (1 + math.sqrt(len(total) / count)) ** 2  # of noise alone (Marchenko and Pastur, 1967)
    kept = (spreads > edge).nonzero()[:, 0].flip(0)[:max_rank]
    mixing, signal = whitening @ axes[:, kept], spreads[kept] - usual_noise
    right = (means @ mixing).mul_(signal / (signal + noise))
    if empty.bias is None:  # nothing can make up for their lengths
        right = F.normalize(right) * right.norm(dim=1).mean()
    mixing, right, offsets = (part.to(rows) for part in processes.agree((mixing, right, right.square().sum(1) / 2)))
    bias = None if empty.bias is None else empty.bias - offsets + offsets.mean()
    return Point(product(basis, mixing), right, bias, product(rows, mixing))


def penalised_means(
    risk: ExampleRisk, empty: Point, max_rank: int | None, seed: int, lam: float, ridge: float
) -> tuple[Factored, Tensor | None]:
    """That model as a start: with only the atoms that pay, and scaled to suit the penalty on a sample of the rows."""
    from scipy.optimize import minimize_scalar

    point, singular_values = from_class_means(risk, empty, max_rank, seed).recompress(risk.processes)
    rates = -on_host((risk.gradient(empty).matmul(point.right) * point.left).sum(0)) / singular_values
    if (paying := risk.processes.agree(int((rates > lam).sum()))) < point.rank:
        point, singular_values = from_class_means(risk, empty, paying, seed).recompress(risk.processes)
    sample, rows = risk.sample(_SCALING_ROWS)

    def scaled(factor: float) -> Point:
        bias = None if empty.bias is None or point.bias is None else empty.bias.lerp(point.bias, factor)
        return Point(point.left * factor, point.right, bias, point.embedded[rows] * factor)

    def objective(log_factor: float) -> float:
        values = singular_values * math.exp(log_factor)
        penalty = float(lam * values.sum() + ridge / 2 * values.square().sum())
        return float(sample.value(scaled(math.exp(log_factor)))) + penalty

    best = scaled(math.exp(minimize_scalar(objective, bounds=(-7, 2), options={"xatol": 0.05}).x))
    return best.weights, best.bias
