import struct
import zlib

import numpy as np
import pytest
import torch
from PIL import Image, ImageOps

from tests.pictures import cut_short, stripes
from tracenorm_torch.io.images.decoding import UnreadableImage, open_image
from tracenorm_torch.runtime.threads import in_parallel

RGB = stripes(0.3, np.random.default_rng(0), 40, 56)
GREY = RGB[:, :, 0]


def read_image(path):
    return np.array(open_image(path).convert("RGB"))


def distance(found, expected):
    return np.abs(found.astype(float) - np.atleast_3d(expected)).mean()


def png_claiming(path, width, height):
    Image.new("1", (1, 1)).save(path)
    content = bytearray(path.read_bytes())
    content[16:24] = struct.pack(">II", width, height)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    path.write_bytes(content)
    return path


@pytest.mark.parametrize(
    ("mode", "name"),
    [("P", "a.png"), ("P", "a.gif"), ("RGBA", "a.png"), ("CMYK", "a.JPEG"), ("CMYK", "a.tif"), ("RGB", "a.webp")],
)
def test_colour_modes_are_close_to_the_rgb_copy(tmp_path, mode, name):
    image = Image.fromarray(RGB)
    (image.quantize() if mode == "P" else image.convert(mode)).save(tmp_path / name, quality=98)
    assert distance(read_image(tmp_path / name), RGB) < 5


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.pgm"])
@pytest.mark.parametrize("grey", [GREY, GREY // 200], ids=["bright", "dark"])
def test_sixteen_bit_files_are_scaled_and_not_clipped(tmp_path, name, grey):
    Image.fromarray(grey.astype(np.uint16) * 257).save(tmp_path / name)
    assert distance(read_image(tmp_path / name), grey) == 0


@pytest.mark.parametrize("values", [GREY / np.float32(255), GREY.astype(np.float32), GREY.astype(np.int32) * 257])
def test_32_bit_files_match_the_8_bit_copy(tmp_path, values):
    Image.fromarray(values).save(tmp_path / "a.tif")
    assert distance(read_image(tmp_path / "a.tif"), GREY) == 0


@pytest.mark.parametrize("mode", ["RGBA", "LA"])
def test_ink_on_a_transparent_ground_lies_on_white(tmp_path, mode):
    ink = Image.new(mode, (56, 40))
    ink.putalpha(Image.fromarray(255 - GREY))
    ink.save(tmp_path / "a.png")
    assert distance(read_image(tmp_path / "a.png"), GREY) == 0


@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation_is_applied(tmp_path, name, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(RGB).save(tmp_path / name, exif=exif)
    with Image.open(tmp_path / name) as image:
        expected = np.asarray(ImageOps.exif_transpose(image))
    assert expected.shape[:2] == ((56, 40) if orientation > 4 else (40, 56))
    assert np.array_equal(read_image(tmp_path / name), expected)


def test_content_decides_the_format(tmp_path):
    Image.fromarray(RGB).save(tmp_path / "a.jpg", format="PNG")
    assert np.array_equal(read_image(tmp_path / "a.jpg"), RGB)


def test_postscript_is_never_handed_to_an_interpreter(tmp_path):
    Image.fromarray(RGB).save(tmp_path / "a.jpg", format="EPS")
    with pytest.raises(UnreadableImage, match="damaged, or not PNG"):
        read_image(tmp_path / "a.jpg")


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.bmp", "a.gif", "a.webp", "a.ppm"])
def test_a_truncated_file_is_named(tmp_path, name):
    Image.fromarray(RGB).save(tmp_path / name)
    cut_short(tmp_path / name)
    with pytest.raises(UnreadableImage, match=name):
        read_image(tmp_path / name)


def test_a_billion_pixels_are_refused_from_the_header(tmp_path):
    limit = Image.MAX_IMAGE_PIXELS
    with pytest.raises(UnreadableImage, match="32,000 x 32,000 pixels, and the limit is 500,000,000"):
        read_image(png_claiming(tmp_path / "a.png", 32_000, 32_000))
    assert limit == Image.MAX_IMAGE_PIXELS


def test_an_image_over_pillows_own_limit_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    Image.fromarray(RGB).save(tmp_path / "a.png")
    assert all(np.array_equal(pixels, RGB) for pixels in in_parallel(read_image, [tmp_path / "a.png"] * 50))
    assert Image.MAX_IMAGE_PIXELS == 100


def test_a_large_jpeg_is_decoded_small(tmp_path):
    Image.new("RGB", (800, 640)).save(tmp_path / "a.jpg")
    assert open_image(tmp_path / "a.jpg", least_side=150).size == (200, 160)


@pytest.mark.parametrize(
    "source", [RGB / 255, RGB.astype(np.int64), torch.tensor(RGB).permute(2, 0, 1), Image.fromarray(RGB)]
)
def test_images_in_memory_match_the_bytes(source):
    assert np.array_equal(open_image(source), RGB)


@pytest.mark.parametrize("pixels", [RGB.astype(float), RGB * np.nan, RGB[:0], RGB[:, :, :2], RGB[0, 0]])
def test_arrays_that_are_not_images_are_refused(pixels):
    with pytest.raises(ValueError, match="must"):
        open_image(pixels)


def test_parallel_work_keeps_its_order_and_reads_little_ahead():
    items = iter(range(1000))
    results = in_parallel(str, items)
    assert [next(results) for _ in range(50)] == list(map(str, range(50)))
    assert next(items) < 100
