"""The classes in a model's two leading directions."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from tracenorm_torch.linalg.small import on_host
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.plot.canvas import name_of, panels
from tracenorm_torch.selection.evaluation import output_names
from tracenorm_torch.targets import as_array, codes_of

_MOST_EXAMPLES = 5000  # more dots only hide each other
_MANY_CLASSES = 100  # beyond this the markers shrink

_MOST_NAMES, _MOST_TRIED = 40, 200  # more names would hide the shape of the cloud
_DISTANCES = (5, 14, 28, 44)  # of a name from its point, in typographic points; a line leads to all but the nearest
_DIRECTIONS = np.array([(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)])
_FEW = 20  # among more points, long lines would cross each other
_DOT_RADIUS, _PADDING = 3, 1.5  # in points; the padding also allows for a layout that later shrinks the axes a little


def classes(model: LowRankLinear, X: Any = None, y: Any = None, *, axes: Axes | None = None) -> Figure:
    """Draw each class's weights along the two leading singular directions of a model.

    Names never overlap, so in a crowd only the outer classes get one. Targets without names count from `target_1`.

    Args:
        model: a fitted model.
        X: examples (n, d) to draw instead, with each class's name at their mean.
        y: their labels (n,).
        axes: where to draw. By default it makes a figure.
    """
    if (X is None) != (y is None) or (X is not None and model.classes is None):
        raise ValueError("give a classifier's X and y together, or neither")
    figure, (panel,) = panels(axes, 1)
    to_plane, places = _plane(model)
    colours = colormaps["tab10" if len(places) <= 10 else "tab20"](np.arange(len(places)) % 20)
    if X is not None and model.classes is not None:
        with torch.no_grad():
            examples = on_host(model.embed(X.to(model.left.device) if isinstance(X, torch.Tensor) else X)).numpy()
        codes = codes_of(as_array(y, "y", len(examples)), model.classes).numpy()
        examples, codes = (examples @ to_plane)[codes >= 0], codes[codes >= 0]
        shown = np.random.default_rng(0).permutation(len(codes))[:_MOST_EXAMPLES]
        panel.scatter(examples[shown, 0], examples[shown, 1], s=6, c=colours[codes[shown]], alpha=0.35, linewidths=0)
        places = _means(examples, codes, len(places))
    panel.scatter(
        places[:, 0],
        places[:, 1],
        s=30 if len(places) <= _MANY_CLASSES else 10,
        c=colours,
        edgecolors="black",
        linewidths=0.4,
    )
    panel.margins(0.1)
    panel.ticklabel_format(scilimits=(-2, 4))  # longer numbers would run into each other
    readable = model.inputs.get("class_names", {})
    named = _name_points(panel, places, [readable.get(str(label), label) for label in output_names(model)])
    part = f" ({named} of {len(places):,} are named)" if named < np.isfinite(places[:, 0]).sum() else ""
    panel.set_xlabel(f"first direction{part}")
    panel.set_ylabel("second direction" if model.rank > 1 else f"(the rank is {model.rank})")
    return figure


def _plane(model: LowRankLinear) -> tuple[np.ndarray, np.ndarray]:
    """With W = U S Vᵀ: the map (r, 2) from x @ left to x U S, and the classes' rows (k, 2) of V S."""
    left, right = on_host(model.left.detach()), on_host(model.right.detach())
    _, values, directions = torch.linalg.svd(torch.linalg.qr(left).R @ right.T, full_matrices=False)
    leading = np.zeros((len(right), 2))
    leading[:, : len(values[:2])] = directions[:2].T.numpy()
    return right.numpy().T @ leading, leading * np.pad(values[:2].numpy(), (0, 2 - len(values[:2])))


def _means(examples: np.ndarray, codes: np.ndarray, count: int) -> np.ndarray:
    """Each class's mean, or NaN if it has no example."""
    sizes = np.bincount(codes, minlength=count)[:, None]
    sums = np.stack([np.bincount(codes, column, count) for column in examples.T], 1)
    return sums / np.where(sizes > 0, sizes, np.nan)


def _name_points(panel: Axes, places: np.ndarray, names: Sequence[object]) -> int:
    """Name the points (k, 2) where that covers no other name or point, the outermost first. Returns how many."""
    present = np.flatnonzero(np.isfinite(places).all(1))
    if not len(present):
        return 0
    panel.autoscale_view()
    scale, font = 72 / panel.figure.dpi, FontProperties(size="small")
    points, frame = panel.transData.transform(places) * scale, panel.bbox.get_points() * scale
    taken = np.stack([points[present] - _DOT_RADIUS, points[present] + _DOT_RADIUS], 1)  # (boxes, corners, 2)
    remoteness = np.linalg.norm(points[present] - points[present].mean(0), axis=1)
    distances = _DISTANCES if len(present) <= _FEW else _DISTANCES[:2]
    for index in present[np.argsort(-remoteness, kind="stable")][:_MOST_TRIED]:
        text = name_of(names[index])
        size = np.array([text_to_path.get_text_width_height_descent(text, font, ismath=False)[0], font.get_size()])
        for distance, direction in product(distances, _DIRECTIONS):
            centre = points[index] + direction * (distance + size / 2)
            low, high = centre - size / 2 - _PADDING, centre + size / 2 + _PADDING
            is_inside = (low >= frame[0]).all() and (high <= frame[1]).all()
            if is_inside and not ((low < taken[:, 1]) & (high > taken[:, 0])).all(1).any():
                taken = np.append(taken, [[low, high]], 0)
                _annotate(panel, text, places[index], distance, direction)
                break
        if len(taken) - len(present) == _MOST_NAMES:
            break
    return len(taken) - len(present)


def _annotate(panel: Axes, text: str, place: np.ndarray, distance: float, direction: np.ndarray) -> None:
    line = {"arrowstyle": "-", "color": "0.6", "linewidth": 0.6, "shrinkA": 0, "shrinkB": 3}
    panel.annotate(
        text,
        (place[0], place[1]),
        xytext=(distance * direction[0], distance * direction[1]),
        textcoords="offset points",
        fontsize="small",
        ha=("center", "left", "right")[direction[0]],
        va=("center", "bottom", "top")[direction[1]],
        arrowprops=line if distance > _DISTANCES[0] else None,
        in_layout=False,
    )
