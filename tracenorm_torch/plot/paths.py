"""Regularisation paths against lam."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tracenorm_torch.newton_result import NewtonPath
from tracenorm_torch.plot.canvas import add_legend, panels

_NAMED = 8  # coefficients; the others are grey


def coefficients(track: NewtonPath, *, axes: Sequence[Axes] | None = None) -> Figure:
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
