"""Sums over rows, with products that round as badly as a GPU's may."""

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import tracenorm_torch as tn
from tracenorm_torch.linalg.operators.centered import column_moments
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.runtime.summation import RowSum, row_product

ROWS = 300_001
LAYOUTS = {
    "dense": lambda X: as_matrix(X),
    "sparse": lambda X: as_matrix(scipy.sparse.csr_array(X)),
    "streamed": lambda X: tn.linalg.as_operator([X[:1000], X[1000:]]),
}


class OneAccumulator(TorchDispatchMode):
    """float32 products that add their terms one by one."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name = operation.overloadpacket.__name__
        if name not in ("mm", "bmm", "addmm_") or args[0].dtype != torch.float32 or args[0].is_sparse_csr:
            return operation(*args, **(kwargs or {}))
        if not args[-1].numel():
            return operation(*args, **(kwargs or {}))
        terms = args[-2].numpy()[..., None] * args[-1].numpy()[..., None, :, :]
        found = torch.from_numpy(np.cumsum(terms, -2, dtype=np.float32)[..., -1, :].copy())
        return args[0].add_(found) if name == "addmm_" else found


def test_one_accumulator_loses_digits_that_pieces_keep():
    a, b = torch.full((ROWS, 2), 0.1), torch.full((ROWS, 3), 0.7)
    exact = a.double().T @ b.double()
    with OneAccumulator():
        plain, in_pieces = a.T @ b, row_product(a, b)
    assert (plain / exact - 1).abs().min() > 5e-4
    assert (in_pieces / exact - 1).abs().max() < 1e-5


def test_very_many_terms_are_added_in_float64():
    total, term = RowSum(torch.zeros(()), 1), torch.tensor([0.1])
    for _ in range(20_000):
        total.add(term)
    assert float(total.total()) == pytest.approx(20_000 * float(term), rel=3e-7)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_moments_are_accurate_whatever_the_mean_and_the_order(layout):
    random = np.random.default_rng(0)
    noise = np.sort(random.normal(size=ROWS))
    X = np.c_[2019 + (3 * noise).round(), 1.7e9 + 3600 * noise, noise > 1, np.full(ROWS, 1e5 + 0.1)].astype("f4")
    with OneAccumulator():
        mean, variance = column_moments(LAYOUTS[layout](X), torch.full((ROWS,), 1 / ROWS))
    exact = X.astype("f8")
    assert (np.abs(mean.numpy() - exact.mean(0)) <= 1e-5 * exact.std(0) + 1e-6).all()
    np.testing.assert_allclose(variance, exact.var(0), rtol=2e-6, atol=1e-12)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("mean", [2e3, 1e6])
def test_centred_singular_values_ignore_a_large_mean(layout, mean):
    random = np.random.default_rng(0)
    X = (random.random((6000, 40)) < 0.03).astype("f4")
    X[:, -1] = mean + random.normal(size=len(X))
    exact = np.linalg.svd(X - X.mean(0, dtype="f8"), compute_uv=False)[:3]
    np.testing.assert_allclose(tn.linalg.svd(LAYOUTS[layout](X), 3, center=True, seed=0).S, exact, rtol=1e-4)
