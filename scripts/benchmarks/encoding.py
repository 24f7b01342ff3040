"""Encoding: speed against scikit-image, peak memory as the images grow tenfold, and throughput on photographs.

python scripts/benchmarks/encoding.py descriptors
python scripts/benchmarks/encoding.py memory IMAGES
python scripts/benchmarks/encoding.py photographs
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path

import numpy as np
import psutil
import torch
from PIL import Image
from skimage.feature import fisher_vector
from sklearn.datasets import load_sample_images
from sklearn.decomposition import PCA
from sklearn.mixture import GaussianMixture as Reference

from tracenorm_torch.features import FisherEncoder, GaussianMixture, fisher_vectors
from tracenorm_torch.features.local import Grid
from tracenorm_torch.io.images.folder import ImageFolder

SIZES = [(1000, 100, 16), (200, 1000, 64), (16, 10_000, 256)]  # sets, descriptors in each, components
IMAGENET_CONFIG = Path(__file__).parents[2] / "configs" / "imagenet-fisher.toml"


def best_of(repeats, work):
    """The least time, and the result."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    return min(times), result


def real_descriptors():
    """Dense RootSIFT of scikit-learn's two sample photographs, reduced to 64 dimensions."""
    photos = torch.tensor(np.stack(load_sample_images().images)).permute(0, 3, 1, 2) / 255
    return PCA(64, random_state=0).fit_transform(Grid(cell=6, stride=4, scales=3).root_sift(photos).flatten(0, 1))


def descriptors(_):
    pool = real_descriptors()
    print("| sets × descriptors | components | input | scikit-image | ours | speed-up | ours in float64 | difference |")
    for count, length, components in SIZES:
        for dtype in (np.float32, np.float64):
            sets = list(np.random.default_rng(0).choice(pool, (count, length)).astype(dtype))
            theirs, ours, double, difference = compare_with_scikit_image(sets, components)
            times = f"{theirs:.3f} s | {ours:.3f} s | {theirs / ours:.1f} | {double:.3f} s"
            print(f"| {count:,} × {length:,} | {components} | {dtype.__name__} | {times} | {difference:.0e} |")


def compare_with_scikit_image(sets, components):
    """Both get the same mixture, and normalise. scikit-image works in the descriptors' type, and ours in float32."""
    mixture = GaussianMixture.fit(np.concatenate(sets)[:20_000], components, max_iter=20)
    reference = Reference(components, covariance_type="diag")
    reference.weights_, reference.means_ = mixture.weights.numpy(), mixture.means.numpy()
    reference.covariances_, reference.precisions_cholesky_ = (
        mixture.variances.numpy(),
        mixture.variances.rsqrt().numpy(),
    )
    ours, _ = best_of(5, lambda: fisher_vectors(sets, mixture))
    double, _ = best_of(2, lambda: fisher_vectors(sets, mixture, dtype=torch.float64))
    theirs, _ = best_of(5, lambda: np.stack([fisher_vector(one, reference, improved=True) for one in sets]))
    time.sleep(0.5)  # NumPy's idle threads spin for a while, and would slow whatever runs next
    expected = fisher_vector(sets[0], reference)[components:] * np.repeat([1, -1], mixture.means.numel())
    found = fisher_vectors(sets[:1], mixture, power=1, normalize=False)[0].numpy()
    return theirs, ours, double, np.abs(found - expected).max()


def run_features(images, out):
    """The command's summary, and its peak resident memory in MiB."""
    command = [sys.executable, "-m", "tracenorm_torch", "features", images, "--out", out, "--json", "--quiet"]
    with psutil.Popen(command, stdout=subprocess.PIPE) as process:
        peak = 0
        while process.poll() is None:  # sampled, since a child's ru_maxrss starts from its parent's
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.01)
        return json.load(process.stdout), peak / 2**20


def memory(args):
    paths = ImageFolder.scan(args.images).paths
    print("| images | features on disk | peak memory | time |")
    for chosen in (paths[::10], paths):
        with tempfile.TemporaryDirectory() as scratch:
            Path(scratch, "images").mkdir()
            for index, path in enumerate(map(Path, chosen)):
                Path(scratch, "images", f"{index}{path.suffix}").symlink_to(path.resolve())
            summary, peak = run_features(Path(scratch, "images"), Path(scratch, "features"))
        size = summary["images"] * summary["features"] * 4 / 2**20
        print(f"| {summary['images']:,} | {size:.0f} MiB | {peak:.0f} MiB | {summary['seconds']:.1f} s |")


def photographs(_):
    """Crops of scikit-learn's two sample photographs, as JPEG files of ImageNet's usual size."""
    photos, random = load_sample_images().images, np.random.default_rng(0)
    recipe = {name: value for name, value in tomllib.loads(IMAGENET_CONFIG.read_text()).items() if name != "features"}
    print("| settings | features | patches an image | images a second |")
    with tempfile.TemporaryDirectory() as folder:
        for index in range(128):
            top, left = random.integers(50), random.integers(140)
            Image.fromarray(photos[index % 2][top : top + 375, left : left + 500]).save(f"{folder}/{index}.jpg")
        for name, settings in (("default", {}), ("ImageNet recipe", recipe)):
            device = "cuda" if torch.cuda.is_available() else "cpu"
            encoder = FisherEncoder.fit(ImageFolder.scan(folder).paths[:16], device=device, **settings)
            seconds, features = best_of(2, lambda encoder=encoder: encoder.encode(folder).cpu())
            patches = encoder.settings.grid.count(*encoder.settings.working_shape(375, 500))
            print(f"| {name} | {encoder.dim:,} | {patches:,} | {len(features) / seconds:.0f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    benchmarks = parser.add_subparsers(required=True)
    for benchmark in (descriptors, memory, photographs):
        benchmarks.add_parser(benchmark.__name__).set_defaults(run=benchmark)
    benchmarks.choices["memory"].add_argument("images", help="a folder of some tens of thousands of images")
    arguments = parser.parse_args()
    arguments.run(arguments)
