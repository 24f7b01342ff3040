"""Sorted rows of two values make every rounding error fall the same way."""

import numpy as np
import torch

from tracenorm_torch.features import GaussianMixture, fisher_vectors

ROWS = 600_000
POINTS = np.where(np.arange(ROWS) < ROWS // 3, 0.1, 1.3).astype(np.float32)[:, None]


def test_one_gaussian_has_the_datas_own_moments():
    mixture = GaussianMixture.fit(POINTS, 1, max_iter=1)
    np.testing.assert_allclose(mixture.means.item(), POINTS.mean(dtype=np.float64), rtol=2e-5)
    np.testing.assert_allclose(mixture.variances.item(), POINTS.var(dtype=np.float64), rtol=2e-5)


def test_a_huge_set_has_the_gradients_of_the_formula():
    exact = POINTS.astype(np.float64)
    expected = torch.tensor([[exact.mean(), (exact**2 - 1).mean() / 2**0.5]], dtype=torch.float32)
    found = fisher_vectors([POINTS], GaussianMixture([1.0], [[0.0]], [[1.0]]), power=1, normalize=False)
    torch.testing.assert_close(found, expected, atol=5e-5, rtol=0)
