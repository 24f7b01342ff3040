import itertools

import numpy as np
import pytest
import torch

from tracenorm_torch.features.local import Grid

IMAGE = torch.rand(1, 3, 30, 37, generator=torch.Generator().manual_seed(0))


def cell_means(maps, centre, cell):
    """The 16 cells of the patch at `centre`, a pixel at a time."""
    y, x = np.mgrid[: maps.shape[1], : maps.shape[2]] + 0.5
    for row, column in itertools.product(np.arange(4) - 1.5, repeat=2):
        cy, cx = np.clip(centre + cell * np.array([row, column]), 0, maps.shape[1:])
        window = np.maximum(cell - abs(y - cy), 0) * np.maximum(cell - abs(x - cx), 0)
        yield (maps * window).sum((1, 2)) / window.sum()


@pytest.mark.parametrize("grid", [Grid(4, 2, 1), Grid(3, 5, 1), Grid(6, 4, 1)])
def test_descriptors_follow_their_definition(grid):
    pixels = IMAGE[0].double().numpy()
    dy, dx = np.gradient(np.tensordot([0.299, 0.587, 0.114], pixels, 1))
    turns = (np.arctan2(dy, dx) * 4 / np.pi - np.arange(8)[:, None, None] + 4) % 8 - 4
    votes = np.hypot(dx, dy) * np.maximum(1 - abs(turns), 0)
    centres = grid.positions(30, 37, IMAGE.device).numpy() * [30, 37]
    sift, color = grid.root_sift(IMAGE)[0], grid.color_statistics(IMAGE)[0]
    for patch in (0, len(centres) // 2, len(centres) - 1):
        histogram = np.concatenate(list(cell_means(votes, centres[patch], grid.cell)))
        np.testing.assert_allclose(sift[patch], np.sqrt(histogram / (histogram.sum() + 0.05)), atol=1e-4)
        means, squares = (np.stack(list(cell_means(maps, centres[patch], grid.cell))) for maps in (pixels, pixels**2))
        np.testing.assert_allclose(color[patch], np.c_[means, np.sqrt(squares - means**2)].ravel(), atol=1e-4)


@pytest.mark.parametrize("grid", [Grid(4, 2, 3), Grid(1, 1, 2), Grid(15, 30, 16)])
def test_every_descriptor_has_a_position_inside_the_image(grid):
    positions, descriptors = grid.positions(30, 37, IMAGE.device), grid.root_sift(IMAGE)
    assert descriptors.shape == (1, len(positions), 128) == (1, grid.count(30, 37), 128)
    assert descriptors.isfinite().all()
    assert ((positions > 0) & (positions < 1)).all()
