"""The report of a fit or an evaluation, for people or as JSON."""

import math
import os
from collections.abc import Mapping
from typing import Any

from tracenorm_torch.cli.session import Session
from tracenorm_torch.selection.report import detail_tables, format_lines, metric_lines

_FIT_FIELDS = (
    *("objective", "lower_bound", "gap", "probabilistic", "lam", "converged", "status"),
    *("iterations", "seconds", "resumed_from", "note"),
)
# The lines for people, in order. One is shown if the report has its key.
_LINES = {
    "status": ("status", "{status} after {iterations} iteration{plural}, {seconds:.1f} s"),
    "resumed_from": ("resumed", "from iteration {resumed_from}"),
    "lam": ("lam", "{lam:.6g}"),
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


def fit_summary(result: Any, path: str) -> dict[str, Any]:
    """The facts of a result of `tn.fit` whose model was saved at `path`."""
    model = result.model
    shape = {"rank": model.rank, "features": model.in_features, "outputs": model.out_features}
    saved = {"model": path, "model_bytes": os.path.getsize(path)}
    return {name: getattr(result, name) for name in _FIT_FIELDS} | shape | saved


def show_report(report: Mapping[str, Any], session: Session, *, as_json: bool) -> None:
    if as_json:
        session.show_json(report)
        return
    facts = dict(report, size=size_in_words(report.get("model_bytes", 0)), plural="s" * (report.get("iterations") != 1))
    hidden = {name for name in ("resumed_from", "probabilistic") if not report.get(name)}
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
