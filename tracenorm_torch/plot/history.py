"""How fits converged."""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tracenorm_torch.checks import check_choice
from tracenorm_torch.driver.loop import Iteration
from tracenorm_torch.driver.solver import relative_gap
from tracenorm_torch.matrix.path.result import PathResult
from tracenorm_torch.plot.canvas import add_legend, panels


class Fitted(Protocol):
    @property
    def history(self) -> Sequence[Iteration]: ...


def convergence(
    results: Fitted | Mapping[str, Fitted] | PathResult, *, against: str = "seconds", axes: Axes | None = None
) -> Figure:
    """The proven gap against "seconds" or "iteration": of a fit, of several by name, or of a path's fits in turn.

    A dashed line is the objective's excess over the fit's final lower bound, which is known only afterwards.
    Where a problem has no lower bound, the line is its optimality residual.
    """
    check_choice("against", against, ("seconds", "iteration"))
    figure, (panel,) = panels(axes, 1)
    named = results if isinstance(results, Mapping) else {"proven gap": results}
    lines, histories = [], []
    for index, result in enumerate(named.values()):
        fits = [fit.history for fit in (result.results if isinstance(result, PathResult) else [result])]
        lines += panel.plot(*_curve(fits, against, _proven), ".-", color=f"C{index}", markersize=5)
        panel.plot(*_curve(fits, against, _in_hindsight), "--", color=f"C{index}", linewidth=1)
        histories += fits
    if any(line.residual is not None for history in histories for line in history):
        panel.set(xlabel=against, ylabel="optimality residual")
        add_legend(panel, lines, list(named) if isinstance(results, Mapping) else ["residual"])
    else:
        panel.set(xlabel=against, ylabel="relative duality gap")
        add_legend(panel, lines + panel.plot([], [], "--", color="0.4", linewidth=1), [*named, "gap in hindsight"])
    if any(np.isfinite(np.asarray(line.get_ydata(), dtype=float)).any() for line in panel.lines):
        panel.set_yscale("log")
    return figure


def _curve(
    fits: Sequence[Sequence[Iteration]], against: str, measure: Callable[[Iteration, Iteration], float]
) -> tuple[list[float], np.ndarray]:
    """The fits one after another, with a break between them. `measure` takes a line and its fit's last."""
    places, values, offset = [], [], 0.0
    for history in filter(None, fits):
        places += [offset + getattr(line, against) for line in (*history, history[-1])]
        values += [measure(line, history[-1]) for line in history] + [np.nan]
        offset = places[-1]
    return places, _positive(values)


def _proven(line: Iteration, last: Iteration) -> float:
    return line.gap if line.residual is None else line.residual


def _in_hindsight(line: Iteration, last: Iteration) -> float:
    return relative_gap(line.objective, last.lower_bound) if line.residual is None else np.nan


def _positive(values: Sequence[float]) -> np.ndarray:
    """NaN in place of what a logarithmic axis cannot show."""
    array = np.array(values, dtype=float)
    return np.where((array > 0) & np.isfinite(array), array, np.nan)
