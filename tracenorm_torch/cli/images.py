"""From the image files, image folders and feature folders that a command names to its examples."""

import warnings
from argparse import Namespace, _ActionsContainer
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tracenorm_torch.checks import listed
from tracenorm_torch.cli.classes import kept_rows, rows_of_classes
from tracenorm_torch.cli.encoders import check_flags_describe, make_encoder
from tracenorm_torch.cli.session import Session
from tracenorm_torch.features.base import ImageEncoder, progress_bar
from tracenorm_torch.features.encoder_file import image_encoder_in
from tracenorm_torch.features.folder import FeatureFolder, is_feature_folder
from tracenorm_torch.features.writing import feature_matrix, report_skipped
from tracenorm_torch.io.dataset import Dataset, Request
from tracenorm_torch.io.files import expand
from tracenorm_torch.io.images.decoding import UnreadableImage, has_image_suffix, open_image
from tracenorm_torch.io.images.folder import ImageFolder, holds_images, labels_of
from tracenorm_torch.io.images.labels import read_image_labels
from tracenorm_torch.io.label_files import names_a_file
from tracenorm_torch.io.reading import check_labels
from tracenorm_torch.io.shards import data_files_in
from tracenorm_torch.runtime.memory import MIB, budget_bytes
from tracenorm_torch.runtime.threads import in_parallel
from tracenorm_torch.storage import Record
from tracenorm_torch.targets import Label

_MOST_BYTES_IN_MEMORY = 1024 * MIB


@dataclass(frozen=True)
class ImageSet:
    """The images of all processes and their labels, before any features are made or read."""

    where: Path
    files: list[str]
    y: Any  # labels, or a matrix for many an image, or None
    encoder: ImageEncoder | None  # None for training images, until the flags have led to one
    folder: FeatureFolder | None = None  # where their features are, if they are already encoded
    rows: np.ndarray | None = None  # their positions in that folder, if they are not all of it
    inputs: dict[str, Any] = field(default_factory=dict)
    kept: Mapping[str, np.ndarray] | None = None  # other columns, with an entry for each image

    def keep_classes(self, classes: Sequence[Label] | None) -> "ImageSet":
        """The images of these classes, or all of them for None."""
        if classes is None or self.y is None or self.y.ndim != 1:
            return self
        rows = rows_of_classes(self.y, classes)
        if len(rows) == 0:
            raise ValueError(f"{self.where} has no image of the classes that are kept: {listed(classes)}")
        if len(rows) == len(self.files):
            return self
        files = [self.files[row] for row in rows]
        return replace(self, files=files, y=self.y[rows], rows=rows, kept=kept_rows(self.kept, rows))


def add_image_arguments(parser: _ActionsContainer) -> None:
    parser.add_argument("--skip-unreadable", action="store_true", help="report damaged images and go on without them")


def names_images(names: Sequence[str]) -> bool:
    """Whether these are images or encoded images, as against tables and arrays."""
    return any(map(_is_images, (path for name in names for path in expand(name))))


def list_images(names: Sequence[str], request: Request, encoder: object = None) -> ImageSet:
    """`encoder` is the training data's, which these must share. It is None until training images are encoded."""
    paths = [path for name in names for path in expand(name)]
    _refuse_columns(paths[0], request)
    if "features" in request.like and not isinstance(encoder, ImageEncoder):
        raise ValueError(f"{paths[0]} holds images, but the training data did not, so there is no encoder for them")
    known = encoder if isinstance(encoder, ImageEncoder) else None
    if any(map(is_feature_folder, paths)):
        images = _list_feature_folder(paths, known)
    else:
        images = _list_folders(paths, request, known)
    if request.labels:
        y, inputs = check_labels(read_image_labels(request.labels, images.files, request), request.labels, request)
        return replace(images, y=y, inputs=inputs)
    if request.labelled and images.y is None:
        advice = request.advise(labels="give {} a file of names and labels")
        raise ValueError(f"{images.files[0]} has no label, since it lies in no class folder{advice}")
    return images if request.labelled else replace(images, y=None)


def check_readable(images: ImageSet, args: Namespace, session: Session) -> None:
    """Decode every image at its smallest scale, so that a damaged one does not end hours of encoding."""
    if images.folder is not None or args.skip_unreadable:
        return
    own = images.files[session.processes.share(len(images.files))]
    session.say(f"checking the {len(images.files):,} images of {images.where}")
    with suggesting_skip(), session.processes.failing_together(), progress_bar(len(own), session.progress) as bar:
        for _ in in_parallel(lambda file: open_image(file, least_side=1).size, own):
            bar.update()


