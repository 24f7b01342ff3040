import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

import tracenorm_torch as tn


def planted(rows=120, columns=90, rank=3, size=10.0, dtype=torch.float32):
    generator = torch.Generator().manual_seed(0)
    left, right, outliers = (
        torch.randn(shape, generator=generator, dtype=dtype)
        for shape in ((rows, rank), (rank, columns), (rows, columns))
    )
    return left @ right, size * outliers * (torch.rand(rows, columns, generator=generator) < 0.05)


def error(split, truth):
    return float((split.low_rank.to_dense().cpu().double() - truth).norm() / truth.double().norm())


@pytest.mark.parametrize("size", [0.1, 10, 1e4])
@pytest.mark.parametrize("shape", [(120, 90), (40, 300)])
def test_defaults_recover_a_planted_matrix_whatever_the_outliers_size(shape, size):
    low_rank, sparse = planted(*shape, rank=2, size=size)
    split = tn.robust_pca(low_rank + sparse, seed=0)
    assert split.converged and split.gap <= 1e-3 and split.rank == 2
    assert split.lam == pytest.approx(max(shape) ** -0.5)
    assert error(split, low_rank) <= 1e-4
    assert (split.sparse - sparse).norm() <= 1e-4 * low_rank.norm() + 1e-6 * sparse.norm()
    assert (split.sparse[sparse == 0] != 0).sum() <= 2


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_the_split_scales_with_the_matrix(scale):
    low_rank, sparse = planted()
    split = tn.robust_pca((low_rank + sparse) * scale, seed=0)
    assert error(split, low_rank * scale) <= 1e-4
    optimum = torch.linalg.svdvals(low_rank).sum() + split.lam * sparse.abs().sum()
    assert split.lower_bound <= scale * optimum.item() * (1 + 1e-6) <= split.objective * (1 + 2e-6)


@pytest.mark.parametrize("svd", ["randomized", "exact"])
def test_a_tight_tol_in_float64_recovers_more_digits(svd):
    low_rank, sparse = planted(dtype=torch.float64)
    assert error(tn.robust_pca(low_rank + sparse, tol=1e-8, svd=svd, seed=0), low_rank) <= 1e-9


@pytest.mark.parametrize("as_masked_array", [False, True])
def test_missing_entries_are_filled_in_whatever_they_hold(as_masked_array):
    low_rank, sparse = planted()
    mask = torch.rand(120, 90, generator=torch.Generator().manual_seed(1)) < 0.7
    matrix = (low_rank + sparse).masked_fill(~mask, torch.nan)
    if as_masked_array:
        split = tn.robust_pca(np.ma.masked_invalid(matrix.numpy()), seed=0)
    else:
        split = tn.robust_pca(matrix, mask=mask, seed=0)
    assert error(split, low_rank) <= 1e-4
    assert not split.sparse[~mask].any() and matrix[~mask].isnan().all()


def test_the_bounds_enclose_cvxpys_optimum_at_every_stopping_point():
    cvxpy = pytest.importorskip("cvxpy")
    rng = np.random.default_rng(0)
    matrix, mask, variable = rng.normal(size=(12, 8)), rng.random((12, 8)) < 0.8, cvxpy.Variable((12, 8))
    cost = cvxpy.normNuc(variable) + 0.35 * cvxpy.sum(cvxpy.abs(cvxpy.multiply(mask, matrix - variable)))
    optimum = cvxpy.Problem(cvxpy.Minimize(cost)).solve(solver="CLARABEL")
    with pytest.warns(tn.ConvergenceWarning, match="max_iter"):
        splits = [tn.robust_pca(matrix, mask=mask, lam=0.35, max_iter=count, seed=0) for count in (0, 2, 8)]
    splits.append(tn.robust_pca(matrix, mask=mask, lam=0.35, tol=1e-5, seed=0))
    for split in splits:
        low_rank = split.low_rank.to_dense().numpy()
        assert split.objective == pytest.approx(
            np.linalg.norm(low_rank, "nuc") + 0.35 * np.abs(matrix - low_rank)[mask].sum(), rel=1e-10
        )
        assert 0 < split.lower_bound <= optimum * (1 + 1e-7) and optimum <= split.objective * (1 + 1e-7)
    assert [split.converged for split in splits] == [False, False, False, True] and splits[-1].rank > 0


