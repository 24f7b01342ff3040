"""What the commands that fit a model share: loading before the fit, saving and reporting after it.

A command adds `add_training_arguments` to its own flags, and then runs:

    options = fit_options(args, session)
    training = load_training(args, session)
    result = training.fit(tn.fit, **options)
    save_model(result, training, args, session)
    report_fit(result, training, args, session)
"""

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
from tracenorm_torch.cli.label_checks import check_shared_classes, question_classes, question_spellings, suggest_loss
from tracenorm_torch.cli.outputs import check_outputs
from tracenorm_torch.cli.report import check_targets, fit_summary, measure, show_report
from tracenorm_torch.cli.session import NoResultError, Session
from tracenorm_torch.driver.solver import Status, pass_on_interrupt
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
from tracenorm_torch.matrix.result import FitResult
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
    groups: np.ndarray | None = None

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
        if self.groups is not None:
            options["groups"] = self.groups
        weights = {"sample_weight": self.train.weights, "class_weight": self.class_weight}
        return function(X, y, **weights, **options)


def load_training(
    args: Namespace,
    session: Session,
    outputs: Mapping[str, str | None] | None = None,
    *,
    tunes: bool = False,
    init: LowRankLinear | None = None,
) -> Training:
    """Check the outputs and all the data, and only then encode any images, so that no mistake waits for hours.

    `outputs` are the command's files beside --out and --checkpoint, by flag. A command that `tunes` takes one-hot
    rows for classes. With `init`, the data is read as that model's was, and its classes take the data's spelling.
    """
    names = {role: name for role in _HELD_OUT if (name := getattr(args, role, None))}
    _check_files(args, names, outputs or {}, session)
    train = open_with_groups(args, session, None if init is None else _as_read_for(init, args))
    wants_classes = (tunes or (init is not None and init.classes is not None)) and args.loss is None
    if args.loss == "multinomial" or args.label_smoothing is not None or wants_classes:
        train = _decode_one_hot(train, session)
    train, classes = _settle_classes(train, args, session)
    if init is not None:
        respell_classes(init, classes)
    class_weight = class_weight_from(args.class_weight, classes)
    held: dict[str, Any] = {}
    if isinstance(train, ImageSet):
        held |= _check_images(train, classes, names, args, session)
        if len(held) == len(names) and all(images.folder is None for images in (train, *held.values())):
            _stop_if_only_checking(args, session)  # nothing is left that an encoder must be fitted for
    like = _settle_encoder(train, held, args, session) if isinstance(train, ImageSet) else train
    held |= {role: _open_held_out(role, like, args, session) for role in names if role not in held}
    _show_roles(like, session)
    _stop_if_only_checking(args, session)
    if isinstance(train, ImageSet):
        train = encode_images(train, like.encoder, args, session)
    loaded = {
        role: encode_images(data, like.encoder, args, session) if isinstance(data, ImageSet) else data
        for role, data in held.items()
    }
    _introduce(train, classes, session)
    if not tunes and init is None and args.loss is None and isinstance(train.y, np.ndarray) and train.y.ndim == 2:
        suggest_loss(train.y, session)
    validation = _spell_like(loaded["validation"], train, classes) if "validation" in loaded else None
    groups = (train.kept or {}).get("groups")
    return Training(_in_precision(train, args, session), loaded.get("test"), validation, class_weight, groups)


def save_model(result: FitResult, training: Training, args: Namespace, session: Session, search: str = "") -> None:
    """Save the model, unless the run was cut short before it had any weights. `search` is a search's status."""
    model, status = result.model, Status(search) if search in tuple(Status) else result.status
    if model.rank == 0 and not status.converged:
        pass_on_interrupt(status)
        raise NoResultError(f"no model was reached, so {args.out} was not written: {status.explanation}")
    model.inputs, model.encoder = model.inputs | training.train.inputs, training.train.encoder or model.encoder
    with session.processes.failing_together():
        if session.processes.is_first:
            model.save(args.out)


def report_fit(result: FitResult, training: Training, args: Namespace, session: Session, **more: Any) -> None:
    """Measure a saved model on any test data, and print the report with `more` in it."""
    metrics = {} if training.test is None else measure(result.model, training.test, args, session)
    if session.processes.is_first:
        show_report(fit_summary(result, args.out) | metrics | more, session, as_json=args.json)
    pass_on_interrupt(result.status)


def _as_read_for(init: LowRankLinear, args: Namespace) -> Dataset | None:
    """A stand-in for the model's training data, without what would keep new classes or labels out."""
    if init.encoder is None and names_images(args.data):
        return None
    for name in [*encoder_flags(args), *["text_backbone"] * bool(args.text_backbone)]:
        warnings.warn(f"{as_flag(name)} is not used: the features are made as for {args.init}", stacklevel=1)
    inputs = {name: value for name, value in init.inputs.items() if name not in ("kept_classes", "label_names")}
    labels = np.array(init.classes or init.inputs.get("label_names", []), dtype=object)
    return Dataset(np.empty((0, init.in_features)), labels, 0, inputs=inputs, encoder=init.encoder)


