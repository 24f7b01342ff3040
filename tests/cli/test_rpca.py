from pathlib import Path

import numpy as np
import pytest
from PIL import Image

rng = np.random.default_rng(0)
BACKGROUND = rng.integers(20, 150, (12, 40, 3), dtype=np.uint8)
LOW_RANK = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 50))
MATRIX = LOW_RANK + 9 * (rng.random((60, 50)) < 0.04)


@pytest.fixture
def frames(tracenorm):
    Path("frames").mkdir()
    Path("frames/.DS_Store").write_text("not a frame")
    for index in range(20):
        frame = BACKGROUND.copy()
        frame[4:7, 2 * index : 2 * index + 2] = 255
        Image.fromarray(frame).save(f"frames/{index:02}.{'bmp' if index == 3 else 'png'}")


def pixels(path):
    with Image.open(path) as image:
        return np.asarray(image).astype(int)


def test_a_moving_object_is_parted_from_its_background(tracenorm, frames):
    report = tracenorm("rpca frames --out out --json").json
    assert report["converged"] and report["gap"] <= 1e-3 and report["rank"] == 1
    for index in (0, 3, 19):
        assert np.array_equal(pixels(f"out/background/{index:02}.png"), BACKGROUND)
        moving = np.zeros(BACKGROUND.shape, int)
        moving[4:7, 2 * index : 2 * index + 2] = 255
        assert np.array_equal(pixels(f"out/foreground/{index:02}.png"), (moving - BACKGROUND).clip(0))


def test_frames_can_be_grey_and_small_and_share_a_stem(tracenorm, frames):
    Image.fromarray(BACKGROUND[..., 0]).save("frames/03.png")
    assert tracenorm("rpca frames --out out --grey --max-side 20").code == 0
    assert len(list(Path("out/background").iterdir())) == 21
    assert pixels("out/foreground/03.bmp.png").shape == (6, 20)


def test_a_frame_of_another_size_is_named_before_anything_is_written(tracenorm, frames):
    Image.fromarray(BACKGROUND[:, :39]).save("frames/07.png")
    assert "07.png is 39 x 12 pixels" in tracenorm("rpca frames --out out").mistake
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("frames --out frames/out", "lies within"),
        ("frames --out frames.npy", "is a file"),
        ("frames/00.png --out out", "single frame"),
        ("frames --out out --nan-is-missing", "does not apply to frames"),
        ("frames.npy --out out --grey", "does not apply to a matrix"),
        ("nowhere --out out", "nowhere"),
        ("sparse.npy --out .", "would overwrite an input"),
    ],
)
def test_mistakes_get_one_plain_message(tracenorm, frames, line, message):
    np.save("frames.npy", MATRIX)
    np.save("sparse.npy", MATRIX)
    assert message in tracenorm(f"rpca {line}").mistake


@pytest.mark.parametrize("name", ["m.npy", "m.csv"])
def test_a_matrix_is_split_into_arrays(tracenorm, name):
    np.save("m.npy", MATRIX)
    np.savetxt("m.csv", MATRIX, delimiter=",")
    assert "rank 2" in tracenorm(f"rpca {name} --out out").out
    low_rank, sparse, left, right = (np.load(f"out/{part}.npy") for part in ("low_rank", "sparse", "left", "right"))
    for found, truth in ((low_rank, LOW_RANK), (left @ right.T, LOW_RANK), (low_rank + sparse, MATRIX)):
        np.testing.assert_allclose(found, truth, atol=2e-3)


@pytest.mark.parametrize("flag", ["--nan-is-missing", "--mask mask.npy"])
def test_nan_is_an_error_unless_it_is_declared_missing(tracenorm, flag):
    mask = np.random.default_rng(1).random(MATRIX.shape) < 0.85
    np.save("m.npy", np.where(mask, MATRIX, np.nan))
    np.save("mask.npy", mask)
    assert "m.npy has NaN or infinity in row 0" in tracenorm("rpca m.npy --out out").mistake
    assert tracenorm(f"rpca m.npy --out out {flag}").code == 0
    np.testing.assert_allclose(np.load("out/low_rank.npy"), LOW_RANK, atol=2e-3)


def test_only_a_whole_earlier_result_is_replaced_and_only_by_another(tracenorm, frames):
    np.save("matrix.npy", MATRIX)
    np.save("left.npy", [1])
    assert "left.npy is there already" in tracenorm("rpca matrix.npy --out .").mistake
    Path("background").mkdir()
    Image.fromarray(BACKGROUND).save("background/00.png")
    assert "background is there already" in tracenorm("rpca frames --out .").mistake
    codes = [tracenorm(f"rpca matrix.npy --out out --max-iter {steps}").code for steps in (1, 2, 0)]
    assert codes == [0, 0, 5]
    assert np.load("out/sparse.npy").any()
