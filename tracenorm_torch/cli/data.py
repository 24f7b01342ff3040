"""The data that commands name: its flags, and its loading."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace, _ActionsContainer
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from tracenorm_torch.cli.classes import keep_classes
from tracenorm_torch.cli.config import as_flag
from tracenorm_torch.cli.encoders import encoder_flags
from tracenorm_torch.cli.images import ImageSet, add_image_arguments, encode_images, list_images, names_images
from tracenorm_torch.cli.session import Session
from tracenorm_torch.io.dataset import Dataset, Request
from tracenorm_torch.io.images.labels import read_image_labels
from tracenorm_torch.io.label_files import names_a_file
from tracenorm_torch.io.reading import describe, inputs_of, read
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.targets import distinct_labels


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
        progress=session.progress,
        index_base=args.index_base,
        processes=session.processes,
        flags={name: None for name in ("labels", "keep") if not hasattr(args, name)},
    )


def load_data(args: Namespace, session: Session, model: LowRankLinear | None = None) -> Dataset:
    """This process's checked share of DATA, as features. They must match `model`, if one is given."""
    data = open_data(args.data, request_from(args, session), args, session, model)
    if isinstance(data, Dataset):
        return data
    if data.encoder is None:
        raise ValueError(f"{data.where} holds images: encode them first, with `tracenorm features`")
    return encode_images(data, data.encoder, args, session)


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
        if trained is None and (flags := list(encoder_flags(args))):
            raise ValueError(f"{as_flag(flags[0])} is for a folder of images, which {where} is not")
        data = read(names, request)
        row = as_matrix(data.X, where, device=torch.device("cpu"), check_finite=False).first_bad_row()
        if row is not None:
            row += session.processes.share(data.total_rows).start
            raise ValueError(f"{where} has NaN or infinity in row {row} (counting from 0)")
    if request.labelled and data.y is None:
        raise ValueError(f"found no labels for {where}{request.advise(labels='give {} FILE_OR_COLUMN')}")
    return keep_classes(data, kept_classes, where, session.processes)


def open_with_groups(args: Namespace, session: Session, like: Dataset | None) -> Dataset | ImageSet:
    """The training data, with the groups of --group-by as a kept column, so that they stay with their rows."""
    request, name = request_from(args, session), args.group_by
    if name is None:
        return open_data(args.data, request, args, session, like)
    is_column = not names_a_file(name)
    if is_column and names_images(args.data):
        raise ValueError(f"there is no file {name}: images take their groups from a file of names and groups")
    request = replace(request, keep=[name]) if is_column else replace(request, groups=name)
    data = open_data(args.data, request, args, session, like)
    with session.processes.failing_together():
        if isinstance(data, ImageSet):
            groups = read_image_labels(name, data.files, replace(request, label_sep=""))
        else:
            (groups,) = (data.kept or {}).values()
        return replace(data, kept={"groups": _checked_groups(groups, f"--group-by {name}")})


def _checked_groups(groups: np.ndarray, where: str) -> np.ndarray:
    """Without the blanks around a table's cells."""
    if groups.ndim != 1:
        raise ValueError(f"{where} must give one group a row, not an array of shape {groups.shape}")
    found, positions = distinct_labels(groups, where)
    names = [group.strip() if isinstance(group, str) else group for group in found]
    if "" in names:
        raise ValueError(f"{where} has an empty cell: every row needs a group")
    return np.array(names, dtype=object)[positions]
