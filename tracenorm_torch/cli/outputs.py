"""The files that a command writes. One that no argument names replaces only a command's own earlier output."""

import os
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

from tracenorm_torch.cli.session import NoResultError, Session
from tracenorm_torch.driver.solver import Status, pass_on_interrupt
from tracenorm_torch.io.dataset import Dataset
from tracenorm_torch.io.files import expand, split_part
from tracenorm_torch.matrix.result import FitResult
from tracenorm_torch.models.base import MODEL
from tracenorm_torch.storage import check_writable, replacing

if TYPE_CHECKING:  # matplotlib loads only when a plot is drawn
    from matplotlib.figure import Figure

SIGNATURE = "written by tracenorm"  # in the metadata of a plot or an archive
NEWTON_COLUMNS = ("lam", "gap", "intercept")
_NEWTON_HEADER = ",".join(NEWTON_COLUMNS).encode()
_END_BYTES = 256  # the signature is this near to the start of a PNG, or to the end of an archive
_PLOT_KINDS = (".png", ".svg", ".pdf")


class DefaultName(str):
    """The name of an output whose flag was not given."""


def check_outputs(outputs: Mapping[str, str | None], inputs: Iterable[str | None]) -> None:
    """Fail now if a flag's file cannot be written, or would replace an input, another output or a foreign file."""
    uses = {os.path.realpath(split_part(path)[0]): "an input" for name in inputs if name for path in expand(name)}
    for flag, path in outputs.items():
        if path is not None:
            if (use := uses.get(os.path.realpath(path))) is not None:
                raise ValueError(f"{flag} {path} would overwrite {use}")
            check_writable(path)
            if isinstance(path, DefaultName) and _is_foreign(Path(path)):
                raise ValueError(f"{path} is there already, and tracenorm did not write it: name a file with {flag}")
            uses[os.path.realpath(path)] = f"the file of {flag}"


def name_beside(output: str, ending: str) -> str:
    """cats.png for cats.safetensors, or cats-2.png if that is a file of the user's."""
    stem, suffix = os.path.splitext(output.removesuffix(Path(output).suffix) + ending)
    names = (f"{stem}{f'-{number}' * (number > 1)}{suffix}" for number in count(1))
    return next(name for name in names if not _is_foreign(Path(name)))


def figure_path(given: str | None, beside: str) -> str:
    """The file of --plot: by default a PNG named after another output."""
    path = given or name_beside(beside, ".png")
    if Path(path).suffix.lower() not in _PLOT_KINDS:
        raise ValueError(f"--plot {path} must end in {', '.join(_PLOT_KINDS[:-1])} or {_PLOT_KINDS[-1]}")
    return path


def save_model(result: FitResult, train: Dataset, args: Namespace, session: Session, search: str = "") -> None:
    """Save the model, unless the run was cut short before it had any weights. `search` is a search's status."""
    model, status = result.model, Status(search) if search in tuple(Status) else result.status
    if model.rank == 0 and not status.converged:
        pass_on_interrupt(status)
        raise NoResultError(f"no model was reached, so {args.out} was not written: {status.explanation}")
    model.inputs, model.encoder = model.inputs | train.inputs, train.encoder or model.encoder
    with session.processes.failing_together():
        if session.processes.is_first:
            model.save(args.out)


def save_figure(draw: Callable[[], "Figure"], path: str | None, session: Session) -> str | None:
    """The path, if this process wrote the plot there. A plot that fails is no reason to withhold a result."""
    if path is None or not session.processes.is_first:
        return None
    try:
        with replacing(path) as temporary:
            draw().savefig(temporary, format=Path(path).suffix[1:].lower(), dpi=100, metadata={"Creator": SIGNATURE})
    except (OSError, ValueError) as error:
        warnings.warn(f"the plot {path} was not written: {getattr(error, 'strerror', None) or error}", stacklevel=1)
        return None
    return path


def _is_foreign(path: Path) -> bool:
    if not path.is_file():
        return os.path.lexists(path)
    try:
        if path.suffix == ".safetensors":
            return not MODEL.is_kind_of(path)
        with path.open("rb") as file:
            start = file.read(_END_BYTES)
            file.seek(max(path.stat().st_size - _END_BYTES, 0))
            return SIGNATURE.encode() not in start + file.read() and not start.startswith(_NEWTON_HEADER)
    except (OSError, ValueError):
        return True
