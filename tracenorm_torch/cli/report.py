"""The report of a fit or an evaluation, for people or as JSON."""

import math
import os
from collections.abc import Mapping
from typing import Any

from tracenorm_torch.cli.session import Session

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
    "accuracy": ("accuracy", "{accuracy:.2%} on {examples:,} examples"),
    "top5": ("top 5", "{top5:.2%}"),
    "label_accuracy": ("accuracy", "{label_accuracy:.2%} of the labels of {examples:,} examples"),
    "rmse": ("rms error", "{rmse:.6g} on {examples:,} examples"),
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
    hidden |= {name for name, value in report.items() if isinstance(value, float) and not math.isfinite(value)}
    hidden |= {"top5"} if report.get("outputs", 6) <= 5 else set()
    shown = [line for name, line in _LINES.items() if report.get(name) is not None and name not in hidden]
    session.show("\n".join(f"{title:<11}{text.format(**facts)}" for title, text in shown))


def size_in_words(size: float) -> str:
    unit, scale = ("GB", 1e9) if size >= 1e9 else ("MB", 1e6) if size >= 1e6 else ("kB", 1e3)
    return f"{size / scale:.1f} {unit}"
