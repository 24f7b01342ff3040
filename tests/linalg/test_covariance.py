import torch
from torch.testing import assert_close

from tracenorm_torch.linalg.decompositions.covariance import Covariance
from tracenorm_torch.linalg.operators.rows import Dense


def test_a_sketch_as_wide_as_the_rank_solves_exactly():
    generator = torch.Generator().manual_seed(0)
    rows, mixing, block = (torch.randn(*shape, generator=generator).double() for shape in [(50, 5), (5, 30), (30, 3)])
    data, weights = rows @ mixing, torch.rand(50, generator=generator).double()
    shifts = torch.tensor([1.0, 64.0, 1.0], dtype=torch.float64)
    exact = torch.linalg.solve(data.T * weights @ data + shifts[:, None, None] * torch.eye(30), block.T).T
    assert_close(Covariance.sketched(Dense(data), weights, 8, generator).solve(block, shifts), exact, atol=1e-4, rtol=0)
