"""Make the benchmarks' tasks: folders of X_train, y_train, X_test and y_test, as .npy (or .npz if sparse).

python scripts/benchmarks/tasks.py backbone OUT IMAGES      ResNet-18 features of IMAGES/train and IMAGES/test
python scripts/benchmarks/tasks.py text OUT                 tf-idf of passages of Python's library, labelled by module
python scripts/benchmarks/tasks.py table OUT CSV COLUMN     a table as it is, with a fifth held out
python scripts/benchmarks/tasks.py unbalanced OUT TASK      another task's training rows, thinned to a long tail
"""

import argparse
import sysconfig
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

NAMES = ("X_train", "y_train", "X_test", "y_test")
Task = tuple[Any, np.ndarray, Any, np.ndarray]


def load(folder: Path) -> Task:
    paths = [folder / f"{name}.npy" for name in NAMES]
    X, y, X_test, y_test = (np.load(p) if p.exists() else scipy.sparse.load_npz(p.with_suffix(".npz")) for p in paths)
    return X, y, X_test, y_test


def backbone(images: str) -> Task:
    from tracenorm_torch.features import BackboneEncoder

    encoder, parts = BackboneEncoder("timm/resnet18.a1_in1k", image_size=64), []
    classes = sorted(folder.name for folder in Path(images, "train").iterdir())
    for split in ("train", "test"):
        files = sorted(Path(images, split).glob("*/*"))
        parts += [encoder.encode(files).numpy(), np.searchsorted(classes, [file.parent.name for file in files])]
    return parts[0], parts[1], parts[2], parts[3]


def text(lines_per_passage: int = 8) -> Task:
    from sklearn.feature_extraction.text import TfidfVectorizer

    passages, labels = [], []
    modules = [file.read_text("utf-8") for file in sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))]
    for label, lines in enumerate(lines for module in modules if len(lines := module.split("\n")) >= 200):
        starts = range(0, len(lines), lines_per_passage)
        passages += ["\n".join(lines[start : start + lines_per_passage]) for start in starts]
        labels += [label] * len(starts)
    X = TfidfVectorizer(ngram_range=(1, 2), min_df=2, sublinear_tf=True, dtype=np.float32).fit_transform(passages)
    return _split(X, np.array(labels))


def table(file: str, column: str) -> Task:
    import pandas as pd

    frame = pd.read_csv(file)
    return _split(frame.drop(columns=column).to_numpy(np.float32), np.unique(frame[column], return_inverse=True)[1])


def unbalanced(task: str | Path) -> Task:
    """Class sizes fall geometrically, to a fiftieth of the first."""
    X, y, X_test, y_test = load(Path(task))
    shares = np.geomspace(1, 1 / 50, y.max() + 1)
    members = [np.flatnonzero(y == label) for label in range(y.max() + 1)]
    kept = np.concatenate(
        [rows[: max(1, round(share * len(rows)))] for rows, share in zip(members, shares, strict=True)]
    )
    return X[kept], y[kept], X_test, y_test


def _split(X: Any, y: np.ndarray) -> Task:
    is_test = np.arange(len(y)) % 5 == 4
    return X[~is_test], y[~is_test], X[is_test], y[is_test]


def main() -> None:
    makers = {"backbone": backbone, "text": text, "table": table, "unbalanced": unbalanced}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kind", choices=makers)
    parser.add_argument("out", type=Path)
    parser.add_argument("sources", nargs="*")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name, part in zip(NAMES, makers[arguments.kind](*arguments.sources), strict=True):
        (scipy.sparse.save_npz if scipy.sparse.issparse(part) else np.save)(arguments.out / name, part)
        print(name, part.shape)


if __name__ == "__main__":
    main()
