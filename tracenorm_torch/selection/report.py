"""The result of `tn.evaluate`, and its text."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

_TITLE_WIDTH = 11
# The lines for people, in order. One is shown if the report has its key.
_LINES = {
    "accuracy": ("accuracy", "{accuracy:.2%}"),
    "top5": ("top 5", "{top5:.2%}"),
    "balanced_accuracy": ("balanced", "{balanced_accuracy:.2%} (the classes' mean recall)"),
    "coverage": ("answered", "{coverage:.2%} of the examples"),
    "answered_accuracy": ("", "{answered_accuracy:.2%} of those are right"),
    "unknown_answered": ("", "{unknown_answered:.2%} of the examples of unknown classes are answered"),
    "precision_at_1": ("P@1, 3, 5", "{precision_at_1:.2%}, {precision_at_3:.2%}, {precision_at_5:.2%}"),
    "map": ("mAP", "{map:.2%}"),
    "micro_f1": ("F1", "{micro_f1:.2%} micro, {macro_f1:.2%} macro"),
    "log_loss": ("log loss", "{log_loss:.4g}"),
    "ece": ("ECE", "{ece:.2%} (expected calibration error)"),
    "rmse": ("rms error", "{rmse:.6g}"),
    "r2": ("R^2", "{r2:.4f}"),
}
_FRACTIONS = ("precision", "recall", "f1", "average_precision")


class MetricReport(dict[str, Any]):
    """What `tn.evaluate` returns: a dict with the keys of `tracenorm evaluate --json`, which prints as a report.

    Every report has `examples` and `outputs`. All metrics but `log_loss`, `rmse` and `r2` are fractions.

    - Classes: `accuracy`, `top5`, `balanced_accuracy`, and with probabilities `log_loss` and `ece`.
    - Many labels a row: `precision_at_1`, `precision_at_3`, `precision_at_5`, `map`, and with probabilities
      `micro_f1`, `macro_f1`, `log_loss` and `label_accuracy`.
    - Regression: `rmse`, and `r2`, the mean of the targets' R².
    - With `abstain_below` or `coverage`: `coverage`, `answered_accuracy`, and for new labels `unknown_answered`.
    - On request: `per_class`, a dict for each output, and for classes `confusions`, a dict for each common mistake.
    """

    def __str__(self) -> str:
        return "\n\n".join([format_lines(metric_lines(self)), *detail_tables(self)])

    def _repr_pretty_(self, printer: Any, is_cycle: bool) -> None:
        """What a notebook shows."""
        printer.text(str(self))


def metric_lines(report: Mapping[str, Any]) -> list[tuple[str, str]]:
    """A title and a text for each metric that tells a reader something."""
    hidden = {"top5"} if report.get("outputs", 0) <= 5 else set()
    hidden |= {"rmse", "r2"} if "accuracy" in report else set()
    names = [name for name in _LINES if name in report and name not in hidden and math.isfinite(report[name])]
    lines = [(_LINES[name][0], _LINES[name][1].format(**report)) for name in names]
    if lines:
        lines[0] = (lines[0][0], f"{lines[0][1]} on {report['examples']:,} examples")
    return lines


def format_lines(lines: Sequence[tuple[str, str]]) -> str:
    return "\n".join(f"{title:<{_TITLE_WIDTH}}{text}" for title, text in lines)


def detail_tables(report: Mapping[str, Any]) -> list[str]:
    """The table of classes and that of confusions, if the report has them."""
    return [_format_table(report[name]) for name in ("per_class", "confusions") if report.get(name)]


def _format_table(rows: Sequence[Mapping[str, Any]]) -> str:
    columns = []
    for name in rows[0]:
        is_label = name in ("label", "name", "predicted", "predicted_name")
        cells = [name.replace("_", " ")]
        for row in rows:
            form = ".2%" if name in _FRACTIONS else ".6g" if name in ("rmse", "r2") else ",.9g"
            cells.append(" ".join(str(row[name]).split()) if is_label else format(row[name], form))
        width = max(map(len, cells))
        columns.append([cell.ljust(width) if is_label else cell.rjust(width) for cell in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))
