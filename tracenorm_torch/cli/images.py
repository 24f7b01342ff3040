"""From the image files, image folders and feature folders that a command names to its examples."""

import warnings
from argparse import Namespace, _ActionsContainer
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch

from tracenorm_torch.cli.encoders import as_flag, check_flags_describe, make_encoder
from tracenorm_torch.cli.session import Session
from tracenorm_torch.features.base import ImageEncoder
from tracenorm_torch.features.encoder_file import image_encoder_in
from tracenorm_torch.features.folder import FeatureFolder, is_feature_folder
from tracenorm_torch.features.matrix import feature_matrix
from tracenorm_torch.features.writing import report_skipped
from tracenorm_torch.io.dataset import Dataset, Request
from tracenorm_torch.io.files import expand
from tracenorm_torch.io.images.decoding import UnreadableImage, has_image_suffix
from tracenorm_torch.io.images.folder import ImageFolder, holds_images, labels_of
from tracenorm_torch.runtime.memory import MIB, budget_bytes
from tracenorm_torch.storage import Record

_MOST_BYTES_IN_MEMORY = 1024 * MIB


def add_image_arguments(parser: _ActionsContainer) -> None:
    parser.add_argument("--skip-unreadable", action="store_true", help="report damaged images and go on without them")


def names_images(names: Sequence[str]) -> bool:
    """Whether these are images or encoded images, as against tables and arrays."""
    return any(map(_is_images, (path for name in names for path in expand(name))))


def read_images(names: Sequence[str], request: Request, args: Namespace, session: Session, encoder: object) -> Dataset:
    """This rank's share. `encoder` is the training data's; the training data itself gets one from the flags."""
    paths = [path for name in names for path in expand(name)]
    _refuse_columns(paths[0], request)
    if request.like and not isinstance(encoder, ImageEncoder):
        raise ValueError(f"{paths[0]} holds images, but the training data did not, so there is no encoder for them")
    known = encoder if isinstance(encoder, ImageEncoder) else None
    if any(map(is_feature_folder, paths)):
        with session.ranks.failing_together():
            return _read_feature_folder(paths, request, args, known)
    with suggesting_skip():
        return _encode(paths, request, args, session, known)


@contextmanager
def suggesting_skip() -> Iterator[None]:
    try:
        yield
    except UnreadableImage as error:
        raise ValueError(f"{error}. Give --skip-unreadable to go on without such files") from error


def _is_images(path: Path) -> bool:
    if not path.is_dir():
        return has_image_suffix(path)
    if is_feature_folder(path) or not any(path.glob("*.npy")):
        return True
    return any(holds_images(inner) for inner in path.iterdir() if inner.is_dir() and inner.name[0] != ".")


def _refuse_columns(path: Path, request: Request) -> None:
    flags = {"labels": request.labels, "targets": request.targets, "ignore": request.ignore}
    for name in (name for name, value in (flags | {"sample_weight": request.weights}).items() if value):
        raise ValueError(f"{as_flag(name)} does not apply to {path}: images take their labels from their folders")


def _read_feature_folder(paths: list[Path], request: Request, args: Namespace, encoder: ImageEncoder | None) -> Dataset:
    if len(paths) > 1:
        raise ValueError(f"a feature folder must be named alone, not with {paths[1]}")
    folder = FeatureFolder.open(paths[0])
    if encoder is None:
        check_flags_describe(folder, args)
    elif encoder.fingerprint() != folder.encoder.fingerprint():
        raise ValueError(
            f"{paths[0]} was made by another encoder than the training data, so their features do not compare: "
            "make it with `tracenorm features IMAGES --encoder TRAINING_FEATURES_OR_MODEL`"
        )
    share, labels = request.ranks.share(len(folder.names)), folder.y
    if request.labelled and labels is None:
        raise ValueError(f"{paths[0]} has no labels: its images did not lie in class folders")
    y = None if labels is None else labels[share]
    return Dataset(folder.rows(share), y, len(folder.names), encoder=folder.encoder, files=folder.names[share])


def _encode(
    paths: list[Path], request: Request, args: Namespace, session: Session, encoder: ImageEncoder | None
) -> Dataset:
    ranks, skipped = session.ranks, dict[int, str]()
    with ranks.failing_together():
        files, labels = _list(paths, request.labelled)
    encoder = encoder or _shared_encoder(files, labels, args, session)
    share = ranks.share(len(files))
    session.say(f"encoding {len(files):,} image{'s' * (len(files) > 1)}")

    def skip(index: int, error: Exception) -> None:
        skipped[share.start + index] = str(error)

    with ranks.failing_together():
        budget = budget_bytes(getattr(args, "memory_budget", None), torch.device("cpu"))
        most = min(budget // 4, _MOST_BYTES_IN_MEMORY)
        on_unreadable = skip if args.skip_unreadable else None
        X = feature_matrix(encoder.to(session.device), files[share], most, on_unreadable, session.progress)
    reasons = [reason for part in ranks.gather(list(skipped.values())) for reason in part]
    report_skipped(reasons, len(files))
    kept = [row for row in range(share.start, share.stop) if row not in skipped]
    y = np.array(labels, dtype=object)[kept] if request.labelled else None
    return Dataset(X, y, len(files) - len(reasons), encoder=encoder, files=[files[row] for row in kept])


def _list(paths: list[Path], labelled: bool) -> tuple[list[str], list[str]]:
    files, labels = list[str](), list[str]()
    for path in paths:
        folder = ImageFolder.scan(path).labelled() if labelled else ImageFolder.scan(path)
        for note in folder.notes:
            warnings.warn(note, stacklevel=1)
        files += folder.paths
        labels += labels_of(folder.names) or []
    return files, labels


def _shared_encoder(files: list[str], labels: list[str], args: Namespace, session: Session) -> ImageEncoder:
    """The first rank fits it, so that all have the very same."""
    if len(set(labels)) < 2:
        raise ValueError(f"all the images are of one class, {labels[0]!r}: a classifier needs at least two")
    with session.ranks.failing_together():
        encoder = make_encoder(args, files, session) if session.ranks.is_first else None
    record = Record() if encoder is None else Record().including("encoder", encoder.to_record())
    on_host = Record({name: tensor.cpu() for name, tensor in record.tensors.items()}, record.fields)
    first = session.ranks.gather(on_host)[0]
    return encoder or image_encoder_in(first)
