"""Build a task from the files of its public source, which docs/benchmarks.md lists.

    run.py tasks naics_tfidf tasks/naics_tfidf 2012_NAICS_Index_File.xls

A task is a folder of X_train, y_train, X_test and y_test. Labels count from 0. Each is a .npy file, but sparse features
are in SciPy's .npz.
"""

import argparse
import inspect
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse
import sources
import torch
import torch.nn.functional as F

PARTS = ("X_train", "y_train", "X_test", "y_test")
IMAGENET_MEAN, IMAGENET_DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


def is_sparse(folder):
    return (folder / "X_train.npz").exists()


def load(folder):
    paths = [folder / f"{name}.npy" for name in PARTS]
    return [np.load(path) if path.exists() else scipy.sparse.load_npz(path.with_suffix(".npz")) for path in paths]


def save(folder, parts):
    folder.mkdir(parents=True, exist_ok=True)
    for name, part in zip(PARTS, parts, strict=True):
        (scipy.sparse.save_npz if scipy.sparse.issparse(part) else np.save)(folder / name, part)


# Each of these is given the training examples, and returns the function that encodes examples.


def tfidf(texts):
    from sklearn.feature_extraction.text import TfidfVectorizer

    return TfidfVectorizer(sublinear_tf=True, dtype=np.float32).fit(texts).transform


def minilm(texts):
    from sentence_transformers import SentenceTransformer

    network = SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2")
    return lambda texts: network.encode(list(texts), batch_size=256)


def fisher(images, **settings):
    from tracenorm_torch.features import FisherEncoder

    encoder = FisherEncoder.fit(images, descriptor_dim=64, color=False, scales=1, **settings)
    return lambda images: encoder.encode(images).numpy()


def resnet(images):
    import timm

    return partial(_embedded, timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0).eval(), 64)


def dino(images):
    from transformers import AutoModel

    network = AutoModel.from_pretrained("facebook/dinov2-small").eval()
    return partial(_embedded, lambda batch: network(batch).pooler_output, 112)


@torch.no_grad()
def _embedded(network, size, images):
    """The network's features as they come: the package's own encoder would crop, and scale them to unit length."""
    mean, deviation = torch.tensor([IMAGENET_MEAN, IMAGENET_DEVIATION])[:, :, None, None]
    rows = []
    for batch in torch.from_numpy(images).split(128):
        pixels = (batch[:, None] if batch.ndim == 3 else batch.permute(0, 3, 1, 2)) / 255
        resized = F.interpolate(pixels, size, mode="bicubic", antialias=True)
        rows.append(network((resized - mean) / deviation))
    return torch.cat(rows).numpy()


TASKS = {
    "banking77_minilm": (sources.banking77, minilm),
    "naics_minilm": (sources.naics, minilm),
    "naics_tfidf": (sources.naics, tfidf),
    "onet_minilm": (sources.onet, minilm),
    "onet_tfidf": (sources.onet, tfidf),
    "wordnet_minilm": (sources.wordnet, minilm),
    "wordnet_tfidf": (sources.wordnet, tfidf),
    "cifar": (sources.cifar, partial(fisher, components=32, image_size=32, cell=3, stride=2)),
    "cifar_dino": (sources.cifar, dino),
    "omniglot": (sources.omniglot, partial(fisher, components=64, image_size=52, cell=5, stride=3)),
    "omniglot_resnet": (sources.omniglot, resnet),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", choices=TASKS, metavar="TASK", help=", ".join(TASKS))
    parser.add_argument("folder", type=Path, help="to make")
    parser.add_argument("files", type=Path, nargs="+", help="as downloaded")
    args = parser.parse_args()
    read, encoder = TASKS[args.task]
    if len(args.files) != len(inspect.signature(read).parameters) or not all(map(Path.is_file, args.files)):
        parser.error(f"{args.task} needs {read.__doc__}")
    if any(args.folder.glob("*")):
        parser.error(f"{args.folder} is not empty")
    examples, labels, is_test = read(*args.files)
    y, encode = np.unique(labels, return_inverse=True)[1], encoder(examples[~is_test])
    X, X_test = encode(examples[~is_test]), encode(examples[is_test])
    save(args.folder, [X, y[~is_test], X_test, y[is_test]])
    print(f"{args.folder}: {X.shape[0]:,} × {X.shape[1]:,}, {y.max() + 1:,} classes, {X_test.shape[0]:,} test rows")
