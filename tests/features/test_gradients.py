import numpy as np
import pytest
import torch
from skimage.feature import fisher_vector
from sklearn import mixture as reference

from tracenorm_torch.features import DescriptorEncoder, GaussianMixture, fisher_vectors, load_encoder

K, D = 6, 5
RANDOM = np.random.default_rng(0)
SETS = [RANDOM.normal(size=(count, D)) * [3, 2, 1, 1, 0.5] + 5 for count in (40, 1, 300, 17, 300)]


def as_ours(theirs):
    return GaussianMixture(theirs.weights_, theirs.means_, theirs.covariances_)


def scikit_image_vector(descriptors, mixture):
    """It puts K weight terms first, and gives the variance block the opposite sign."""
    return fisher_vector(descriptors, mixture)[K:] * np.repeat([1, -1], K * D)


def improved(vectors):
    roots = np.sign(vectors) * np.sqrt(np.abs(vectors))
    return roots / np.linalg.norm(roots, axis=1, keepdims=True)


@pytest.fixture(scope="module")
def fitted():
    return reference.GaussianMixture(K, covariance_type="diag", random_state=0).fit(np.concatenate(SETS))


def test_gradients_agree_with_scikit_image(fitted):
    expected = np.stack([scikit_image_vector(one, fitted) for one in SETS])
    plain = fisher_vectors(SETS, as_ours(fitted), power=1, normalize=False, dtype=torch.float64)
    np.testing.assert_allclose(plain, expected, atol=1e-10)
    np.testing.assert_allclose(fisher_vectors(SETS, as_ours(fitted)), improved(expected), atol=1e-4)


def test_sets_longer_than_a_batch_agree_with_scikit_image():
    sets = [np.random.default_rng(count).normal(size=(count, 64)) + 100 for count in (20_000, 3000, 2500)]
    theirs = reference.GaussianMixture(32, covariance_type="diag", tol=1, random_state=0).fit(sets[2])
    expected = np.stack([fisher_vector(one, theirs)[32:] * np.repeat([1, -1], 32 * 64) for one in sets])
    np.testing.assert_allclose(fisher_vectors(sets, as_ours(theirs), power=1, normalize=False), expected, atol=1e-4)


def test_the_encoder_agrees_with_scikit_image_for_the_same_mixture():
    encoder = DescriptorEncoder.fit([np.c_[one, one[:, :2] ** 2 / 20] for one in SETS], components=K, descriptor_dim=D)
    book, theirs = encoder.codebook, reference.GaussianMixture(K, covariance_type="diag")
    theirs.weights_, theirs.means_, theirs.covariances_ = (
        part.double().numpy() for part in vars(book.mixture).values()
    )
    theirs.precisions_cholesky_ = theirs.covariances_**-0.5
    sets = [np.c_[one, one[:, :2] ** 2 / 20] for one in SETS]
    expected = np.stack([scikit_image_vector((one - book.centre.numpy()) @ book.axes.numpy(), theirs) for one in sets])
    np.testing.assert_allclose(encoder.encode(sets), improved(expected), atol=2e-4)


def test_pca_keeps_the_directions_of_most_variance():
    axes = DescriptorEncoder.fit(SETS, components=2, descriptor_dim=2).codebook.axes
    np.testing.assert_allclose(axes, np.eye(D)[:, :2], atol=0.1)


def test_a_stack_equals_a_list_and_empty_sets_give_zeros(fitted):
    stack = torch.tensor(np.stack([SETS[2], SETS[4]]))
    listed = fisher_vectors([SETS[2], None, SETS[4], np.empty((0, D))], as_ours(fitted))
    torch.testing.assert_close(fisher_vectors(stack, as_ours(fitted)), listed[[0, 2]])
    assert not listed[[1, 3]].any()
    assert not fisher_vectors([None], as_ours(fitted)).any()


@pytest.mark.parametrize(
    ("sets", "cause"),
    [([SETS[0], SETS[0] * np.nan], "set 1 .* NaN"), ([SETS[0][:, :3]], "length 3, where 5"), (SETS[0], "a list of")],
)
def test_bad_descriptors_are_refused(fitted, sets, cause):
    with pytest.raises(ValueError, match=cause):
        fisher_vectors(sets, as_ours(fitted))


def test_a_saved_encoder_gives_the_same_vectors(tmp_path):
    encoder = DescriptorEncoder.fit(SETS, components=3)
    encoder.save(tmp_path / "encoder.safetensors")
    assert torch.equal(load_encoder(tmp_path / "encoder.safetensors").encode(SETS), encoder.encode(SETS))


def test_a_gpu_encodes_the_same_with_one_sync(gpu):
    encoder = DescriptorEncoder.fit(SETS, components=3, device="cuda")
    sets = [torch.tensor(one).cuda() for one in SETS]
    encoder.encode(sets)
    syncs, uploaded = gpu.syncs, gpu.upload_bytes
    vectors = encoder.encode(sets)
    assert gpu.syncs - syncs <= 2
    assert gpu.upload_bytes - uploaded <= 16 * len(sets)
    torch.testing.assert_close(vectors.cpu(), encoder.to("cpu").encode(SETS), atol=1e-3, rtol=0)
