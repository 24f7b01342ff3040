"""What all plots share. Figures are made without pyplot, so they need no display and leave no global state."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tracenorm_torch.matrix.path.result import PathResult
from tracenorm_torch.penalties import L2

_LONGEST_NAME = 24  # characters; a longer one would crowd out its neighbours


def panels(axes: Axes | Sequence[Axes] | None, count: int, rows: int = 1) -> tuple[Figure, list[Axes]]:
    """The user's axes, or new ones side by side, and their figure."""
    if axes is None:
        figure = Figure(figsize=(1 + 5 * count // rows, 4.2 * rows), layout="constrained")
        axes = figure.subplots(rows, count // rows, squeeze=False).ravel().tolist()
    given = [axes] if isinstance(axes, Axes) else list(axes)
    if len(given) != count:
        raise ValueError(f"this plot needs {count} axes, not {len(given)}")
    for panel in given:
        panel.spines[["top", "right"]].set_visible(False)
    root: Any = given[0].figure
    return root.figure, given


def is_l2_path(path: PathResult) -> bool:
    return any(result.model.fit_info.get("penalty") == repr(L2()) for result in path.results)


def strengths_of(path: PathResult) -> list[float]:
    """The x of each point: its lam ratio, or its lam under L2, where no lam makes the weights vanish."""
    return path.lams if is_l2_path(path) else path.lam_ratios


def format_strength_axis(panel: Axes, path: PathResult) -> None:
    """Make x the penalty's strength, falling as the path runs."""
    strengths = strengths_of(path)
    panel.set(
        xlabel="lam" if is_l2_path(path) else "lam / lambda_max", xscale="log" if min(strengths) > 0 else "linear"
    )
    panel.xaxis.set_major_formatter("{x:g}")
    if min(strengths) > 0:
        panel.xaxis.set_minor_formatter("{x:g}" if max(strengths) < 10 * min(strengths) else "")
    panel.xaxis.set_inverted(True)


def name_of(label: object) -> str:
    """A user's label as short, literal text: matplotlib would read a pair of dollar signs as a formula."""
    text = " ".join(str(label).split())
    return (text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 1]}…").replace("$", r"\$")


def add_legend(panel: Axes, lines: Sequence[Any], labels: Sequence[object], **options: Any) -> None:
    legend = panel.legend(lines, ["x"] * len(lines), fontsize="small", frameon=False, **options)
    for text, label in zip(legend.get_texts(), labels, strict=True):  # set late, or a leading _ would hide the entry
        text.set_text(name_of(label))