@pytest.mark.parametrize(
    ("matrix", "rank"),
    [
        (torch.zeros(9, 7), 0),
        (torch.ones(40, 50, dtype=torch.int64), 1),
        (scipy.sparse.eye(50, format="csr"), 0),
        (torch.tensor([[1.0, -2, 3]]), 0),
    ],
)
def test_a_matrix_that_is_all_one_part_comes_back_whole(matrix, rank):
    split = tn.robust_pca(matrix, lam=0.2, seed=0)
    dense = tn.linalg.as_operator(matrix).to_dense()
    assert split.converged and split.rank == rank
    assert_close(split.low_rank.to_dense() if rank else split.sparse, dense)
    assert not (rank and split.sparse.any())


@pytest.mark.parametrize("frames", [60, 160])
def test_a_noisy_video_whose_spectrum_is_flat_at_the_threshold_converges(frames):
    generator = torch.Generator().manual_seed(0)
    scene = torch.linspace(0.7, 1, frames)[:, None] * torch.rand(400, generator=generator)
    video = scene + 0.01 * torch.randn(frames, 400, generator=generator)
    split = tn.robust_pca(video, lam=0.6 / 20, seed=0)
    assert split.converged and error(split, scene) < 0.01


@pytest.mark.parametrize("shape", [(100, 20), (3, 400), (50, 1)])
@pytest.mark.parametrize(("dtype", "observed"), [(np.float64, 1), (np.float32, 0.8)])
def test_thin_matrices_of_noise_converge(shape, dtype, observed):
    rng = np.random.default_rng(0)
    split = tn.robust_pca(rng.normal(size=shape).astype(dtype), mask=rng.random(shape) < observed, seed=0)
    assert split.converged
    assert split.iterations < 200


def test_a_tall_float32_table_is_certified_around_cvxpys_optimum():
    cvxpy = pytest.importorskip("cvxpy")
    matrix, variable = np.random.default_rng(0).normal(size=(24, 2)).astype(np.float32), cvxpy.Variable((24, 2))
    cost = cvxpy.normNuc(variable) + 24**-0.5 * cvxpy.sum(cvxpy.abs(matrix - variable))
    optimum = cvxpy.Problem(cvxpy.Minimize(cost)).solve(solver="CLARABEL")
    split = tn.robust_pca(matrix, seed=0)
    assert 0.999 * optimum <= split.lower_bound <= optimum * (1 + 1e-7)


def test_zero_tol_ends_on_a_stall_with_a_close_bound():
    low_rank, sparse = planted(40, 30, 1)
    with pytest.warns(tn.ConvergenceWarning, match="stalled"):
        split = tn.robust_pca(low_rank + sparse, tol=0, seed=0)
    assert split.gap <= 1e-3 and error(split, low_rank) <= 1e-5


def test_it_runs_on_a_gpu_with_few_syncs_and_uploads(gpu):
    low_rank, sparse = planted()
    split = tn.robust_pca((low_rank + sparse).numpy(), device="cuda", seed=0)
    assert gpu.syncs <= 14 * split.iterations and gpu.upload_bytes <= low_rank.nbytes + 15_000 * split.iterations
    assert split.sparse.is_cuda and error(split, low_rank) <= 1e-4


@pytest.mark.parametrize(
    ("matrix", "keywords", "message"),
    [
        (torch.tensor([[1, 2], [3, torch.nan]]), {}, "NaN or infinity in row 1.*mask"),
        (torch.tensor([[1, 2], [3, torch.inf]]), {"mask": torch.eye(2)}, "row 1"),
        (torch.ones(0, 3), {}, "no rows"),
        (torch.eye(2), {"mask": torch.ones(2, 3)}, "shape"),
        (torch.eye(2), {"mask": torch.zeros(2, 2)}, "no entry"),
        (torch.eye(2), {"mask": torch.full((2, 2), 0.5)}, "only True"),
        (torch.eye(2), {"lam": 0}, "lam"),
        (torch.eye(2), {"svd": "full"}, "svd"),
        (torch.eye(300), {"memory_budget": "1MB"}, "memory_budget"),
    ],
)
def test_bad_input_is_named(matrix, keywords, message):
    with pytest.raises(ValueError, match=message):
        tn.robust_pca(matrix, **keywords)
