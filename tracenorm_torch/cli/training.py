"""The training, validation and test data of the commands that fit a model, checked against each other."""

import warnings
from argparse import Namespace
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from tracenorm_torch.checks import listed
from tracenorm_torch.cli.classes import class_inputs, class_weight_from, keep_classes, respell_classes
from tracenorm_torch.cli.config import as_flag
from tracenorm_torch.cli.data import open_data, open_with_groups, request_from
from tracenorm_torch.cli.encoders import encoder_flags
from tracenorm_torch.cli.images import (
    ImageSet,
    check_readable,
    check_same_encoder,
    encode_images,
    encoder_of,
    list_images,
    names_images,
)
from tracenorm_torch.cli.label_checks import (
    check_label_column,
    check_shared_classes,
    check_targets,
    suggest_loss,
    warn_of_typos,
)
from tracenorm_torch.cli.outputs import check_outputs
from tracenorm_torch.cli.session import Session
from tracenorm_torch.features.tables.encoder import TableEncoder
from tracenorm_torch.io.dataset import Dataset, Request, attach_inputs
from tracenorm_torch.io.files import expand, split_part
from tracenorm_torch.io.label_files import names_a_file
from tracenorm_torch.io.reading import describe
from tracenorm_torch.labels import is_one_hot, labels_of_one_hot, matched_codes
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.losses import Logistic
from tracenorm_torch.matrix.data.examples import ClassWeight
from tracenorm_torch.matrix.inheritance import inherited_settings
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.runtime.memory import budget_bytes
from tracenorm_torch.targets import Label, distinct_labels, sorted_classes

_HELD_OUT = ("validation", "test")  # each is a flag, with a second for its labels
_INPUT_FLAGS = ("labels", "sample_weight", "group_by", "classes", "class_names", "config")


@dataclass(frozen=True)
class Training:
    """Checked data. The labels of `validation` are spelt as those of `train` are."""

    train: Dataset
    test: Dataset | None
    validation: Dataset | None = None
    class_weight: ClassWeight = None

    def fit(self, function: Callable[..., Any], **options: Any) -> Any:
        """Call `tn.fit` or one of its kin, with the weights, groups, validation data and label sets' loss."""
        X, y, inputs = self.train.X, self.train.y, self.train.inputs
        if isinstance(self.train.encoder, TableEncoder):
            X = attach_inputs(X, {"encoder": self.train.encoder})
        if "label_names" in inputs:
            y = attach_inputs(y, {"label_names": inputs["label_names"]})
            if not inherited_settings(options.get("init"), options):
                options.setdefault("loss", Logistic())
        if self.validation is not None:
            options["validation"] = (self.validation.X, self.validation.y)
        if (groups := (self.train.kept or {}).get("groups")) is not None:
            options["groups"] = groups
        weights = {"sample_weight": self.train.weights, "class_weight": self.class_weight}
        return function(X, y, **weights, **options)


def load_training(
    args: Namespace, session: Session, *, plot: str | None, tunes: bool = False, init: LowRankLinear | None = None
) -> Training:
    """Check the outputs and all the data, and only then encode any images, so that no mistake waits for hours.

    A command that `tunes` takes one-hot rows for classes. With `init`, the data is read as that model's was, and its
    classes take the data's spelling.
    """
    names = {role: name for role in _HELD_OUT if (name := getattr(args, role))}
    _check_files(args, names, plot, session)
    train = open_with_groups(args, session, None if init is None else _as_read_for(init, args))
    wants_classes = (tunes or (init is not None and init.classes is not None)) and args.loss is None
    if args.loss == "multinomial" or args.label_smoothing is not None or wants_classes:
        train = _decode_one_hot(train, session)
    train, classes = _select_classes(train, args, session)
    if init is not None:
        respell_classes(init, classes)
    class_weight = class_weight_from(args.class_weight, classes)

    if isinstance(train, ImageSet):
        train, held = _load_images(train, classes, names, args, session)
    else:
        held = {role: _read_held_out(role, train, args, session) for role in names}
        for role, columns in (train.roles or {}).items():
            session.say(f"{role:<12}{listed(columns, 30)}" + f" ({len(columns):,} columns)" * (len(columns) > 30))
        _stop_if_only_checking(args, session)

    session.say(_describe_task(train, classes, session))
    if not tunes and init is None and args.loss is None and isinstance(train.y, np.ndarray) and train.y.ndim == 2:
        suggest_loss(train.y, session)
    if args.dtype:
        dtype, budget = getattr(torch, args.dtype), budget_bytes(args.memory_budget, session.device)
        X = as_matrix(train.X, dtype=dtype, device=session.device, budget=budget, check_finite=False)
        train = replace(train, X=X)
    validation = _with_training_labels(held["validation"], train, classes) if "validation" in held else None
    return Training(train, held.get("test"), validation, class_weight)


