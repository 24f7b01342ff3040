"""Regularisation paths against lam."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tracenorm_torch.matrix.path.result import PathResult
from tracenorm_torch.plot.canvas import add_legend, panels
from tracenorm_torch.vector.newton_path import NewtonPathResult

_NAMED = 8  # coefficients; the others are grey


def coefficients(track: NewtonPathResult, *, axes: Sequence[Axes] | None = None) -> Figure:
    """A Newton path's coefficients and their optimality gaps, on two axes. The largest coefficients are named."""
    figure, (left, right) = panels(axes, 2)
    lams, coefs, gaps = (values.cpu().numpy() for values in (track.lams, track.coefs, track.optimality))
    sizes = np.abs(coefs).mean(0)
    order = np.argsort(-sizes, kind="stable")[: max(1, np.count_nonzero(sizes))]
    named, others = order[:_NAMED], order[_NAMED:]
    for panel, values, title in ((right, gaps, "optimality gap"), (left, coefs, "coefficient")):
        if len(others):
            panel.plot(lams, values[:, others], color="0.75", linewidth=0.6)
        lines = panel.plot(lams, values[:, named], linewidth=1.2, marker="." if len(lams) == 1 else None)
        is_wide = 0 < 100 * lams.min() < lams.max()
        panel.set(xlabel="lam", ylabel=title, xscale="log" if is_wide else "linear")
    labels = [track.columns[j] if track.columns else f"feature {j}" for j in named]
    add_legend(left, lines, labels, ncols=2, loc="best")
    return figure


def selection(path: PathResult, *, axes: Sequence[Axes] | None = None) -> Figure:
    """The held-out scores and the rank along a path of `tn.fit_path`, on two axes. A dotted line marks the best lam."""
    figure, (left, right) = panels(axes, 2)
    ratios = np.array(path.lam_ratios)
    right.plot(ratios, [result.model.rank for result in path.results], "o-", markersize=4)
    right.set(ylabel="rank")
    right.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if path.losses is None:
        left.plot(ratios, [result.objective for result in path.results], "o-", markersize=4)
        left.set(ylabel="objective")
    else:
        if path.accuracies is not None:
            _draw_scores(left, ratios, 100 * np.array(path.accuracies), "held-out accuracy, %", "C0")
        panel = left if path.accuracies is None else left.twinx()
        panel.spines["top"].set_visible(False)
        _draw_scores(panel, ratios, np.array(path.losses), "held-out loss", "C1")
    for panel in (left, right):
        panel.set(xlabel="lam / lambda_max", xscale="log" if ratios.min() > 0 else "linear")
        panel.xaxis.set_major_formatter("{x:g}")
        panel.xaxis.set_inverted(True)  # the order in which the path runs
        if path.best_index is not None:
            panel.axvline(ratios[path.best_index], color="0.3", linestyle=":")
    return figure


def _draw_scores(panel: Axes, ratios: np.ndarray, scores: np.ndarray, title: str, colour: str) -> None:
    panel.plot(ratios[: len(scores)], scores, "o-", markersize=4, color=colour)
    panel.set_ylabel(title, color=colour)
