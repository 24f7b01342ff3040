from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import tracenorm_torch as tn
from tests.pictures import striped_images, stripes
from tracenorm_torch.features import FisherEncoder, fisher_vectors, load_encoder
from tracenorm_torch.features.encoder_file import encoder_from_record
from tracenorm_torch.features.settings import FisherSettings
from tracenorm_torch.storage import Record

IMAGES = striped_images(6)
SMALL = {"components": 4, "descriptor_dim": 10}
FORMATS = Path(__file__).parents[1] / "formats"


@pytest.fixture(scope="module")
def encoder():
    return FisherEncoder.fit(IMAGES, pyramid="1x1,2x1", **SMALL)


def test_vectors_have_unit_length_and_their_nearest_neighbour_is_of_their_class(encoder):
    known, new = encoder.encode(IMAGES), encoder.encode(striped_images(4, seed=1))
    assert known.shape == (18, encoder.dim) == (18, 2 * 3 * 2 * 4 * 10)
    torch.testing.assert_close(known.norm(dim=1), torch.ones(18))
    assert torch.equal((new @ known.T).argmax(1) // 6, torch.arange(12) // 4)


def test_each_region_holds_the_fisher_vector_of_its_own_patches(encoder):
    grid, book = encoder.settings.grid, encoder.codebooks["sift"]
    pixels = torch.tensor(IMAGES[:1]).permute(0, 3, 1, 2) / 255
    positions = grid.positions(32, 32, pixels.device)
    points, is_top = book.project(grid.root_sift(pixels), positions)[0], positions[:, 0] < 0.5
    expected = fisher_vectors([points, points[is_top], points[~is_top]], book.mixture).flatten() / 6**0.5
    torch.testing.assert_close(encoder.encode(IMAGES[:1])[0, : len(expected)], expected, atol=2e-4, rtol=0)


def test_a_row_does_not_depend_on_the_sizes_of_its_neighbours(encoder):
    random = np.random.default_rng(0)
    mixed = [stripes(1, random, *shape) for shape in [(32, 32), (90, 40), (20, 64), (33, 31), (90, 41)]]
    mixed.insert(2, mixed[0][:, :, 0])
    alone = torch.cat([encoder.encode([image]) for image in mixed])
    torch.testing.assert_close(encoder.encode(mixed), alone, atol=1e-3, rtol=0)


def test_files_pillow_images_and_tensors_give_the_same_rows(encoder, tmp_path):
    Image.fromarray(IMAGES[0]).save(tmp_path / "a.png")
    tensor = torch.tensor(IMAGES[:1]).permute(0, 3, 1, 2) / 255
    for images in (tmp_path, tmp_path / "a.png", [str(tmp_path / "a.png")], Image.fromarray(IMAGES[0]), tensor):
        assert torch.equal(encoder.encode(images), encoder.encode(IMAGES[:1]))


@pytest.mark.parametrize("shape", [(32, 32), (5, 5), (1, 1), (1, 500)])
def test_blank_and_tiny_images_give_finite_vectors(encoder, shape):
    images = [np.zeros(shape, np.uint8), np.random.default_rng(0).integers(256, size=shape)]
    assert encoder.encode(images).isfinite().all()
    assert FisherEncoder.fit(images[:1], color=True, **SMALL).encode(images).isfinite().all()


def test_colour_is_used_only_if_the_images_have_it(encoder):
    assert encoder.settings.color
    assert not FisherEncoder.fit(IMAGES[:3, :, :, [0, 0, 0]], **SMALL).settings.color


@pytest.mark.parametrize(("side", "size"), [(5, 32), (28, 32), (100, 64), (200, 200), (4000, 256)])
def test_the_working_size_follows_the_images(side, size):
    assert FisherSettings.suited_to(side, True, {}).image_size == size


@pytest.mark.parametrize(
    "settings",
    [{"components": 0}, {"descriptor_dim": 97}, {"pyramid": "2"}, {"power": 0}, {"cell": 17}, {"image_size": 10**6}],
)
def test_a_bad_setting_is_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        FisherEncoder.fit(IMAGES, **settings)


def test_a_single_image_is_not_taken_for_a_stack(encoder):
    with pytest.raises(ValueError, match="Put a single image in a list"):
        encoder.encode(IMAGES[0])


def test_a_seed_repeats_the_fit(encoder):
    again, other = (FisherEncoder.fit(IMAGES, pyramid="1x1, 2x1", seed=seed, **SMALL) for seed in (0, 1))
    assert again.fingerprint() == encoder.fingerprint() != other.fingerprint()


def test_the_encoder_travels_in_the_model_file(encoder, tmp_path):
    model = tn.LowRankLinear(torch.ones(encoder.dim, 1), torch.ones(2, 1))
    model.encoder = encoder
    model.save(tmp_path / "model.safetensors")
    loaded = tn.load(tmp_path / "model.safetensors").encoder
    assert loaded.fingerprint() == encoder.fingerprint()
    assert torch.equal(loaded.encode(IMAGES), encoder.encode(IMAGES))


def test_a_model_with_an_encoder_takes_files_and_pillow_images(encoder, tmp_path):
    pictures, labels = [Image.fromarray(np.asarray(image)) for image in IMAGES], np.arange(len(IMAGES)) % 2
    paths = [tmp_path / f"{index:02}.png" for index in range(len(pictures))]
    for picture, path in zip(pictures, paths, strict=True):
        picture.save(path)
    model = tn.fit(encoder.encode(IMAGES), labels).model
    model.encoder, expected = encoder, model.predict_proba(encoder.encode(IMAGES).numpy())
    for images in (pictures, paths, np.array(paths, str), tmp_path):
        np.testing.assert_allclose(model.predict_proba(images), expected, atol=1e-4)
    assert model.predict(str(paths[1])).tolist() == model.predict(pictures[1]).tolist() == [expected[1].argmax()]
    assert tn.evaluate(model, paths, labels)["accuracy"] == np.mean(expected.argmax(1) == labels)


def test_a_codebook_that_does_not_fit_the_settings_is_refused(encoder):
    record = encoder.to_record()
    fields = record.fields | {"settings": record.fields["settings"] | {"components": 5}}
    with pytest.raises(ValueError, match="does not fit the settings"):
        encoder_from_record(Record(record.tensors, fields))


@pytest.mark.parametrize("version", [1, 2])
def test_an_encoder_of_each_format_still_gives_its_features(version):
    features = load_encoder(FORMATS / f"encoder-{version}.safetensors").encode(striped_images(1))
    np.testing.assert_allclose(features, np.load(FORMATS / "features-1/shard-00000.npy"), atol=5e-3)


def test_a_gpu_gets_bytes_and_is_never_waited_for(gpu):
    encoder = FisherEncoder.fit(IMAGES, pyramid="2x2", device="cuda", **SMALL)
    syncs, uploaded = gpu.syncs, gpu.upload_bytes
    features = encoder.encode(IMAGES)
    assert gpu.syncs == syncs
    assert gpu.upload_bytes - uploaded <= 1.01 * IMAGES.nbytes
    assert features.is_cuda
    torch.testing.assert_close(features.cpu(), encoder.to("cpu").encode(IMAGES), atol=2e-3, rtol=0)
