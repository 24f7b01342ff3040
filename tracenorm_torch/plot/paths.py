"""Regularisation paths against lam."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tracenorm_torch.matrix.path.result import PathResult
from tracenorm_torch.plot.canvas import add_legend, format_strength_axis, is_l2_path, panels, strengths_of
from tracenorm_torch.vector.newton_path import NewtonPathResult

_NAMED = 8  # coefficients; the others are grey
_WIDE_SPAN = 100  # a ratio of lams from which the axis is logarithmic
_NEAR_SHARE = 0.15  # of the scores' whole range, which starts at chance: the choice is made within this part
_LEAST_SHOWN = 4  # scores, so that their trend shows


def coefficients(track: NewtonPathResult, *, axes: Sequence[Axes] | None = None) -> Figure:
    """Draw a Newton path's coefficients and their optimality gaps. The largest coefficients are named.

    Args:
        track: the result of `tn.newton_path`.
        axes: two axes to draw on. By default it makes a figure.
    """
    figure, (left, right) = panels(axes, 2)
    lams, coefs, gaps = (values.cpu().numpy() for values in (track.lams, track.coefs, track.optimality))
    sizes = np.abs(coefs).mean(0)
    order = np.argsort(-sizes, kind="stable")[: max(1, np.count_nonzero(sizes))]
    named, others = order[:_NAMED], order[_NAMED:]
    for panel, values, title in ((right, gaps, "optimality gap"), (left, coefs, "coefficient")):
        if len(others):
            panel.plot(lams, values[:, others], color="0.75", linewidth=0.6)
        lines = panel.plot(lams, values[:, named], linewidth=1.2, marker="." if len(lams) == 1 else None)
        is_wide = 0 < _WIDE_SPAN * lams.min() < lams.max()
        panel.set(xlabel="lam", ylabel=title, xscale="log" if is_wide else "linear")
    labels = [track.columns[j] if track.columns else f"feature {j}" for j in named]
    add_legend(left, lines, labels, ncols=2, loc="best")
    return figure


def selection(path: PathResult, *, axes: Sequence[Axes] | None = None) -> Figure:
    """Draw the held-out scores and the rank along a path, with a dotted line at the chosen lam.

    The scores' axes span the region near the best. A triangle at the edge stands for a score beyond it.
    An L2 path, whose rank is always full, has the norm of the weights in the rank's place.

    Args:
        path: the result of `tn.fit_path`. If it held nothing out, the objective is drawn in place of scores.
        axes: two axes to draw on. By default it makes a figure.
    """
    figure, (left, right) = panels(axes, 2)
    strengths = np.array(strengths_of(path))
    if is_l2_path(path):
        right.plot(
            strengths, [result.model.weight.detach().norm().item() for result in path.results], "o-", markersize=4
        )
        right.set(ylabel="norm of the weights")
    else:
        right.plot(strengths, [result.model.rank for result in path.results], "o-", markersize=4)
        right.set(ylabel="rank")
        right.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if path.losses is None:
        left.plot(strengths, [result.objective for result in path.results], "o-", markersize=4)
        left.set(ylabel="objective")
    else:
        if path.accuracies is not None:
            _draw_scores(left, strengths, 100 * np.array(path.accuracies), "held-out accuracy, %", "C0", sign=1)
        panel = left if path.accuracies is None else left.twinx()
        panel.spines["top"].set_visible(False)
        _draw_scores(panel, strengths, np.array(path.losses), "held-out loss", "C1", sign=-1)
    for panel in (left, right):
        format_strength_axis(panel, path)
        if path.best_index is not None:
            line = panel.axvline(strengths[path.best_index], color="0.3", linestyle=":")
            label = f"chosen: {strengths[path.best_index]:.3g}"
            add_legend(panel, [line], [label], loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    return figure


def _draw_scores(panel: Axes, strengths: np.ndarray, scores: np.ndarray, title: str, colour: str, *, sign: int) -> None:
    """`sign` is 1 if a higher score is better, and else −1."""
    strengths = strengths[: len(scores)]
    panel.plot(strengths, scores, "o-", markersize=4, color=colour)
    panel.set_ylabel(title, color=colour)
    merits = np.sort(sign * scores[np.isfinite(scores)])[::-1]
    if len(merits) <= _LEAST_SHOWN:
        return
    worst_shown = min(merits[_LEAST_SHOWN - 1], merits[merits >= merits[0] - _NEAR_SHARE * np.ptp(merits)][-1])
    margin = 0.1 * (merits[0] - worst_shown or _NEAR_SHARE * np.ptp(merits))
    is_beyond = sign * scores < worst_shown - margin
    if is_beyond.any():
        edge = sign * (worst_shown - margin)
        panel.set_ylim(*sorted((edge, sign * (merits[0] + margin))))
        marker = "v" if sign > 0 else "^"
        panel.plot(strengths[is_beyond], [edge] * is_beyond.sum(), marker, color=colour, markersize=5, clip_on=False)
