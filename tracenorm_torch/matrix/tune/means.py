"""A model from the class means, in closed form. It costs no pass over all the scores, so it suits very many classes."""

import torch

from tracenorm_torch.linalg.decompositions.power import starting_block
from tracenorm_torch.linalg.small import eigh, on_host, orthonormalize
from tracenorm_torch.matrix.risk.base import Point
from tracenorm_torch.matrix.risk.examples import ExampleRisk
from tracenorm_torch.matrix.sparse_targets import as_codes
from tracenorm_torch.runtime.kernels import product
from tracenorm_torch.runtime.summation import group_sums, row_product

_WIDTH = 256  # of the subspace in which the means are taken
_SHRINKAGE = 0.1  # of the mean variance is added to that within the classes, which may have one row each


def from_class_means(risk: ExampleRisk, empty: Point, generator: torch.Generator) -> Point:
    """Linear discriminant analysis, with each mean shrunk by its own noise (Ioffe, 2006). `empty` is the null model."""
    processes, gradient, weights = risk.processes, risk.gradient(empty), risk.weights[:, None]
    basis = gradient.matmul(starting_block(gradient, min(_WIDTH, *risk.shape), generator))
    basis = processes.first(orthonormalize(gradient.matmul(gradient.rmatmul(orthonormalize(basis)))))
    rows, codes, count = risk.embed(basis), as_codes(risk.targets), risk.shape[1]
    weighted = rows * weights
    moments = (group_sums(part, codes, count) for part in (weighted, weights, weights**2))
    sums, shares, squares, total = map(on_host, processes.sum_each(*moments, row_product(rows, weighted)))

    means, noise = (sums / shares).nan_to_num_(0), (squares / shares**2).nan_to_num_(1)  # 1 / a class's rows
    between, usual_noise = means.T @ sums, float((shares * noise).sum())
    within = (total - between) / max(1 - usual_noise, _SHRINKAGE)
    variances, axes = eigh(within)
    whitening = axes / (variances.clamp(min=0) + _SHRINKAGE * total.trace() / len(total) + 1e-300).sqrt()
    spreads, axes = eigh(whitening.T @ between @ whitening)
    signal = spreads - usual_noise
    mixing, signal = (whitening @ axes)[:, signal > 0], signal[signal > 0]
    right = (means @ mixing).mul_(signal / (signal + noise))
    mixing, right, offsets = (part.to(rows) for part in processes.agree((mixing, right, right.square().sum(1) / 2)))
    bias = None if empty.bias is None else empty.bias - offsets + offsets.mean()
    return Point(product(basis, mixing), right, bias, product(rows, mixing))
