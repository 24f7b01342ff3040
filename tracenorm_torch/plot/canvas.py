"""What all plots share. Figures are made without pyplot, so they need no display and leave no global state."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

_LONGEST_NAME = 24  # characters; a longer one would crowd out its neighbours


def panels(axes: Axes | Sequence[Axes] | None, count: int) -> tuple[Figure, list[Axes]]:
    """The user's axes, or new ones side by side, and their figure."""
    if axes is None:
        axes = Figure(figsize=(1 + 5 * count, 4.2), layout="constrained").subplots(1, count, squeeze=False)[0].tolist()
    given = [axes] if isinstance(axes, Axes) else list(axes)
    if len(given) != count:
        raise ValueError(f"this plot needs {count} axes, not {len(given)}")
    for panel in given:
        panel.spines[["top", "right"]].set_visible(False)
    root: Any = given[0].figure
    return root.figure, given


def format_ratio_axis(panel: Axes, ratios: Sequence[float]) -> None:
    """Make x the lam ratio, falling as a path runs."""
    panel.set(xlabel="lam / lambda_max", xscale="log" if min(ratios) > 0 else "linear")
    panel.xaxis.set_major_formatter("{x:g}")
    if min(ratios) > 0:
        panel.xaxis.set_minor_formatter("{x:g}" if max(ratios) < 10 * min(ratios) else "")
    panel.xaxis.set_inverted(True)


def name_of(label: object) -> str:
    """A user's label as short, literal text: matplotlib would read a pair of dollar signs as a formula."""
    text = " ".join(str(label).split())
    return (text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 1]}…").replace("$", r"\$")


def add_legend(panel: Axes, lines: Sequence[Any], labels: Sequence[object], **options: Any) -> None:
    legend = panel.legend(lines, ["x"] * len(lines), fontsize="small", frameon=False, **options)
    for text, label in zip(legend.get_texts(), labels, strict=True):  # set late, or a leading _ would hide the entry
        text.set_text(name_of(label))