def encoder_of(images: ImageSet, args: Namespace, session: Session) -> ImageEncoder:
    """Their own, or the one that the flags describe. The first process fits it, so that all have the same."""
    if images.encoder is not None:
        if images.folder is not None:
            check_flags_describe(images.folder, args)
        return images.encoder
    with suggesting_skip(), session.processes.failing_together():
        encoder = make_encoder(args, images.files, session) if session.processes.is_first else None
    record = Record() if encoder is None else Record().including("encoder", encoder.to_record())
    on_host = Record({name: tensor.cpu() for name, tensor in record.tensors.items()}, record.fields)
    first = session.processes.gather(on_host)[0]
    return encoder or image_encoder_in(first)


def encode_images(images: ImageSet, encoder: ImageEncoder, args: Namespace, session: Session) -> Dataset:
    """This process's share of the examples."""
    processes, share = session.processes, session.processes.share(len(images.files))
    skipped, total = dict[int, str](), len(images.files)

    def skip(index: int, error: Exception) -> None:
        skipped[share.start + index] = str(error)

    X: Any
    with suggesting_skip(), processes.failing_together():
        if images.folder is None:
            session.say(f"encoding {total:,} image{'s' * (total > 1)}")
            budget = budget_bytes(getattr(args, "memory_budget", None), torch.device("cpu"))
            most, on_unreadable = min(budget // 4, _MOST_BYTES_IN_MEMORY), skip if args.skip_unreadable else None
            X = feature_matrix(encoder.to(session.device), images.files[share], most, on_unreadable, session.progress)
        elif images.rows is None:
            X = images.folder.rows(share)
        else:
            X = images.folder.X.take(torch.from_numpy(images.rows[share]))
    reasons = [reason for part in processes.gather(list(skipped.values())) for reason in part]
    report_skipped(reasons, total)
    rows = [row for row in range(share.start, share.stop) if row not in skipped]
    y, files = None if images.y is None else images.y[rows], [images.files[row] for row in rows]
    kept = kept_rows(images.kept, rows)
    return Dataset(X, y, total - len(reasons), inputs=images.inputs, encoder=encoder, files=files, kept=kept)


def check_same_encoder(images: ImageSet, encoder: ImageEncoder) -> None:
    if images.folder is not None and encoder.fingerprint() != images.folder.encoder.fingerprint():
        raise ValueError(
            f"{images.where} was made by another encoder than the training data, so their features do not compare: "
            "make it again with `tracenorm features`, and with the encoder of the training features or model"
        )


@contextmanager
def suggesting_skip() -> Iterator[None]:
    try:
        yield
    except UnreadableImage as error:
        raise ValueError(f"{error}. Give --skip-unreadable to go on without such files") from error


def _is_images(path: Path) -> bool:
    if not path.is_dir():
        return has_image_suffix(path)
    if is_feature_folder(path) or not data_files_in(path):
        return True
    return any(holds_images(inner) for inner in path.iterdir() if inner.is_dir() and inner.name[0] != ".")


def _refuse_columns(path: Path, request: Request) -> None:
    flags = {"targets": request.targets, "ignore": request.ignore, "keep": request.keep}
    for name, value in (flags | {"sample-weight": request.weights}).items():
        if value:
            raise ValueError(f"--{name} does not apply to the images of {path}")
    if request.labels and not names_a_file(request.labels):
        raise ValueError(f"there is no file {request.labels}: images take their labels from their folders or a file")


def _list_feature_folder(paths: list[Path], encoder: ImageEncoder | None) -> ImageSet:
    if len(paths) > 1:
        raise ValueError(f"a feature folder must be named alone, not with {paths[1]}")
    folder = FeatureFolder.open(paths[0])
    images = ImageSet(paths[0], folder.names, folder.y, folder.encoder, folder)
    if encoder is not None:
        check_same_encoder(images, encoder)
    return images


def _list_folders(paths: list[Path], request: Request, encoder: ImageEncoder | None) -> ImageSet:
    files, labels = list[str](), list[str]()
    for path in paths:
        folder = ImageFolder.scan(path)
        if request.labelled and not request.labels and folder.has_classes:
            folder = folder.labelled()
        for note in folder.notes:
            warnings.warn(note, stacklevel=1)
        files += folder.paths
        labels += labels_of(folder.names) or []
    return ImageSet(paths[0], files, np.array(labels, dtype=object) if len(labels) == len(files) else None, encoder)
