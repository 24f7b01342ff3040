"""Small images whose class is the direction of their stripes."""

import numpy as np
from PIL import Image

ANGLES = {"across": 0.0, "slanted": np.pi / 4, "upright": np.pi / 2}


def stripes(angle, random, height=32, width=32):
    y, x = np.mgrid[:height, :width]
    wave = np.sin((y * np.cos(angle) + x * np.sin(angle)) * 25 / max(height, width) + random.uniform(0, 6))
    pixels = 128 + wave[:, :, None] * random.uniform(40, 100, 3) + random.normal(0, 4, (height, width, 3))
    return pixels.clip(0, 255).astype(np.uint8)


def striped_images(per_class, seed=0):
    random = np.random.default_rng(seed)
    return np.stack([stripes(angle, random) for angle in ANGLES.values() for _ in range(per_class)])


def write_class_folders(root, per_class, seed=0):
    for index, pixels in enumerate(striped_images(per_class, seed)):
        folder = root / list(ANGLES)[index // per_class]
        folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(folder / f"{index:03}.png")
    return root


def cut_short(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
