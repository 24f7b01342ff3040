"""`tracenorm features`: encode once, train many times."""

import time
from argparse import ArgumentParser, Namespace
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from tracenorm_torch.cli.classes import CLASSES_HELP, rows_of_classes
from tracenorm_torch.cli.encoders import add_encoder_arguments, encoder_options, make_encoder
from tracenorm_torch.cli.images import add_image_arguments, suggesting_skip
from tracenorm_torch.cli.session import Session
from tracenorm_torch.features.folder import STORED_AS
from tracenorm_torch.features.lock import sole_writer
from tracenorm_torch.features.writing import begin, complete, images_left, scan_for_encoding
from tracenorm_torch.io.class_lists import read_kept_classes
from tracenorm_torch.io.dataset import Request
from tracenorm_torch.io.images.folder import ImageFolder, labels_of
from tracenorm_torch.io.images.labels import read_image_labels
from tracenorm_torch.targets import distinct_labels


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("images", metavar="IMAGES", help="a folder of class folders, or of images without labels")
    parser.add_argument("--out", metavar="FOLDER", required=True, help="where to write; an unfinished one is resumed")
    parser.add_argument("--dtype", choices=list(STORED_AS), default="float32", help="how to store the features")
    parser.add_argument("--seed", type=int, help="for the sample that the encoder is fitted on (default: 0)")
    parser.add_argument("--json", action="store_true", help="print the summary as one JSON object")
    parser.add_argument("--classes", metavar="FILE", help=CLASSES_HELP)
    parser.add_argument("--labels", metavar="FILE", help="a flat folder's labels, to check them and to apply --classes")
    parser.add_argument("--encoding", metavar="E", help="that of --labels and --classes (default: UTF-8)")
    add_image_arguments(parser)
    add_encoder_arguments(parser)


def run(args: Namespace, session: Session) -> None:
    started, out, processes = time.monotonic(), Path(args.out), session.processes
    dtype, done = args.dtype, 0
    with ExitStack() as job, suggesting_skip():
        with processes.failing_together(), suggesting_skip():
            images = _choose_images(scan_for_encoding(args.images, processes), args).measure(processes)
            if processes.is_first:
                options = encoder_options(args)
                job.enter_context(sole_writer(out))
                make = partial(make_encoder, args, images.paths, session)
                folder = begin(out, images, make, dtype, options, processes.size)
                done = len(images.names) - images_left(folder)
        resuming = f", of which {done:,} are already done" if done else ""
        session.say(f"encoding {len(images.names):,} images{resuming}")
        folder = complete(out, images, session.device, processes, args.skip_unreadable, session.progress)
    (rows, width), seconds = folder.X.shape, time.monotonic() - started
    if args.json:
        summary = {"images": rows, "features": width, "dtype": dtype, "shards": folder.shards}
        session.show_json(summary | {"skipped": len(images.names) - rows, "resumed_from": done, "seconds": seconds})
    else:
        session.show(f"{out}: {rows:,} images, {width:,} features, {dtype}, {seconds:.1f} s")


def _choose_images(images: ImageFolder, args: Namespace) -> ImageFolder:
    """Those of the classes to keep. The folder stores names and not labels, so later commands need the file too."""
    request = Request(encoding=args.encoding, label_sep="")
    labels = read_image_labels(args.labels, images.names, request) if args.labels else labels_of(images.names)
    if not args.classes:
        return images
    if labels is None:
        raise ValueError(f"--classes needs labels, and {args.images} has no class folders: give --labels FILE")
    labels = np.array(labels, dtype=object)
    kept = read_kept_classes(
        Path(args.classes), distinct_labels(labels)[0], args.encoding, may_lack_some=args.encoder is not None
    )
    return replace(images, names=[images.names[row] for row in rows_of_classes(labels, kept)])
