"""The classes in a model's two leading directions."""

from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tracenorm_torch.linalg.small import on_host
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.plot.canvas import name_of, panels
from tracenorm_torch.targets import as_array, codes_of

_MOST_EXAMPLES = 5000
_MOST_NAMES = 40


def classes(model: LowRankLinear, X: Any = None, y: Any = None, *, axes: Axes | None = None) -> Figure:
    """Each class's weights along the two leading singular directions of the model.

    Given labelled examples, it draws those instead, with each class's name at their mean. Crowded names are left out.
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
        places[:, 0], places[:, 1], s=30 if len(places) <= 100 else 10, c=colours, edgecolors="black", linewidths=0.4
    )
    panel.margins(0.08)
    for index in _uncrowded(places, np.ptp(panel.get_xlim()), np.ptp(panel.get_ylim())):
        label = index if model.classes is None else model.classes[index]
        panel.annotate(name_of(label), places[index], xytext=(3, 3), textcoords="offset points", fontsize="small")
    panel.set(xlabel="first direction", ylabel="second direction" if model.rank > 1 else f"(the rank is {model.rank})")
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


def _uncrowded(places: np.ndarray, width: float, height: float) -> list[int]:
    """Classes whose names have room, the outermost first."""
    present = np.flatnonzero(np.isfinite(places).all(1))
    if len(present) <= 12:
        return present.tolist()
    cells = places / [0.1 * width, 0.05 * height]  # in the size of a name
    chosen: list[int] = []
    for index in present[np.argsort(-np.linalg.norm(places[present] - places[present].mean(0), axis=1))]:
        if (np.abs(cells[chosen] - cells[index]).max(1) > 1).all():
            chosen.append(int(index))
        if len(chosen) == _MOST_NAMES:
            break
    return chosen
