"""How fits converged."""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tracenorm_torch.checks import check_choice
from tracenorm_torch.driver.loop import Iteration
from tracenorm_torch.driver.solver import relative_gap
from tracenorm_torch.matrix.path.result import PathResult
from tracenorm_torch.plot.canvas import add_legend, format_strength_axis, panels, strengths_of

_ROOM_ABOVE_COSTS = 1.5  # the gaps are drawn there
_GAP_SPAN = 1e-7  # of a path's axis of gaps; a triangle stands for a smaller one, such as that of the zero model


class Fitted(Protocol):
    @property
    def history(self) -> Sequence[Iteration]: ...


def convergence(
    results: Fitted | Mapping[str, Fitted] | PathResult, *, against: str = "seconds", axes: Axes | None = None
) -> Figure:
    """Draw the proven gap of a fit as it fell, or the cost and final gap of each fit of a path.

    A dashed line is the objective's excess over the fit's final lower bound, which is known only afterwards.
    Where a problem has no lower bound, the line is its optimality residual.

    Args:
        results: a result with a `history`, several by name, or the result of `tn.fit_path`. A path among named
            results has one dot for each fit, at the cost so far.
        against: the cost, "seconds" or "iteration".
        axes: where to draw. By default it makes a figure.
    """
    check_choice("against", against, ("seconds", "iteration"))
    figure, (panel,) = panels(axes, 1)
    if isinstance(results, PathResult):
        _draw_path(panel, results, against)
        return figure
    named = results if isinstance(results, Mapping) else {"proven gap": results}
    lines = []
    histories: list[Sequence[Iteration]] = []
    for index, result in enumerate(named.values()):
        fits = [fit.history[-1:] for fit in result.results] if isinstance(result, PathResult) else [result.history]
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


def _draw_path(panel: Axes, path: PathResult, against: str) -> None:
    """A fit from a warm start takes a few steps, so its own curve would say little."""
    unit, strengths = "seconds" if against == "seconds" else "iterations", strengths_of(path)
    costs = [getattr(result, unit) for result in path.results]
    panel.vlines(strengths, 0, costs, color="0.75", linewidth=6)
    panel.set_ylabel(f"{unit} of each fit", color="0.4")
    panel.set_ylim(0, max(costs) * _ROOM_ABOVE_COSTS or 1)
    panel.yaxis.set_major_locator(MaxNLocator(integer=unit == "iterations"))
    format_strength_axis(panel, path)
    gaps, twin = _positive([result.gap for result in path.results]), panel.twinx()
    twin.spines["top"].set_visible(False)
    twin.plot(strengths, gaps, "o", color="C0", markersize=4)
    twin.set_ylabel("proven gap at its end", color="C0")
    if np.isfinite(gaps).any():
        top = 10 ** np.ceil(np.log10(2 * np.nanmax(gaps)))
        bottom = top * _GAP_SPAN
        twin.set(yscale="log", ylim=(bottom, top))
        beyond = [x for x, result in zip(strengths, path.results, strict=True) if result.gap < bottom]
        twin.plot(beyond, [bottom] * len(beyond), "v", color="C0", markersize=5, clip_on=False, in_layout=False)
    is_short = [not result.converged for result in path.results]
    if any(is_short):
        marks = twin.plot(np.compress(is_short, strengths), gaps[is_short], "x", color="C3", markersize=9)
        add_legend(twin, marks, ["stopped short of tol"])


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
