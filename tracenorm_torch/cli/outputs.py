"""Checks on the files that a command is going to write."""

import os
from collections.abc import Iterable, Mapping

from tracenorm_torch.io.files import expand, split_part
from tracenorm_torch.storage import check_writable


def check_outputs(outputs: Mapping[str, str | None], inputs: Iterable[str | None]) -> None:
    """Fail now if a flag's file cannot be written, or would replace an input or another output."""
    uses = {os.path.realpath(split_part(path)[0]): "an input" for name in inputs if name for path in expand(name)}
    for flag, path in outputs.items():
        if path is not None:
            if (use := uses.get(os.path.realpath(path))) is not None:
                raise ValueError(f"{flag} {path} would overwrite {use}")
            check_writable(path)
            uses[os.path.realpath(path)] = f"the file of {flag}"
