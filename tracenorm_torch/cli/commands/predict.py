"""`tracenorm predict`."""

import csv
import io
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from torch import Tensor

from tracenorm_torch.checks import check_count, check_number
from tracenorm_torch.cli.data import add_data_arguments, load_data
from tracenorm_torch.cli.outputs import check_outputs
from tracenorm_torch.cli.session import Session
from tracenorm_torch.io.dataset import Dataset
from tracenorm_torch.io.images.folder import printable
from tracenorm_torch.io.labels import spreadsheet_safe
from tracenorm_torch.losses.base import LINKS_WITHOUT_PROBABILITIES, LOGIT_SCALES
from tracenorm_torch.models.familiarity import familiarity
from tracenorm_torch.models.files import load_low_rank
from tracenorm_torch.models.low_rank import LowRankLinear, chosen_labels, least_familiarity, score_blocks
from tracenorm_torch.selection.evaluation import output_names
from tracenorm_torch.selection.metrics.base import top_outputs
from tracenorm_torch.storage import replacing

Rows = Iterator[list[Any]]  # the header, and then a row for each example


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a saved model")
    add_data_arguments(parser, labelled=False)
    add("--top", type=int, metavar="K", help="give the K best labels with probabilities")
    add("--abstain-below", type=float, metavar="P", help="leave a label empty if its probability is below P")
    add("--coverage", type=float, metavar="SHARE", help="answer this share of usual rows, and not the least familiar")
    add("--keep", metavar="COLUMN", nargs="+", default=(), help="columns or arrays, such as ids, to copy to the output")
    add("--out", metavar="CSV", help="write to this file (default: standard output)")
    add("--raw-labels", action="store_true", help="write =1+1 as it is, without a leading apostrophe")


def run(args: Namespace, session: Session) -> None:
    check_outputs({"--out": args.out}, [args.model, *args.data, args.config])
    model = load_low_rank(args.model, session.device)
    _check_flags(model, args)
    data = load_data(args, session, model)
    may_abstain, has_sigmoids = args.abstain_below is not None, model.link in LOGIT_SCALES
    if model.classes is not None or args.top is not None or (may_abstain and not has_sigmoids):
        rows = _ranked_rows(model, data.X, args)
    elif has_sigmoids and (may_abstain or "label_names" in model.inputs):
        rows = _label_set_rows(model, data.X, args)
    else:
        rows = _value_rows(model, data.X, args)
    leading = _leading_columns(data, args)
    texts = [*output_names(model), *(cell for column in leading for cell in column)]
    has_return = any("\r" in str(text) for text in texts)  # which csv would leave unquoted
    with _output(args.out) as file:
        writer = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_ALL if has_return else csv.QUOTE_MINIMAL)
        writer.writerows([*cells, *row] for *cells, row in zip(*leading, rows, strict=True))


def _check_flags(model: LowRankLinear, args: Namespace) -> None:
    if args.coverage is not None:
        least_familiarity(model, args.coverage)
    if args.top is not None:
        check_count("--top", args.top)
        has_labels = model.classes is not None or "label_names" in model.inputs
        if not has_labels and model.link in LINKS_WITHOUT_PROBABILITIES:
            raise ValueError(f"--top needs a classifier, but {args.model} predicts {model.out_features} values")
    if args.abstain_below is not None:
        check_number("--abstain-below", args.abstain_below, least=0, most=1)
        if model.link in LINKS_WITHOUT_PROBABILITIES:
            raise ValueError(f"--abstain-below needs probabilities, which the loss of {args.model} does not give")


def _leading_columns(data: Dataset, args: Namespace) -> list[list[Any]]:
    """The images' files, or the columns to keep, each under its name."""
    columns = {} if data.files is None else {"file": [printable(name) for name in data.files]}
    columns |= {name: column.tolist() for name, column in (data.kept or {}).items()}
    return [_as_cells([name, *values], args) for name, values in columns.items()]


def _as_cells(values: Any, args: Namespace) -> list[Any]:
    texts = [value.decode(errors="backslashreplace") if isinstance(value, bytes) else value for value in values]
    return texts if args.raw_labels else [spreadsheet_safe(text) for text in texts]


def _scores(model: LowRankLinear, X: Any, args: Namespace) -> Iterator[tuple[Tensor, Tensor]]:
    """Those of `model(X)`, a few rows at a time, and whether --coverage rejects each row."""
    least = -float("inf") if args.coverage is None else least_familiarity(model, args.coverage)
    for _, scores in score_blocks(model, X):
        yield scores / model.temperature, familiarity(scores, model.link) < least


def _ranked_rows(model: LowRankLinear, X: Any, args: Namespace) -> Rows:
    """The best labels. Each has its readable name if the model has those, and its probability if a flag needs it."""
    labels = output_names(model)
    columns = {"label": _as_cells(labels, args)}
    if names := model.inputs.get("class_names"):
        columns["name"] = _as_cells([names.get(str(label), "") for label in labels], args)
    has_probabilities = model.link not in LINKS_WITHOUT_PROBABILITIES
    shows_numbers = args.top is not None or args.abstain_below is not None
    header = [*columns, *["probability" if has_probabilities else "score"] * shows_numbers]
    depth = min(args.top or 1, len(labels))
    yield [name + (f"_{place + 1}" if place else "") for place in range(depth) for name in header]
    for scores, rejected in _scores(model, X, args):
        best = top_outputs(scores, depth)
        numbers = (model.probabilities(scores) if has_probabilities and shows_numbers else scores).gather(1, best)
        for codes, values, is_rejected in zip(best.tolist(), numbers.tolist(), rejected.tolist(), strict=True):
            row = []
            for code, value in zip(codes, values, strict=True):
                abstains = is_rejected or (args.abstain_below is not None and value < args.abstain_below)
                row += ["" if abstains else column[code] for column in columns.values()]
                row += [f"{value:.6g}"] * shows_numbers
            yield row


def _label_set_rows(model: LowRankLinear, X: Any, args: Namespace) -> Rows:
    """All labels above the model's thresholds, or at --abstain-below or above, between commas and the best first."""
    labels = [str(label) for label in output_names(model)]
    yield ["labels"]
    for scores, rejected in _scores(model, X, args):
        least = args.abstain_below
        is_chosen = chosen_labels(model, scores) if least is None else model.probabilities(scores) >= least
        is_chosen &= ~rejected[:, None]
        counts = is_chosen.sum(1).tolist()
        best = scores.masked_fill(~is_chosen, -float("inf")).topk(max(counts)).indices
        for codes, count in zip(best.tolist(), counts, strict=True):
            yield _as_cells([",".join(labels[code] for code in codes[:count])], args)


def _value_rows(model: LowRankLinear, X: Any, args: Namespace) -> Rows:
    """A regression's values, or the probability of each target."""
    yield [spreadsheet_safe(name) for name in output_names(model)]
    for scores, rejected in _scores(model, X, args):
        if model.link == "softmax" or model.link in LOGIT_SCALES:
            values = model.probabilities(scores)
        else:
            values = scores.exp() if model.link == "exp" else scores
        for row, is_rejected in zip(values.tolist(), rejected.tolist(), strict=True):
            yield ["" if is_rejected else f"{value:.9g}" for value in row]


@contextmanager
def _output(path: str | None) -> Iterator[TextIO]:
    if path is not None:
        with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
            yield file
        return
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
        sys.stdout.reconfigure(encoding="utf-8")  # a narrow locale could not spell every label
    yield sys.stdout
