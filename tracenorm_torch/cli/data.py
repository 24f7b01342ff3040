"""The data that commands name: its flags, and its loading."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Sequence
from dataclasses import replace

import torch

from tracenorm_torch.cli.encoders import refuse_encoder_flags
from tracenorm_torch.cli.images import add_image_arguments, names_images, read_images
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
        help="a CSV, svmlight, .npy, .npz, safetensors or .pt file; .npy shards; or a folder of images or features",
    )
    group = parser.add_argument_group("reading data")
    if labelled:
        labels = group.add_mutually_exclusive_group()
        labels.add_argument("--labels", metavar="FILE_OR_COLUMN", help="the labels (default: found in DATA)")
        labels.add_argument("--targets", metavar="COLUMN", nargs="+", help="columns of numbers to predict instead")
    group.add_argument("--ignore", metavar="COLUMN", nargs="+", default=(), help="columns to leave out")
    group.add_argument("--header", action=BooleanOptionalAction, help="whether a table has a header (default: detect)")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="a table's decimal mark (default: detect)")
    group.add_argument("--index-base", type=int, choices=(0, 1), help="svmlight's first index (default: detect)")
    add_image_arguments(group)


def request_from(args: Namespace, session: Session) -> Request:
    """How the flags of `add_data_arguments` say to read DATA."""
    return Request(
        labels=getattr(args, "labels", None),
        labelled=hasattr(args, "labels"),
        targets=getattr(args, "targets", None) or (),
        weights=getattr(args, "sample_weight", None),
        ignore=args.ignore,
        header=args.header,
        decimal=args.decimal,
        index_base=args.index_base,
        ranks=session.ranks,
    )


def load_data(
    names: Sequence[str],
    request: Request,
    args: Namespace,
    session: Session,
    trained: LowRankLinear | Dataset | None = None,
) -> Dataset:
    """This rank's checked share of the examples. `trained` is the model or training data that they must match."""
    request = replace(request, like=inputs_of(trained))
    data = _read(names, request, args, session, None if trained is None else trained.encoder)
    with session.ranks.failing_together():
        _check_finite(data, describe(names), session)
    return data


def check_labelled(data: Dataset, names: Sequence[str], flag: str) -> None:
    if data.y is None:
        raise ValueError(f"found no labels for {describe(names)}: give {flag} FILE_OR_COLUMN")


def _read(names: Sequence[str], request: Request, args: Namespace, session: Session, encoder: object) -> Dataset:
    """The one place that chooses a reader. `encoder` is the training data's, if it had one."""
    with session.ranks.failing_together():
        are_images = names_images(names)
    if are_images:
        return read_images(names, request, args, session, encoder)
    if not request.like:
        refuse_encoder_flags(args, describe(names))
    with session.ranks.failing_together():
        return read(names, request)


def _check_finite(data: Dataset, where: str, session: Session) -> None:
    row = as_matrix(data.X, where, device=torch.device("cpu"), check_finite=False).first_bad_row()
    if row is not None:
        row += session.ranks.share(data.total_rows).start
        raise ValueError(f"{where} has NaN or infinity in row {row} (counting from 0)")
