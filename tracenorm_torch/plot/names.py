"""Names beside points, placed so that none covers another name or a point."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from tracenorm_torch.plot.canvas import name_of

_MOST_NAMES, _MOST_TRIED = 40, 200  # more names would hide the shape of the cloud
_DISTANCES = (5, 14, 28, 44)  # of a name from its point, in typographic points; a line leads to all but the nearest
_DIRECTIONS = np.array([(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)])
_FEW = 20  # among more points, long lines would cross each other
_DOT_RADIUS, _PADDING = 3, 1.5  # in points; the padding also allows for a layout that later shrinks the axes a little


def name_points(panel: Axes, places: np.ndarray, names: Sequence[object]) -> int:
    """Name the points (k, 2) that have room, the outermost first, and return how many that was."""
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
