"""Separate a ball that flies across a photograph under changing light, and draw the result.

    python scripts/examples/moving_object.py FOLDER

The photograph is "coffee" by Rachel Michetti (CC0), which comes with scikit-image.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image
from skimage import data

from tracenorm_torch.cli import main

FRAMES = 60
SHOWN = (12, 30, 48)


def scene():
    """Each frame, and its true background."""
    photograph = np.asarray(Image.fromarray(data.coffee()).reduce(3), dtype=np.float32)
    y, x = np.indices(photograph.shape[:2])
    rng = np.random.default_rng(0)
    for time in np.linspace(0, 1, FRAMES):
        background = photograph * (0.85 + 0.15 * np.cos(5 * time))
        is_ball = np.hypot(x - 200 * time, y - 25 - 300 * (time - 0.5) ** 2) < 13
        frame = np.where(is_ball[..., None], (40, 140, 255), background) + rng.normal(0, 2, background.shape)
        yield frame.clip(0, 255).round().astype(np.uint8), background


def draw(folder):
    figure, axes = plt.subplots(len(SHOWN), 3, figsize=(6.3, 4.5), layout="constrained")
    for column, layer in zip(axes.T, ("frames", "background", "foreground"), strict=True):
        column[0].set_title(layer)
        for axis, index in zip(column, SHOWN, strict=True):
            axis.imshow(Image.open(folder / layer / f"{index:02}.png"))
            axis.set_axis_off()
    figure.savefig(folder / "robust-pca.png", dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    (folder / "frames").mkdir(parents=True, exist_ok=True)
    frames, truth = zip(*scene(), strict=True)
    for index, frame in enumerate(frames):
        Image.fromarray(frame).save(folder / "frames" / f"{index:02}.png")
    if code := main(["rpca", str(folder / "frames"), "--out", str(folder)]):
        raise SystemExit(code)
    found = np.stack([Image.open(folder / "background" / f"{index:02}.png") for index in range(FRAMES)])
    for name, images in (("frames", np.stack(frames)), ("background", found)):
        print(f"{name}: {np.sqrt(np.mean((images - np.stack(truth)) ** 2)):.1f} levels RMS from the true background")
    draw(folder)
