"""What the commands that fit a model share: loading before the fit, saving and reporting after it."""

import warnings
from argparse import ArgumentParser, Namespace
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from tracenorm_torch.cli.data import add_data_arguments, check_labelled, load_data, request_from
from tracenorm_torch.cli.encoders import add_encoder_arguments
from tracenorm_torch.cli.fit_options import add_fit_arguments
from tracenorm_torch.cli.outputs import check_outputs
from tracenorm_torch.cli.report import fit_summary, show_report
from tracenorm_torch.cli.scoring import check_targets, measure
from tracenorm_torch.cli.session import Session
from tracenorm_torch.driver.solver import Status
from tracenorm_torch.io.dataset import Dataset
from tracenorm_torch.io.files import split_part
from tracenorm_torch.io.label_files import names_a_file
from tracenorm_torch.io.numbers import is_number, plain_number
from tracenorm_torch.io.reading import describe
from tracenorm_torch.linalg.operators.conversion import as_matrix
from tracenorm_torch.runtime.memory import budget_bytes
from tracenorm_torch.targets import Label, distinct_labels, sorted_classes

_MISSING_LABELS = {"NA", "N/A", "#N/A", "NaN", "nan", "NULL"}


@dataclass(frozen=True)
class Training:
    """Checked data, ready for `tn.fit(train.X, train.y, sample_weight=train.weights)`."""

    train: Dataset
    test: Dataset | None


def add_training_arguments(parser: ArgumentParser) -> None:
    add_data_arguments(parser)
    add = parser.add_argument_group("results").add_argument
    add("--test", metavar="DATA", help="data to measure the model on")
    add("--test-labels", metavar="FILE_OR_COLUMN", help="its labels (default: found as those of DATA were)")
    add("--out", metavar="MODEL", default="model.safetensors", help="where to save the model (default: %(default)s)")
    add("--json", action="store_true", help="print the report as one JSON object")
    add_fit_arguments(parser)
    add_encoder_arguments(parser)


def load_training(args: Namespace, session: Session) -> Training:
    """Check the outputs, then read and check all the data, so that no mistake waits for the end of a fit."""
    if args.test_labels and not args.test:
        raise ValueError("--test-labels goes with --test")
    with session.ranks.failing_together():
        if session.ranks.is_first:
            inputs = [*args.data, args.labels, args.test, args.test_labels, args.sample_weight, args.config]
            check_outputs({"--checkpoint": args.checkpoint, "--out": args.out}, inputs)
    train = load_data(args.data, request_from(args, session), args, session)
    check_labelled(train, args.data, "--labels")
    outputs = _count_outputs(train, describe(args.data), session)
    test = load_held_out(args.test, args.test_labels, "--test-labels", train, args, session) if args.test else None
    session.say(f"{train.total_rows:,} examples, {train.X.shape[1]:,} features, {outputs}, on {_hardware(session)}")
    if args.standardize is None and "columns" in train.inputs:
        _suggest_standardizing(train.X, session)
    if args.dtype:
        budget = budget_bytes(args.memory_budget, session.device)
        X = as_matrix(
            train.X, dtype=getattr(torch, args.dtype), device=session.device, budget=budget, check_finite=False
        )
        train = replace(train, X=X)
    return Training(train, test)


def load_held_out(
    name: str, labels: str | None, labels_flag: str, train: Dataset, args: Namespace, session: Session
) -> Dataset:
    """Labelled data in the form of the training data."""
    request = replace(request_from(args, session), labels=labels, targets=(), weights=None, ignore=())
    if labels is None and args.labels and not names_a_file(args.labels) and "columns" not in train.inputs:
        request = replace(request, labels=args.labels if split_part(name)[1] is None else None)  # an array's name
    data = load_data([name], request, args, session, train)
    check_labelled(data, [name], labels_flag)
    assert train.y is not None
    check_targets(data, name, train.y.shape[1:])
    return data


def save_and_report(result: Any, training: Training, args: Namespace, session: Session, **more: Any) -> None:
    """Save the model of a result of `tn.fit`, measure it on any test data, and print the report with `more` in it."""
    model = result.model
    model.inputs, model.encoder = model.inputs | training.train.inputs, training.train.encoder
    with session.ranks.failing_together():
        if session.ranks.is_first:
            model.save(args.out)
    scores = {} if training.test is None else measure(model, training.test, session)
    if session.ranks.is_first:
        show_report(fit_summary(result, args.out) | scores | more, session, as_json=args.json)
    if result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt


def _count_outputs(train: Dataset, where: str, session: Session) -> str:
    assert train.y is not None
    if train.y.ndim == 2:
        return f"{train.y.shape[1]:,} targets"
    classes = sorted_classes(distinct_labels(train.y)[0], session.ranks)
    _question_classes(classes, train.total_rows, where)
    columns = train.inputs.get("label_columns")
    return f"{len(classes):,} classes" + (f" in column {columns[0]!r}" if columns else "")


def _question_classes(classes: list[Label], rows: int, where: str) -> None:
    """Any column can pass for labels, so look for the signs of a wrong or untidy one."""
    values = [plain_number(label) if isinstance(label, str) else label for label in classes]
    if len(classes) > max(20, rows / 2):
        if all(is_number(str(label)) for label in classes) and any(value is None or value % 1 for value in values):
            raise ValueError(
                f"the labels of {where} are {len(classes):,} different numbers such as {classes[-1]}, not classes: "
                "choose others with --labels, or for a regression give --targets or an (n, k) array"
            )
        if len(classes) == rows:
            warnings.warn(f"every row of {where} has a label of its own: are these the labels?", stacklevel=1)
    if None not in values and len(set(values)) < len(classes):
        warnings.warn("labels are text, so spellings such as 1 and 1.0 are different classes", stacklevel=1)
    for label in sorted(_MISSING_LABELS.intersection(classes)):
        warnings.warn(f"the label {label!r} is taken for a class: remove its rows if it means missing", stacklevel=1)


def _suggest_standardizing(table: np.ndarray, session: Session) -> None:
    spreads = table[:: 1 + len(table) // 1000].std(0) if len(table) else np.zeros(1)
    varying = spreads[spreads > 0]
    if len(varying) and (ratio := varying.max() / np.median(varying)) > 100:
        session.say(
            f"one column varies {ratio:,.0f} times as much as a typical one, and will dominate: try --standardize"
        )


def _hardware(session: Session) -> str:
    return str(session.device) if session.ranks.size == 1 else f"{session.ranks.size} {session.device.type} processes"
