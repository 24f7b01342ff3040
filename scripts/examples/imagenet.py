"""From an ImageNet folder to a tuned classifier and its report. The same command resumes a job that was stopped.

    python scripts/examples/imagenet.py IMAGENET WORK
    torchrun --nproc-per-node 8 scripts/examples/imagenet.py IMAGENET WORK

It checks every input, encodes train/ and val/ as Fisher vectors, tunes on train/ alone, and measures on val/.
"""

import argparse
import csv
import io
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import scipy.io
import torch

from tracenorm_torch import cli
from tracenorm_torch.features.folder import FeatureFolder, is_feature_folder
from tracenorm_torch.io.images.folder import ImageFolder, labels_of
from tracenorm_torch.io.images.labels import read_image_labels
from tracenorm_torch.runtime.collectives import Processes, launched_processes
from tracenorm_torch.storage import replacing

FISHER_CONFIG = Path(__file__).resolve().parents[2] / "configs" / "imagenet-fisher.toml"
IMAGE_PLACES = (".", "ILSVRC/Data/CLS-LOC")  # the second is Kaggle's
DEVKIT_LABELS = "ILSVRC2012_validation_ground_truth.txt"
LABEL_FILES = (
    "LOC_val_solution.csv",
    "imagenet_2012_validation_synset_labels.txt",
    "val.txt",
    f"ILSVRC2012_devkit_t12/data/{DEVKIT_LABELS}",
    DEVKIT_LABELS,
)
NAME_FILES = ("LOC_synset_mapping.txt", "imagenet_class_index.json", "synset_words.txt", "words.txt")
TUNE_FLAGS = ("metric", "hold_out", "max_rank", "max_seconds", "tol", "memory_budget", "seed")
MISTAKE = 2


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("root", metavar="IMAGENET", type=Path, help="a folder with train/, which has a folder a synset, and val/")
    add("work", metavar="WORK", type=Path, help="a folder for features and results, which all processes must see")
    add("--val-labels", metavar="FILE", type=Path, help=f"default: in IMAGENET, one of {', '.join(LABEL_FILES)}")
    add("--classes", metavar="FILE", help="the synsets to keep, one a line (default: all)")
    add("--class-names", metavar="FILE", help=f"default: in IMAGENET, any one of {', '.join(NAME_FILES)}")
    add("--encoder-config", metavar="TOML", default=FISHER_CONFIG, help="default: configs/imagenet-fisher.toml")
    add("--skip-unreadable", action="store_true", help="report damaged images and go on without them")
    add("--device", help="cpu or cuda (default: a GPU if there is one)")
    for name in TUNE_FLAGS:
        add(f"--{name.replace('_', '-')}", help="as in tracenorm tune")
    return parser.parse_args(argv)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the job, and return an exit code of `tracenorm`."""
    args = parse(argv)
    use_gpu = args.device.startswith("cuda") if args.device else torch.cuda.is_available()
    try:
        with launched_processes(use_gpu) as processes:  # joined once, for all the commands
            run_job(args, processes)
    except (ValueError, OSError) as error:
        print(f"imagenet.py: error: {error}", file=sys.stderr)
        return MISTAKE
    except SystemExit as failure:
        return int(failure.code or 0)
    return 0


def run_job(args: argparse.Namespace, processes: Processes) -> None:
    work, label_file = args.work, args.work / "val-labels.csv"
    train_features, val_features, model = work / "train", work / "val", work / "model.safetensors"
    with processes.failing_together():
        train, val = find_images(args.root)
        args.class_names = args.class_names or find_first(args.root, NAME_FILES)
        if processes.is_first:
            labels = label_validation_images(train, val, args.root, args.val_labels)
            work.mkdir(parents=True, exist_ok=True)
            write_labels(label_file, labels)

    reading = spell_flags(args, "classes", "device") + ["--skip-unreadable"] * args.skip_unreadable
    tuning = [*reading, *spell_flags(args, "class_names", *TUNE_FLAGS), "--test-labels", label_file]
    tuning += ["--out", model, "--checkpoint", work / "tuning.checkpoint"]
    is_resumed = is_feature_folder(train_features)  # then every image has been decoded once already
    tracenorm("tune", train, "--test", val, *tuning, "--check-only", *["--skip-unreadable"] * is_resumed)

    encoding = [*reading, "--dtype", "float16"]
    tracenorm("features", train, "--out", train_features, "--config", args.encoder_config, *encoding)
    tracenorm("features", val, "--out", val_features, "--encoder", train_features, "--labels", label_file, *encoding)
    with processes.failing_together():
        if processes.is_first:  # the images of other classes are left out from here on
            write_labels(label_file, {name: labels[name] for name in FeatureFolder.open(val_features).names})

    tracenorm("tune", train_features, "--test", val_features, *tuning)
    with redirect_stdout(io.StringIO()) as report:
        measuring = ["--labels", label_file, "--per-class", "--json", "--quiet", *spell_flags(args, "device")]
        tracenorm("evaluate", model, val_features, *measuring)
    if processes.is_first:
        with replacing(work / "report.json") as temporary:
            temporary.write_text(report.getvalue(), "utf-8")
        print(f"Each class's figures are in {work / 'report.json'}.", file=sys.stderr)


def tracenorm(*words: object) -> None:
    """Run a command in this process. It explains its own failure."""
    if code := cli.main([str(word) for word in words]):
        raise SystemExit(code)


def spell_flags(args: argparse.Namespace, *names: str) -> list[object]:
    return [f"--{name.replace('_', '-')}={value}" for name in names if (value := getattr(args, name)) is not None]


def find_first(root: Path, names: Sequence[str]) -> Path | None:
    return next((root / name for name in names if (root / name).is_file()), None)


def find_images(root: Path) -> tuple[Path, Path]:
    for place in IMAGE_PLACES:
        train, val = root / place / "train", root / place / "val"
        if train.is_dir() and val.is_dir():
            if archive := next(train.glob("*.tar"), None):
                raise ValueError(f"unpack each archive such as {archive} into a folder of its name, and move it away")
            return train, val
    raise ValueError(f"{root} must hold the folders train and val, itself or in {IMAGE_PLACES[1]}")


def label_validation_images(train: Path, val: Path, root: Path, file: Path | None) -> dict[str, str]:
    """The synset of each image, by its name."""
    synsets = sorted(folder.name for folder in train.iterdir() if folder.is_dir() and folder.name[0] != ".")
    names = ImageFolder.scan(val).names
    folders = labels_of(names)
    if file is None and folders is not None and set(folders) & set(synsets):
        return dict(zip(names, folders, strict=True))
    file = file or find_first(root, LABEL_FILES)
    if file is None:
        raise ValueError(f"{root} has none of {', '.join(LABEL_FILES)}: give the labels of {val} as --val-labels FILE")
    labels = read_image_labels(str(file), names)
    if labels.dtype.kind in "iu" and not any(map(str.isdecimal, synsets)):
        labels = translate_numbers(labels, file, synsets)
    return dict(zip(names, map(str, labels), strict=True))


def translate_numbers(numbers: np.ndarray, file: Path, synsets: list[str]) -> np.ndarray:
    """The development kit numbers synsets from 1 in an order of its own, and Caffe from 0 in order of name."""
    if file.name == DEVKIT_LABELS:
        if not (meta := file.with_name("meta.mat")).is_file():
            raise ValueError(f"the numbers of {file} need the development kit's meta.mat beside it")
        entries = scipy.io.loadmat(meta, simplify_cells=True)["synsets"]
        synset_of = {int(entry["ILSVRC2012_ID"]): entry["WNID"] for entry in entries}
        if unknown := set(numbers.tolist()) - synset_of.keys():
            raise ValueError(f"{file} has the number {min(unknown)}, which {meta} lacks")
        return np.array([synset_of[number] for number in numbers.tolist()])
    if set(numbers.tolist()) != set(range(len(synsets))):
        raise ValueError(
            f"{file} has numbers from {numbers.min()} to {numbers.max()}. They stand for the training folders only if "
            f"they are all of 0 to {len(synsets) - 1}: give a file of synsets, such as {LABEL_FILES[0]}"
        )
    return np.array(synsets)[numbers]


def write_labels(path: Path, labels: dict[str, str]) -> None:
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([("file", "label"), *labels.items()])


if __name__ == "__main__":
    warnings.formatwarning = lambda message, *origin, **more: f"imagenet.py: warning: {message}\n"
    sys.exit(main())
