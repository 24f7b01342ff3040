"""The trials of `tn.tune`: what each size of model can score."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from tracenorm_torch.matrix.tune.scoring import LOSSES
from tracenorm_torch.matrix.tune.trials import Trial, TuneResult
from tracenorm_torch.plot.canvas import add_legend, panels

_SHOWN_QUANTILE = 0.8  # of the trials: the worst, with next to no weights, would flatten the differences that matter
_MARGIN = 0.08  # of the scores shown
_WIDE_SPAN = 4  # a ratio of sizes from which the axis is logarithmic
_CHOSEN = {"marker": "*", "markersize": 17, "markerfacecolor": "none", "color": "black", "linestyle": "none"}
_PLAIN_L2 = {"color": "0.35", "linestyle": "--", "linewidth": 1}


def trials(tuned: TuneResult, *, axes: Sequence[Axes] | None = None) -> Figure:
    """Draw each trial's held-out scores against the size of its model.

    A colour is one way to standardise and whiten. Joined circles are a trace-norm path, and squares are L2 alone.
    A star marks the chosen trial, and a dashed line the best plain L2, where that was tried. A triangle at the edge
    stands for a score beyond it.

    Args:
        tuned: the result of `tn.tune`. The left panel has the metric that chose, and the right one another.
        axes: two axes to draw on. By default it makes a figure.

    Returns:
        The figure.

    Raises:
        ValueError: if `axes` are not two, or no trial was finished.
    """
    if not tuned.trials:
        raise ValueError(f"there is no trial to draw: {tuned.note}")
    figure, (left, right) = panels(axes, 2)
    other = next(name for name in tuned.trials[0].scores if name != tuned.metric)
    geometries = sorted({(trial.standardize, trial.whiten) for trial in tuned.trials})
    colours = {geometry: f"C{index}" for index, geometry in enumerate(geometries)}
    plain = min(
        (trial for trial in tuned.trials if trial.is_plain_l2),
        key=lambda trial: -_sign(tuned.metric) * trial.scores[tuned.metric],
        default=None,
    )
    for panel, metric in ((left, tuned.metric), (right, other)):
        _draw_paths(panel, tuned.trials, metric, colours)
        if plain is not None:
            panel.axhline(_score(plain, metric), **_PLAIN_L2)  # type: ignore[arg-type]
        if tuned.chosen is not None:
            panel.plot(tuned.chosen.size, _score(tuned.chosen, metric), **_CHOSEN)  # type: ignore[arg-type]
        _zoom(panel, tuned.trials, [trial for trial in (plain, tuned.chosen) if trial is not None], metric, colours)
        _label_axes(panel, [trial.size for trial in tuned.trials], metric)

    names = [f"{'standardised, ' * standardize}whiten {whiten:g}" for standardize, whiten in geometries]
    add_legend(left, [Line2D([], [], color=colour, linewidth=4) for colour in colours.values()], names, loc="best")
    _explain_marks(right, tuned, has_plain_l2=plain is not None)
    return figure


def _sign(metric: str) -> int:
    """1 if a higher score is better, and else −1."""
    return -1 if metric in LOSSES else 1


def _score(trial: Trial, metric: str) -> float:
    return trial.scores[metric] * (1 if metric in LOSSES else 100)


def _draw_paths(panel: Axes, tried: list[Trial], metric: str, colours: dict[tuple[bool, float], str]) -> None:
    def path_of(trial: Trial) -> tuple[bool, float, bool, float]:
        return trial.standardize, trial.whiten, trial.lam_ratio == 0, trial.ridge if trial.lam_ratio else 0.0

    ordered = sorted(tried, key=lambda trial: (path_of(trial), -trial.lam_ratio))
    for (standardize, whiten, is_l2, _), path in groupby(ordered, path_of):
        sizes, scores = zip(*((trial.size, _score(trial, metric)) for trial in path), strict=True)
        colour = colours[standardize, whiten]
        panel.plot(sizes, scores, "s" if is_l2 else "o-", color=colour, markersize=4, linewidth=1, alpha=0.8)


def _zoom(
    panel: Axes, tried: list[Trial], marked: list[Trial], metric: str, colours: dict[tuple[bool, float], str]
) -> None:
    """Show the better trials and the marked ones, and put the others on the edge."""
    sign = _sign(metric)
    merits = np.array([sign * _score(trial, metric) for trial in tried])
    finite = merits[np.isfinite(merits)]
    if not len(finite):
        return
    worst_shown = min([np.quantile(finite, 1 - _SHOWN_QUANTILE), *(sign * _score(trial, metric) for trial in marked)])
    margin = _MARGIN * (finite.max() - worst_shown)
    if not 0 < margin < np.inf:
        return
    edge = sign * (worst_shown - margin)
    panel.set_ylim(*sorted((edge, sign * (finite.max() + margin))))
    for trial in (trial for trial, merit in zip(tried, merits, strict=True) if merit < sign * edge):
        colour = colours[trial.standardize, trial.whiten]
        panel.plot(trial.size, edge, "v" if sign > 0 else "^", color=colour, markersize=5, clip_on=False)


def _label_axes(panel: Axes, sizes: list[int], metric: str) -> None:
    unit = "" if metric in LOSSES else ", %"
    panel.set(xlabel="numbers in the model", ylabel=f"held-out {metric.replace('_', ' ')}{unit}")
    if max(sizes) > _WIDE_SPAN * min(sizes):
        panel.set_xscale("log")
        panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.xaxis.set_minor_formatter(NullFormatter())
    panel.xaxis.set_major_formatter(EngFormatter(sep=""))


def _explain_marks(panel: Axes, tuned: TuneResult, *, has_plain_l2: bool) -> None:
    marks: dict[str, dict] = {}
    if any(trial.lam_ratio for trial in tuned.trials):
        marks["trace norm and ridge"] = {"color": "0.35", "marker": "o", "markersize": 4, "linewidth": 1}
    if not all(trial.lam_ratio for trial in tuned.trials):
        marks["L2 alone"] = {"color": "0.35", "marker": "s", "markersize": 4, "linestyle": "none"}
    if has_plain_l2:
        marks["best plain L2"] = _PLAIN_L2
    if tuned.chosen is not None:
        marks[f"chosen: rank {tuned.chosen.rank}"] = _CHOSEN | {"markersize": 12}
    add_legend(panel, [Line2D([], [], **style) for style in marks.values()], list(marks), loc="best")
