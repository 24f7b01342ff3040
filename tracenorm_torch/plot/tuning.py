"""The trials of `tn.tune`: what each size of model can score."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from tracenorm_torch.matrix.tune.scoring import LOSSES
from tracenorm_torch.matrix.tune.trials import Trial, TuneResult
from tracenorm_torch.plot.canvas import add_legend, panels

_HIDDEN_SHARE = 0.2  # of the trials: the worst, with next to no weights, would flatten the differences that matter
_MARGIN = 0.08  # of the scores shown
_WIDE_SPAN = 4  # a ratio of sizes from which the axis is logarithmic
_GREY = "0.35"
_TRACE_NORM: dict[str, Any] = {"marker": "o", "markersize": 4, "linewidth": 1}
_L2: dict[str, Any] = {"marker": "s", "markersize": 4, "linewidth": 0.5, "linestyle": ":"}
_CHOSEN: dict[str, Any] = {"marker": "*", "markersize": 17, "fillstyle": "none", "color": "black", "linestyle": "none"}
_PLAIN_L2: dict[str, Any] = {"color": _GREY, "linestyle": "--", "linewidth": 1}


def trials(tuned: TuneResult, *, axes: Sequence[Axes] | None = None) -> Figure:
    """Draw each trial's held-out scores against the size of its model.

    A colour is one way to standardise and whiten. Circles are a trace-norm path, and squares are L2 alone. A star marks
    the chosen trial, and a dashed line the best plain L2, where that was tried. A triangle at the edge stands for a
    score beyond it. Where all models have one size, as with few classes, the ridge takes the size's place.

    Args:
        tuned: the result of `tn.tune`. The left panel has the metric that chose, and the right one another.
        axes: two axes to draw on. By default it makes a figure, which shows any `screening` above the trials.
    """
    if not (tuned.trials or tuned.screening):
        raise ValueError(f"there is no trial to draw: {tuned.note}")
    if axes is None and tuned.trials and tuned.screening:
        figure, (*upper, left, right) = panels(None, 4, rows=2)
        _draw(upper, tuned.screening, None, tuned.metric)
        upper[0].set_title(f"Screening, {tuned.describe_screening()}: an easier task", loc="left")
        left.set_title("Trials on all of them", loc="left")
    else:
        figure, (left, right) = panels(axes, 2)
    _draw([left, right], tuned.trials or tuned.screening, tuned.chosen, tuned.metric, tuned.screening)
    return figure


def _draw(
    pair: Sequence[Axes], tried: list[Trial], chosen: Trial | None, metric: str, earlier: Sequence[Trial] = ()
) -> None:
    """Trials that were scored on the same rows. A geometry keeps the colour that it had among the earlier ones."""
    left, right = pair
    geometries = list(dict.fromkeys((trial.standardize, trial.whiten) for trial in (*earlier, *tried)))
    used = sorted({(trial.standardize, trial.whiten) for trial in tried})
    colours = {geometry: f"C{geometries.index(geometry)}" for geometry in used}
    by_ridge = len({trial.size for trial in tried}) == 1
    other = next(name for name in tried[0].scores if name != metric)
    charts = [_Chart(panel, name, colours, by_ridge) for panel, name in ((left, metric), (right, other))]
    plain = max((trial for trial in tried if trial.is_plain_l2), key=charts[0].merit, default=None)

    for chart in charts:
        chart.draw_paths(tried)
        if plain is not None:
            chart.panel.axhline(chart.y(plain), **_PLAIN_L2)
        if chosen is not None:
            chart.panel.plot(chart.x(chosen), chart.y(chosen), **_CHOSEN)
        chart.zoom(tried, [trial for trial in (plain, chosen) if trial is not None])
        chart.label_axes(tried)

    names = [f"{'standardised, ' * standardize}whiten {whiten:g}" for standardize, whiten in used]
    add_legend(left, [Line2D([], [], color=colour, linewidth=4) for colour in colours.values()], names, loc="best")
    _explain_marks(right, tried, chosen, has_plain_l2=plain is not None)


@dataclass(frozen=True)
class _Chart:
    """One metric's panel."""

    panel: Axes
    metric: str
    colours: dict[tuple[bool, float], str]  # by standardize and whiten
    by_ridge: bool

    @property
    def sign(self) -> int:
        """1 if a higher score is better, and else −1."""
        return -1 if self.metric in LOSSES else 1

    def x(self, trial: Trial) -> float:
        return trial.ridge if self.by_ridge else trial.size

    def y(self, trial: Trial) -> float:
        return trial.scores[self.metric] * (1 if self.metric in LOSSES else 100)

    def merit(self, trial: Trial) -> float:
        return self.sign * self.y(trial)

    def draw_paths(self, tried: list[Trial]) -> None:
        ordered = sorted(tried, key=lambda trial: (_identify_path(trial), trial.lam_ratio, trial.ridge))
        for (standardize, whiten, ridge), path in groupby(ordered, _identify_path):
            xs, ys = zip(*((self.x(trial), self.y(trial)) for trial in path), strict=True)
            self.panel.plot(xs, ys, color=self.colours[standardize, whiten], **(_TRACE_NORM if ridge else _L2))

    def zoom(self, tried: list[Trial], marked: list[Trial]) -> None:
        """Show the better trials and the marked ones, and put the others on the edge."""
        merits = [value for value in map(self.merit, tried) if np.isfinite(value)] or [0.0]
        low_rank = [merit for trial in tried if trial.lam_ratio and np.isfinite(merit := self.merit(trial))] or merits
        limits = [float(np.quantile(kind, _HIDDEN_SHARE)) for kind in (merits, low_rank)]  # or L2 would crowd them out
        worst_shown = min([*limits, *map(self.merit, marked)])
        margin = _MARGIN * (max(merits) - worst_shown)
        if not 0 < margin < np.inf:
            return
        edge = self.sign * (worst_shown - margin)
        self.panel.set_ylim(*sorted((edge, self.sign * (max(merits) + margin))))
        for trial in (trial for trial in tried if self.merit(trial) < worst_shown - margin):
            marker, colour = "v" if self.sign > 0 else "^", self.colours[trial.standardize, trial.whiten]
            self.panel.plot(self.x(trial), edge, marker, color=colour, markersize=5, clip_on=False)

    def label_axes(self, tried: list[Trial]) -> None:
        panel, sizes = self.panel, [trial.size for trial in tried]
        panel.set_ylabel(f"held-out {self.metric.replace('_', ' ')}{'' if self.metric in LOSSES else ', %'}")
        if self.by_ridge:
            panel.set(xlabel=f"ridge (every model has {sizes[0]:,} numbers)", xscale="log")
            panel.xaxis.set_inverted(True)
            return
        panel.set_xlabel("numbers in the model")
        if max(sizes) > _WIDE_SPAN * min(sizes):
            panel.set_xscale("log")
            panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            panel.xaxis.set_minor_formatter(NullFormatter())
        panel.xaxis.set_major_formatter(EngFormatter(sep=""))


def _identify_path(trial: Trial) -> tuple[bool, float, float]:
    """What stays the same along a path: the geometry, and beside a trace norm the ridge."""
    return trial.standardize, trial.whiten, trial.ridge if trial.lam_ratio else 0.0


def _explain_marks(panel: Axes, tried: list[Trial], chosen: Trial | None, *, has_plain_l2: bool) -> None:
    marks: dict[str, dict[str, Any]] = {}
    if any(trial.lam_ratio for trial in tried):
        marks["trace norm and ridge"] = _TRACE_NORM | {"color": _GREY}
    if not all(trial.lam_ratio for trial in tried):
        marks["L2 alone"] = _L2 | {"color": _GREY}
    if has_plain_l2:
        marks["best plain L2"] = _PLAIN_L2
    if any(line.get_marker() in ("v", "^") for each in panel.figure.axes for line in each.lines):
        marks["off the scale"] = {"marker": "v", "markersize": 5, "color": _GREY, "linestyle": "none"}
    if chosen is not None:
        marks[f"chosen: rank {chosen.rank}"] = _CHOSEN | {"markersize": 12}
    add_legend(panel, [Line2D([], [], **style) for style in marks.values()], list(marks), loc="best")
