"""`tracenorm predict`."""

import csv
import io
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from tracenorm_torch.checks import check_count
from tracenorm_torch.cli.data import add_data_arguments, load_data, request_from
from tracenorm_torch.cli.outputs import check_outputs
from tracenorm_torch.cli.scoring import best_classes, predicted_values, score_blocks
from tracenorm_torch.cli.session import Session
from tracenorm_torch.io.images.folder import printable
from tracenorm_torch.io.labels import spreadsheet_safe
from tracenorm_torch.models.files import load_low_rank
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.storage import replacing


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model that `tracenorm train` saved")
    add_data_arguments(parser, labelled=False)
    parser.add_argument("--top", type=int, metavar="K", help="give the K best labels with probabilities")
    parser.add_argument("--out", metavar="CSV", help="write to this file (default: standard output)")
    parser.add_argument("--raw-labels", action="store_true", help="write =1+1 as it is, without a leading apostrophe")


def run(args: Namespace, session: Session) -> None:
    if args.top is not None:
        check_count("--top", args.top)
    check_outputs({"--out": args.out}, [args.model, *args.data, args.config])
    model = load_low_rank(args.model, session.device)
    if model.classes is None and args.top is not None:
        raise ValueError(f"--top needs a classifier, but {args.model} predicts {model.out_features} values")
    data = load_data(args.data, request_from(args, session), args, session, model)
    rows = _value_rows(model, data.X) if model.classes is None else _label_rows(model, data.X, args)
    if data.files is not None:
        files = ["file", *(spreadsheet_safe(printable(name)) for name in data.files)]
        rows = ([name, *row] for name, row in zip(files, rows, strict=True))
    has_return = any("\r" in str(label) for label in model.classes or ())  # which csv would leave unquoted
    with _output(args.out) as file:
        writer = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_ALL if has_return else csv.QUOTE_MINIMAL)
        writer.writerows(rows)


def _label_rows(model: LowRankLinear, X: Any, args: Namespace) -> Iterator[list[Any]]:
    assert model.classes is not None
    labels = model.classes if args.raw_labels else [spreadsheet_safe(label) for label in model.classes]
    if args.top is None:
        yield ["label"]
        for _, scores in score_blocks(model, X):
            yield from ([labels[code]] for code in scores.argmax(1).tolist())
        return
    has_probabilities = model.link not in ("identity", "exp")
    names = ("label", "probability" if has_probabilities else "score")
    yield [name + (f"_{place + 1}" if place else "") for place in range(min(args.top, len(labels))) for name in names]
    for _, scores in score_blocks(model, X):
        best = best_classes(scores, args.top)
        numbers = (model.probabilities(scores) if has_probabilities else scores).gather(1, best)
        for codes, values in zip(best.tolist(), numbers.tolist(), strict=True):
            yield [cell for code, value in zip(codes, values, strict=True) for cell in (labels[code], f"{value:.6g}")]


def _value_rows(model: LowRankLinear, X: Any) -> Iterator[list[Any]]:
    names = model.inputs.get("label_columns") or [f"target_{place + 1}" for place in range(model.out_features)]
    yield [spreadsheet_safe(name) for name in names]
    for _, scores in score_blocks(model, X):
        yield from ([f"{value:.9g}" for value in row] for row in predicted_values(model, scores).tolist())


@contextmanager
def _output(path: str | None) -> Iterator[TextIO]:
    if path is not None:
        with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
            yield file
        return
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
        sys.stdout.reconfigure(encoding="utf-8")  # a narrow locale could not spell every label
    yield sys.stdout
