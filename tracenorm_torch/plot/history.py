"""How fits converged."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tracenorm_torch.checks import check_choice
from tracenorm_torch.plot.canvas import add_legend, panels
from tracenorm_torch.solvers.driver import Iteration


class Fitted(Protocol):
    @property
    def history(self) -> Sequence[Iteration]: ...


def convergence(
    results: Fitted | Mapping[str, Fitted], *, against: str = "seconds", axes: Axes | None = None
) -> Figure:
    """The proven gap of a fit, or of several by name, against "seconds" or "iteration".

    A dashed line is the objective's excess over the fit's final lower bound, which is known only afterwards.
    Where a problem has no lower bound, the line is its optimality residual.
    """
    check_choice("against", against, ("seconds", "iteration"))
    figure, (panel,) = panels(axes, 1)
    named = results if isinstance(results, Mapping) else {"proven gap": results}
    lines = [_draw(panel, result.history, against) for result in named.values()]
    labels = list(named)
    if any(line.get_linestyle() == "--" for line in panel.lines):
        lines += panel.plot([], [], "--", color="0.4", linewidth=1)
        labels.append("gap in hindsight")
    add_legend(panel, lines, labels)
    has_residuals = any(line.residual is not None for result in named.values() for line in result.history)
    panel.set(xlabel=against, ylabel="optimality residual" if has_residuals else "relative duality gap")
    if any(np.isfinite(np.asarray(line.get_ydata(), dtype=float)).any() for line in panel.lines):
        panel.set_yscale("log")
    return figure


def _draw(panel: Axes, history: Sequence[Iteration], against: str) -> object:
    places = [getattr(line, against) for line in history]
    proven = [line.gap if line.residual is None else line.residual for line in history]
    (drawn,) = panel.plot(places, _positive(proven), marker="." if len(history) < 50 else None)
    if history and history[-1].residual is None and (size := abs(history[-1].objective)):
        excess = [(line.objective - history[-1].lower_bound) / size for line in history]
        panel.plot(places, _positive(excess), "--", color=drawn.get_color(), linewidth=1)
    return drawn


def _positive(values: Sequence[float]) -> np.ndarray:
    """NaN in place of what a logarithmic axis cannot show."""
    array = np.array(values, dtype=float)
    return np.where((array > 0) & np.isfinite(array), array, np.nan)
