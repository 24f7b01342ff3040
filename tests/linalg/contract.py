"""What each public method promises, checked against the dense matrix.

A check takes the matrix in any layout, its dense float64 form, a function that turns a result with a row for each
row of A into the whole float64 matrix on the host, and the placement keywords.
"""

import torch
from torch.testing import assert_close

import tracenorm_torch as tn
from tests.linalg.spectra import assert_orthonormal, norm

RANK = 5


def host(tensor):
    return tensor.cpu().double()


def check_triplets(result, dense, whole, rtol):
    U, S, Vh = whole(result.U), host(result.S), host(result.Vh)
    values = torch.linalg.svdvals(dense)
    assert_close(S, values[:RANK], rtol=rtol, atol=2e-6 * values[0])
    assert_orthonormal(U.float())
    assert_orthonormal(Vh.T.float())
    assert norm(dense - (U * S) @ Vh) <= 1.01 * values[RANK] + 1e-5 * values[0]


def check_basis(basis, dense, allowed):
    assert_orthonormal(basis.float())
    assert norm(dense - basis @ (basis.T @ dense)) <= allowed + 1e-5 * norm(dense)


def check_qr(result, dense, whole, factor):
    Q, R, order = whole(result.Q), host(result.R), result.order.cpu()
    values = torch.linalg.svdvals(dense)
    assert_orthonormal(Q.float())
    assert R.shape == (RANK, dense.shape[1]) and torch.equal(R, R.triu())
    assert sorted(order.tolist()) == list(range(dense.shape[1]))
    assert norm(dense[:, order] - Q @ R) <= factor * values[RANK] + 1e-5 * values[0]


def lanczos_svd(A, dense, whole, **placement):
    result = tn.linalg.svd(A, RANK, tol=1e-5, method="lanczos", seed=0, **placement)
    assert result.converged
    check_triplets(result, dense, whole, 1e-5)


def exact_svd(A, dense, whole, **placement):
    check_triplets(tn.linalg.svd(A, RANK, method="exact", **placement), dense, whole, 1e-5)


def gaussian_svd(A, dense, whole, **placement):
    check_triplets(tn.linalg.randomized_svd(A, RANK, seed=0, **placement), dense, whole, 1e-3)


def srft_svd(A, dense, whole, **placement):
    check_triplets(tn.linalg.randomized_svd(A, RANK, sketch="srft", seed=0, **placement), dense, whole, 1e-3)


def range_finder(A, dense, whole, **placement):
    basis = whole(tn.linalg.range_finder(A, RANK, seed=0, **placement))
    assert basis.shape[1] == min(RANK + 10, *dense.shape)
    check_basis(basis, dense, torch.linalg.svdvals(dense)[RANK])


def adaptive_range_finder(A, dense, whole, **placement):
    basis = whole(tn.linalg.adaptive_range_finder(A, 0.01, seed=0, **placement))
    assert basis.shape[1] <= (torch.linalg.svdvals(dense) > 0.005 * norm(dense)).sum()
    check_basis(basis, dense, 0.01 * norm(dense))


def partial_qr(A, dense, whole, **placement):
    check_qr(tn.linalg.partial_qr(A, RANK, seed=0, **placement), dense, whole, 1.01)


def pivoted_qr(A, dense, whole, **placement):
    check_qr(tn.linalg.pivoted_qr(A, RANK, **placement), dense, whole, 4)


def row_extraction(A, dense, whole, **placement):
    rows, weights = tn.linalg.row_extraction(A, RANK, seed=0, **placement)
    rows, weights, values = rows.cpu(), whole(weights), torch.linalg.svdvals(dense)
    assert_close(weights[rows], torch.eye(RANK).double(), rtol=0, atol=1e-5)
    assert weights.abs().max() < 2
    assert norm(dense - weights @ dense[rows]) <= (1 + norm(weights)) * (1.01 * values[RANK] + 1e-6 * values[0])


def thresholding(A, dense, whole, **placement):
    U, S, Vh = torch.linalg.svd(dense, full_matrices=False)
    level = float(S[RANK - 1] + S[RANK] + 1e-4 * S[0]) / 2
    result = tn.linalg.singular_value_threshold(A, level, seed=0, **placement)
    assert result.rank == (level < S).sum()
    assert (whole(result.left) @ host(result.right).T - (U * (S - level).clamp(min=0)) @ Vh).norm() <= 2e-5 * S[0]


CHECKS = [
    lanczos_svd,
    exact_svd,
    gaussian_svd,
    srft_svd,
    range_finder,
    adaptive_range_finder,
    partial_qr,
    pivoted_qr,
    row_extraction,
    thresholding,
]