def _as_read_for(init: LowRankLinear, args: Namespace) -> Dataset | None:
    """A stand-in for the model's training data, without what would keep new classes or labels out."""
    if init.encoder is None and names_images(args.data):
        return None
    for name in [*encoder_flags(args), *["text_backbone"] * bool(args.text_backbone)]:
        warnings.warn(f"{as_flag(name)} is not used: the features are made as for {args.init}", stacklevel=1)
    inputs = {name: value for name, value in init.inputs.items() if name not in ("kept_classes", "label_names")}
    labels = np.array(init.classes or init.inputs.get("label_names", []), dtype=object)
    return Dataset(np.empty((0, init.in_features)), labels, 0, inputs=inputs, encoder=init.encoder)


def _check_files(args: Namespace, names: dict[str, str], plot: str | None, session: Session) -> None:
    labels = {role: getattr(args, f"{role}_labels") for role in _HELD_OUT}
    for role in _HELD_OUT:
        if labels[role] and role not in names:
            raise ValueError(f"--{role}-labels goes with --{role}")
    if args.per_class and "test" not in names:
        raise ValueError("--per-class goes with --test")
    if args.group_by and "validation" in names:
        raise ValueError("--group-by keeps rows together in a split, but beside --validation nothing is split")
    with session.processes.failing_together():
        for name in names.values():
            split_part(expand(name)[0])[0].stat()  # reports a missing file
        if session.processes.is_first:
            inputs = [*args.data, *names.values(), *labels.values(), *(getattr(args, flag) for flag in _INPUT_FLAGS)]
            check_outputs({"--checkpoint": args.checkpoint, "--out": args.out, "--plot": plot}, inputs)


def _decode_one_hot(train: Any, session: Session) -> Any:
    """The data with labels in the place of its targets, if those are one-hot rows."""
    y = train.y
    if not (isinstance(y, np.ndarray) and y.ndim == 2 and all(session.processes.gather(is_one_hot(y)))):
        return train
    names = (train.inputs.get("are_targets") and train.inputs["label_columns"]) or list(range(y.shape[1]))
    return replace(train, y=labels_of_one_hot(y, names), inputs=train.inputs | {"one_hot_columns": names})


def _select_classes(train: Any, args: Namespace, session: Session) -> tuple[Any, list[Label]]:
    """The training data with only the classes to keep, and those classes. Targets and label sets have none."""
    where, processes = describe(args.data), session.processes
    if train.y.ndim == 2:
        if args.classes or (args.class_names and "label_names" not in train.inputs):
            raise ValueError(f"--{'classes' if args.classes else 'class-names'} needs one label a row, unlike {where}")
        return replace(train, inputs=train.inputs | class_inputs(args, train.inputs.get("label_names", ()))), []
    classes = sorted_classes(distinct_labels(train.y)[0], processes)
    with processes.failing_together():
        inputs = class_inputs(args, classes)
    train, kept = replace(train, inputs=train.inputs | inputs), inputs.get("kept_classes")
    if kept is not None and len(kept) < 2:
        raise ValueError(f"{args.classes} lists only one class, {kept[0]!r}: a classifier needs at least two")
    if isinstance(train, ImageSet):
        return train.keep_classes(kept), kept or classes
    check_label_column(classes, train.total_rows, where)
    warn_of_typos(train.y)
    return keep_classes(train, kept, where, processes), kept or classes


