"""The data that commands name: its flags, and its loading."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace, _ActionsContainer
from collections.abc import Sequence
from dataclasses import replace

import torch

from tracenorm_torch.cli.classes import keep_classes
from tracenorm_torch.cli.encoders import refuse_encoder_flags
from tracenorm_torch.cli.images import (
    ImageSet,
    add_image_arguments,
    encode_images,
    encoder_of,
    list_images,
    names_images,
)
from tracenorm_torch.cli.session import Session
from tracenorm_torch.io.dataset import Dataset, Request
from tracenorm_torch.io.reading import describe, inputs_of, read
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.models.low_rank import LowRankLinear


def add_data_arguments(parser: ArgumentParser, *, labelled: bool = True) -> None:
    parser.add_argument(
        "data",
        metavar="DATA",
        nargs="+",
        help="a CSV, ARFF, svmlight, JSON Lines, Parquet, Arrow, HDF5, MATLAB, .npy, .npz, safetensors or .pt file; "
        "shards; or a folder of images or features",
    )
    group = parser.add_argument_group("reading data")
    if labelled:
        labels = group.add_mutually_exclusive_group()
        labels.add_argument("--labels", metavar="FILE_OR_COLUMN", help="the labels (default: found in DATA)")
        labels.add_argument("--targets", metavar="COLUMN", nargs="+", help="columns of numbers to predict instead")
        group.add_argument("--label-sep", metavar="S", help="what joins several labels in a cell; '' if nothing does")
    add_format_arguments(group)
    add_image_arguments(group)


def add_format_arguments(group: _ActionsContainer) -> None:
    """The flags that settle how a text file is read."""
    group.add_argument("--ignore", metavar="COLUMN", nargs="+", default=(), help="columns to leave out")
    group.add_argument("--header", action=BooleanOptionalAction, help="whether a table has a header (default: detect)")
    group.add_argument("--encoding", metavar="E", help="that of text files, such as cp1252 (default: UTF-8)")
    group.add_argument(
        "--sep", metavar="S", help="what separates a table's cells, such as ';' or tab (default: detect)"
    )
    group.add_argument("--thousands", metavar="MARK", help="a table's mark between thousands (default: detect)")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="a table's decimal mark (default: detect)")
    group.add_argument("--index-base", type=int, choices=(0, 1), help="svmlight's first index (default: detect)")


def request_from(args: Namespace, session: Session) -> Request:
    """How the flags of `add_data_arguments` say to read DATA."""
    return Request(
        labels=getattr(args, "labels", None),
        labelled=hasattr(args, "labels"),
        label_sets=getattr(args, "loss", None) == "logistic",
        targets=getattr(args, "targets", None) or (),
        weights=getattr(args, "sample_weight", None),
        ignore=args.ignore,
        keep=getattr(args, "keep", ()),
        header=args.header,
        encoding=args.encoding,
        sep=args.sep,
        decimal=args.decimal,
        thousands=args.thousands,
        label_sep=getattr(args, "label_sep", None),
        text_backbone=getattr(args, "text_backbone", None),
        device=session.device,
        index_base=args.index_base,
        processes=session.processes,
        flags={name: None for name in ("labels", "keep") if not hasattr(args, name)},
    )


def load_data(
    names: Sequence[str], request: Request, args: Namespace, session: Session, model: LowRankLinear | None = None
) -> Dataset:
    """This process's checked share of the examples, as features. They must match `model`, if one is given."""
    data = open_data(names, request, args, session, model)
    if isinstance(data, Dataset):
        return data
    return encode_images(data, encoder_of(data, args, session), args, session)


def open_data(
    names: Sequence[str], request: Request, args: Namespace, session: Session, trained: LowRankLinear | Dataset | None
) -> Dataset | ImageSet:
    """The one place that chooses a reader. Images are listed and labelled, but not yet encoded.

    `trained` is the model or training data that the examples must match. If it kept only some classes, so do they.
    """
    request, where = replace(request, like=inputs_of(trained)), describe(names)
    if (kept_classes := request.like.get("kept_classes")) and request.labelled:
        session.say(f"of {where}, only the examples of the {len(kept_classes):,} classes that were kept are used")
    with session.processes.failing_together():
        if names_images(names):
            if request.text_backbone:
                raise ValueError(f"--text-backbone is for a table with text, which {where} is not")
            images = list_images(names, request, None if trained is None else trained.encoder)
            return images.keep_classes(kept_classes)
        if trained is None:
            refuse_encoder_flags(args, where)
        data = read(names, request)
        _check_finite(data, where, session)
    return keep_classes(data, kept_classes, where, session.processes)


def check_labelled(data: Dataset | ImageSet, names: Sequence[str], flag: str) -> None:
    if data.y is None:
        raise ValueError(f"found no labels for {describe(names)}: give {flag} FILE_OR_COLUMN")


def _check_finite(data: Dataset, where: str, session: Session) -> None:
    row = as_matrix(data.X, where, device=torch.device("cpu"), check_finite=False).first_bad_row()
    if row is not None:
        row += session.processes.share(data.total_rows).start
        raise ValueError(f"{where} has NaN or infinity in row {row} (counting from 0)")
