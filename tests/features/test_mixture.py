import numpy as np
import pytest
import torch
from sklearn import mixture as reference

from tracenorm_torch.features import GaussianMixture


def clusters(seed, count=3000, components=5, dim=6):
    random = np.random.default_rng(seed)
    means, deviations = random.normal(0, 3, (components, dim)), random.uniform(0.5, 1.5, (components, dim))
    owners = random.integers(components, size=count)
    return means[owners] + deviations[owners] * random.normal(size=(count, dim))


def test_the_likelihood_of_given_parameters_is_scikit_learns():
    points = clusters(0)
    theirs = reference.GaussianMixture(5, covariance_type="diag", random_state=0).fit(points)
    ours = GaussianMixture(theirs.weights_, theirs.means_, theirs.covariances_)
    np.testing.assert_allclose(ours.log_likelihood(points), theirs.score_samples(points), rtol=1e-10)


@pytest.mark.parametrize("seed", range(4))
def test_em_reaches_scikit_learns_likelihood(seed):
    points = clusters(seed)
    theirs = reference.GaussianMixture(5, covariance_type="diag", tol=1e-6, n_init=3, random_state=0).fit(points)
    ours = GaussianMixture.fit(points.astype(np.float32), 5, tol=1e-6)
    assert ours.log_likelihood(points).mean() == pytest.approx(theirs.score(points), abs=1e-3)


def test_a_large_offset_costs_no_accuracy_in_float32():
    points = clusters(0).astype(np.float32)
    near, far = GaussianMixture.fit(points, 5), GaussianMixture.fit(points + 1000, 5)
    torch.testing.assert_close(far.log_likelihood(points + 1000), near.log_likelihood(points), atol=5e-3, rtol=0)


@pytest.mark.parametrize("points", [np.ones((50, 3)), np.repeat(np.eye(3), 20, axis=0)], ids=["one", "three"])
def test_fewer_distinct_points_than_components_give_a_finite_mixture(points):
    assert GaussianMixture.fit(points.astype(np.float32), 8).log_likelihood(points).isfinite().all()


def test_a_seed_repeats_the_fit_and_leaves_global_state_alone():
    state = torch.get_rng_state()
    assert torch.equal(GaussianMixture.fit(clusters(0), 9).means, GaussianMixture.fit(clusters(0), 9).means)
    assert torch.equal(torch.get_rng_state(), state)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="at least as many points"):
        GaussianMixture.fit(np.eye(3), 4)
    with pytest.raises(ValueError, match="NaN or infinity in row 1"):
        GaussianMixture.fit([[0.0], [np.nan]], 1)
    with pytest.raises(ValueError, match="positive weights and variances"):
        GaussianMixture([1.0], [[0.0]], [[0.0]])


def test_em_on_a_gpu_syncs_once_a_step_and_uploads_nothing_more(gpu):
    points = torch.tensor(clusters(0), dtype=torch.float32).cuda()
    costs = []
    for steps in (2, 12):
        before = np.array([gpu.syncs, gpu.upload_bytes])
        assert GaussianMixture.fit(points, 20, tol=0, max_iter=steps).means.is_cuda
        costs.append([gpu.syncs, gpu.upload_bytes] - before)
    assert (costs[1] - costs[0] <= [10, 0]).all()