def _load_images(
    train: ImageSet, classes: list[Label], names: dict[str, str], args: Namespace, session: Session
) -> tuple[Dataset, dict[str, Dataset]]:
    """The encoded training images, and the held-out data by role, which may be images or arrays of features."""
    held: dict[str, ImageSet] = {}
    with session.processes.failing_together():
        for role, name in names.items():
            if names_images([name]):
                request = _held_out_request(role, train.inputs, args, session)
                images = list_images([name], replace(request, like={"classes": classes} | train.inputs))
                if classes:
                    check_shared_classes(images.y, name, classes)
                held[role] = images.keep_classes(train.inputs.get("kept_classes"))
    for images in (*held.values(), train):
        check_readable(images, args, session)
    if len(held) == len(names) and all(images.folder is None for images in (train, *held.values())):
        _stop_if_only_checking(args, session)  # the other checks need an encoder, and are only for stored features

    encoder = encoder_of(train, args, session)
    for images in held.values():
        check_same_encoder(images, encoder)
    stand_in = Dataset(np.empty((0, encoder.dim)), train.y, 0, inputs=train.inputs, encoder=encoder)
    arrays = {role: _read_held_out(role, stand_in, args, session) for role in names if role not in held}
    _stop_if_only_checking(args, session)

    encoded = encode_images(train, encoder, args, session)
    return encoded, arrays | {role: encode_images(images, encoder, args, session) for role, images in held.items()}


def _stop_if_only_checking(args: Namespace, session: Session) -> None:
    if args.check_only:
        session.say("the inputs are in order")
        raise SystemExit(0)


def _held_out_request(role: str, inputs: Mapping[str, Any], args: Namespace, session: Session) -> Request:
    labels, is_table = getattr(args, f"{role}_labels"), "columns" in inputs
    if labels is None and args.labels and not names_a_file(args.labels) and not is_table:
        labels = args.labels if split_part(getattr(args, role))[1] is None else None  # an array's name
    request = request_from(args, session)
    flags = {**request.flags, "labels": f"--{role}-labels", "ignore": None}
    return replace(request, labels=labels, targets=(), weights=None, ignore=(), flags=flags)


def _read_held_out(role: str, train: Dataset, args: Namespace, session: Session) -> Dataset:
    """A table or arrays, with labels, in the form of the training data."""
    name = getattr(args, role)
    data = open_data([name], _held_out_request(role, train.inputs, args, session), args, session, train)
    assert isinstance(data, Dataset)  # images are refused unless the training data are images too
    with session.processes.failing_together():
        check_targets(data.y, name, train.y.shape[1:])
        if data.y.ndim == 2 and train.y.ndim == 1:
            columns = train.inputs.get("one_hot_columns", ())
            if len(columns) != data.y.shape[1]:
                raise ValueError(f"{name} has {data.y.shape[1]} one-hot columns, unlike the training data")
            data = replace(data, y=labels_of_one_hot(data.y, columns))
    return data


def _with_training_labels(held: Dataset, train: Dataset, classes: list[Label]) -> Dataset:
    """With its labels as the training file spells them, since one file may have 7 where the other has "7"."""
    if train.y.ndim == 2:
        return replace(held, y=held.y.reshape(held.y.shape[0], train.y.shape[1]))
    codes = matched_codes(held.y, classes)[0]
    return replace(held, y=np.where(codes >= 0, np.array(classes, dtype=object)[codes], held.y.astype(object)))


def _describe_task(train: Dataset, classes: list[Label], session: Session) -> str:
    columns = train.inputs.get("label_columns") or []
    if classes:
        outputs = f"{len(classes):,} classes" + (f" in column {columns[0]!r}" if len(columns) == 1 else "")
    else:
        outputs = f"{train.y.shape[1]:,} {'labels, many a row' if 'label_names' in train.inputs else 'targets'}"
    processes = session.processes.size
    hardware = str(session.device) if processes == 1 else f"{processes} {session.device.type} processes"
    return f"{train.total_rows:,} examples, {train.X.shape[1]:,} features, {outputs}, on {hardware}"
