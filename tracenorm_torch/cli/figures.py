"""The pictures that commands write. matplotlib loads only when one is drawn."""

from pathlib import Path
from typing import TYPE_CHECKING

from tracenorm_torch.storage import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KINDS = (".png", ".svg", ".pdf")


def figure_path(given: str | None, beside: str) -> str:
    """The file of --plot: by default a PNG named after another output."""
    path = given or f"{beside.removesuffix(Path(beside).suffix)}.png"
    if Path(path).suffix.lower() not in _KINDS:
        raise ValueError(f"--plot {path} must end in {', '.join(_KINDS[:-1])} or {_KINDS[-1]}")
    return path


def save_figure(figure: "Figure", path: str) -> None:
    with replacing(path) as temporary:
        figure.savefig(temporary, format=Path(path).suffix[1:].lower(), dpi=100)
