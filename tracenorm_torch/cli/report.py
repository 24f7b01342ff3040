"""Measuring a model, and the report of a fit or an evaluation, for people or as JSON."""

import math
import os
from argparse import Namespace, _ActionsContainer
from collections.abc import Mapping
from typing import Any

from tracenorm_torch.checks import listed
from tracenorm_torch.cli.session import Session
from tracenorm_torch.driver.solver import pass_on_interrupt
from tracenorm_torch.io.dataset import Dataset
from tracenorm_torch.labels import matched_codes
from tracenorm_torch.matrix.result import FitResult
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.selection.evaluation import evaluate
from tracenorm_torch.selection.report import MetricReport, detail_tables, format_lines, metric_lines

_FIT_FIELDS = (
    *("objective", "lower_bound", "gap", "probabilistic", "lam", "ridge", "converged", "status"),
    *("iterations", "seconds", "resumed_from", "note"),
)
# The lines for people, in order. One is shown if the report has its key.
_LINES = {
    "tune_seconds": ("search", "{tune_seconds:.1f} s, with the refit"),
    "resumed_trials": ("resumed", "after {resumed_trials} trials"),
    "flags": ("settings", "{flags}"),
    "status": ("status", "{status} after {iterations} iteration{plural}, {seconds:.1f} s"),
    "resumed_from": ("resumed", "from iteration {resumed_from}"),
    "lam": ("lam", "{lam:.6g}"),
    "ridge": ("ridge", "{ridge:.6g}"),
    "objective": ("objective", "{objective:.8g}"),
    "gap": ("gap", "{gap:.1e} (the optimum is at least {lower_bound:.8g})"),
    "probabilistic": ("", "this bound is probabilistic"),
    "rank": ("rank", "{rank}"),
}
_CLOSING_LINES = {  # after the metrics
    "model": ("model", "{model} ({size})"),
    "plot": ("plot", "{plot}"),
    "note": ("note", "{note}"),
}


def add_report_arguments(parser: _ActionsContainer) -> None:
    parser.add_argument("--per-class", action="store_true", help="also report each class, and the commonest confusions")
    parser.add_argument("--json", action="store_true", help="print the report as one JSON object")


def measure(model: LowRankLinear, data: Dataset, args: Namespace, session: Session) -> MetricReport:
    """The model's metrics over all processes."""
    report = evaluate(
        model,
        data.X,
        data.y,
        sample_weight=data.weights,
        per_class=getattr(args, "per_class", False),
        abstain_below=getattr(args, "abstain_below", None),
        coverage=getattr(args, "coverage", None),
        process_group=session.processes.group,
    )
    if model.classes is not None and data.y.ndim == 1:
        present = set().union(*session.processes.gather(set(matched_codes(data.y, model.classes)[0].tolist())))
        if absent := [label for code, label in enumerate(model.classes) if code not in present]:
            session.say(f"the test data has no example of {len(absent):,} of the model's classes: {listed(absent)}")
    return report


def report_fit(result: FitResult, test: Dataset | None, args: Namespace, session: Session, **more: Any) -> None:
    """Measure a saved model on any test data, and print the report with `more` in it."""
    model = result.model
    metrics = {} if test is None else measure(model, test, args, session)
    if session.processes.is_first:
        report = {name: getattr(result, name) for name in _FIT_FIELDS}
        report |= {"rank": model.rank, "features": model.in_features, "outputs": model.out_features}
        report |= {"model": args.out, "model_bytes": os.path.getsize(args.out)}
        show_report(report | metrics | more, session, as_json=args.json)
    pass_on_interrupt(result.status)


def show_report(report: Mapping[str, Any], session: Session, *, as_json: bool) -> None:
    if as_json:
        session.show_json(report)
        return
    facts = dict(report, size=size_in_words(report.get("model_bytes", 0)), plural="s" * (report.get("iterations") != 1))
    hidden = {name for name in ("resumed_from", "resumed_trials", "ridge", "probabilistic") if not report.get(name)}
    hidden |= {name for name, value in report.items() if value is None}
    hidden |= {name for name, value in report.items() if isinstance(value, float) and not math.isfinite(value)}
    opening, closing = (
        [(title, text.format(**facts)) for name, (title, text) in lines.items() if name in report.keys() - hidden]
        for lines in (_LINES, _CLOSING_LINES)
    )
    session.show("\n\n".join([*detail_tables(report), format_lines(opening + metric_lines(report) + closing)]))


def size_in_words(size: float) -> str:
    unit, scale = ("GB", 1e9) if size >= 1e9 else ("MB", 1e6) if size >= 1e6 else ("kB", 1e3)
    return f"{size / scale:.1f} {unit}"
