"""One contract for every layout of a data matrix, against its dense form."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

from tracenorm_torch.linalg.operators.centered import center_columns, column_moments
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.linalg.operators.low_precision import NearProducts
from tracenorm_torch.linalg.operators.streamed import Streamed
from tracenorm_torch.linalg.operators.views import TwoWay
from tracenorm_torch.runtime.kernels import full_precision, product

rng = np.random.default_rng(0)
ARRAY = (rng.integers(-5, 9, (41, 7)) * (rng.random((41, 7)) < 0.6)).astype(np.float32)
DENSE = torch.from_numpy(ARRAY.copy())


def memory_map(array, folder):
    np.save(folder / "x.npy", array)
    return np.load(folder / "x.npy", mmap_mode="r")


LAYOUTS = {
    "tensor": lambda a, _: torch.from_numpy(a).requires_grad_(),
    "fortran": lambda a, _: np.asfortranarray(a),
    "reversed": lambda a, _: a[::-1].copy()[::-1],
    "big-endian": lambda a, _: a.astype(">f4"),
    "bfloat16": lambda a, _: torch.from_numpy(a).bfloat16(),
    "frame": lambda a, _: pd.DataFrame(a),
    "scipy": lambda a, _: scipy.sparse.coo_matrix(a),
    "torch sparse": lambda a, _: torch.from_numpy(a).to_sparse(),
    "memmap": lambda a, folder: memory_map(a.astype(np.float16), folder),
    "shards": lambda a, _: Streamed([a[:10], a[:0], torch.from_numpy(a[10:]).bfloat16()]),
}


@pytest.mark.parametrize("device", ["cpu", "cuda"])
@pytest.mark.parametrize("budget", [None, 2000])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_products_rows_and_moments_equal_the_dense_ones(layout, budget, device, tmp_path, gpu):
    matrix = as_matrix(LAYOUTS[layout](ARRAY.copy(), tmp_path), budget=budget, device=device)
    right, left, rows = DENSE.T[:, :3] + 1, DENSE[:, :2] - 1, torch.tensor([40, 3, 3, 12])
    assert_close(matrix.matmul(right.to(device)).cpu(), DENSE @ right)
    assert_close(matrix.rmatmul(left.to(device)).cpu(), DENSE.T @ left)
    assert_close(matrix.take(rows).to_dense().cpu(), DENSE[rows])
    moments = column_moments(matrix, torch.full((41,), 1 / 41, device=device))
    scaled = center_columns(matrix, moments, moments.unit_scale())
    expected = (DENSE - DENSE.mean(0)) / DENSE.std(0, correction=0)
    assert_close(scaled.to_dense().cpu(), expected)
    assert_close(scaled.matmul(right.to(device)).cpu(), expected @ right, atol=1e-4, rtol=1e-5)
    assert_close(scaled.rmatmul(left.to(device)).cpu(), expected.T @ left, atol=1e-4, rtol=1e-5)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_first_bad_row_is_named(layout, bad, tmp_path):
    array = ARRAY.copy()
    array[[23, 30], 2] = bad
    with pytest.raises(ValueError, match="row 23"):
        as_matrix(LAYOUTS[layout](array, tmp_path), budget=2000)


def test_a_constant_column_has_no_variance_and_a_large_mean_costs_no_digits():
    data = torch.randn(5000, 3, generator=torch.Generator().manual_seed(0)) * torch.tensor([0, 1, 1]) + 1000.1
    weights = torch.full((5000,), 1 / 5000)
    assert column_moments(as_matrix(data), weights)[1][0] == 0
    matrix = center_columns(as_matrix(data), column_moments(as_matrix(data), weights))
    exact = (data.double() - data.double().mean(0)) @ torch.ones(3, 1).double()
    assert_close(matrix.matmul(torch.ones(3, 1)).double(), exact, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("flip_a", [False, True])
@pytest.mark.parametrize("flip_b", [False, True])
@pytest.mark.parametrize("width", [5, 64])
@pytest.mark.parametrize("has_bias", [False, True])
def test_the_fast_product_is_float32_accurate_in_any_layout(flip_a, flip_b, width, has_bias, monkeypatch):
    if width == 5:  # so that its branch runs on any processor
        monkeypatch.setattr("tracenorm_torch.runtime.kernels._is_thin_for_blas", lambda a, b: True)
    generator = torch.Generator().manual_seed(0)
    a, b = torch.randn(600, 300, generator=generator), torch.randn(300, width, generator=generator)
    bias = b[0] if has_bias else None
    with torch.autocast("cpu"), full_precision():
        result = product(a.T.contiguous().T if flip_a else a, b.T.contiguous().T if flip_b else b, bias)
    assert_close(result.double(), a.double() @ b.double() + has_bias * b[0], atol=1e-3, rtol=0)


@pytest.mark.parametrize("entries", [7, 100, 10**6])
def test_a_sparse_matrix_is_the_same_in_blocks_of_any_size(monkeypatch, entries):
    monkeypatch.setattr("tracenorm_torch.linalg.operators.sparse._BLOCK_ENTRIES", entries)
    random = np.random.default_rng(entries)
    X = random.normal(size=(90, 6)) * (random.random((90, 6)) < [0.3, 0, 1, 0.9, 0.1, 0.5])
    X[40:60, [0, 3, 4, 5]] = 0
    matrix, flipped = as_matrix(scipy.sparse.csr_array(X)), scipy.sparse.csr_array(X.T)
    for ours, theirs in zip(("starts", "columns", "values"), ("indptr", "indices", "data"), strict=True):
        np.testing.assert_array_equal(getattr(matrix.transposed, ours), getattr(flipped, theirs))
    shift, weights = np.array([0, 2.0, 0, -1, 0, 0]), random.dirichlet(np.ones(90))
    np.testing.assert_array_equal(matrix.shifted(torch.tensor(shift)).to_dense(), X - shift)
    sums, squares = matrix.local_moments_about(torch.tensor(weights), torch.tensor(shift))
    np.testing.assert_allclose([sums, squares], [weights @ (X - shift), weights @ (X - shift) ** 2], atol=1e-13)


@pytest.mark.parametrize("step", [1.0, 1e-3])
def test_near_products_err_by_a_share_of_the_change(step):
    generator = torch.Generator().manual_seed(0)
    X, first, move = (torch.randn(shape, generator=generator) for shape in [(500, 20), (520, 3), (520, 3)])
    near, later = NearProducts(as_matrix(X), first[:20], X @ first[:20]), first + step * move
    assert (near.matmul(later[:20]) - X @ later[:20]).norm() < 0.01 * step * (X @ move[:20]).norm()
    near.local_rmatmul(first[20:]).zero_()  # a caller may overwrite it
    assert (near.local_rmatmul(later[20:]) - X.T @ later[20:]).norm() < 0.01 * step * (X.T @ move[20:]).norm()


@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-5), (torch.bfloat16, 1e-2)])
def test_a_matrix_stored_both_ways_has_the_same_products(dtype, error):
    X, block = torch.randn(5000, 9, generator=torch.Generator().manual_seed(0)).split([6, 3], 1)
    matrix, true = TwoWay(as_matrix(X), dtype), X.double().T @ block.double()
    assert (matrix.rmatmul(block) - true).norm() <= error * true.norm()
    assert_close(matrix.matmul(block[:6]), X @ block[:6])