def _check_files(args: Namespace, names: dict[str, str], outputs: Mapping[str, str | None], session: Session) -> None:
    labels = {role: getattr(args, f"{role}_labels", None) for role in _HELD_OUT}
    for role in (role for role in _HELD_OUT if labels[role] and role not in names):
        raise ValueError(f"--{role}-labels goes with --{role}")
    if args.per_class and "test" not in names:
        raise ValueError("--per-class goes with --test")
    with session.processes.failing_together():
        for name in names.values():
            split_part(expand(name)[0])[0].stat()  # reports a missing file
        if session.processes.is_first:
            inputs = [*args.data, *names.values(), *labels.values(), *map(vars(args).get, _INPUT_FLAGS)]
            check_outputs({"--checkpoint": args.checkpoint, "--out": args.out, **outputs}, inputs)


def _decode_one_hot(train: Any, session: Session) -> Any:
    """The data with labels in the place of its targets, if those are one-hot rows."""
    y = train.y
    if not (isinstance(y, np.ndarray) and y.ndim == 2 and all(session.processes.gather(is_one_hot(y)))):
        return train
    names = (train.inputs.get("are_targets") and train.inputs["label_columns"]) or list(range(y.shape[1]))
    return replace(train, y=labels_of_one_hot(y, names), inputs=train.inputs | {"one_hot_columns": names})


def _settle_classes(train: Any, args: Namespace, session: Session) -> tuple[Any, list[Label]]:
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
    question_classes(classes, train.total_rows, where)
    question_spellings(train.y)
    return keep_classes(train, kept, where, processes), kept or classes


def _check_images(
    train: ImageSet, classes: list[Label], names: dict[str, str], args: Namespace, session: Session
) -> dict[str, ImageSet]:
    """Check all images and labels, and return the held-out images."""
    held: dict[str, ImageSet] = {}
    with session.processes.failing_together():
        for role in (role for role, name in names.items() if names_images([name])):
            request = _held_out_request(role, train.inputs, args, session)
            images = list_images([names[role]], replace(request, like={"classes": classes} | train.inputs))
            if classes:
                check_shared_classes(images.y, names[role], classes)
            held[role] = images.keep_classes(train.inputs.get("kept_classes"))
    for images in (*held.values(), train):
        check_readable(images, args, session)
    return held


def _stop_if_only_checking(args: Namespace, session: Session) -> None:
    if args.check_only:
        session.say("the inputs are in order")
        raise SystemExit(0)


def _settle_encoder(train: ImageSet, held: Mapping[str, Any], args: Namespace, session: Session) -> Dataset:
    """A stand-in for the training data, with its encoder, which must be that of any `held` features."""
    encoder = encoder_of(train, args, session)
    for images in held.values():
        check_same_encoder(images, encoder)
    return Dataset(np.empty((0, encoder.dim)), train.y, 0, inputs=train.inputs, encoder=encoder)


def _held_out_request(role: str, inputs: Mapping[str, Any], args: Namespace, session: Session) -> Request:
    labels, is_table = getattr(args, f"{role}_labels"), "columns" in inputs
    if labels is None and args.labels and not names_a_file(args.labels) and not is_table:
        labels = args.labels if split_part(getattr(args, role))[1] is None else None  # an array's name
    request = request_from(args, session)
    flags = {**request.flags, "labels": f"--{role}-labels", "ignore": None}
    return replace(request, labels=labels, targets=(), weights=None, ignore=(), flags=flags)


def _open_held_out(role: str, train: Dataset, args: Namespace, session: Session) -> Dataset | ImageSet:
    """Labelled data in the form of the training data."""
    name = getattr(args, role)
    data = open_data([name], _held_out_request(role, train.inputs, args, session), args, session, train)
    with session.processes.failing_together():
        check_targets(data.y, name, train.y.shape[1:])
        if isinstance(data, Dataset) and data.y.ndim == 2 and train.y.ndim == 1:
            columns = train.inputs.get("one_hot_columns", ())
            if len(columns) != data.y.shape[1]:
                raise ValueError(f"{name} has {data.y.shape[1]} one-hot columns, unlike the training data")
            data = replace(data, y=labels_of_one_hot(data.y, columns))
    return data


def _spell_like(held: Dataset, train: Dataset, classes: list[Label]) -> Dataset:
    """With its labels as the training file spells them, since one file may have 7 where the other has "7"."""
    if train.y.ndim == 2:
        return replace(held, y=held.y.reshape(held.y.shape[0], train.y.shape[1]))
    codes = matched_codes(held.y, classes)[0]
    return replace(held, y=np.where(codes >= 0, np.array(classes, dtype=object)[codes], held.y.astype(object)))


def _show_roles(train: Dataset, session: Session) -> None:
    for role, columns in (train.roles or {}).items():
        session.say(f"{role:<12}{listed(columns, 30)}" + f" ({len(columns):,} columns)" * (len(columns) > 30))


def _introduce(train: Dataset, classes: list[Label], session: Session) -> None:
    columns = train.inputs.get("label_columns") or []
    if classes:
        outputs = f"{len(classes):,} classes" + (f" in column {columns[0]!r}" if len(columns) == 1 else "")
    else:
        outputs = f"{train.y.shape[1]:,} {'labels, many a row' if 'label_names' in train.inputs else 'targets'}"
    processes = session.processes.size
    hardware = str(session.device) if processes == 1 else f"{processes} {session.device.type} processes"
    session.say(f"{train.total_rows:,} examples, {train.X.shape[1]:,} features, {outputs}, on {hardware}")


def _in_precision(train: Dataset, args: Namespace, session: Session) -> Dataset:
    if not args.dtype:
        return train
    dtype, budget = getattr(torch, args.dtype), budget_bytes(args.memory_budget, session.device)
    return replace(train, X=as_matrix(train.X, dtype=dtype, device=session.device, budget=budget, check_finite=False))
