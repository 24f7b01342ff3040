"""The plot of alternatives.py: test accuracy against time, with a panel for each task."""

import math
from pathlib import Path
from typing import Any

from sweeps import CONTENDERS

COLOURS = dict(zip(CONTENDERS, ("#d55e00", "#e69f00", "#0072b2", "#56b4e9", "#009e73", "#cc79a7"), strict=True))
POINTS_SHOWN = 3.0  # of accuracy below the final models; a sweep's first fits are far worse


def draw(tasks: dict[str, dict[str, Any]], file: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    columns = min(len(tasks), 2)
    rows = math.ceil(len(tasks) / columns)
    figure = Figure(figsize=(max(7.0, 4.8 * columns), 3.2 * rows + 0.8), layout="constrained")
    for index, (task, results) in enumerate(tasks.items()):
        _panel(figure.add_subplot(rows, columns, index + 1), task, results)
    names = [name for name in CONTENDERS if any(name in results for results in tasks.values())]
    keys = [Line2D([], [], color=COLOURS[name], label=CONTENDERS[name].label, **_marker(name)) for name in names]
    keys.append(Line2D([], [], color="grey", linewidth=1, label="its choice so far"))
    keys.append(Line2D([], [], color="grey", label="stopped at its cap", **_marker("", is_capped=True)))
    figure.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False, fontsize=8.5)
    figure.savefig(file, dpi=110)


def _marker(name: str, is_capped: bool = False) -> dict[str, Any]:
    shape = ">" if is_capped else "*" if name == "tune" else "o"
    return {"marker": shape, "markersize": 15 if name == "tune" else 7, "linestyle": ""}


def _panel(axes: Any, task: str, results: dict[str, Any]) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    shown = {name: row for name, row in results.items() if row["points"] and not row["error"]}
    finals = [100 * row["points"][-1]["accuracy"] for row in shown.values()]
    floor, earliest = min(finals) - POINTS_SHOWN, math.inf
    for name, row in shown.items():
        seconds = [point["seconds"] for point in row["points"]] + [row["seconds"]]
        accuracies = [100 * point["accuracy"] for point in [*row["points"], row["points"][-1]]]
        axes.step(seconds, accuracies, where="post", color=COLOURS[name], linewidth=1)
        axes.plot(seconds[-1], accuracies[-1], color=COLOURS[name], zorder=3, **_marker(name, row["killed"]))
        earliest = min(earliest, *(time for time, value in zip(seconds, accuracies, strict=True) if value > floor))
    axes.axhline(finals[0], color=COLOURS["tune"], linestyle=":", linewidth=1)
    sizes = [f"{row['points'][-1]['bytes'] / 1e6:.2f} MB" for name, row in shown.items() if name != "path"]
    title = f"{task}\nmodel: {sizes[0]}" + (f", the peers' {sizes[1]}" if len(sizes) > 1 else "")
    axes.set(xscale="log", xlabel="seconds", ylabel="test accuracy, %", title=title)
    axes.set_xlim(earliest / 1.5, 1.5 * max(row["seconds"] for row in shown.values()))
    axes.set_ylim(floor, axes.dataLim.y1 + 0.12 * (axes.dataLim.y1 - floor))
    axes.xaxis.set(major_locator=LogLocator(subs=(1, 3)), minor_formatter=NullFormatter())
    axes.xaxis.set_major_formatter("{x:g}")
    axes.spines[["top", "right"]].set_visible(False)
